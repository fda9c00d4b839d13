"""The chi-square between two sets of labelled arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cnptools.errors import warn
from cnptools.spectra.joins import strict_joins
from cnptools.spectra.labels import (
    as_floats,
    blank,
    refuse,
    scalar_labels,
    spread_over,
)
from cnptools.stats.channels import (
    Channel,
    Dims,
    StatisticLike,
    dimension_names,
    kept_dims,
    make_channels,
    named_data,
    named_predictions,
    require_components,
)


def chi2(
    observed: Any,
    expected: Any,
    statistic: StatisticLike = "cnp",
    *,
    dim: Dims = None,
    covariance: Any = None,
    components: Dims = None,
    log_determinant: bool = False,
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
        covariance: A `Covariance`, or a mapping from variables to these. It must not
            correlate bins along a dimension that `dim` leaves.
        components: Dimensions of the prediction to sum over before it meets the data.
        log_determinant: Add ln det V, with V the total covariance.
        variance: For `"given_variance"`, the variances of data that are one array.
        skip_empty: Leave out the bins with no counts.

    Returns:
        The chi-square along the other dimensions. It is infinite if a bin has counts
        where the statistic allows none.
    """
    if (
        isinstance(expected, xr.DataArray)
        and not isinstance(observed, Mapping)
        and np.shape(observed) == expected.shape
    ):
        observed = as_floats(observed, "The data", expected)
    data = named_data(observed, variance)
    predictions = named_predictions(expected, data)
    channels = make_channels(
        data, list(predictions), statistic, skip_empty, covered=covariance is not None
    )
    for text in filter(None, (each.warning_of_weights for each in channels)):
        warn(text)
    arrays = [
        as_floats(
            predictions[each.name], f"The prediction of {each.name!r}", each.observed
        )
        for each in channels
    ]
    summed = dimension_names(components)
    observations = [each.observed for each in channels]
    require_components(summed, arrays, observations)
    kept = [d for d in kept_dims(dim, [*observations, *arrays]) if d not in summed]
    arrays = [
        _spread(*pair, kept, summed) for pair in zip(channels, arrays, strict=True)
    ]
    terms = [_terms(*pair, summed) for pair in zip(channels, arrays, strict=True)]
    if covariance is not None or log_determinant:
        # These load the solver and numba, which a plain chi-square does not need.
        from cnptools.stats.covariances.covariance import sources_of
        from cnptools.stats.covariances.evaluation import Evaluator

        sources = sources_of(covariance, predictions)
        terms = Evaluator(
            channels, arrays, summed, kept, sources, log_determinant
        ).terms()
    parts = [
        each.sum([d for d in each.dims if d not in kept], skipna=False)
        for each in terms
    ]
    with strict_joins():
        return sum(parts[1:], parts[0]).transpose(*kept).rename("chi2")


def _spread(
    channel: Channel, expected: xr.DataArray, kept: list[Any], components: list[Any]
) -> xr.DataArray:
    """The prediction over its own kept dimensions, the data's, and its components."""
    observed = channel.observed
    # A dimension of the prediction alone is fine if it is kept: a scan, say.
    extra = [dim for dim in expected.dims if dim in kept and dim not in observed.dims]
    own = [dim for dim in expected.dims if dim in components]
    grid = blank([observed, expected], [*extra, *observed.dims, *own])
    grid = grid.assign_coords(scalar_labels(observed).coords)
    names = (f"the prediction of {channel.name!r}", "the data")
    return grid.copy(data=spread_over(expected, grid, names))


def _terms(
    channel: Channel, parts: xr.DataArray, components: list[Any]
) -> xr.DataArray:
    """Each bin's term without a covariance, once the prediction has been checked."""
    grid = parts.sum([dim for dim in parts.dims if dim in components], skipna=False)
    values = grid.values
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
            np.isinf(terms) & (values < 0) & channel.statistic.counts,
            f"has a negative prediction, which {channel.statistic.name!r} does not allow.",
        ),
        (np.isnan(terms), f"makes the formula of {channel.statistic.name!r} NaN."),
    ):
        refuse(wrong, channel.name, grid, complaint)
    return grid.copy(data=terms)
