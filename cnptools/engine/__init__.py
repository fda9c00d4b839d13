"""Tracing, derivatives, kernels and the solver: plain arrays, no labels, no files."""
