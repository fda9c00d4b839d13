"""Laying a source on the bins of the data, by label."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Indices, Mask, row_entries, row_starts
from cnptools.engine.tracer import Traced
from cnptools.errors import InvalidValueError, UnknownNameError
from cnptools.phrases import capital, listing
from cnptools.spectra.labels import (
    blank,
    positions_in,
    reordered,
    selected,
    spread_over,
)
from cnptools.stats.covariances.parts import Dense, LowRank, Part, numbered
from cnptools.stats.covariances.sources import Bins, Matrices, Shifts, Source


@dataclass(frozen=True)
class Target:
    """A variable that covariances may apply to.

    `parts` has the dimensions of `bins`, then those of any components, and holds the
    prediction. `chosen` has the labels that a selection left behind as scalars.
    """

    name: str
    bins: xr.DataArray
    present: Mask
    prediction: Any
    parts: xr.DataArray
    chosen: xr.DataArray

    def has(self, dim: Hashable) -> bool:
        return dim in self.parts.dims or dim in self.chosen.coords


class Grid:
    """The bins of all targets, end to end. Those along `kept` have separate sums."""

    def __init__(
        self, targets: Sequence[Target], kept: Sequence[Hashable] = ()
    ) -> None:
        self.targets = {each.name: each for each in targets}
        self.bins = Bins({each.name: each.bins for each in targets})
        self.present: Mask = np.concatenate([each.present.ravel() for each in targets])
        self.kept = tuple(kept)

    def variables_of(self, source: Source) -> dict[str | None, Target]:
        """The target of each of a source's variables, but for those left out."""
        keys, names = list(source.bins.labels), list(self.targets)
        if keys != [None]:
            unknown = [key for key in keys if key not in (*names, *source.left_out)]
            if unknown and (uncovered := [name for name in names if name not in keys]):
                raise UnknownNameError(
                    f"In {source.title}, {listing(unknown, repr)} is not among the "
                    f"predicted variables, and it lacks {listing(uncovered, repr)}. Use "
                    "the data's names as its keys. One over a single variable can be "
                    f"assigned with covariance={{{uncovered[0]!r}: ...}}."
                )
            return {key: self.targets[key] for key in names if key in keys}
        if source.hint in names:
            return {None: self.targets[str(source.hint)]}
        dims = source.bins.labels[None].dims
        fitting = [t for t in self.targets.values() if all(map(t.has, dims))]
        if len(fitting) != 1 and len(names) > 1:
            raise InvalidValueError(
                f"It is not clear which of {listing(names, repr)} is meant by "
                f"{source.title}, whose dimensions are {listing(dims)}. Say so with a "
                f"mapping: covariance={{{names[0]!r}: ...}}."
            )
        return {None: fitting[0] if fitting else self.targets[names[0]]}

    def place(self, sources: Sequence[Source]) -> list[Part]:
        """Match sources to the bins that are present."""
        hints = list({each.hint: None for each in sources if each.hint is not None})
        if len(hints) > 1 and (strays := [h for h in hints if h not in self.targets]):
            raise InvalidValueError(
                f"The covariances are over different arrays, {listing(hints, repr)}, and "
                f"{listing(strays, repr)} is not among the predicted variables. Leave out "
                "what does not apply, or make the rest over the variable that it is for."
            )
        return [self._place(source) for source in sources]

    def _place(self, source: Source) -> Part:
        targets = self.variables_of(source)
        separate = self.separate_dims(source, targets)
        found = [self._elements(source, *pair, separate) for pair in targets.items()]
        bins, rows, copies, scale = map(np.concatenate, zip(*found, strict=True))
        self.bins.refuse(
            np.bincount(bins, source.absent[rows], self.bins.size) * self.present,
            f"{capital(source.title)} is NaN or missing for {{bins}}. Leave that "
            "out of the data with NaN, or give it an uncertainty of zero.",
        )
        make = _dense if isinstance(source, Matrices) else _low_rank
        part = make(source, self, bins, rows, copies, scale)
        self._require_separate(part)
        return part

    def separate_dims(
        self, source: Source, targets: dict[str | None, Target]
    ) -> list[Hashable]:
        """The dimensions along which the source is repeated independently."""
        lacked = {
            dim: None
            for key, target in targets.items()
            for dim in target.bins.dims
            if dim not in source.bins.labels[key].dims
        }
        if isinstance(source, Shifts):
            option, named = "independent", source.independent
            separate = [*named, *(dim for dim in lacked if dim in self.kept)]
        else:
            assert isinstance(source, Matrices)
            option, named = "shared", source.shared
            separate = [dim for dim in lacked if dim not in named]
            if together := [dim for dim in named if dim in self.kept]:
                raise self._not_separate(source, together[0])
        for dim in named:
            if dim not in self.kept and not any(t.has(dim) for t in targets.values()):
                dims = {d: None for t in targets.values() for d in t.parts.dims}
                raise InvalidValueError(
                    f"`{option}` names {dim!r}, but the bins of {source.title} have the "
                    f"dimensions {listing(list(dims))}."
                )
        used = [d for d in separate if any(d in t.parts.dims for t in targets.values())]
        diagonal = isinstance(source, Matrices) and source.members.shape[1] == 1
        for dim in () if diagonal else used:
            if lacking := [t.name for t in targets.values() if dim not in t.parts.dims]:
                raise InvalidValueError(
                    f"{capital(source.title)} would be repeated along {dim!r}, but it "
                    f"is also over {lacking[0]!r}, which lacks that dimension. Give it "
                    "over all the bins of its variables."
                )
        return list(dict.fromkeys(used))

    def _elements(
        self, source: Source, key: str | None, target: Target, separate: list[Hashable]
    ) -> tuple[Indices, Indices, Indices, Any]:
        """For each element in one variable: its bin, source row, copy and prediction."""
        labels, place = source.bins.labels[key], source.bins.places[key]
        components = target.parts.dims[target.bins.ndim :]
        apart = [dim for dim in components if dim in (*labels.dims, *separate)]
        grid = blank([target.parts], [*target.bins.dims, *apart])
        names = (source.title, f"the data {target.name!r}")
        rows = positions_in(labels)
        chosen = [
            d for d in rows.dims if d not in grid.dims and d in target.chosen.coords
        ]
        if chosen:
            only = target.chosen.expand_dims(chosen)
            rows = reordered(selected(rows, only, names), only, names).squeeze(chosen)
        _require_comparable(source, rows, grid, names[1])
        rows = (
            place.start + spread_over(selected(rows, grid, names), grid, names).ravel()
        )
        first = self.bins.places[target.name].start
        bins = first + np.arange(grid.size) // (grid.size // target.bins.size)
        copies = np.zeros(grid.size, dtype=np.int64)
        for dim in (dim for dim in separate if dim in grid.dims):
            copies = copies * grid.sizes[dim] + self._positions(dim, grid)
        prediction = target.prediction
        if apart:
            summed = [
                target.parts.get_axis_num(d) for d in components if d not in apart
            ]
            prediction = target.parts.data.sum(axis=tuple(summed))
        return bins, rows, copies, prediction.reshape(-1)

    def _positions(self, dim: Hashable, grid: xr.DataArray) -> Indices:
        """Each element's position along a dimension, counted alike for all variables."""
        first = next(t.parts for t in self.targets.values() if dim in t.parts.dims)
        along = positions_in(blank([first], [dim]))
        found: Indices = spread_over(
            along, grid, (f"one variable's {dim!r}", "another")
        )
        return found.ravel()

    def along(self, dim: Hashable) -> Indices:
        """Each bin's position along a dimension from 1, or 0 if its variable lacks it."""
        return np.concatenate(
            [
                self._positions(dim, each.bins) + 1
                if dim in each.bins.dims
                else np.zeros(each.bins.size, dtype=np.int64)
                for each in self.targets.values()
            ]
        )

    def _require_separate(self, part: Part) -> None:
        for dim in self.kept:
            bins, links = part.links
            within = numbered(links, self.along(dim)[bins])
            if within.max(initial=0) > numbered(links).max(initial=0):
                raise self._not_separate(part.source, dim)

    @staticmethod
    def _not_separate(source: Source, dim: Hashable) -> InvalidValueError:
        return InvalidValueError(
            f"{capital(source.title)} correlates bins along {dim!r}, so the "
            "chi-square does not split along it. Add it to `dim`, or select each label "
            "of the data in turn."
        )


def _require_comparable(
    source: Source, rows: xr.DataArray, grid: xr.DataArray, data: str
) -> None:
    """Refuse what matching by label would too, but with the remedies of a covariance."""
    title = capital(source.title)
    if extra := [dim for dim in rows.dims if dim not in grid.dims]:
        remedy = "Rename it"
        if isinstance(source, Shifts):
            remedy += f", or if it lists the effects, pass dim={extra[0]!r}"
        raise InvalidValueError(
            f"{title} has the dimension {listing(extra)}, which {data} lack: they have "
            f"{listing(grid.dims)}. {remedy}."
        )
    for dim in rows.dims:
        unlabelled = dim not in rows.coords or dim not in grid.coords
        if unlabelled and rows.sizes[dim] != grid.sizes[dim]:
            raise InvalidValueError(
                f"{title} has {rows.sizes[dim]} entries along {dim!r}, and {data} have "
                f"{grid.sizes[dim]}. To leave bins out, set their data to NaN, or give "
                "labels to both."
            )


def _common(
    source: Source, grid: Grid, bins: Indices, scale: Any, kept: Indices
) -> tuple[Source, int, Indices, Any]:
    own = scale[kept] if source.fractional else None
    return source, grid.bins.size, bins[kept], own


def _dense(
    source: Any, grid: Grid, bins: Indices, rows: Indices, copies: Indices, scale: Any
) -> Part:
    positions = np.full(source.bins.size, -1)
    positions[source.members.ravel()] = np.arange(source.members.size)
    if not isinstance(source.values, Traced):
        positions[source.members[~source.values.any(axis=2)]] = -1
    kept = np.flatnonzero(grid.present[bins] & (positions[rows] >= 0))
    blocks, places = np.divmod(positions[rows[kept]], source.members.shape[1])
    common = _common(source, grid, bins, scale, kept)
    return Dense(*common, source.values, source.weight, copies[kept], blocks, places)


def _low_rank(
    source: Any, grid: Grid, bins: Indices, rows: Indices, copies: Indices, scale: Any
) -> Part:
    entries = np.arange(source.rows.size)
    if not isinstance(source.values, Traced):
        entries = np.flatnonzero(source.values)
    starts = row_starts(source.rows[entries], source.bins.size)
    kept = np.flatnonzero(grid.present[bins] & (np.diff(starts)[rows] > 0))
    elements, at = row_entries(starts, rows[kept])
    columns = numbered(copies[kept][elements], source.columns[entries[at]])
    common = _common(source, grid, bins, scale, kept)
    return LowRank(
        *common, source.values[entries[at]], source.weight, elements, columns
    )
