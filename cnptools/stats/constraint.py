"""Updating a prediction by the data of other bins."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.cholesky import Factors
from cnptools.errors import InvalidValueError, UnknownNameError
from cnptools.phrases import listing
from cnptools.spectra.axes import content_names
from cnptools.spectra.labels import as_floats, positions_in, selected, spread_over
from cnptools.stats.channels import (
    Channel,
    Dims,
    StatisticLike,
    dimension_names,
    make_channels,
    named_data,
)
from cnptools.stats.covariances.checks import explain
from cnptools.stats.covariances.covariance import Covariance, sources_of
from cnptools.stats.covariances.explicit import Explicit, as_given
from cnptools.stats.covariances.sources import Bins, Matrices, by_variable
from cnptools.stats.matrices import CORRELATION_ROUNDING


@dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """What the data of some bins say about the others. It is made by `constrain`.

    Attributes:
        prediction: The updated prediction, as a DataArray, or a Dataset if it had named
            variables. It lacks those whose bins were all given, and other given bins
            are NaN.
        errors: Its standard deviations, in the same form.
        covariance: Its covariance. Like the errors, this is systematic, without the
            variance of a statistic.
    """

    prediction: Any
    errors: Any
    covariance: Covariance

    def total(self, weights: Any = None) -> tuple[float, float]:
        """Sum the prediction over bins.

        Args:
            weights: An array of numbers or truth values, or a mapping from some variables
                to these: `{"nue": ds.energy < 0.6}`. By default every bin counts once.

        Returns:
            The sum and its systematic error.
        """
        explicit = Explicit(self.covariance._sources, self.prediction)
        bins = explicit.bins
        given = weights
        if not isinstance(weights, Mapping):
            given = {None: 1.0 if weights is None else weights}
        if unknown := [key for key in given if key and key not in bins.labels]:
            raise UnknownNameError(
                f"Weights are given for {listing(unknown, repr)}, but the constrained "
                f"variables are {listing([key for key in bins.labels if key])}."
            )
        flat = np.zeros(bins.size)
        for key, labels in bins.labels.items():
            if (own := given.get(key, given.get(None))) is not None:
                names = ("the weight", "the prediction")
                if not isinstance(own, xr.DataArray):
                    own = as_floats(own, "The weight", labels)
                flat[bins.places[key]] = spread_over(own, labels, names).ravel()
        present = explicit.grid.present
        bins.refuse(present & ~np.isfinite(flat), "The weight of {bins} is not finite.")
        if flat.any() and not flat[present].any():
            raise InvalidValueError(
                "The weights choose only bins whose data were given."
            )
        flat[~present] = 0.0
        value = float(flat[present] @ explicit.expected[present])
        variance = explicit.variance_of_sum(flat)
        errors = np.concatenate(
            [np.ravel(e) for e in by_variable(self.errors, "").values()]
        )
        if variance < -CORRELATION_ROUNDING * np.square(flat * errors)[present].sum():
            raise InvalidValueError(
                "This sum has a negative variance, so the covariance is not positive "
                "semi-definite. Check the matrix."
            )
        return value, float(np.sqrt(max(variance, 0.0)))

    def __repr__(self) -> str:
        return f"<Constraint with {self.covariance!r}>"


def constrain(
    observed: Any,
    expected: Any,
    statistic: StatisticLike,
    *,
    covariance: Any,
    components: Dims = None,
    variance: Any = None,
) -> Constraint:
    """Condition a prediction on the data of some of its bins, X, to update the rest, Y.

    With C the covariance and K = C_YX (C_XX + V)⁻¹, the prediction of Y moves by K times
    the residual of X, and its covariance loses K C_XY.

    Args:
        observed: The data of X alone. Y is every variable or label that it lacks, and
            every bin in which it is NaN.
        expected: The prediction of both: a DataArray, a Dataset or a mapping.
        statistic: Gives V, the variance of the data of X. Most analyses use
            `"pearson"`, or `"none"` if the covariance holds it already.
        covariance: A `Covariance`, or a mapping from variables to these.
        components: Dimensions of the prediction to sum over.
        variance: For `"given_variance"`, the variances of data that are one array.

    Returns:
        The prediction of Y, with its errors and its covariance.
    """
    data = named_data(observed, variance)
    names = content_names(expected if isinstance(expected, Mapping) else data)
    if not (data and names):
        raise InvalidValueError(
            "A constraint needs data and a prediction, but one of them has no variables."
        )
    explicit = Explicit(
        sources_of(covariance, names),
        expected,
        dimension_names(components),
        name=names[0],
    )
    bins = explicit.bins
    if None in bins.labels and len(names) != 1:
        raise InvalidValueError(
            f"The prediction is one array, but the data hold {listing(names)}. Make it a "
            "mapping such as {'on': ...}, or pass one variable as the data."
        )
    keys = dict(zip(names, bins.labels, strict=True))
    chosen = [name for name in content_names(data) if name in keys]
    if len(chosen) < len(content_names(data)):
        raise UnknownNameError(
            f"The data have {listing(content_names(data), repr)}, but the prediction has "
            f"only {listing(names, repr)}. Pass just the data that constrain it."
        )
    if isinstance(statistic, Mapping):
        statistic = {name: each for name, each in statistic.items() if name in chosen}
    residuals, variances = np.full((2, bins.size), np.nan)
    for channel in make_channels(data, chosen, statistic, False, covered=True):
        place, labels = bins.places[keys[channel.name]], bins.labels[keys[channel.name]]
        rows = place.start + _positions(channel, labels)
        residuals[rows], variances[rows] = _compared(channel, explicit.expected[rows])
        bins.refuse(
            np.isin(np.arange(bins.size), rows) & ~explicit.grid.present,
            "The prediction of {bins} is NaN, but there are data.",
        )
    given = ~np.isnan(residuals)
    bins.refuse(
        given & ~(variances >= 0),
        "The prediction of {bins} is negative, which the statistic does not allow.",
    )
    rest = explicit.grid.present & ~given
    if not (given.any() and rest.any()):
        raise InvalidValueError(
            "Some bins must have data, and some none. Pass only the data that constrain: "
            "drop the other variables or labels, or set those bins to NaN."
        )
    return _conditioned(explicit, given, residuals, variances)


def _positions(channel: Channel, labels: xr.DataArray) -> Indices:
    """Where the used bins of the data lie among those of the prediction."""
    observed = channel.observed
    names = (f"the prediction of {channel.name!r}", "the data")
    lacked: list[Hashable] = [dim for dim in labels.dims if dim not in observed.dims]
    observed = observed.expand_dims([dim for dim in lacked if dim in observed.coords])
    if extra := [dim for dim in observed.dims if dim not in labels.dims]:
        raise InvalidValueError(
            f"The data {channel.name!r} have the dimension {listing(extra)}, which the "
            "prediction lacks. Broadcast the prediction along it."
        )
    positions = positions_in(labels)
    found = spread_over(selected(positions, observed, names), observed, names)
    return np.asarray(found.ravel()[channel.used.ravel()])


def _compared(channel: Channel, expected: Floats) -> tuple[Floats, Floats]:
    """The residuals and variances of the used bins."""
    statistic, observed = channel.statistic, channel.observed.values[channel.used]
    if statistic.formula is not None:
        raise InvalidValueError(
            f"A constraint needs a statistic with a variance, which {statistic.name!r} "
            "lacks. Use 'pearson', whose variance is Poisson's."
        )
    given = None if channel.variance is None else channel.variance.values[channel.used]
    with np.errstate(all="ignore"):
        variances = statistic._variance(observed, expected, given)
    return statistic._centre(observed) - expected, variances


def _conditioned(
    explicit: Explicit, given: Mask, residuals: Floats, variances: Floats
) -> Constraint:
    bins, rest = explicit.bins, explicit.grid.present & ~given
    kept = {key: place for key, place in bins.places.items() if rest[place].any()}
    own_bins = Bins({key: bins.labels[key] for key in kept})
    rows = np.concatenate([np.arange(each.start, each.stop) for each in kept.values()])
    prediction, errors = np.full((2, bins.size), np.nan)
    sources = []
    for x, y in _split_stacks(explicit, given):
        moves, remaining = _update(explicit, x, y, residuals[x], variances[x])
        prediction[y] = explicit.expected[y] + moves
        errors[y] = np.sqrt(np.einsum("bii->bi", remaining).clip(min=0))
        sources.append(
            Matrices(
                bins=own_bins,
                absent=~rest[rows],
                values=remaining,
                members=np.searchsorted(rows, y),
                origin=f"a constraint by {given.sum()} other bins",
                pulls=explicit.pulls,
            )
        )
    updated, widths = (as_given(own_bins.split(a[rows])) for a in (prediction, errors))
    return Constraint(updated, widths, Covariance._of(sources))


def _split_stacks(explicit: Explicit, given: Mask) -> Iterator[tuple[Indices, Indices]]:
    """The given and the other bins of each block, stacked where their numbers agree."""
    for members in explicit.stacks():
        given_first = np.argsort(~given[members], kind="stable")
        members = np.take_along_axis(members, given_first, axis=1)
        counts = given[members].sum(axis=1)
        for count in np.unique(counts[counts < members.shape[1]]):
            yield members[counts == count, :count], members[counts == count, count:]


def _update(
    explicit: Explicit, x: Indices, y: Indices, residuals: Floats, variances: Floats
) -> tuple[Floats, Floats]:
    """How far the predictions of y move, and the covariance that they keep."""
    size = x.shape[1]
    matrices = explicit.matrices(np.hstack([x, y]))
    moves, before = np.zeros(y.shape), matrices[:, size:, size:]
    after = before
    if size:
        totals = matrices[:, :size, :size] + variances[..., None] * np.eye(size)
        # A bin with nothing observed, predicted or uncertain says nothing.
        idle = ~totals.any(axis=2) & (residuals == 0) & (explicit.expected[x] == 0)
        factors = _factored(explicit.bins, totals + idle[..., None] * np.eye(size), x)
        cross = factors.solve(matrices[None, :, :size, size:])[0]
        moves = (cross * factors.solve(residuals[None, ..., None])[0]).sum(axis=1)
        after = before - cross.swapaxes(1, 2) @ cross
    negative = np.einsum("bii->bi", after + CORRELATION_ROUNDING * np.abs(before)) < 0
    if negative.any():
        names = listing(y[negative].tolist(), explicit.bins.name_of, most=3)
        raise InvalidValueError(
            f"The constraint leaves {names} a negative variance, so the covariance is "
            "far from positive semi-definite. Check the matrix."
        )
    return moves, after


def _factored(bins: Bins, totals: Floats, members: Indices) -> Factors:
    with np.errstate(all="ignore"):
        factors = Factors(totals[None])
    if not (usable := factors.usable[0]).all():
        block, what = np.argmin(usable), "the total covariance of the given bins"
        reason = explain(bins, what, totals[block], members[block])
        raise InvalidValueError(f"There is no constraint: {reason}.")
    return factors
