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
from cnptools.spectra.axes import Floats, is_binned
from cnptools.spectra.labels import as_floats, spread_over
from cnptools.stats.channels import DEFAULT_NAME

_ONE_BIN = "bin"


@dataclass(frozen=True)
class Rows:
    """One variable. The arrays are (rows, drawn bins), and no spread is squared.

    `errors` has the bars below and above the data. `across` is the one dimension that the
    rows are along, if they are all of its labels.
    """

    name: str
    observed: xr.DataArray
    binning: Binning
    titles: list[str]
    across: Hashable | None
    is_counts: bool
    # The rows that have a bin of a fit that is not valid.
    failed: list[bool]
    data: Floats
    errors: Floats
    expected: Floats
    band: Floats
    systematic: Floats
    scatter: Floats
    components: dict[str, Floats]
    # Before any selection, so that each keeps its colour from plot to plot.
    component_sizes: dict[str, float]
    compared: dict[str, Floats]

    @property
    def residuals(self) -> Floats:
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
    if not (diagnostics := result._parts.diagnostics.value).band:
        warn(" ".join(diagnostics.notes))
    found = [
        _Cutter(data[name], select, known, along, logx).rows(result, compare)
        for name in names
    ]
    if not any(each.titles for each in found):
        raise InvalidValueError(
            "All of these data are NaN, so there is nothing to plot."
        )
    return [each for each in found if each.titles]


def count_panels(result: FitResult, variable: str) -> int:
    return int(_Cutter(result.data[variable], None, (), None, False).kept.sum())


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
        whole: xr.DataArray,
        select: Selection,
        known: Sequence[Hashable],
        along: Hashable | None,
        logx: bool,
    ) -> None:
        self._whole, self._select, self._known = whole, select, known
        data = self._picked(whole)
        along = along if along in data.dims else _horizontal(data)
        self._others = [dim for dim in data.dims if dim != along]
        self._data = data.transpose(*self._others, along)
        self._binning = Binning.of(data, along, log=logx)
        if not whole.ndim:
            self._binning = Binning.of_categories([str(whole.name)], "")
        self.kept = self._data.notnull().any([along]).values.ravel()

    def _picked(self, array: xr.DataArray) -> xr.DataArray:
        chosen: xr.DataArray = picked(array, self._select, self._known)
        return chosen if self._whole.ndim else chosen.expand_dims(_ONE_BIN)

    def _cut(self, array: xr.DataArray | None, what: str = "the fit") -> Floats:
        """The result is (any other dimensions as one, rows, bins)."""
        whole = self._whole
        if array is None:
            array = xr.full_like(whole, np.nan)
        extra = [dim for dim in array.dims if dim not in whole.dims]
        like = whole.expand_dims({dim: array.sizes[dim] for dim in extra})
        plain = array.drop_vars([n for n in array.coords if n in extra])
        spread = like.copy(data=spread_over(plain, like, (what, "the data")))
        values = self._picked(spread).transpose(*extra, *self._data.dims).values
        rows = values.reshape(-1, self.kept.size, self._data.shape[-1])
        return self._binning.laid(rows[:, self.kept])

    def rows(self, result: FitResult, compare: Mapping[str, Any]) -> Rows:
        name, found = str(self._whole.name), result._parts.diagnostics.value
        data, is_counts = self._cut(self._whole)[0], name in found.counts
        band, systematic, scatter, own = (
            np.sqrt(self._cut(self._unpadded(each.get(name)))[0].clip(min=0))
            for each in (found.band, found.systematic, found.scatter, found.data)
        )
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
            is_counts=is_counts,
            failed=(self._cut(self._unpadded(failures))[0] > 0).any(axis=1).tolist(),
            data=data,
            errors=poisson_errors(data) if is_counts else np.stack([own, own]),
            expected=self._cut(result.prediction[name])[0],
            band=band,
            systematic=systematic,
            scatter=scatter,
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
        cut = zip(titles, self._cut(parts), strict=True)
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
