"""The sums of one chunk of events."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csc_array

from cnptools.errors import InvalidValueError
from cnptools.io.events.booking import Booking
from cnptools.io.events.chunks import Chunk, Events, entry_name, evaluate
from cnptools.io.events.columns import (
    Columns,
    as_selection,
    as_table,
    flatten,
    innermost_type,
)
from cnptools.limits import check_shape
from cnptools.spectra.axes import Floats, Indices

# What the sums are of. For a set of universes, its dimension's name follows UNIVERSES.
SELECTED, GENERATED, UNIVERSES = "selected", "generated", "universes "
# The number of rows beyond the first of each event, if events were generated once.
REPEATED = "repeated"

# Labels that lie this close together are counted, which is faster than hashing them.
_NARROW_RANGE = 2**16
_WEIGHT = "`weight`"
_FIX_OR_CUT = "Correct it in a function, or leave such events out with `select`."


class Tally(NamedTuple):
    """Sums over the labels that occurred, then bins with flow, then kinds of weight."""

    labels: Sequence[NDArray[Any]]
    sums: Floats


def fill(booking: Booking, chunk: Chunk) -> dict[str, Tally]:
    """The sums of weights and of their squares, and those of each universe."""
    events, passed = Events(chunk), None
    tallies, generated = {}, None
    if booking.true:
        generated = _Cells(booking, booking.true, events)
        tallies[GENERATED] = generated.weights_and_squares()
    if booking.select is not None:
        passed = as_selection(evaluate(booking.select, events, "`select`"), events)
        if passed.ndim == 1:
            # The other functions then need not cope with the events that fail.
            events, passed = Events(chunk, np.flatnonzero(ak.to_numpy(passed))), None
    if not len(events):
        return tallies
    cells = _Cells(booking, list(booking.values), events, passed)
    tallies[SELECTED] = cells.weights_and_squares()
    if generated and not generated.has_lists and (repeats := cells.repeats()):
        tallies[REPEATED] = Tally([], np.array([float(repeats)]))
    for dim, expression in booking.universes.items():
        what = f"the list of {dim!r}"
        table = as_table(evaluate(expression, events, what), events, what)
        tallies[UNIVERSES + dim] = cells.universes(table, what)
    return tallies


class _Cells:
    """The cell into which each row goes, and its weight."""

    def __init__(
        self, booking: Booking, dims: Sequence[str], events: Events, passed: Any = None
    ) -> None:
        arrays, words = {}, {}
        for dim in dims:
            array = evaluate(booking.values[dim], events, _value_of(dim))
            if dim in booking.by and innermost_type(array) == "U":
                array, words[dim] = _numbered(array)
            arrays[_value_of(dim)] = array
        if booking.weight is not None:
            weight = evaluate(booking.weight, events, _WEIGHT)
            _refuse_absent_lists(weight, arrays, events, passed)
            is_plain = weight.layout.is_numpy or innermost_type(weight) not in "biuf"
            arrays[_WEIGHT] = weight if is_plain else ak.fill_none(weight * 1.0, np.nan)
        self.has_lists = any(array.ndim > 1 for array in arrays.values())
        self._columns = columns = flatten(arrays, events, passed)
        self._factor = booking.factor * events._chunk.tree.weight
        self._weights: Floats | None = None
        if booking.weight is not None:
            self._weights = columns.arrays[_WEIGHT].astype(np.float64, copy=False)
            columns.refuse(~np.isfinite(self._weights), _WEIGHT, _FIX_OR_CUT)
        self._labels: list[NDArray[Any]] = []
        self._shape: list[int] = []
        self._cells = np.zeros(len(columns), dtype=np.intp)
        for dim in dims:
            if dim in booking.by:
                places, labels = _label_places(columns, _value_of(dim))
                self._labels.append(words[dim][labels] if dim in words else labels)
                self._shape.append(len(labels))
            else:
                places = _bin_places(columns, _value_of(dim), booking.bins[dim])
                self._shape.append(len(booking.bins[dim]) + 1)
            if len(self._shape) > 1:
                places += self._cells * self._shape[-1]
            self._cells = places

    def repeats(self) -> int:
        """How many rows are of the same event as the row before."""
        owners = self._columns.owners
        return 0 if owners is None else int((owners[1:] == owners[:-1]).sum())

    def weights_and_squares(self) -> Tally:
        self._check_size()
        size, weights = prod(self._shape), self._weights
        sums = squares = np.bincount(self._cells, weights, size)
        if weights is not None:
            squares = np.bincount(self._cells, weights * weights, size)
        return self._tally(
            np.stack([self._factor * sums, self._factor**2 * squares], 1)
        )

    def universes(self, table: Floats, what: str) -> Tally:
        self._check_size(table.shape[1])
        columns = self._columns
        owners = np.arange(len(table)) if columns.owners is None else columns.owners
        finite = np.asarray(np.isfinite(table).all(axis=1))
        for row in np.flatnonzero(~finite[owners])[:1]:
            raise InvalidValueError(
                f"In {entry_name(columns.events, int(owners[row]))}, {what} has a weight "
                f"that is not finite. {_FIX_OR_CUT}"
            )
        weights = np.ones(len(owners)) if self._weights is None else self._weights
        starts = np.searchsorted(owners, np.arange(len(table) + 1))
        shape = prod(self._shape), len(table)
        spread = csc_array((weights, self._cells, starts), shape=shape)
        return self._tally(self._factor * (spread @ table))

    def _check_size(self, *more: int) -> None:
        labelled = len(self._labels)
        inner = [size - 2 for size in self._shape[labelled:]]
        check_shape(
            [*self._shape[:labelled], *inner, *more],
            "The array of the labels, bins and universes",
            "Check that `by` has branches with few values.",
        )

    def _tally(self, sums: Floats) -> Tally:
        return Tally(self._labels, sums.reshape(*self._shape, sums.shape[1]))


def _refuse_absent_lists(
    weight: Any, values: Mapping[str, Any], events: Events, passed: Any
) -> None:
    """None in place of a list of weights would leave its event out."""
    if weight.ndim == 1 or "option[" not in str(weight.type):
        return
    for axis in range(weight.ndim - 1):
        absent = ak.is_none(weight, axis)
        if ak.any(absent):
            marks = {**values, _WEIGHT: ak.where(absent, np.nan, 1.0)}
            columns = flatten(marks, events, passed)
            columns.refuse(np.isnan(columns.arrays[_WEIGHT]), _WEIGHT, _FIX_OR_CUT)


def _value_of(dim: str) -> str:
    return f"the value of {dim!r}"


def _numbered(strings: Any) -> tuple[Any, NDArray[np.str_]]:
    """Numbers in the place of strings, and the string of each number."""
    flat = ak.to_numpy(ak.flatten(strings, axis=None))
    words = np.unique(flat)

    def number(layout: Any, **_: Any) -> Any:
        if layout.parameter("__array__") == "string":
            return ak.contents.NumpyArray(np.searchsorted(words, ak.to_numpy(layout)))
        return None

    return ak.transform(number, strings), words


def _label_places(columns: Columns, what: str) -> tuple[Indices, NDArray[Any]]:
    values = columns.arrays[what]
    if values.dtype.kind == "i" and values.size:
        low, high = int(values.min()), int(values.max())
        if high - low < _NARROW_RANGE:
            places = np.subtract(values, low, dtype=np.intp)
            occurs = np.bincount(places) > 0
            if not occurs.all():
                places = (np.cumsum(occurs) - 1).take(places)
            return places, low + np.flatnonzero(occurs)
    places, labels = pd.factorize(values, use_na_sentinel=False)
    if labels.dtype.kind == "f":
        # A TNtuple holds nothing but floats.
        wrong = (labels != np.round(labels)) | (np.abs(labels) > 2**53)
        if wrong.any():
            remedy = "A label is a whole number or a string. Put this one in `bins`."
            columns.refuse(wrong[places], what, remedy)
        labels = labels.astype(np.int64)
    return places, labels


def _bin_places(columns: Columns, what: str, edges: Floats) -> Indices:
    """The bin of each value, with 0 for the underflow. A bin holds its lower edge."""
    values = columns.arrays[what].astype(np.float64, copy=False)
    columns.refuse(np.isnan(values), what, _FIX_OR_CUT)
    size = len(edges) - 1
    with np.errstate(all="ignore"):
        scale = size / (edges[-1] - edges[0])
        is_even = (
            np.abs((edges - edges[0]) * scale - np.arange(size + 1)) < 0.25
        ).all()
        if not is_even:
            places = np.searchsorted(edges, values, side="right")
            # An infinite last edge takes infinite values in.
            return places if edges[-1] < np.inf else np.minimum(places, size)
        # The nearest edge is found by arithmetic, and the side of it by comparing.
        scaled = values - edges[0]
        scaled *= scale
        scaled += 0.5
    nearest: Indices = scaled.clip(0, size, out=scaled).astype(np.intp)
    nearest += values >= edges.take(nearest)
    return nearest
