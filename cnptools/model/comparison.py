"""One variable of the data against its recorded prediction, as a term of the objective."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine import linear, operations
from cnptools.engine.arrays import Floats, Indices
from cnptools.engine.gaps import touched_by_skips
from cnptools.engine.graph import Constant, Elementwise, Input, Node, identity
from cnptools.engine.objective import Term
from cnptools.engine.operations import Shaped
from cnptools.engine.tracer import Traced, recorded
from cnptools.errors import InvalidValueError
from cnptools.model.slices import Slices
from cnptools.spectra.labels import (
    blank,
    element_name,
    labelled_like,
    listing,
    spread_over,
)
from cnptools.stats.channels import Channel


def kept_apart(array: Shaped) -> Node:
    """The node of a full-sized vector that no formula is folded into."""
    if isinstance(array.node, Constant):
        return Constant(linear.spread(array.node, array.size))
    return Elementwise(identity, [array.node])


def labelled_prediction(prediction: Any, channel: Channel) -> xr.DataArray:
    """What `predict` returned for a variable, as a DataArray."""
    if isinstance(prediction, xr.DataArray):
        return prediction
    data = prediction if isinstance(prediction, Traced) else np.asarray(prediction)
    return labelled_like(data, channel.observed, f"The prediction of {channel.name!r}")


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

        self.components: Node | None = None
        parts = self._matched(prediction)
        if own_components:
            self.components = kept_apart(parts)
            self.component_placement = slices.place(self._parts, "the components")
        expected = self._summed(parts)
        variance_from = (
            expected if nominal is None else self._summed(self._matched(nominal))
        )

        self._observed, self._given, used = (Input(self.bins.size) for _ in range(3))
        self.term = Term(self._formula, expected, variance_from, self._observed, used)
        self.used = self.placement.by_lane(observed.copy(deep=False, data=channel.used))
        self._data: dict[Node, Floats] = {
            node: np.where(self.used, self.placement.by_lane(array), 1.0)
            for node, array in (
                (self._observed, observed),
                (self._given, channel.variance),
            )
            if array is not None
            and (node is self._observed or not channel.statistic.counts)
        }

    def _matched(self, prediction: xr.DataArray) -> Shaped:
        names = (f"the prediction of {self.channel.name!r}", "the data")
        return recorded(spread_over(prediction, self._parts, names))

    def _summed(self, parts: Shaped) -> Node:
        return kept_apart(
            operations.total(parts, range(self.bins.ndim, self._parts.ndim))
        )

    def _formula(self, expected: Any, nominal: Any) -> Any:
        observed, given = Traced.flat(self._observed), Traced.flat(self._given)
        return self.channel.terms(observed, expected, nominal, given)

    def inputs(self, lanes: Indices) -> dict[Node, Floats]:
        """The data of some lanes. A bin that is left out holds a harmless 1."""
        scatter = self.placement.scatter
        inputs = {
            node: scatter(values, lanes, 1.0) for node, values in self._data.items()
        }
        inputs[self.term.used] = scatter(self.used, lanes, False).astype(np.float64)
        return inputs

    def bins_with_skipped_nan(self) -> str | None:
        """Name the used bins for which a reduction skipped NaN in the user's arrays."""
        touched = touched_by_skips(self.term.prediction)
        if not touched.any():
            return None
        used = np.unique(self.placement.own[self.used])
        return (
            listing(bins, self.name_of, most=3)
            if (bins := used[touched[used]].tolist())
            else None
        )

    def name_of(self, position: int) -> str:
        """The name and labels of a bin of the record."""
        return element_name(self.channel.name, self.bins, position)
