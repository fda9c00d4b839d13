"""Looking along a signal strength for further minima, around which it is allowed again."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask, batches
from cnptools.engine.batch import SAME_MINIMUM
from cnptools.engine.graph import Evaluation
from cnptools.inference.profiles.landscape import NONE, Landscape
from cnptools.inference.trials.calculator import Calculator

# In first steps: from here on CLs that hardly changes has levelled off, and there it must.
FAR, HORIZON = 1e3, 1e12
# Other minima are looked for in a scan without fits, of as many values as a budget of
# numbers allows, and in one of a few values that fits the other parameters.
_SCANNED_NUMBERS, _FEWEST_SCANNED, _MOST_SCANNED, _PROFILED = 2_000_000, 200, 4000, 12
# So many of the minima are fitted, and so many of those get values of their own.
_MOST_FITTED, _MOST_MINIMA = 200, 12
# A minimum this far above the null's chi-square is excluded in every band.
_EXCLUDED_RISE = 40


class MinimumSearch:
    """For a calculator whose grid begins at the null. `step` is about half the median limit.

    Attributes:
        is_complete: Whether it returns every minimum that may be allowed.
        recurs_from: In an endless oscillation, an allowed value beyond this one is not
            the last.
    """

    def __init__(self, calculator: Calculator, variable: int, step: float) -> None:
        self._calculator, self._variable, self._step = calculator, variable, step
        self._null = float(calculator.grid.points[0, 0])
        self._bound = float(
            calculator.landscape.problem.trace.variables.upper[variable]
        )
        self.is_complete, self.recurs_from = True, np.inf

    def run(self) -> Floats:
        """Where the data's or the Asimov chi-square has minima, and the maxima beside them.

        A fine scan holds the other parameters. A coarse one fits them, since a minimum may
        need them to move.
        """
        data, asimov = self._calculator.landscape, self._calculator.asimov
        reach = self._reach()
        if data.problem.calls_user_code:
            fine = self._scanned(_FEWEST_SCANNED, reach)
        else:
            count = _SCANNED_NUMBERS // data.problem.chi_square.lane_size
            count = min(max(count, _FEWEST_SCANNED), _MOST_SCANNED)
            horizon = HORIZON * self._step if np.isinf(self._bound) else reach
            fine = self._scanned(count, reach, horizon)
        found = [np.zeros(0)]
        if self._is_linear(fine):
            return found[0]
        coarse = self._at(self._scanned(_PROFILED, reach))
        for landscape in (data, asimov):
            heights = np.concatenate(
                [
                    landscape.problem.objective.value(each) + 0 * values
                    for values, each in self._evaluations(landscape, fine)
                ]
            )
            is_near = fine <= self._null + reach
            # Far out, the steps are too long to resolve an oscillation.
            oscillates = _local_minima(heights[~is_near]).size > _MOST_MINIMA
            own = is_near | (not oscillates)
            found += self._extrema(landscape, fine[own], heights[own])
            if oscillates:
                self.recurs_from = self._null + reach / 2
            if len(coarse) > 1:
                x = coarse[:, _is_possible(landscape, coarse)]
                profile = landscape.fits(np.array([self._variable]), x)
                found += self._extrema(
                    landscape, x[self._variable], profile.values, profile.x
                )
        return np.concatenate(found)

    def _reach(self) -> float:
        """How far from the null to look closely for other minima."""
        landscape = self._calculator.landscape
        known = self._calculator.grid.points[0, -1] - self._null
        reach = self._bound - self._null if np.isfinite(self._bound) else FAR * known
        while landscape.problem.calls_user_code and reach > known:
            # A user's function need not be written for values that no fit would reach.
            with suppress(Exception):
                x = self._at(np.array([self._null + reach]))
                landscape.problem.objective.value(landscape.evaluate(x))
                break
            reach /= 2
        return float(max(reach, known))

    def _scanned(self, count: int, reach: float, farthest: float = 0.0) -> Floats:
        """Values at even steps up to the reach, and at growing ones that may go farther."""
        nearest = min(self._step / 4, reach / count)
        distances = np.union1d(
            np.linspace(0, reach, count),
            np.geomspace(nearest, max(reach, farthest), count),
        )
        return np.unique(np.minimum(self._null + distances, self._bound))

    def _at(self, values: Floats) -> Floats:
        x = self._calculator.null.x.repeat(values.size, axis=1)
        x[self._variable] = values
        return x

    def _evaluations(
        self, landscape: Landscape, values: Floats
    ) -> Iterator[tuple[Floats, Evaluation]]:
        """Batches of values, at which the other parameters are as under the null."""
        for own in batches(values.size, landscape.problem.chi_square.lane_size):
            yield values[own], landscape.evaluate(self._at(values[own]))

    def _is_linear(self, scanned: Floats) -> bool:
        """Whether the strength is a factor, which leaves the chi-square one minimum."""
        landscape = self._calculator.landscape
        problem = landscape.problem
        if problem.covariance.takes or problem.penalties:
            return False
        ends = landscape.evaluate(self._at(scanned[[0, -1]]))
        for values, evaluation in self._evaluations(landscape, scanned):
            shares = (values - scanned[0]) / (scanned[-1] - scanned[0])
            for each in problem.comparisons:
                node, used = each.record.expected, each.used[0]
                first, last = ends[node][used, :1], ends[node][used, -1:]
                with np.errstate(all="ignore"):
                    expected, change = evaluation[node][used], (last - first) * shares
                    size = abs(expected) + abs(change)
                    if not (abs(expected - first - change) <= 1e-9 * size).all():
                        return False
        return True

    def _extrema(
        self,
        landscape: Landscape,
        values: Floats,
        heights: Floats,
        points: Floats | None = None,
    ) -> list[Floats]:
        """Those of one scan that may be allowed. Its first value is the null."""
        minima = _local_minima(heights)
        if not (places := minima[minima > 0]).size:
            return []
        if places.size > _MOST_FITTED:
            lowest = places[np.argsort(heights[places])[: _MOST_FITTED // 2]]
            places = np.union1d(lowest, places[-_MOST_FITTED // 2 :])
        x = self._at(values[places]) if points is None else points[:, places]
        ends = landscape.fits(NONE, x).x
        # A fit that has left its valley says nothing about that valley.
        maxima = np.concatenate(
            [[0], _maxima_between(heights, minima), [values.size - 1]]
        )
        valleys = np.searchsorted(minima, places)
        left, right = values[maxima[valleys]], values[maxima[valleys + 1]]
        has_stayed = (ends[self._variable] > left) & (ends[self._variable] <= right)
        x = np.where(has_stayed, ends, x)
        depths = landscape.fits(np.array([self._variable]), x).values
        (allowed,) = np.nonzero(~(depths > heights[0] + _EXCLUDED_RISE))
        kept = allowed[_deciding(np.nan_to_num(depths[allowed], nan=np.inf))]
        self.is_complete &= kept.size == allowed.size
        return [
            x[self._variable, kept],
            left[kept],
            right[kept][right[kept] < values[-1]],
        ]


def _is_possible(landscape: Landscape, x: Floats) -> Mask:
    """Where no count is predicted to be negative, from which a fit would take long."""
    values, possible = landscape.evaluate(x), np.ones(x.shape[1], dtype=bool)
    for each in landscape.problem.comparisons:
        expected = values[each.record.expected][each.used[0]]
        least = 0 if each.channel.statistic.counts else -np.inf
        possible &= (np.isfinite(expected) & (expected >= least)).all(axis=0)
    return possible


def _local_minima(heights: Floats) -> Indices:
    """In rising order. Rounding makes none on a plateau."""
    with np.errstate(invalid="ignore"):
        rises = np.log1p(heights - np.fmin.reduce(heights, initial=np.inf)).round(6)
        rises = np.where(np.isnan(rises), np.inf, rises)
    firsts = np.flatnonzero(rises != np.append(np.nan, rises[:-1]))
    levels = np.pad(rises[firsts], 1, constant_values=np.inf)
    return firsts[(levels[1:-1] < levels[:-2]) & (levels[1:-1] < levels[2:])]


def _maxima_between(heights: Floats, minima: Indices) -> Indices:
    known = np.nan_to_num(heights)
    tops = [first + known[first:stop].argmax() for first, stop in pairwise(minima)]
    return np.array(tops, dtype=np.int64)


def _deciding(depths: Floats) -> Indices:
    """The minima to follow, of some in rising order of the strength.

    At any level, the last allowed region has a minimum that is deeper than all later
    ones. So those come first, from the last one back, and then the deepest others.
    """
    later = np.append(np.minimum.accumulate(depths[::-1])[-2::-1], np.inf)
    is_record = depths < later[: depths.size] - SAME_MINIMUM
    rank = np.where(is_record, -np.arange(depths.size), depths)
    return np.lexsort((rank, ~is_record))[:_MOST_MINIMA]
