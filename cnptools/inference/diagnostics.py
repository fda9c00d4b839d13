"""What plots and reports show of a fit, beyond its values. A result file holds it too."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Indices
from cnptools.model.layout import Layout

NUISANCE = "nuisance"


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """The first four are variances by variable. What is not known is absent, or NaN.

    Attributes:
        band: Of the prediction, from the errors of the fit.
        systematic: The diagonal of any covariance, unless that is the total.
        scatter: Of the data about a prediction that is true, covariances included.
        data: Of the data themselves, for the variables that are not `counts`.
        pulls: The largest ones, as `Systematics` has them. The attribute `count` is of all.
        goodness: Each fit's `chi2` and `p_value`, as `goodness_of_fit` finds them.
        correlated: The `covariance` of as many parameters as a plot can show.
        notes: Why anything is missing, and how far the p-value can be trusted.
    """

    band: xr.Dataset = field(default_factory=xr.Dataset)
    systematic: xr.Dataset = field(default_factory=xr.Dataset)
    scatter: xr.Dataset = field(default_factory=xr.Dataset)
    data: xr.Dataset = field(default_factory=xr.Dataset)
    pulls: xr.Dataset = field(default_factory=xr.Dataset)
    goodness: xr.Dataset = field(default_factory=xr.Dataset)
    correlated: xr.Dataset = field(default_factory=xr.Dataset)
    counts: tuple[str, ...]
    notes: tuple[str, ...]


def standardised(
    layout: Layout, elements: Indices, values: Floats, errors: Floats
) -> dict[str, Floats]:
    """The values and errors of pulled elements, also in units of their pulls."""
    distances = values - layout.centre[elements]
    sigma = np.where(
        distances < 0, layout.sigma_down[elements], layout.sigma_up[elements]
    )
    return {
        "value": values,
        "error": errors,
        "pull": distances / sigma,
        "constraint": errors / sigma,
    }


def along_nuisances(columns: dict[str, Floats], names: list[str]) -> xr.Dataset:
    return xr.Dataset(
        {key: (NUISANCE, each) for key, each in columns.items()},
        {NUISANCE: np.array(names, dtype=str)},
    )
