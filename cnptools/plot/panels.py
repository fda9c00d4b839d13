"""The spectra of a fit as plain rows: one for each detector, period and so on."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammaincinv, ndtr

from cnptools.errors import InvalidTypeError, InvalidValueError, UnknownNameError, warn
from cnptools.inference.result import FitResult
from cnptools.phrases import listing
from cnptools.plot.binning import Binning, titles_along
from cnptools.plot.selecting import Selection, picked
from cnptools.plot.sums import Dimensions, Sum, summed_dims
from cnptools.spectra.axes import Floats, is_binned
from cnptools.spectra.labels import as_floats, spread_over
from cnptools.stats.channels import DEFAULT_NAME

_ONE_BIN = "bin"


@dataclass(frozen=True)
class Rows:
    """One variable. The arrays are (rows, drawn bins), and no spread is squared.

    `errors` has the bars below and above the data. `across` is the one dimension that the
    rows are along, if they are all of its labels. `summed` says what was added up, if any.
    """

    name: str
    observed: xr.DataArray
    binning: Binning
    titles: list[str]
    across: Hashable | None
    summed: str
    is_counts: bool
    # The rows that have a bin of a fit that is not valid.
    failed: list[bool]
    data: Floats
    errors: Floats
    expected: Floats
    band: Floats
    systematic: Floats
    # None for a sum of bins that a covariance correlates.
    scatter: Floats | None
    components: dict[str, Floats]
    # Before any selection, so that each keeps its colour from plot to plot.
    component_sizes: dict[str, float]
    compared: dict[str, Floats]

    @property
    def residuals(self) -> Floats:
        if self.scatter is None:
            raise InvalidValueError(
                f"{self.name!r} has a covariance, of which a result keeps only the diagonal, "
                f"so its {self.summed} has no σ for residuals. Leave out `sum_over`, or draw "
                "`spectra` with panel='ratio', and `select` too few panels for a map."
            )
        distances = self.data - self.expected
        with np.errstate(all="ignore"):
            return np.where(distances == 0, 0 * self.scatter, distances / self.scatter)


def poisson_errors(counts: Floats) -> Floats:
    """Garwood's central interval at 68.27%, as distances down and up."""
    tail = ndtr(-1)
    lower = np.where(
        counts > 0, gammaincinv(np.where(counts > 0, counts, 1), tail), 0.0
    )
    return np.stack([counts - lower, gammaincinv(counts + 1, 1 - tail) - counts])


def rows_of(
    result: FitResult,
    variable: str | None,
    select: Selection,
    along: str | None,
    *,
    logx: bool,
    sum_over: Dimensions = None,
    compare: Mapping[str, Any] | None = None,
) -> list[Rows]:
    """The rows of one variable, or of each."""
    data, names = result.data, list(map(str, result.prediction))
    if variable is not None and variable not in names:
        raise UnknownNameError(
            f"The fit has no variable {variable!r}. It has {listing(names, repr)}."
        )
    if not isinstance(compare, Mapping | None) or isinstance(compare, xr.Dataset):
        raise InvalidTypeError(
            "`compare` is a mapping from title to prediction, such as "
            "{'before the fit': model.predict()}."
        )
    # A model that predicts one array does not know what the data are called.
    compare = {
        title: other[DEFAULT_NAME]
        if len(names) == 1 and isinstance(other, Mapping) and DEFAULT_NAME in other
        else other
        for title, other in (compare or {}).items()
    }
    for title, other in compare.items():
        if isinstance(other, Mapping) and not any(name in other for name in names):
            raise UnknownNameError(
                f"In `compare`, {title!r} has {listing(list(other), repr)}, but the fit has "
                f"{listing(names, repr)}. Use these names."
            )
    names = names if variable is None else [variable]
    known = list(dict.fromkeys(dim for name in names for dim in data[name].dims))
    if along is not None and along not in known:
        raise UnknownNameError(
            f"`along` is {along!r}, but the dimensions are {listing(known)}."
        )
    dims = summed_dims(sum_over, known, along)
    if not (diagnostics := result._parts.diagnostics.value).band:
        warn(" ".join(diagnostics.notes))
    found = [
        _Cutter(result, name, select, known, along, logx, dims).rows(compare)
        for name in names
    ]
    if not any(each.titles for each in found):
        raise InvalidValueError(
            "All of these data are NaN, so there is nothing to plot."
        )
    return [each for each in found if each.titles]


def count_panels(result: FitResult, variable: str) -> int:
    return int(_Cutter(result, variable, None, (), None, False, ()).kept.sum())


def _horizontal(data: xr.DataArray) -> Hashable:
    """The first binned dimension, or else the last of numbers, or else the longest."""
    several = [dim for dim in data.dims if data.sizes[dim] > 1]
    if binned := [dim for dim in several if is_binned(data, dim)]:
        return binned[0]
    numeric = [dim for dim in several if data[dim].dtype.kind in "iuf"]
    return (numeric or sorted(data.dims, key=data.sizes.__getitem__))[-1]


class _Cutter:
    """Cuts arrays that are labelled like some data into rows, without those all NaN."""

    def __init__(
        self,
        result: FitResult,
        name: str,
        select: Selection,
        known: Sequence[Hashable],
        along: Hashable | None,
        logx: bool,
        sum_over: Sequence[str],
    ) -> None:
        self._result, self._found = result, result._parts.diagnostics.value
        self._name, self._select, self._known = name, select, known
        self._whole = whole = result.data[name]
        dims = [dim for dim in sum_over if dim in whole.dims]
        self._sum = Sum(name, dims, self._used()) if dims else None
        self._is_one_bin = len(dims) == whole.ndim
        data = self._reduced(whole)
        along = along if along in data.dims else _horizontal(data)
        self._others = [dim for dim in data.dims if dim != along]
        self._data = data.transpose(*self._others, along)
        self._binning = Binning.of(data, along, log=logx)
        if self._is_one_bin:
            self._binning = Binning.of_categories([name], "")
        self.kept = self._data.notnull().any([along]).values.ravel()

    def _used(self) -> xr.DataArray:
        """The selected bins that were fitted. Those that were skipped have no scatter."""
        used = self._whole.notnull()
        scatter = self._unpadded(self._found.scatter.get(self._name))
        if scatter is not None and scatter.notnull().any():
            used = used & scatter.notnull()
        chosen: xr.DataArray = picked(used, self._select, self._known)
        return chosen

    def _reduced(self, array: xr.DataArray) -> xr.DataArray:
        chosen: xr.DataArray = picked(array, self._select, self._known)
        if self._sum:
            chosen = self._sum.of(chosen)
        return chosen.expand_dims(_ONE_BIN) if self._is_one_bin else chosen

    def _cut(self, array: xr.DataArray | None, what: str = "the fit") -> Floats:
        """The result is (any other dimensions as one, rows, bins)."""
        whole = self._whole
        if array is None:
            array = xr.full_like(whole, np.nan)
        extra = [dim for dim in array.dims if dim not in whole.dims]
        like = whole.expand_dims({dim: array.sizes[dim] for dim in extra})
        plain = array.drop_vars([n for n in array.coords if n in extra])
        spread = like.copy(data=spread_over(plain, like, (what, "the data")))
        values = self._reduced(spread).transpose(*extra, *self._data.dims).values
        rows = values.reshape(-1, self.kept.size, self._data.shape[-1])
        return self._binning.laid(rows[:, self.kept])

    def rows(self, compare: Mapping[str, Any]) -> Rows:
        name, result, found = self._name, self._result, self._found
        data, is_counts = self._cut(self._whole)[0], name in found.counts
        band, systematic, scatter, own = (
            np.sqrt(self._cut(self._unpadded(each.get(name)))[0].clip(min=0))
            for each in (found.band, found.systematic, found.scatter, found.data)
        )
        is_correlated = False
        if self._sum:
            self._sum.require_independent_data(found)
            is_correlated = bool((systematic > 0).any())
            band = systematic = np.full(data.shape, np.nan)
        parts = self._unpadded(result.components.get(name))
        components, sizes = ({}, {}) if parts is None else self._components(parts)
        summed = set(() if parts is None else parts.dims) - set(self._whole.dims)
        compared = {
            str(title): self._line(given, f"{title!r} in `compare`", summed)
            for title, other in compare.items()
            if (given := other.get(name) if isinstance(other, Mapping) else other)
            is not None
        }
        is_whole = len(self._others) == 1 and self.kept.all()
        titles = titles_along(self._data, self._others)
        failures = xr.DataArray(1.0 - result.valid)
        return Rows(
            name=name,
            observed=self._data,
            binning=self._binning,
            titles=[titles[k] for k in np.flatnonzero(self.kept)],
            across=self._others[0] if is_whole else None,
            summed=self._sum.title(self._whole) if self._sum else "",
            is_counts=is_counts,
            failed=(self._cut(self._unpadded(failures))[0] > 0).any(axis=1).tolist(),
            data=data,
            errors=poisson_errors(data) if is_counts else np.stack([own, own]),
            expected=self._cut(result.prediction[name])[0],
            band=band,
            systematic=systematic,
            scatter=None if is_correlated else scatter,
            components=components,
            component_sizes=sizes,
            compared=compared,
        )

    def _components(
        self, parts: xr.DataArray
    ) -> tuple[dict[str, Floats], dict[str, float]]:
        """Those that the rows have any of, and the sizes of all."""
        titles = titles_along(
            parts, [d for d in parts.dims if d not in self._whole.dims]
        )
        # A component that one detector lacks must not vanish from the sum of all.
        cut = zip(titles, self._cut(parts.fillna(0.0)), strict=True)
        sizes = abs(parts).sum(self._whole.dims).values.ravel().tolist()
        shown = {title: each for title, each in cut if np.nan_to_num(each).any()}
        return shown, dict(zip(titles, sizes, strict=True))

    def _line(self, given: Any, what: str, summed: set[Hashable]) -> Floats:
        line = as_floats(given, what, self._whole)
        line = line.sum([dim for dim in line.dims if dim in summed], min_count=1)
        if unknown := [dim for dim in line.dims if dim not in self._whole.dims]:
            raise InvalidValueError(
                f"The data have no dimension {listing(unknown)}, which {what} has. Sum over it."
            )
        return np.asarray(self._cut(line, what)[0])

    def _unpadded(self, array: xr.DataArray | None) -> xr.DataArray | None:
        """A Dataset of only some variables may lack labels that those of all have."""
        if array is None:
            return None
        own = self._whole.indexes
        other = {d: i for d, i in own.items() if not i.equals(array.indexes.get(d, i))}
        return array.reindex(other).drop_vars(
            [name for name in array.coords if name not in array.dims]
        )
