"""Covariances over bins: making them, placing them on the data, and their terms."""
