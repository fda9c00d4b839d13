"""Turning toys into the inputs of a problem, matched by label."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Indices
from cnptools.engine.graph import Node
from cnptools.errors import InvalidValueError
from cnptools.inference.minimiser import Batch, Setting
from cnptools.inference.outcome import NO_BINS
from cnptools.inference.toys.samples import Column, Sample, centre_name
from cnptools.model.analysis import Analysis
from cnptools.model.comparison import Comparison
from cnptools.model.problem import Problem
from cnptools.model.pulls import PoissonPull
from cnptools.model.slices import Placement
from cnptools.model.tracing import warn_of_escape
from cnptools.phrases import listing
from cnptools.spectra.axes import variance_name
from cnptools.spectra.labels import positions_in, spread_over
from cnptools.stats.channels import used_bins


@dataclass(frozen=True)
class _Route:
    """Rows of one of the toys' arrays, and the places in a node that they go to."""

    name: str
    rows: Indices
    places: Indices

    @cached_property
    def _is_in_order(self) -> bool:
        return np.array_equal(self.rows, self.places)

    def into(self, base: Floats, sample: Sample) -> Floats:
        """Each toy's values, and those of one lane in all other places."""
        values = sample.arrays[self.name]
        if self.rows.size == len(base) == len(values) and self._is_in_order:
            return values
        whole = base.repeat(sample.count, axis=1)
        whole[self.places] = values[self.rows]
        return whole


def problem_for_toys(
    own: Problem, columns: Mapping[str, Column], *, asimov: bool = False
) -> Problem:
    """The problem with inputs for what the toys vary. It warns if that escapes tracing."""
    centres = any(centre_name(name) in columns for name in own.pulls)
    problem = own.for_toys(columns, centres=centres, asimov=asimov)
    for before, trace in zip(own.traces, problem.traces, strict=True):
        if before.recording.escape is None:
            warn_of_escape(trace)
    return problem


class Feed:
    """Makes the inputs of one lane of a problem from toys that have these `columns`."""

    def __init__(
        self,
        problem: Problem,
        lane: int,
        columns: Mapping[str, Column],
        skip_empty: bool,
        lock: threading.RLock,
    ) -> None:
        self.problem, self._columns, self._skip_empty = problem, columns, skip_empty
        self._base = problem.inputs(np.array([lane]))
        self._routes: dict[Node, list[_Route]] = {}
        # The channels whose bins differ between toys, and those that may be refused.
        self._patchy: list[Comparison] = []
        self._checked: list[Comparison] = []
        for each in problem.comparisons:
            self._add_channel(each, lane)
        for name, node in problem.trace.observed.nodes.items():
            array = problem.trace.observed.arrays[name]
            present = np.flatnonzero(~np.isnan(array.values))
            self._base[node] = node.values
            self._routes[node] = [
                _Route(name, self._rows(name, array)[present], present)
            ]
        self._centres = problem.trace.centres
        if self._centres is not None:
            self._base[self._centres] = self._centres.values
            self._routes[self._centres] = [
                self._route_of_centres(name, lane)
                for name in problem.pulls
                if centre_name(name) in columns
            ]
        self._used = [each.record.used for each in problem.comparisons]
        self._is_empty = not any(self._base[node].any() for node in self._used)
        varying = [*self._routes, *(each.record.used for each in self._patchy)]
        self.setting = Setting(problem, lane, self._base, varying, lock)

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        columns: Mapping[str, Column],
        lock: threading.RLock,
        *,
        asimov: bool = False,
    ) -> "Feed":
        """For an analysis that is one fit."""
        problem = problem_for_toys(analysis._problem, columns, asimov=asimov)
        return cls(problem, 0, columns, analysis.skip_empty, lock)

    def _rows(self, name: str, like: xr.DataArray) -> Indices:
        """For each element of an array, its row in the toys."""
        labels = self._columns[name].labels
        shared = set(self.problem.slices.dims) & set(like.dims)
        if set(labels.dims) | shared != set(like.dims):
            raise InvalidValueError(
                f"Each toy's {name!r} has the dimensions {listing(labels.dims)}, but in the "
                f"analysis it has {listing(like.dims)}. Make the two agree."
            )
        names = (f"the toys' {name!r}", "the analysis")
        return np.ravel(spread_over(positions_in(labels), like, names))

    def _lane_rows(self, name: str, placement: Placement, lane: int) -> Indices:
        """The same for one lane's own elements."""
        rows = self._rows(name, placement.labels)
        return np.asarray(rows.reshape(placement.own.shape)[lane])

    def _route_of_centres(self, parameter: str, lane: int) -> _Route:
        problem, name = self.problem, centre_name(parameter)
        placement, pulled = problem.placements[parameter], problem.trace.pulled
        places = problem.layout.places[parameter].start + placement.own[lane]
        own = np.isin(places, pulled)
        rows = self._lane_rows(name, placement, lane)
        return _Route(name, rows[own], np.searchsorted(pulled, places[own]))

    def _add_channel(self, comparison: Comparison, lane: int) -> None:
        name = comparison.channel.name
        record = comparison.record
        placement = comparison.placement
        if name not in self._columns:
            raise InvalidValueError(
                f"The toys have {listing(list(self._columns), repr)}, but the analysis fits "
                f"{name!r}. Draw them from an analysis that predicts it."
            )
        used = comparison.used[lane]
        for node, key in ((record.given, variance_name(name)), (record.observed, name)):
            if key in self._columns and node in self._base:
                rows = self._lane_rows(key, placement, lane)[used]
                self._routes[node] = [_Route(key, rows, placement.own[lane][used])]
        column, (route,) = self._columns[name], self._routes[record.observed]
        if self._skip_empty or column.absent[route.rows].any():
            self._patchy.append(comparison)
        if record.given in self._routes or (
            column.may_be_negative and comparison.channel.statistic.counts
        ):
            self._checked.append(comparison)

    def _negative_counts(
        self, inputs: Mapping[Node, Floats]
    ) -> Iterator[tuple[int, int]]:
        """Each toy and element at which a Poisson pull is given a negative centre."""
        layout, pulled = self.problem.layout, self.problem.trace.pulled
        for name, pull in layout.pulls.items():
            if self._centres is not None and isinstance(pull, PoissonPull):
                place = layout.places[name]
                first, stop = np.searchsorted(pulled, [place.start, place.stop])
                for row, toy in np.argwhere(
                    inputs[self._centres][first:stop] < 0
                ).tolist():
                    yield toy, int(pulled[first + row])

    def batch(self, sample: Sample, edges: Sequence[int] = ()) -> Batch:
        inputs = {}
        for node, (first, *others) in self._routes.items():
            inputs[node] = values = first.into(self._base[node], sample)
            for route in others:
                values[route.places] = sample.arrays[route.name][route.rows]
        if self._centres is not None:
            centres = inputs[self._centres]
            inputs[self._centres] = np.where(
                np.isnan(centres), self._centres.values, centres
            )
        data = self._base | inputs
        for each in self._patchy:
            record = each.record
            observed, given = inputs[record.observed], data.get(record.given)
            used = used_bins(each.channel.statistic, observed, given, self._skip_empty)
            used &= self._base[record.used] != 0
            inputs[record.used] = used.astype(np.float64)
            for node in {record.observed, record.given} & inputs.keys():
                inputs[node] = np.where(used, inputs[node], 1.0)
        refused = dict(sample.undrawn)
        if self._patchy or self._is_empty:
            bins = sum(inputs.get(n, self._base[n]).sum(axis=0) for n in self._used)
            empty = np.flatnonzero(np.broadcast_to(bins, sample.count) == 0).tolist()
            refused = dict.fromkeys(empty, NO_BINS) | refused
        for toy, element in self._negative_counts(inputs):
            name = self.problem.layout.name_of(element)
            refused.setdefault(
                toy, f"The centre of {name} is negative, but is a count."
            )
        for each in self._checked:
            record, counts = each.record, each.channel.statistic.counts
            wrong = ~(inputs[record.observed if counts else record.given] >= 0)
            complaint = (
                f"is negative, but the statistic {each.channel.statistic.name!r} is for counts"
                if counts
                else "has a variance that is negative or NaN"
            )
            for toy in np.flatnonzero(wrong.any(axis=0)).tolist():
                name = record.name_of(int(wrong[:, toy].argmax()))
                refused.setdefault(toy, f"{name} {complaint}.")
        return Batch(sample.count, inputs, edges, refused)
