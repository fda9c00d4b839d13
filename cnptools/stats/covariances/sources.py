"""The summands of a covariance, as they are given and before they meet any data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.tracer import Traced
from cnptools.errors import InvalidValueError
from cnptools.phrases import listing
from cnptools.spectra.axes import content_names
from cnptools.spectra.labels import blank, element_name, reordered
from cnptools.stats.matrices import check_blocks
from cnptools.stats.traced import numbers, visible

_FILL = "Where NaN means no effect, use .fillna(0)."


class Bins:
    """The bins of some variables, end to end. The key None stands for any variable."""

    def __init__(self, labels: Mapping[str | None, xr.DataArray]) -> None:
        self.labels = {key: blank([each], each.dims) for key, each in labels.items()}
        ends = np.cumsum([each.size for each in labels.values()], dtype=int).tolist()
        self.places = {
            key: slice(end - each.size, end)
            for (key, each), end in zip(labels.items(), ends, strict=True)
        }
        self.size: int = ends[-1]

    def name_of(self, position: int) -> str:
        key = next(key for key, place in self.places.items() if position < place.stop)
        own = position - self.places[key].start
        return element_name(key or "bin", self.labels[key], own)

    def refuse(self, where: Any, complaint: str) -> None:
        """Raise an error that names the bins at which a condition holds."""
        if places := np.flatnonzero(where).tolist():
            raise InvalidValueError(
                complaint.replace("{bins}", listing(places, self.name_of, most=3))
            )

    def split(self, flat: Any) -> dict[Any, xr.DataArray]:
        """Cut a vector into labelled arrays."""
        return {
            key: each.copy(data=flat[self.places[key]].reshape(each.shape))
            for key, each in self.labels.items()
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """`weight` times a matrix over `bins`. The weight and `values` may be traced.

    An `absent` bin was NaN, so the data must not have it. `hint` is the name of the
    array that the bins came from, and `pulls` are the parameters that it stands for. Its
    variables that are `left_out` are known not to be fitted.
    """

    bins: Bins
    absent: Mask
    values: Any
    weight: Any = 1.0
    fractional: bool = False
    origin: str
    name: str | None = None
    hint: Hashable = None
    pulls: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        """What messages call it."""
        return "the covariance" + ("" if self.name is None else f" {self.name!r}")

    @property
    def varies(self) -> bool:
        return isinstance(self.values, Traced) or isinstance(self.weight, Traced)

    @property
    def summary(self) -> str:
        """Its name, kind, origin and bins, in a few words."""
        variables = [
            " × ".join(f"{size} {dim}" for dim, size in each.sizes.items())
            or "each bin"
            for each in self.bins.labels.values()
        ]
        named = [
            text if key is None else f"{key} ({text})"
            for key, text in zip(self.bins.labels, variables, strict=True)
        ]
        kind = "fractional" if self.fractional else "absolute"
        name = "" if self.name is None else f"{self.name}: "
        if not isinstance(self.weight, Traced) and self.weight != 1:
            kind += f", multiplied by {self.weight:g}"
        return f"{name}{kind}, from {self.origin}, over {', '.join(named)}"

    def assigned(self, variable: str) -> "Source":
        """The same for a named variable."""
        if len(self.bins.labels) > 1:
            raise InvalidValueError(
                f"A covariance over {listing(list(self.bins.labels))} is given for "
                f"{variable!r} alone. Pass it as it is, not in a mapping."
            )
        (labels,) = self.bins.labels.values()
        return replace(self, bins=Bins({variable: labels}), hint=None)


@dataclass(frozen=True, eq=False, kw_only=True)
class Matrices(Source):
    """Blocks (blocks, rows, rows), each over its `members`. Other elements are zero.

    Along further dimensions of the data it is repeated independently, unless `shared`.
    """

    members: Indices
    shared: tuple[Hashable, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Shifts(Source):
    """U Uᵀ, for the U whose entries are the values at `rows` (ascending) and `columns`.

    Each column moves all bins together, but separately for each label of `independent`.
    """

    rows: Indices
    columns: Indices
    independent: tuple[Hashable, ...] = ()


def by_variable(given: Any, what: str) -> dict[str | None, xr.DataArray]:
    """One array, or the variables of a mapping that are not another's variances."""
    if not isinstance(given, Mapping):
        return {None: numbers(given, what)}
    if not given:
        raise InvalidValueError(f"{what} has no variables.")
    return {
        name: numbers(given[name], f"{what} for {name!r}")
        for name in content_names(given)
    }


def laid_out(
    arrays: Mapping[str | None, xr.DataArray], what: str, along: Sequence[Hashable] = ()
) -> tuple[Bins, Any]:
    """The bins of some arrays, and their values as (bins, labels `along` the rest)."""
    labels, values = {}, []
    first_key, first = next(iter(arrays.items()))
    for key, array in arrays.items():
        if missing := [dim for dim in along if dim not in array.dims]:
            raise InvalidValueError(
                f"{what} lack the dimension {listing(missing)}"
                f"{'' if key is None else f' in {key!r}'}: they have "
                f"{listing(array.dims)}. Name one of these as `dim`."
            )
        array = reordered(array, blank([first], along), (repr(key), repr(first_key)))
        labels[key] = blank([array], [dim for dim in array.dims if dim not in along])
        width = prod(array.sizes[dim] for dim in along)
        values.append(
            array.transpose(..., *along).data.reshape(labels[key].size, width)
        )
    return Bins(labels), np.concatenate(values)


def matrix_source(
    bins: Bins, blocks: Any, members: Indices | None = None, **options: Any
) -> Matrices:
    """Check blocks, by default over all bins in order. Other bins are absent."""
    if members is None:
        members = np.arange(bins.size).reshape(blocks.shape[:2])
    name = options.get("name")
    what = "The covariance" + ("" if name is None else f" {name!r}")
    gone = check_blocks(visible(blocks), members, bins.name_of, what)
    absent = np.ones(bins.size, dtype=bool)
    absent[members] = gone
    if gone.any():
        blocks = np.where(gone[:, :, None] | gone[:, None, :], 0.0, blocks)
    values = (blocks + np.transpose(blocks, (0, 2, 1))) / 2
    return Matrices(bins=bins, absent=absent, values=values, members=members, **options)


def absent_rows(bins: Bins, table: Any, what: str, remedy: str = _FILL) -> Mask:
    """The bins that are NaN throughout. Anything else that is not finite is refused."""
    seen = visible(table)
    absent = np.asarray(np.isnan(seen).all(axis=1))
    bins.refuse(
        ~absent & ~np.isfinite(seen).all(axis=1),
        f"{what} of {{bins}} are not all finite. {remedy}",
    )
    return absent


def shift_source(bins: Bins, table: Any, what: str, **options: Any) -> Shifts:
    """Check a table (bins, shifts)."""
    absent = absent_rows(bins, table, what)
    rows, columns = np.nonzero(np.broadcast_to(~absent[:, None], table.shape))
    return Shifts(
        bins=bins,
        absent=absent,
        values=table[rows, columns],
        rows=rows,
        columns=columns,
        **options,
    )


def require_divisible(bins: Bins, uncertain: Any, nominal: Floats) -> None:
    bins.refuse(
        uncertain & (nominal == 0),
        "The covariance cannot be made fractional, since the prediction of {bins} is "
        "zero but uncertain. Keep it absolute.",
    )


def as_fractions(bins: Bins, table: Any, nominal: Any) -> Any:
    """Divide (bins, any) by the nominal prediction, which may be zero where that is."""
    if not isinstance(table, Traced) and not isinstance(nominal, Traced):
        require_divisible(bins, (np.abs(table) > 0).any(axis=1), nominal)
    return table / np.where(nominal == 0, 1.0, nominal)[:, None]
