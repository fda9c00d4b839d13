"""The chi-square statistics, covariances, and the conditional constraint."""
