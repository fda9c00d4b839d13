"""Separate fits along the dimensions that are not summed over, one in each lane.

The prediction is recorded once, for all of them. A lane leaves out the bins of the
other lanes and holds their parameters. A kept dimension that neither the prediction nor
a parameter has, such as a stack of toys, is not in the record at all.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cnptools.engine.arrays import Indices
from cnptools.spectra.labels import blank, element_name, positions_in, spread_over


@dataclass(frozen=True)
class Placement:
    """How an array of the record is shared out among the lanes.

    `labels` is the array as results have it, with every kept dimension in front.
    `own[lane]` holds the positions in the record of that lane's elements, in its order.
    """

    labels: xr.DataArray
    own: Indices
    size: int

    def by_lane(self, array: xr.DataArray) -> NDArray[Any]:
        """Arrange a labelled array as (lanes, own elements)."""
        names = (f"{array.name!r}", "the data")
        return np.reshape(spread_over(array, self.labels, names), self.own.shape)

    def labelled(self, by_lane: NDArray[Any]) -> xr.DataArray:
        """The reverse of `by_lane`."""
        return self.labels.copy(deep=False, data=by_lane.reshape(self.labels.shape))

    def scatter(self, by_lane: NDArray[Any], lanes: Indices, fill: Any) -> NDArray[Any]:
        """Make (record, lanes), with `fill` in the places of other lanes."""
        values = np.empty((self.size, lanes.size), dtype=by_lane.dtype)
        values[...] = fill
        values.ravel()[self._places(lanes)] = by_lane[lanes]
        return values

    def pick(self, values: NDArray[Any], lanes: Indices) -> NDArray[Any]:
        """The reverse of `scatter`."""
        full = np.broadcast_to(values, (self.size, lanes.size))
        return full.take(self._places(lanes))

    def _places(self, lanes: Indices) -> Indices:
        """Where each lane's own elements lie in a flattened (record, lanes)."""
        if lanes.size == 1:
            return self.own[lanes]
        return self.own[lanes] * lanes.size + np.arange(lanes.size)[:, None]


class Slices:
    """The kept dimensions. With none, there is one lane that owns everything."""

    def __init__(self, data: Sequence[xr.DataArray], kept: Sequence[Hashable]) -> None:
        self.labels = blank(data, kept)
        self.dims = tuple(kept)
        self.count = self.labels.size

    def place(self, record: xr.DataArray, name: str) -> Placement:
        """Share out an array of the record."""
        if not self.dims:
            return Placement(record, np.arange(record.size)[None], record.size)
        rest = [dim for dim in record.dims if dim not in self.dims]
        labels = blank([self.labels, record], [*self.dims, *rest])
        positions = positions_in(record)
        own = spread_over(positions, labels, (name, "the data"))
        return Placement(labels, own.reshape(self.count, -1), record.size)

    def name_of(self, lane: int) -> str:
        """The labels of a lane, such as `[detector=AD1]`."""
        return element_name("", self.labels, lane)

    def labelled(self, values: Any, name: str) -> Any:
        """One value for each lane: a DataArray, or a plain scalar if nothing is kept."""
        array = np.asarray(values).reshape(self.labels.shape)
        return self.labels.copy(data=array).rename(name) if self.dims else array.item()
