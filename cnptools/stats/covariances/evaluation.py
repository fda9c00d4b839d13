"""The chi-square with a covariance, between arrays that no model stands behind."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Indices, Mask, batches, filled
from cnptools.engine.batch import profile
from cnptools.engine.differences import Variables
from cnptools.engine.graph import Evaluation, Input, Node
from cnptools.engine.objective import Objective
from cnptools.engine.solver import Status
from cnptools.engine.tracer import Traced
from cnptools.errors import InvalidValueError, warn
from cnptools.spectra.labels import blank, element_name, spread_over
from cnptools.stats.channels import Channel
from cnptools.stats.covariances.checks import NO_MINIMUM, CheckedTerms, record_terms
from cnptools.stats.covariances.parts import numbered
from cnptools.stats.covariances.singular import singular_directions
from cnptools.stats.covariances.sources import Source
from cnptools.stats.records import ChannelRecord


class Evaluator:
    """Kept dimensions are lanes, but for those that a covariance has.

    Each of the `predictions` has its channel's dimensions, those that are kept, and
    then its `components`.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        predictions: Sequence[xr.DataArray],
        components: Sequence[Hashable],
        kept: Sequence[Hashable],
        sources: Sequence[Source],
        log_determinant: bool,
    ) -> None:
        own = {d for s in sources for each in s.bins.labels.values() for d in each.dims}
        self._lanes = blank(predictions, [dim for dim in kept if dim not in own])
        self._sums = blank(predictions, [dim for dim in kept if dim in own])
        self._data: dict[Node, Floats] = {}
        self._records = [
            self._record(*pair, components)
            for pair in zip(channels, predictions, strict=True)
        ]
        self._terms = record_terms(
            self._records, sources, kept, log_determinant, self._samples
        )

    def _record(
        self, channel: Channel, prediction: xr.DataArray, components: Sequence[Hashable]
    ) -> ChannelRecord:
        lanes = self._lanes
        parts = blank([prediction], [d for d in prediction.dims if d not in lanes.dims])
        bins = blank([parts], [dim for dim in parts.dims if dim not in components])

        def by_lane(array: xr.DataArray, like: xr.DataArray) -> Any:
            grid = blank([lanes, like], [*like.dims, *lanes.dims])
            values = spread_over(
                array, grid, (repr(channel.name), "the other variables")
            )
            return values.reshape(like.size, lanes.size)

        used = by_lane(channel.observed.copy(deep=False, data=channel.used), bins)
        given = Input(parts.size)
        parts = parts.copy(data=Traced.flat(given).reshape(parts.shape))
        record = ChannelRecord(channel, bins, parts, used.any(axis=1))
        self._data[given] = by_lane(prediction, parts)
        self._data[record.used] = used.astype(np.float64)
        for node, array in (
            (record.observed, channel.observed),
            (record.given, channel.variance),
        ):
            if array is not None:
                self._data[node] = np.where(used, by_lane(array, bins), 1.0)
        return record

    def _batches(self, size: int) -> Iterator[tuple[Indices, dict[Node, Floats]]]:
        for lanes in batches(self._lanes.size, size):
            yield lanes, {n: each.take(lanes, axis=1) for n, each in self._data.items()}

    def _samples(self, terms: CheckedTerms) -> Iterator[Evaluation]:
        for _, data in self._batches(terms.chi_square.lane_size):
            yield terms.chi_square.unshifted(data)

    def _slices(self) -> Indices:
        """For each bin, a number that is the same for those of one sum."""
        grid = self._terms.grid
        keys = [grid.along(dim) for dim in self._sums.dims]
        return numbered(np.zeros(grid.bins.size, dtype=np.int64), *keys)

    def terms(self) -> list[xr.DataArray]:
        """For each channel, shares of its bins. Only their sums have a meaning."""
        chi_square, bins = self._terms.chi_square, self._terms.grid.bins
        objective, size = None, chi_square.lane_size
        if chi_square.latent.size:
            none = np.zeros(0)
            objective = Objective(
                Variables(Input(0, none), none, none, none), chi_square
            )
            size = objective.lane_size
        terms, doubts = np.empty((bins.size, self._lanes.size)), list[str]()
        for lanes, data in self._batches(size):
            values = chi_square.unshifted(data)
            for lane, flaw in self._terms.flaws(values):
                if flaw.fatal:
                    where = element_name(" at ", self._lanes, lanes[lane])
                    raise InvalidValueError(
                        f"There is no chi-square{where * bool(self._lanes.ndim)}: "
                        f"{flaw.text}."
                    )
            doubts += [text for _, text in singular_directions(self._terms, values)]
            terms[:, lanes] = (
                self._by_bin(values)
                if objective is None
                else self._profiled(objective, data, lanes.size)
            )
        if doubts:
            warn(doubts[0])
        results = []
        for record, place in zip(self._records, bins.places.values(), strict=True):
            grid = blank(
                [record.bins, self._lanes], [*record.bins.dims, *self._lanes.dims]
            )
            results.append(grid.copy(data=terms[place].reshape(grid.shape)))
        return results

    def _by_bin(self, values: Evaluation) -> Floats:
        terms = np.zeros((self._terms.grid.bins.size, values.lanes))
        nodes = self._terms.chi_square.contributions
        for node, owners in zip(nodes, self._terms.owners, strict=True):
            added = filled(values[node], owners.size, values.lanes)
            np.add.at(terms, owners, np.where(np.isnan(added), np.inf, added))
        return terms

    def _profiled(
        self, objective: Objective, data: dict[Node, Floats], lanes: int
    ) -> Floats:
        """Minimise over the shifts. A sum that is infinite must not stop the others."""
        slices = self._slices()
        infinite: Mask = np.zeros((slices.max() + 1, lanes), dtype=bool)
        while True:
            minimum = profile(objective, np.zeros((0, lanes)), data)
            terms = self._by_bin(objective.evaluate(minimum.x, data))
            before = infinite.copy()
            np.logical_or.at(infinite, slices, np.isinf(terms))
            if np.array_equal(infinite, before):
                break
            places = self._terms.grid.bins.places.values()
            data = data | {
                record.used: data[record.used] * ~infinite[slices[place]]
                for record, place in zip(self._records, places, strict=True)
            }
        if (minimum.status != Status.CONVERGED).any():
            raise InvalidValueError(NO_MINIMUM)
        return np.where(infinite[slices], np.inf, terms)
