"""Results that toys calibrate: Feldman–Cousins, tests, limits and goodness of fit."""
