"""Parameters, models and analyses."""
