"""iminuit as every peer sets it up."""

from iminuit import Minuit


def quickest_minuit(cost, gradient, start, error, **options):
    """A Minuit with the strategy that computes no Hessian. It can be reset and reused."""
    minuit = Minuit(cost, start, grad=gradient, **options)
    minuit.errors = error
    minuit.strategy = 0
    return minuit


def seeded_minuit(cost, slope, start, error):
    """For one parameter: told the usual curvature, MIGRAD spends no calls to find it."""
    return quickest_minuit(cost, slope, start, error, g2=lambda _: (2 / error**2,))
