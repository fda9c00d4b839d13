"""The chi-square between two sets of labelled arrays."""

from typing import Any

import numpy as np
import xarray as xr

from cnptools.spectra.joins import strict_joins
from cnptools.spectra.labels import (
    as_floats,
    refuse,
    reordered,
    spread_over,
)
from cnptools.stats.channels import (
    Channel,
    Dims,
    StatisticLike,
    kept_dims,
    make_channels,
    named_data,
    named_predictions,
)


def chi2(
    observed: Any,
    expected: Any,
    statistic: StatisticLike = "cnp",
    *,
    dim: Dims = None,
    variance: Any = None,
    skip_empty: bool = False,
) -> xr.DataArray:
    """Compute a chi-square. Arrays meet by label, and NaN data are left out.

    Args:
        observed: A DataArray, a Dataset, or a plain array.
        expected: The same. It is broadcast along dimensions that it lacks. For a
            Dataset, the chi-squares of the variables that it names are added.
        statistic: A name, a `Statistic`, or a mapping from variable to either.
        dim: The dimensions summed over, all by default. `()` gives each bin's term.
        variance: For `"given_variance"`, the variances of data that are one array.
        skip_empty: Leave out the bins with no counts.

    Returns:
        The chi-square along the other dimensions. It is infinite if a bin has counts
        where the statistic allows none.
    """
    if isinstance(expected, xr.DataArray) and np.shape(observed) == expected.shape:
        observed = as_floats(observed, "The data", expected)
    data = named_data(observed, variance)
    predictions = named_predictions(expected, data)
    channels = make_channels(data, list(predictions), statistic, skip_empty)
    arrays = [
        as_floats(
            predictions[each.name], f"The prediction of {each.name!r}", each.observed
        )
        for each in channels
    ]
    kept = kept_dims(dim, [*(each.observed for each in channels), *arrays])
    parts = [_summed(*pair, kept) for pair in zip(channels, arrays, strict=True)]
    with strict_joins():
        return sum(parts[1:], parts[0]).transpose(*kept).rename("chi2")


def _summed(channel: Channel, expected: xr.DataArray, kept: list[Any]) -> xr.DataArray:
    names = (f"the prediction of {channel.name!r}", "the data")
    expected = reordered(expected, channel.observed, names)
    # A dimension of the prediction alone is fine if it is kept: a scan, say.
    extra = [
        dim for dim in expected.dims if dim in kept and dim not in channel.observed.dims
    ]
    grid = channel.observed.expand_dims({dim: expected.sizes[dim] for dim in extra})
    grid = grid.assign_coords(
        {dim: expected[dim].variable for dim in extra if dim in expected.coords}
    )
    values = spread_over(expected, grid, names)
    given = None if channel.variance is None else channel.variance.values
    with np.errstate(all="ignore"):
        terms = channel.terms(channel.observed.values, values, values, given)
    terms = np.where(channel.used, np.broadcast_to(terms, grid.shape), 0.0)
    for wrong, complaint in (
        (
            channel.used & ~np.isfinite(values),
            "has a prediction that is not a finite number.",
        ),
        (
            np.isinf(terms) & (values < 0),
            f"has a negative prediction, which {channel.statistic.name!r} does not allow.",
        ),
        (np.isnan(terms), f"makes the formula of {channel.statistic.name!r} NaN."),
    ):
        refuse(wrong, channel.name, grid, complaint)
    summed = [dim for dim in grid.dims if dim not in kept]
    return xr.DataArray(terms, grid.coords, grid.dims).sum(summed, skipna=False)
