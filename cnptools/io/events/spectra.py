"""From the totals of a filling to a Dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cnptools.errors import InvalidTypeError, warn
from cnptools.io.assembly import Piece, Stack, assemble
from cnptools.io.events.filling import GENERATED, REPEATED, SELECTED, UNIVERSES
from cnptools.io.events.job import Filling
from cnptools.io.events.totals import Total, Totals
from cnptools.io.patterns import natural_order
from cnptools.limits import check_shape
from cnptools.phrases import listing
from cnptools.spectra.axes import Floats
from cnptools.spectra.grids import (
    EFFICIENCY,
    FLOW_LEFT_OUT,
    KIND,
    Axis,
    Grid,
    Histogram,
)
from cnptools.spectra.labels import element_name


def spectra_of(
    filling: Filling, totals: Totals, name: str, source: str, *, flow: bool, mask: bool
) -> xr.Dataset:
    booking = filling.booking
    layout = _Layout(filling, totals, source, flow)
    dims = list(booking.values)
    stacks = {name: layout.stack(SELECTED, dims)}
    for dim in booking.universes:
        stacks[f"{name}_{dim}"] = layout.stack(UNIVERSES + dim, dims, dim)
    if booking.true:
        stacks[f"{name}_generated"] = layout.stack(GENERATED, booking.true)
    dataset = assemble(stacks, mask=mask)
    if REPEATED in totals.by_name:
        warn(
            f"Some events of {source} fill several items of their lists, but count once "
            f"in {name}_generated. So {name}_response holds items for each event, and "
            "can exceed 1. For a share of events, reduce the lists to one value each."
        )
    if booking.true:
        dataset[f"{name}_response"] = _response(
            dataset[name], dataset[f"{name}_generated"]
        )
    return dataset


class _Layout:
    def __init__(
        self, filling: Filling, totals: Totals, source: str, flow: bool
    ) -> None:
        self._filling, self._totals = filling, totals
        self._source, self._flow = source, flow
        booking = filling.booking
        self._labels = {dim: self._label_of_each_value(dim) for dim in booking.by}
        self._axes = {
            dim: Axis.from_edges(edges, name=dim) for dim, edges in booking.bins.items()
        }
        for dim, labels in self._labels.items():
            distinct = tuple(dict.fromkeys(labels.values()))
            self._axes[dim] = Axis(len(distinct), labels=distinct, name=dim)
        factors = {booking.factor, *(each.weight for each in filling.inputs)}
        self._weighted = booking.weight is not None or factors != {1.0}

    def _label_of_each_value(self, dim: str) -> Mapping[Any, Any]:
        booking = self._filling.booking
        found = self._totals.values_found(list(booking.by).index(dim), SELECTED)
        if dim in booking.true:
            found |= self._totals.values_found(booking.true.index(dim), GENERATED)
        given = booking.by[dim]
        if len({isinstance(value, str) for value in (*found, *(given or ()))}) > 1:
            raise InvalidTypeError(
                f"The values of {dim!r} in the trees and in `by` are both strings and "
                f"numbers: {listing([*found, *(given or ())], repr)}. Use one kind."
            )
        if given is not None:
            return given
        are_words = any(isinstance(value, str) for value in found)
        return {v: v for v in sorted(found, key=natural_order if are_words else None)}

    def stack(
        self, name: str, dims: Sequence[str], universe: str | None = None
    ) -> Stack:
        """Each combination of placeholders that has a tree, if only one without events."""
        filling, totals = self._filling, self._totals.by_name.get(name, {})
        width = next((t.sums.shape[-1] for t in totals.values()), 0 if universe else 2)
        stack = Stack(self._source, filling.placeholders)
        for each in filling.inputs:
            labels = tuple(each.labels[key] for key in filling.placeholders)
            if labels not in stack.pieces:
                sums = self._sums(totals.get(labels), dims, width)
                grid = self._grid(sums, dims, universe)
                names = tuple(axis.name for axis in grid.axes)
                stack.add(labels, Piece(grid, self._source), names)
        return stack

    def _sums(self, total: Total | None, dims: Sequence[str], width: int) -> Floats:
        """Laid out as in ROOT. A value that has no label is the overflow."""
        sizes = [self._axes[dim].size for dim in dims]
        check_shape(sizes + [width] * (width > 2), f"The array of {self._source}")
        sums = np.zeros([size + 2 for size in sizes] + [width])
        if total is not None:
            index = []
            for dim, values in zip(dims, total.places, strict=False):
                bins = {b: n for n, b in enumerate(self._axes[dim].labels or (), 1)}
                by_value = {v: bins[label] for v, label in self._labels[dim].items()}
                index.append([by_value.get(value, len(bins) + 1) for value in values])
            np.add.at(sums, np.ix_(*index), total.sums)
        return sums

    def _grid(self, sums: Floats, dims: Sequence[str], universe: str | None) -> Grid:
        axes = tuple(self._axes[dim] for dim in dims)
        if universe is None:
            variances = sums[..., 1] if self._weighted else None
            return Histogram(axes, sums[..., 0], variances).to_grid(flow=self._flow)
        values = np.pad(np.moveaxis(sums, -1, 0), [(1, 1)] + [(0, 0)] * len(axes))
        outer = Axis(sums.shape[-1], name=universe)
        grid = Histogram((outer, *axes), values).to_grid(flow=self._flow)
        # Summed over the universes, what was left out would mean nothing.
        return replace(
            grid, attrs={k: v for k, v in grid.attrs.items() if k != FLOW_LEFT_OUT}
        )


def _response(selected: xr.DataArray, generated: xr.DataArray) -> xr.DataArray:
    """The share of each true bin's events that is selected into each bin."""
    empty = generated == 0
    if empty.any():
        places = np.flatnonzero(empty).tolist()
        warn(
            "No events were generated in "
            f"{listing(places, lambda p: element_name(generated.name, generated, p))}. "
            "The response is 0 there, so a prediction loses what those bins hold. "
            "Widen the true bins, or narrow their range."
        )
    share = selected / generated.where(~empty, np.inf)
    return share.drop_attrs(deep=False).assign_attrs({KIND: EFFICIENCY})
