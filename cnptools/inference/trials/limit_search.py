"""Choosing the values of a signal strength at which to work out CLs.

The search goes outward until the data and every band exclude by far, looks for regions that
are allowed again, and then adds values where a straight line between two would miss a limit.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, Mask, batches
from cnptools.inference.profiles.landscape import NONE, Landscape
from cnptools.inference.profiles.regions import two_sided
from cnptools.inference.reports import Notes
from cnptools.inference.starts import deepest
from cnptools.inference.toys.fingerprints import sum_weights
from cnptools.inference.trials.calculator import CHOSEN_GRID, Calculator
from cnptools.phrases import listing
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
# Other minima are looked for among so many values, without and with fitting the other
# parameters, and so many of the minima are fitted.
_SCANNED, _PROFILED, _MOST_MINIMA = 200, 12, 12
_MOST_ROUNDS, _MOST_PARTS, _MOST_POINTS = 30, 4, 300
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
        if not self._is_linear():
            self._add(self._other_minima())
            levels_off = self._go_outward()
        for _ in range(_MOST_ROUNDS):
            if not (wanted := self._wanted()).size or self._values.size > _MOST_POINTS:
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
            is_far = distance > _FAR * self._step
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

    @property
    def _reach(self) -> float:
        """How far from the null to look for other minima."""
        far = _FAR * (self._values[-1] - self._null)
        return float(self._bound - self._null if np.isfinite(self._bound) else far)

    def _at(self, values: Floats) -> Floats:
        x = self._calculator.null.x.repeat(values.size, axis=1)
        x[self._variable] = values
        return x

    def _is_linear(self) -> bool:
        """Whether the strength is a factor, which leaves the chi-square one minimum."""
        landscape = self._calculator.landscape
        distances = np.array(
            [0, self._reach, self._reach / np.pi, min(self._step, self._reach / 9)]
        )
        values = landscape.evaluate(self._at(self._null + distances))
        for each in landscape.problem.comparisons:
            expected = values[each.record.expected][each.used[0]] + 0 * distances
            with np.errstate(all="ignore"):
                change = (expected[:, 1:2] - expected[:, :1]) * distances / self._reach
                line, size = expected[:, :1] + change, abs(expected) + abs(change)
                if not (abs(expected - line) <= 1e-9 * size).all():
                    return False
        return not (landscape.problem.covariance.takes or landscape.problem.penalties)

    def _other_minima(self) -> Floats:
        """Where the data's or the Asimov chi-square has minima, and the maxima between.

        A fine scan holds the other parameters. A coarse one fits them, since a minimum may
        need them to move.
        """
        fine, coarse = self._scanned(_SCANNED), self._scanned(_PROFILED)
        found = [np.zeros(0)]
        for landscape in (self._calculator.landscape, self._calculator.asimov):
            found += self._extrema(landscape, fine, _unfitted(landscape, fine))
            if len(coarse) > 1:
                x = coarse[:, _is_possible(landscape, coarse)]
                profile = landscape.fits(np.array([self._variable]), x)
                found += self._extrema(landscape, profile.x, profile.values)
        return self._distinct(np.concatenate(found))

    def _scanned(self, count: int) -> Floats:
        nearest = min(self._step / 4, self._reach / count)
        distances = np.union1d(
            np.linspace(0, self._reach, count),
            np.geomspace(nearest, self._reach, count),
        )
        return self._at(np.minimum(self._null + distances, self._bound))

    def _extrema(
        self, landscape: Landscape, x: Floats, heights: Floats
    ) -> list[Floats]:
        lowest, (count,) = deepest(heights[:, None], heights.shape, _MOST_MINIMA)
        if not (places := lowest[:count, 0][lowest[:count, 0] > 0]).size:
            return []
        values = x[self._variable]
        ends = landscape.fits(NONE, x[:, places]).x[self._variable]
        is_inside = (ends > self._null) & (ends <= values[-1])
        tops = [
            first + np.nan_to_num(heights[first:stop]).argmax()
            for first, stop in pairwise([0, *np.sort(places)])
        ]
        return [np.where(is_inside, ends, values[places]), values[tops]]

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
        is_wide = widths > _PRECISION * np.maximum(far, self._step)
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
        return values[gaps > _PRECISION * (values - self._null)]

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
            regions = listing(
                pairs, lambda p: f"{values[p[0]]:.3g} to {values[p[1] - 1]:.3g}"
            )
            notes.warn(
                f"At 95% CL, {len(pairs)} separate regions of {name} are allowed: about "
                f"{regions}. An upper limit is the end of the last, and `interval` has all."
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


def _unfitted(landscape: Landscape, x: Floats) -> Floats:
    objective = landscape.problem.objective
    groups = batches(x.shape[1], objective.chi_square.lane_size)
    parts = (
        objective.value(landscape.evaluate(x[:, each])) + 0 * each for each in groups
    )
    return np.concatenate(list(parts))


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
