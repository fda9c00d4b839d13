"""Choosing the values of a signal strength at which to work out CLs.

The search goes outward until the data and every band exclude by far, looks for regions that
are allowed again, and then adds values where a straight line between two would miss a limit.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask, batches
from cnptools.engine.batch import SAME_MINIMUM
from cnptools.engine.graph import Evaluation
from cnptools.inference.profiles.landscape import NONE, Landscape
from cnptools.inference.profiles.regions import two_sided
from cnptools.inference.reports import Notes
from cnptools.inference.toys.fingerprints import sum_weights
from cnptools.inference.trials.calculator import CHOSEN_GRID, Calculator
from cnptools.phrases import listing, span
from cnptools.running.checkpoint import stored_identity
from cnptools.running.run import checked_path

# CLs is measured in two-sided standard deviations. Between these, from 63% to 99.8%, it is
# interpolated to this many of them. The limits at 90% and 95% get a share of their value.
_WEAKEST, _STRONGEST, _TOLERANCE = 0.9, 3.1, 2e-3
_USUAL, _PRECISION = two_sided(np.array([0.1, 0.05])), 1e-4
# Toys cost more and are less precise, so they get this many times the tolerance.
_FOR_TOYS = 10
# The most that CLs may change between two values.
_LARGEST_STEP = 1.2
# In first steps: from here on CLs that hardly changes has levelled off, and there it must.
_FAR, _HORIZON = 1e3, 1e12
# Other minima are looked for in a scan without fits, of as many values as a budget of
# numbers allows, and in one of a few values that fits the other parameters.
_SCANNED_NUMBERS, _FEWEST_SCANNED, _MOST_SCANNED, _PROFILED = 2_000_000, 200, 4000, 12
# So many of the minima are fitted, and so many of those get values of their own.
_MOST_FITTED, _MOST_MINIMA = 200, 12
# A minimum this far above the null's chi-square is excluded in every band.
_EXCLUDED_RISE = 40
_MOST_ROUNDS, _MOST_PARTS, _MOST_POINTS = 30, 4, 1000
# The grid of a checkpoint of version 1 had so many values, spaced as their squares.
_POINTS_OF_VERSION_1 = 61


class LimitSearch:
    """Grows the grid of a calculator, which begins as just the null."""

    def __init__(self, calculator: Calculator, *, precise: bool) -> None:
        self._calculator, self._is_precise = calculator, precise
        landscape, self._null = calculator.landscape, float(self._values[0])
        self._variable = int(landscape.variables(calculator.grid.scanned)[0])
        self._bound = float(landscape.problem.trace.variables.upper[self._variable])
        # About half the median limit, or less if other parameters can mimic the signal.
        self._step = calculator.asimov.reach(calculator.null.x, self._variable, 1, 1.0)
        self._is_complete = True

    @property
    def _values(self) -> Floats:
        return np.asarray(self._calculator.grid.points[0])

    def _strengths(self) -> Floats:
        """How strongly the data, and then each band, exclude each value."""
        found = self._calculator.asymptotic()
        return np.asarray(two_sided(np.vstack([found["cls"], found["expected"][1].T])))

    def _add(self, values: Any) -> None:
        self._calculator.extend(np.minimum(values, self._bound))

    def run(self, notes: Notes) -> bool:
        """Say whether CLs levels off, so that no larger value is excluded more."""
        self._add(self._null + self._step * np.array([0.5, 1, 1.5, 2.2, 3, 4, 5.5]))
        levels_off = self._go_outward()
        if (others := self._other_minima()).size:
            self._add(others)
            levels_off = self._go_outward()
        for _ in range(_MOST_ROUNDS):
            if not (wanted := self._wanted()).size:
                break
            if self._values.size > _MOST_POINTS:
                self._is_complete = False
                break
            self._add(wanted)
        self._trim(levels_off)
        self._tell(notes, levels_off)
        return levels_off

    def _go_outward(self) -> bool:
        while (last := self._values[-1]) < self._bound:
            strengths, distance = self._strengths(), last - self._null
            weakest = strengths[:, -1].min()
            if not weakest < _STRONGEST:
                break
            # Below the best fit CLs is level too, however large the excess.
            is_far = distance > _FAR * self._step and not self._is_falling()
            ends = strengths[:, -3:].clip(max=_STRONGEST)
            is_level = is_far and np.ptp(ends, axis=1).max() < _TOLERANCE
            if (is_level or distance > _HORIZON * self._step) and np.isinf(self._bound):
                return True
            if is_level:
                factors = np.array([np.inf])
            elif distance > 30 * self._step:
                factors = np.array([4.0, 16.0])
            else:
                # If the strength grows in proportion, one value will do.
                factors = np.array([min(1.1 * (_STRONGEST + 2) / (weakest + 1.5), 3)])
            self._add(self._null + distance * factors)
        return False

    def _is_falling(self) -> bool:
        """Whether the chi-square of the data falls at any of the last values."""
        return bool((np.diff(self._calculator.points.values[-4:]) < -1).any())

    def _scanned(self, count: int, farthest: float = 0.0) -> Floats:
        """Values at even and at growing steps, the latter at least so far from the null."""
        reach = self._bound - self._null
        if np.isinf(reach):
            reach = _FAR * (self._values[-1] - self._null)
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
        problem, ends = (
            landscape.problem,
            landscape.evaluate(self._at(scanned[[0, -1]])),
        )
        if problem.covariance.takes or problem.penalties:
            return False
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

    def _other_minima(self) -> Floats:
        """Where the data's or the Asimov chi-square has minima, and the maxima beside them.

        A fine scan holds the other parameters. A coarse one fits them, since a minimum may
        need them to move.
        """
        problem = self._calculator.landscape.problem
        count = _SCANNED_NUMBERS // problem.chi_square.lane_size
        count = 0 if problem.calls_user_code else count
        fine = self._scanned(
            min(max(count, _FEWEST_SCANNED), _MOST_SCANNED),
            _HORIZON * self._step if np.isinf(self._bound) else 0.0,
        )
        found = [np.zeros(0)]
        if self._is_linear(fine):
            return found[0]
        coarse = self._at(self._scanned(_PROFILED))
        for landscape in (self._calculator.landscape, self._calculator.asimov):
            heights = [
                landscape.problem.objective.value(each) + 0 * values
                for values, each in self._evaluations(landscape, fine)
            ]
            found += self._extrema(landscape, fine, np.concatenate(heights))
            if len(coarse) > 1:
                x = coarse[:, _is_possible(landscape, coarse)]
                profile = landscape.fits(np.array([self._variable]), x)
                found += self._extrema(
                    landscape, x[self._variable], profile.values, profile.x
                )
        return self._distinct(np.concatenate(found))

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
            self._is_complete = False
            lowest = places[np.argsort(heights[places])[: _MOST_FITTED // 2]]
            places = np.union1d(lowest, places[-_MOST_FITTED // 2 :])
        x = self._at(values[places]) if points is None else points[:, places]
        ends = landscape.fits(NONE, x).x
        # A fit that has left its valley says nothing about that valley.
        walls = np.concatenate(
            [[0], _maxima_between(heights, minima), [values.size - 1]]
        )
        valleys = np.searchsorted(minima, places)
        left, right = values[walls[valleys]], values[walls[valleys + 1]]
        has_stayed = (ends[self._variable] > left) & (ends[self._variable] <= right)
        x = np.where(has_stayed, ends, x)
        depths = landscape.fits(np.array([self._variable]), x).values
        (allowed,) = np.nonzero(~(depths > heights[0] + _EXCLUDED_RISE))
        kept = allowed[_deciding(np.nan_to_num(depths[allowed], nan=np.inf))]
        self._is_complete &= kept.size == allowed.size
        return [
            x[self._variable, kept],
            left[kept],
            right[kept][right[kept] < values[-1]],
        ]

    def _wanted(self) -> Floats:
        """The values to add next."""
        values, strengths = self._values, self._strengths().clip(max=4 * _STRONGEST)
        near, widths = values[:-1] - self._null, np.diff(values)
        far, low, high = near + widths, strengths[:, :-1], strengths[:, 1:]
        slopes = (high - low) / widths
        bends = np.diff(slopes, axis=1) / (widths[1:] + widths[:-1])
        sides = np.pad(bends, ((0, 0), (1, 1)), constant_values=np.nan)
        # Of a parabola through the cell and a neighbour: its distance from the straight line.
        errors = np.fmax(abs(sides[:, 1:]), abs(sides[:, :-1])) * widths**2 / 4
        matters = (np.fmax(low, high) > _WEAKEST) & (np.fmin(low, high) < _STRONGEST)
        tolerance = _TOLERANCE * (1 if self._is_precise else _FOR_TOYS)
        parts = np.fmax(np.sqrt(errors / tolerance), abs(high - low) / _LARGEST_STEP)
        # Next to a CLs of one there may be a kink.
        parts = np.where(np.fmin(low, high) < _TOLERANCE, np.fmax(parts, 2), parts)
        parts = np.ceil(np.where(matters, np.nan_to_num(parts), 0).max(axis=0))
        parts = parts.clip(1, _MOST_PARTS).astype(int)
        # A region far from the null may be as narrow as the one next to it.
        is_steep = (matters & (abs(high - low) > _LARGEST_STEP)).any(axis=0)
        is_wide = widths > _PRECISION * np.maximum(far * ~is_steep, self._step)
        wanted = [
            np.geomspace(near[k] or far[k] / 2 ** parts[k], far[k], parts[k] + 1)[1:-1]
            for k in np.flatnonzero(is_wide & (parts > 1))
        ]
        for level in _USUAL if self._is_precise else ():
            with np.errstate(all="ignore"):
                share = (level - low) / (high - low)
                misses = 4 * share * (1 - share) * errors / abs(slopes)
            crossings = near + share * widths
            is_crossed = (share > 0) & (share < 1) & is_wide & (parts == 1)
            wanted.append(crossings[is_crossed & (misses > _PRECISION * crossings)])
        return self._distinct(self._null + np.concatenate([np.zeros(0), *wanted]))

    def _distinct(self, values: Floats) -> Floats:
        """Values so close that their difference is noise would mimic a curvature."""
        values = np.unique(values)
        gaps = np.diff(values, prepend=self._null)
        return values[gaps > _PRECISION * np.minimum(values - self._null, self._step)]

    def _trim(self, levels_off: bool) -> None:
        """Drop the values beyond the first that, like all after it, is excluded by far."""
        weakest = self._strengths().min(axis=0)
        needed = np.flatnonzero(weakest < _STRONGEST)
        if needed.size and not levels_off:
            last = min(int(needed[-1]) + 1, weakest.size - 1)
            # A fit that fails where every usual limit lies behind is of no interest.
            is_idle = np.isnan(weakest[last]) and weakest[last - 1] > _USUAL.max()
            self._calculator.keep(last + 1 - int(is_idle))

    def _tell(self, notes: Notes, levels_off: bool) -> None:
        values, observed = self._values, self._strengths()[0]
        (name,), is_allowed = self._calculator.grid.axes, observed <= _USUAL.max()
        changes = np.flatnonzero(np.diff(is_allowed, prepend=False, append=False))
        if changes.size > 2 and not np.isnan(observed).any():
            pairs = changes.reshape(-1, 2).tolist()
            count = f"{len(pairs)}" + " or more" * (not self._is_complete)
            regions = listing(pairs, lambda p: span(values[[p[0], p[1] - 1]], ".3g"))
            notes.warn(
                f"At 95% CL, {count} separate regions of {name} are allowed: about "
                f"{regions}. An upper limit is the end of the last, and `interval` has these."
            )
        if not self._is_complete:
            notes.warn(
                f"The chi-square has more minima along {name} than the search can follow, "
                "so allowed regions may be missing. Give a fine grid, or narrower bounds."
            )
        if is_allowed[-1] and levels_off:
            notes.warn(
                f"As {name} grows, CLs levels off at "
                f"{self._calculator.asymptotic()['cls'][-1]:.2g}, so there is no limit at 95% "
                "CL. The signal may be too uncertain to exclude, or have no effect."
            )
        elif is_allowed[-1]:
            notes.add(
                f"The bound of {name} is allowed at 95% CL, so there is no limit."
            )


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
    firsts = np.flatnonzero(np.append(True, rises[1:] != rises[:-1]))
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


def stored_values(checkpoint: Any, name: str, null: float) -> Floats | None:
    """The values that an earlier run has chosen, if it left a checkpoint."""
    stored = {} if (path := checked_path(checkpoint)) is None else stored_identity(path)
    values, sums = stored.get(CHOSEN_GRID), stored.get(f"the grid of {name!r}")
    if sums is None or isinstance(sums, str) or isinstance(values, str):
        return None
    if values is not None:
        return np.array(values)
    if len(sums) < 3 or sums[0] != _POINTS_OF_VERSION_1:
        return None
    # Version 1 has only weighted sums of them, which give the largest.
    shares, weights = (
        np.linspace(0, 1, _POINTS_OF_VERSION_1) ** 2,
        sum_weights(_POINTS_OF_VERSION_1),
    )
    reach = (sums[2] - 2 * sums[1] - null * weights.sum()) / (weights @ shares)
    return np.asarray(null + reach * shares)
