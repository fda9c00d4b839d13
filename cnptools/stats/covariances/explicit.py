"""Covariances worked out as numbers, over the bins of a given prediction."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Indices
from cnptools.errors import InvalidValueError
from cnptools.limits import check_dense_rows
from cnptools.options import checked_flag
from cnptools.phrases import listing
from cnptools.spectra.labels import blank, gathered, refuse, scalar_labels
from cnptools.stats.channels import require_components
from cnptools.stats.covariances.parts import Dense, LowRank, numbered
from cnptools.stats.covariances.placed import PlacedParts
from cnptools.stats.covariances.placing import Grid, Target
from cnptools.stats.covariances.plan import roots_of
from cnptools.stats.covariances.sources import (
    Bins,
    Matrices,
    Shifts,
    Source,
    as_fractions,
    by_variable,
    require_divisible,
)
from cnptools.stats.matrices import clipped_root


class Explicit(PlacedParts):
    """Sources on a prediction, or on their own bins. Its NaN bins are left out.

    `bins` has the prediction's variables as keys, or None if it is one array. That
    stands for the variable `name`, if that is known. `fractional` says in which units
    `dense` and `shifts` are wanted.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        prediction: Any,
        components: Sequence[Hashable] = (),
        *,
        fractional: bool = False,
        name: str | None = None,
    ) -> None:
        if any(source.varies for source in sources):
            raise InvalidValueError(
                "A covariance that depends on parameters has no numbers yet."
            )
        given = prediction
        if prediction is None:
            given = _own_bins(sources, fractional)
            sources = _confined(sources, given)
        self._fractional = checked_flag(fractional, "`fractional`")
        arrays = by_variable(given, "The prediction")
        require_components(components, list(arrays.values()), [])
        name = name or _lone_name(sources, given)
        targets = [
            _target(key or name, each, components) for key, each in arrays.items()
        ]
        grid = Grid(targets)
        super().__init__(grid, grid.place(sources))
        self.bins = Bins({k: t.bins for k, t in zip(arrays, targets, strict=True)})
        self.expected: Floats = np.concatenate([t.prediction.ravel() for t in targets])
        self.pulls = tuple(name for source in sources for name in source.pulls)

    def dense(self, rows: Indices, columns: Indices) -> Floats:
        """The matrix between two lists of bins. It is NaN for one that is absent."""
        members = np.union1d(rows, columns)
        check_dense_rows(members.size)
        values: Floats = self.matrices(members[None])[0]
        if self._fractional:
            uncertain = np.zeros(self.bins.size, dtype=bool)
            uncertain[members] = values.diagonal() != 0
            require_divisible(self.bins, uncertain, self.expected)
            scale = np.where(self.expected == 0, 1.0, self.expected)[members]
            values = values / scale / scale[:, None]
        absent = ~self.grid.present[members]
        values[absent] = values[:, absent] = np.nan
        return values[np.ix_(*(np.searchsorted(members, i) for i in (rows, columns)))]

    def absolute(self) -> Iterator[Source]:
        """The same covariances, but absolute and over the summed components."""
        if not self.parts:
            every = np.arange(self.bins.size)[:, None]
            yield Matrices(
                bins=self.bins,
                absent=~self.grid.present,
                values=np.zeros((self.bins.size, 1, 1)),
                members=every,
                origin="zeros",
            )
        for part in self.parts:
            source = part.source
            common: dict[str, Any] = {
                "bins": self.bins,
                "absent": ~self.grid.present,
                "origin": f"{source.origin}, collapsed",
                "name": source.name,
                "pulls": source.pulls,
                "hint": source.hint if None in self.bins.labels else None,
            }
            if isinstance(part, LowRank):
                rows, columns, values = _entries(replace(part, weight=1.0))
                yield Shifts(
                    values=values,
                    rows=rows,
                    columns=columns,
                    weight=part.weight,
                    **common,
                )
                continue
            for members in self.stacks([part]):
                values = self.matrices(members, [part])
                yield Matrices(values=values, members=members, **common)

    def shifts(self) -> Floats:
        """(bins, pulls), whose outer products add up to the covariance."""
        columns = [np.zeros((self.bins.size, 0))]
        low = [p for p in self.parts if isinstance(p, LowRank) and p.weight > 0]
        rest = [part for part in self.parts if part not in low]
        if any(part.weight < 0 for part in rest):
            low, rest = [], self.parts
        elif len(rest) == 1 and isinstance(rest[0], Dense):
            # Its own root is far smaller than that of the bins, if it is shared.
            roots, added = roots_of(rest[0])
            if not added.any():
                low, rest = [*low, rest[0].from_roots(roots)], []
        for part in low:
            rows, own, values = _entries(part)
            columns.append(np.zeros((self.bins.size, part.rank)))
            columns[-1][rows, own] = values
        for own, root in self.summed_roots(rest, clipped_root):
            columns.append(np.zeros((self.bins.size, root.shape[1])))
            columns[-1][own] = root
        table = np.hstack(columns)
        if self._fractional:
            table = as_fractions(self.bins, table, self.expected)
        return np.where(self.grid.present[:, None], table, np.nan)


def _entries(part: LowRank) -> tuple[Indices, Indices, Floats]:
    """The entries of U over the bins, sorted, with those of components summed."""
    bins, columns = part.links
    places = numbered(bins, columns)
    first = np.unique(places, return_index=True)[1]
    return (
        bins[first],
        columns[first],
        np.bincount(places, part.loadings()).astype(float),
    )


def _target(name: str, array: xr.DataArray, components: Sequence[Hashable]) -> Target:
    own = [dim for dim in array.dims if dim in components]
    parts = array.transpose(..., *own)
    bins = blank([parts], parts.dims[: parts.ndim - len(own)])
    values = parts.values.reshape(bins.size, -1)
    present = ~np.isnan(values).all(axis=1)
    refuse(
        present[:, None] & ~np.isfinite(values),
        name,
        parts,
        "has a prediction that is not a finite number.",
    )
    summed = values.sum(axis=1).reshape(bins.shape)
    return Target(name, bins, present, summed, parts, scalar_labels(array))


def _lone_name(sources: Sequence[Source], prediction: Any) -> str:
    """The variable that a prediction of one array stands for."""
    names = list({key: None for each in sources for key in each.bins.labels if key})
    own = getattr(prediction, "name", None)
    if len(names) == 1:
        return names[0]
    return own if isinstance(own, str) else "bin"


def _own_bins(sources: Sequence[Source], fractional: bool) -> Any:
    """A prediction of ones over the bins of the sources, which must be alike."""
    if any(source.fractional != fractional for source in sources):
        alike = all(source.fractional for source in sources)
        raise InvalidValueError(
            f"To give {'fractions' if fractional else 'absolute numbers'}, this covariance "
            f"needs a prediction.{' For its fractions, pass fractional=True.' * alike}"
        )
    arrays: dict[Any, xr.DataArray] = {}
    for source in sources:
        flat = np.where(source.absent, np.nan, 1.0)
        for key, ones in source.bins.split(flat).items():
            if key not in arrays or ones.size > arrays[key].size:
                arrays[key] = ones
    if None in arrays and len(arrays) > 1:
        raise InvalidValueError(
            f"Only some parts of the covariance name their variables "
            f"({listing([key for key in arrays if key])}), so it needs a prediction."
        )
    return arrays.get(None, arrays)


def _confined(sources: Sequence[Source], given: Any) -> list[Source]:
    """The sources without what they say of dimensions that only data would have."""
    arrays = given.values() if isinstance(given, Mapping) else [given]
    dims = {dim for each in arrays for dim in each.dims}
    further = {
        dim: None
        for each in sources
        for dim in (*getattr(each, "shared", ()), *getattr(each, "independent", ()))
        if dim not in dims
    }
    confined: list[Source] = []
    for source in sources:
        if isinstance(source, Matrices):
            apart = [dim for dim in further if dim not in source.shared]
            confined.append(replace(source, shared=tuple(set(source.shared) & dims)))
        else:
            apart = [
                dim for dim in further if dim in getattr(source, "independent", ())
            ]
            confined.append(source)
        if apart:
            raise InvalidValueError(
                f"The covariance is repeated along {listing(apart)}, whose labels it does "
                "not know, so it needs a prediction."
            )
    return confined


def as_given(arrays: Mapping[Any, xr.DataArray]) -> Any:
    """One array if its key is None, and else a Dataset."""
    return arrays[None] if None in arrays else gathered(arrays)
