"""Results in ROOT files. This joins `inference` and `io`, which do not know each other."""
