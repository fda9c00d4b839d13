"""Finding a negative background in an empty bin, which forces a signal up."""

from collections.abc import Iterator

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask, filled
from cnptools.engine.derivatives import point_at
from cnptools.engine.graph import Evaluation
from cnptools.engine.terms import Term
from cnptools.inference.interest import by_bin
from cnptools.model.problem import Problem
from cnptools.phrases import listing
from cnptools.stats.records import ChannelRecord

# As shares of its negative background: a prediction that is held at zero, and one that
# may be held above it, since a covariance softens that limit.
_HELD, _NEAR = 1e-3, 1.0
# The latter counts if it moves the signal by this share of its error.
_OF_ERROR = 0.1
# A negative background is no rounding beyond this share of the largest bin.
_ROUNDING = 1e-13
# A background is negative by less than this share of its positive part.
_NEGATIVE = 1 / 3
# With a fitted factor it could be a slope, so the shares are smaller: in all bins, and
# in those with counts.
_NEGATIVE_FITTED, _NEGATIVE_WITH_COUNTS = 0.1, 0.01
# A logarithm is lowered by so many times its size. Halfway there, at most this share of
# its signal is left, where a factor would leave half.
_LOWERED, _LEFT_HALFWAY = 8, 0.4
_MOST_SIGNALS = 20


def negative_backgrounds(
    problem: Problem, values: Evaluation
) -> Iterator[tuple[int, str]]:
    """Empty bins that are negative without a signal, which must then make up for that."""
    for comparison, term in zip(
        problem.comparisons, problem.chi_square.terms, strict=False
    ):
        record = comparison.record
        if not (record.channel.statistic.counts and record.expected.active):
            continue
        if not ((values[record.observed] == 0) & (values[record.used] != 0)).any():
            continue
        with np.errstate(all="ignore"):
            # Some statistics allow a negative prediction, and so force nothing.
            below = -np.ones(1)
            if np.isfinite(record.channel.terms(np.zeros(1), below, below, 1.0)).all():
                continue
            found = list(_EmptyBins(problem, record, term, values).warnings())
        yield from found


class _EmptyBins:
    """The empty bins of one channel at some minima. Arrays end with the lanes.

    A signal is forced up if the background that is left without it, with all else as
    fitted, is negative in such a bin, and the limit of zero there holds the signal.
    """

    def __init__(
        self, problem: Problem, record: ChannelRecord, term: Term, values: Evaluation
    ) -> None:
        self._problem, self._record, self._values = problem, record, values
        self._variables = variables = problem.trace.variables
        # What must not be negative, with any shifts that stand for a covariance.
        self._node = term.nominal if term.nominal.active else term.prediction
        self._stage = problem.objective.stages[self._node]
        pattern = self._stage.pattern
        self._own = pattern.columns < variables.node.size
        self._rows, self._columns = pattern.rows[self._own], pattern.columns[self._own]
        self._x = filled(values[variables.node], variables.node.size, values.lanes)
        self._used = filled(values[record.used], record.bins.size, values.lanes) != 0
        self._empty = self._used & (values[record.observed] == 0)
        self._level = self._predicted(values)
        self._is_pulled = problem.layout.pulled[problem.trace.free]

    def warnings(self) -> Iterator[tuple[int, str]]:
        problem, lanes = self._problem, np.arange(self._values.lanes)
        is_told = np.zeros(lanes.size, dtype=bool)
        for signals, lowest in self._signals():
            # A nuisance parameter that gives way is not worth a second warning.
            is_open = ~np.isnan(lowest) & ~(is_told & self._is_pulled[signals])
            if not is_open.any():
                continue
            is_forced = self._forced(signals, np.where(is_open, lowest, np.nan))
            is_told |= is_forced.any(axis=0)
            for lane in lanes[is_forced.any(axis=0)].tolist():
                name = problem.names_of(signals[[lane]])
                places = np.flatnonzero(is_forced[:, lane]).tolist()
                yield (
                    lane,
                    f"Without {name}, the prediction is negative in the empty "
                    f"{listing(places, self._record.name_of, most=3)}. A count cannot be, so "
                    f"that negative background, and not the data, forces {name} up. Set it "
                    "to zero there, merge bins, or leave the bin out with NaN data.",
                )

    def _signals(self) -> Iterator[tuple[Indices, Floats]]:
        """In turn, a variable for each lane that may give an empty bin more than it has.

        Each comes with the value that would remove its signal, or NaN if there is none.
        That is zero for a factor, and far below for what can only be a logarithm.
        """
        x, variables, rows = self._x, self._variables, self._rows
        far = x - _LOWERED * np.maximum(abs(x), variables.scale[:, None])
        lowest = np.maximum(np.where(x > 0, 0.0, far), variables.lower[:, None])
        parts = (x - lowest)[self._columns] * self._slopes(self._values)
        # The slope is only a guide to the signal, so ask for half of the excess.
        least = (1 + 0.5 / _NEAR) * np.maximum(self._level[rows], 0.0)
        entries, own = np.nonzero(self._empty[rows] & (parts > least))
        if not entries.size:
            return
        sizes, lanes = np.zeros(x.shape), np.arange(x.shape[1])
        np.maximum.at(sizes, (self._columns[entries], own), parts[entries, own])
        sizes[by_bin(self._problem, self._problem.layout.free)] = 0
        pulled = np.broadcast_to(self._is_pulled[:, None], x.shape)
        order = np.lexsort((-sizes, pulled, sizes == 0), axis=0)
        for signals in order[:_MOST_SIGNALS]:
            yield (
                signals,
                np.where(sizes[signals, lanes] > 0, lowest[signals, lanes], np.nan),
            )

    def _forced(self, signals: Indices, lowest: Floats) -> Mask:
        """The bins that force up the signal of each lane, which is gone at `lowest`."""
        level, fitted = self._level, self._x[signals, np.arange(signals.size)]
        without = self._moved(signals, lowest)
        background = self._predicted(without)
        limit = -np.maximum(level / _NEAR, _ROUNDING * level.max(axis=0))
        is_forced: Mask = self._empty & (background < limit) & (background < level)
        # The shifts of a covariance fall only because the bin is empty.
        is_forced &= (without[self._record.expected] < 0) & _is_mostly_positive(
            background
        )
        if is_forced.any() and (fitted <= 0).any():
            # A negative factor has no signal to remove: lowering it only digs deeper.
            halfway = self._predicted(self._moved(signals, (fitted + lowest) / 2))
            fades = halfway - background < _LEFT_HALFWAY * (level - background)
            is_forced &= (fitted > 0) | fades
        if is_forced.any():
            is_forced &= background - self._deficits(without, signals) < limit
        is_held = is_forced & (level <= -_HELD * background)
        if (is_near := is_forced & ~is_held).any():
            is_held |= is_near & self._would_fall(signals, -background * is_near)
        return is_held

    def _deficits(self, without: Evaluation, signals: Indices) -> Floats:
        """What other factors take from each bin, as a negative signal or a slope does."""
        problem, rows, columns = self._problem, self._rows, self._columns
        # Nothing is known of the form of an opaque function.
        is_factor = ~problem.objective.nonlinear[columns] | problem.calls_user_code
        counted = is_factor[:, None] & (columns[:, None] != signals) & self._used[rows]
        # Beside a free signal, what a pull takes is a variation of the background. But a
        # pull of the bin's own falls only because the bin is empty.
        varies = self._is_pulled & ~by_bin(problem, problem.layout.pulled)
        counted &= ~varies[columns, None] | self._is_pulled[signals]
        parts = np.where(counted, self._x[columns] * self._slopes(without), 0.0)
        below = np.minimum(parts, 0.0)
        positive, negative, with_counts = (
            _summed(each, columns, len(self._x))
            for each in (parts - below, -below, -below * ~self._empty[rows])
        )
        is_background = (self._x > 0) & (negative < _NEGATIVE_FITTED * positive)
        is_background &= with_counts < _NEGATIVE_WITH_COUNTS * positive
        return _summed(below * ~is_background[columns], rows, len(self._level))

    def _would_fall(self, signals: Indices, lift: Floats) -> Mask:
        """The lanes whose signal would fall if the prediction gained `lift`."""
        values, record = self._values, self._record
        lifted = {n: values[n] + lift for n in (record.expected, record.nominal)}
        exact = np.zeros(values.lanes, dtype=bool)
        here, there = (
            self._problem.objective.expand(each, exact)
            for each in (values, Evaluation(values.inputs | lifted))
        )
        own = signals, np.arange(signals.size)
        force = there.gradient[own] - here.gradient[own]
        return np.asarray(force > _OF_ERROR * np.sqrt(2 * there.scale[own]))

    def _moved(self, signals: Indices, to: Floats) -> Evaluation:
        x, own = self._x.copy(), (signals, np.arange(signals.size))
        x[own] = np.where(np.isnan(to), x[own], to)
        return self._values.replace(self._variables.node, x)

    def _predicted(self, values: Evaluation) -> Floats:
        return np.where(self._used, values[self._node], 0.0)

    def _slopes(self, values: Evaluation) -> Floats:
        """The prediction's derivatives by the parameters, at `_rows` and `_columns`."""
        return point_at(values).jacobian(self._stage)[self._own]


def _is_mostly_positive(prediction: Floats) -> Mask:
    negative = -np.minimum(prediction, 0.0).sum(axis=0)
    return np.asarray(negative < _NEGATIVE * np.maximum(prediction, 0.0).sum(axis=0))


def _summed(entries: Floats, places: Indices, size: int) -> Floats:
    sums = np.zeros((size, entries.shape[1]))
    np.add.at(sums, places, entries)
    return sums
