"""Toy experiments: drawing them, and fitting them by the batch."""
