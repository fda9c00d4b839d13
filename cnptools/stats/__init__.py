"""The chi-square statistics."""
