"""Where the elements of a labelled array go in a histogram."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cnptools.spectra.axes import Floats, Indices, bin_bounds, is_binned, tile
from cnptools.spectra.grids import Axis

# Beyond this size, a dimension labelled 0, 1, 2, ... is laid out by position.
_MOST_NUMBERED = 1000


class Placement(NamedTuple):
    """The histogram axis that stands for a dimension."""

    axis: Axis
    bins: Indices  # The bin of each element, counting the underflow as 0.


# A single number is a histogram with one bin.
ONE_BIN = Placement(Axis(1), np.array([1]))


def place(data: xr.Dataset | xr.DataArray, dim: Hashable, size: int) -> Placement:
    """Lay out a dimension by its edges, else by its labels, else by position."""
    coord = data.coords.variables.get(dim)
    title = "" if coord is None else str(coord.attrs.get("long_name", ""))
    if is_binned(data, dim):
        placement = _place_bins(*bin_bounds(data, dim), name=str(dim), title=title)
        if placement is not None:
            return placement
    labels = None
    if coord is not None and coord.dims == (dim,) and not _only_counts(coord):
        labels = plain_labels(coord)
    if labels is not None and len({str(label) for label in labels}) < size:
        labels = None
    axis = Axis(size, labels=labels, name=str(dim), title=title)
    return Placement(axis, np.arange(1, size + 1))


def _only_counts(coord: xr.Variable) -> bool:
    """Whether it numbers many elements, such as toys, whose labels would take minutes."""
    is_long = coord.size > _MOST_NUMBERED and coord.dtype.kind in "iu"
    return is_long and np.array_equal(coord.values, np.arange(coord.size))


def plain_labels(coord: xr.Variable) -> tuple[Any, ...]:
    """The values of a coordinate, as Python's own types where those hold them."""
    values = coord.values
    return tuple(values if values.dtype.kind in "mM" else values.tolist())


def _place_bins(low: Floats, high: Floats, **details: str) -> Placement | None:
    tiling = tile(low, high)
    if tiling is None:
        return None
    finite = np.isfinite(tiling.edges)
    if finite.sum() < 2:
        return None
    under, over = not finite[0], not finite[-1]
    axis = Axis.from_edges(tiling.edges[finite], has_flow=(under, over), **details)
    return Placement(axis, tiling.positions + (not under))


def spread(values: NDArray[Any], placements: Sequence[Placement]) -> Floats:
    """The contents of the histogram, with flow. Gaps between bins are NaN."""
    contents = np.zeros([placement.axis.size + 2 for placement in placements])
    contents[(slice(1, -1),) * len(placements)] = np.nan
    contents[cells(placements)] = values
    return contents


def cells(placements: Sequence[Placement]) -> tuple[Indices, ...]:
    """The index that picks the array's elements out of the histogram's contents."""
    return np.ix_(*(placement.bins for placement in placements))
