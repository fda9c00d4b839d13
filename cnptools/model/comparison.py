"""One variable of the data against its recorded prediction, with each lane's data."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Indices
from cnptools.engine.gaps import touched_by_skips
from cnptools.engine.graph import Node
from cnptools.engine.tracer import Traced, kept_apart
from cnptools.errors import InvalidValueError
from cnptools.model.slices import Slices
from cnptools.phrases import listing
from cnptools.spectra.labels import blank, labelled_like, spread_over
from cnptools.stats.channels import Channel
from cnptools.stats.records import ChannelRecord


def labelled_prediction(
    prediction: Any, name: str, observed: xr.DataArray
) -> xr.DataArray:
    """What `predict` returned for a variable, as a DataArray."""
    if isinstance(prediction, xr.DataArray):
        return prediction
    data = prediction if isinstance(prediction, Traced) else np.asarray(prediction)
    return labelled_like(data, observed, f"The prediction of {name!r}")


class Comparison:
    """A channel and its prediction, on the same bins in the same order.

    `nominal` is the prediction to take the variance from, if that is another one.
    `recorded_dims` are the kept dimensions that are part of the record.
    """

    def __init__(
        self,
        channel: Channel,
        prediction: xr.DataArray,
        nominal: xr.DataArray | None,
        components: Sequence[Hashable],
        slices: Slices,
        recorded_dims: Sequence[Hashable],
        probe: Callable[[Node], Floats],
    ) -> None:
        self.channel = channel
        observed = channel.observed
        own_components = [dim for dim in prediction.dims if dim in components]
        extra = [
            d for d in prediction.dims if d not in (*observed.dims, *own_components)
        ]
        if extra:
            raise InvalidValueError(
                f"The prediction of {channel.name!r} has the dimension {listing(extra)}, "
                f"but the data have {listing(observed.dims)}. Sum over it, or name it in "
                "`components` to have it summed for you."
            )
        dims = [d for d in observed.dims if d in recorded_dims or d not in slices.dims]
        self.bins = blank([observed], dims)
        self.placement = slices.place(self.bins, f"the data {channel.name!r}")
        self._parts = self.bins
        if own_components:
            self._parts = blank([observed, prediction], [*dims, *own_components])

        parts = self._matched(prediction)
        self.components: Node | None = None
        if own_components:
            self.components = kept_apart(parts)
            self.component_placement = slices.place(self._parts, "the components")
        self.used = self.placement.by_lane(observed.copy(deep=False, data=channel.used))
        present = np.zeros(self.bins.size, dtype=bool)
        present[self.placement.own[self.used]] = True
        self.record = ChannelRecord(
            channel,
            self.bins,
            self._parts.copy(deep=False, data=parts),
            present,
            None if nominal is None else self._matched(nominal),
            probe,
        )
        self._data: dict[Node, Floats] = {
            node: np.where(self.used, self.placement.by_lane(array), 1.0)
            for node, array in (
                (self.record.observed, observed),
                (self.record.given, channel.variance),
            )
            if array is not None
            and (node is self.record.observed or not channel.statistic.counts)
        }

    def _matched(self, prediction: xr.DataArray) -> Any:
        names = (f"the prediction of {self.channel.name!r}", "the data")
        return spread_over(prediction, self._parts, names)

    def pooled_inputs(self) -> dict[Node, Floats]:
        """One lane that has every present bin, with the data of some lane that uses it."""
        inputs: dict[Node, Floats] = {
            node: np.ones((self.bins.size, 1)) for node in self._data
        }
        for node, values in self._data.items():
            inputs[node][self.placement.own[self.used], 0] = values[self.used]
        return inputs | {
            self.record.used: self.record.present[:, None].astype(np.float64)
        }

    def inputs(self, lanes: Indices) -> dict[Node, Floats]:
        """The data of some lanes. A bin that is left out holds a harmless 1."""
        scatter = self.placement.scatter
        inputs = {
            node: scatter(values, lanes, 1.0) for node, values in self._data.items()
        }
        inputs[self.record.used] = scatter(self.used, lanes, False).astype(np.float64)
        return inputs

    def bins_with_skipped_nan(self) -> str | None:
        """Name the used bins for which a reduction skipped NaN in the user's arrays."""
        touched = touched_by_skips(self.record.expected)
        if not touched.any():
            return None
        bins = np.flatnonzero(touched & self.record.present).tolist()
        return listing(bins, self.record.name_of, most=3) if bins else None
