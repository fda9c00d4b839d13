"""Observed data, checked and paired with their statistic."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cnptools.errors import InvalidTypeError, InvalidValueError, UnknownNameError
from cnptools.phrases import listing, span
from cnptools.spectra.axes import content_names, variance_name
from cnptools.spectra.grids import KIND, is_ratio
from cnptools.spectra.labels import (
    as_floats,
    element_name,
    refuse,
    reordered,
    spread_over,
)
from cnptools.stats.builtin import GIVEN_VARIANCE, NONE, resolve
from cnptools.stats.statistic import Statistic

StatisticLike = str | Statistic | Mapping[str, str | Statistic]
Dims = Hashable | Iterable[Hashable] | None

DEFAULT_NAME = "counts"
# A variance's difference from its content, as a share of their mean: a trifle in one
# bin, and what shows weights in the sum of all bins.
_TRIFLE, _IN_SUM = 0.05, 0.15
# Two counts of the same mean do not differ by so many errors.
_FAR_ERRORS = 5


@dataclass(frozen=True)
class Channel:
    """One variable of the data. `used` marks the bins that enter the chi-square."""

    name: str
    observed: xr.DataArray
    variance: xr.DataArray | None
    statistic: Statistic
    used: NDArray[np.bool_]

    @property
    def has_poisson_variances(self) -> bool:
        """Whether it holds counts, with stored variances that show no weights."""
        is_stored = self.variance is not None and self.statistic.counts
        return is_stored and self.warning_of_weights is None

    @cached_property
    def warning_of_weights(self) -> str | None:
        """What to say if the stored variances show that the data are not counts."""
        if self.variance is None or not self.statistic.counts:
            return None
        known = self.used & np.isfinite(self.variance.values)
        stored, counts = self.variance.values[known], self.observed.values[known]
        if not (is_weighted := _weighted_bins(stored, counts)).any():
            return None
        bins = listing(
            np.flatnonzero(known)[is_weighted].tolist(),
            lambda place: element_name(self.name, self.observed, place),
            most=3,
        )
        is_filled = is_weighted & (counts > 0)
        ratios = span(stored[is_filled] / counts[is_filled], ".3g")
        size = f"{ratios} times their contents" if ratios else "not zero"
        return (
            f"The data {self.name!r} are not counts: {variance_name(self.name)!r} is "
            f"{size} in {bins}. The statistic "
            f"{self.statistic.name!r} is for counts and ignores that, so the errors are wrong. "
            "For weighted or scaled data, use statistic='given_variance'. To treat them as "
            "counts all the same, drop the variances."
        )

    def terms(self, observed: Any, expected: Any, nominal: Any, given: Any) -> Any:
        """Each bin's contribution, for plain or traced arrays."""
        return self.statistic._terms(observed, expected, nominal, given)


def _weighted_bins(
    stored: NDArray[np.float64], counts: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """The bins whose stored variances show weights.

    Variances that were left behind by other counts of the same mean show none, unless the
    counts are so few that their sums differ by a good share.
    """
    excess, variance = stored - counts, abs(stored) + counts
    differs = abs(excess) > _TRIFLE / 2 * variance
    if not (differs.any() and stored.any() and counts.any()):
        return np.zeros_like(differs)
    if abs(excess.sum()) > _IN_SUM / 2 * variance.sum():
        return differs
    if abs(excess[differs].sum()) > _FAR_ERRORS * np.sqrt(variance[differs].sum()):
        return differs
    if (excess[counts > 0] == 0).mean() >= 0.5:
        # So many equal variances were not left behind, and the others are not by chance.
        return np.asarray(
            differs & ((abs(excess) > np.sqrt(variance)) | (counts % 1 != 0))
        )
    # The largest of many bins is farther out by chance.
    errors = np.sqrt(_FAR_ERRORS**2 + 2 * np.log(counts.size))
    return np.asarray(differs & (abs(excess) > errors * np.sqrt(variance)))


def named_data(data: Any, variance: Any = None) -> dict[str, Any]:
    """Every variable of the data by its name, with the variances among them."""
    if isinstance(data, Mapping):
        if variance is not None:
            raise InvalidValueError(
                "`variance` is for data that are one array. In a Dataset, store the "
                "variances of 'on' as the variable 'on_variance'."
            )
        return dict(data)
    name = data.name if isinstance(data, xr.DataArray) else None
    name = name if isinstance(name, str) and name not in data.coords else DEFAULT_NAME
    return (
        {name: data}
        if variance is None
        else {name: data, variance_name(name): variance}
    )


def named_predictions(prediction: Any, data: Mapping[str, Any]) -> dict[str, Any]:
    """Every prediction by the name of the variable that it is compared with."""
    candidates = content_names(data)
    if not isinstance(prediction, Mapping):
        if len(candidates) != 1:
            raise InvalidTypeError(
                f"The prediction is one array, but the data hold {listing(candidates)}. "
                "Make it a mapping such as {'on': ...}, or pass one variable as the data."
            )
        return {candidates[0]: prediction}
    # A predicted Dataset may well carry variances of its own.
    named = {name: prediction[name] for name in content_names(prediction)}
    if not named:
        raise InvalidValueError(
            f"The prediction is empty. Predict {listing(candidates)}."
        )
    for name in named:
        if name not in data:
            raise UnknownNameError(
                f"The prediction has {name!r}, but the data have only "
                f"{listing(candidates)}. Use one of these names."
            )
    return named


def make_channels(
    data: Mapping[str, Any],
    names: Sequence[str],
    statistic: StatisticLike,
    skip_empty: bool,
    *,
    covered: bool,
) -> list[Channel]:
    """Check the named variables, and pair each with its statistic.

    If they are `covered` by a covariance, a bin may have no variance of its own.
    """
    if isinstance(statistic, Mapping) and set(statistic) != set(names):
        raise UnknownNameError(
            f"Statistics are given for {listing(list(statistic))}, but the predicted "
            f"variables are {listing(names)}. Give one for each of these."
        )
    channels = [
        _channel(
            name,
            data,
            resolve(statistic[name] if isinstance(statistic, Mapping) else statistic),
            skip_empty,
            covered,
        )
        for name in names
    ]
    for first, second in combinations(channels, 2):
        reordered(
            first.observed, second.observed, (repr(first.name), repr(second.name))
        )
    return channels


def _channel(
    name: str,
    data: Mapping[str, Any],
    statistic: Statistic,
    skip_empty: bool,
    covered: bool,
) -> Channel:
    if statistic is NONE and not covered:
        raise InvalidValueError(
            "The statistic 'none' is for a `covariance` that is already the total. Give "
            "one, or choose a statistic with a variance of its own, such as 'cnp'."
        )
    observed = as_floats(data[name], f"The data {name!r}")
    if name in observed.coords or name in observed.dims:
        raise InvalidValueError(
            f"{name!r} names both data and a coordinate. Rename one."
        )
    if len(set(observed.dims)) < observed.ndim or not observed.size:
        raise InvalidValueError(
            f"The data {name!r} have the dimensions {observed.dims} and the shape "
            f"{observed.shape}. They need some bins, and distinct names for dimensions."
        )
    values = observed.values
    refuse(
        np.isinf(values), name, observed, "is infinite. To leave a bin out, use NaN."
    )
    if statistic.counts and is_ratio(observed.attrs):
        raise InvalidValueError(
            f"The data {name!r} hold the {observed.attrs[KIND]} of each bin, but the "
            f"statistic {statistic.name!r} is for counts. Use 'given_variance'. If "
            f"arithmetic has made counts of them, delete attrs[{KIND!r}]."
        )
    if statistic.counts:
        refuse(
            values < 0,
            name,
            observed,
            f"is negative, but the statistic {statistic.name!r} is for counts. For "
            "weighted or background-subtracted data, use statistic='given_variance', "
            "or 'none' with a total covariance.",
        )
    variance = None
    if variance_name(name) in data:
        what = f"the variance of {name!r}"
        given = as_floats(data[variance_name(name)], what, observed)
        variance = observed.copy(data=spread_over(given, observed, (what, "the data")))
        variance.attrs = {}
    if statistic is GIVEN_VARIANCE and variance is None:
        raise InvalidValueError(
            f"The statistic 'given_variance' needs the variances of {name!r}. Store "
            f"them as {variance_name(name)!r} in a Dataset, or pass `variance=`."
        )
    variances = None if variance is None else variance.values
    used = used_bins(statistic, values, variances, skip_empty)
    if statistic is GIVEN_VARIANCE and variance is not None:
        allowed = (variance.values > 0) | ((variance.values == 0) & covered)
        refuse(
            used & ~(np.isfinite(variance.values) & allowed),
            variance_name(name),
            observed,
            "is not a positive number. Leave the bin out by setting its data to NaN, or "
            "all empty bins with skip_empty=True.",
        )
    return Channel(name, observed, variance, statistic, used)


def used_bins(
    statistic: Statistic, values: Any, variances: Any, skip_empty: bool
) -> NDArray[np.bool_]:
    """The bins that enter the chi-square."""
    empty = (values == 0) & skip_empty
    if statistic is GIVEN_VARIANCE:
        # Weights that cancel leave a content of zero, but not an empty bin.
        empty &= variances == 0
    return np.asarray(~np.isnan(values) & ~empty)


def dimension_names(dims: Dims) -> list[Hashable]:
    """Read an argument that names no, one or several dimensions."""
    if dims is None:
        return []
    return (
        list(dims)
        if isinstance(dims, Iterable) and not isinstance(dims, str)
        else [dims]
    )


def require_components(
    components: Iterable[Hashable],
    predictions: Sequence[xr.DataArray],
    data: Sequence[xr.DataArray],
) -> None:
    """Refuse `components` that are not dimensions of the predictions alone."""
    for dim in components:
        if any(dim in each.dims for each in data) or not any(
            dim in each.dims for each in predictions
        ):
            raise InvalidValueError(
                f"`components` names {dim!r}. It must be a dimension that a "
                "prediction has and the data lack."
            )


def kept_dims(dim: Dims, arrays: Iterable[xr.DataArray]) -> list[Hashable]:
    """The dimensions that are left after summing over `dim`, which is all by default."""
    if dim is None or dim is ...:
        return []
    present = list(dict.fromkeys(name for array in arrays for name in array.dims))
    summed = dimension_names(dim)
    for name in summed:
        if name not in present:
            raise InvalidValueError(
                f"dim names {name!r}, but the dimensions are {listing(present)}."
            )
    return [name for name in present if name not in summed]
