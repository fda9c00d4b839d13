"""The chi-square of the real data with some values held: intervals, scans and regions."""
