"""Figures of results, drawn with matplotlib and mplhep in whatever style is set.

Each function takes a result and an optional `ax`. That is an Axes to draw in, or an empty
Figure to fill. Without it, a new pyplot figure is made.
"""

from cnptools.plot.confidence import belt, limits
from cnptools.plot.distributions import toys
from cnptools.plot.landscapes import contours, scan
from cnptools.plot.maps import residuals
from cnptools.plot.matrices import correlation, covariance
from cnptools.plot.nuisances import impacts, pulls
from cnptools.plot.stacks import spectra

__all__ = [
    "belt",
    "contours",
    "correlation",
    "covariance",
    "impacts",
    "limits",
    "pulls",
    "residuals",
    "scan",
    "spectra",
    "toys",
]


def __dir__() -> list[str]:
    return __all__
