"""Choosing the values of a signal strength at which to work out CLs.

The search goes outward until the data and every band exclude by far, looks for regions that
are allowed again, and then adds values where a straight line between two would miss a limit.
"""

from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.inference.profiles.regions import two_sided
from cnptools.inference.reports import Notes
from cnptools.inference.toys.fingerprints import sum_weights
from cnptools.inference.trials.calculator import CHOSEN_GRID, Calculator
from cnptools.inference.trials.minimum_search import FAR, HORIZON, MinimumSearch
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
_MOST_ROUNDS, _MOST_PARTS, _MOST_POINTS = 30, 4, 1000
# The grid of a checkpoint of version 1 had so many values, spaced as their squares.
_POINTS_OF_VERSION_1 = 61


class LimitSearch:
    """Grows the grid of a calculator, which begins as just the null."""

    def __init__(self, calculator: Calculator, *, precise: bool) -> None:
        self._calculator, self._is_precise = calculator, precise
        landscape, self._null = calculator.landscape, float(self._values[0])
        variable = int(landscape.variables(calculator.grid.scanned)[0])
        self._bound = float(landscape.problem.trace.variables.upper[variable])
        # About half the median limit, or less if other parameters can mimic the signal.
        self._step = calculator.asimov.reach(calculator.null.x, variable, 1, 1.0)
        self._minima = MinimumSearch(calculator, variable, self._step)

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
        if (others := self._distinct(self._minima.run())).size:
            self._add(others)
            levels_off = self._go_outward()
        is_complete = self._minima.is_complete
        for _ in range(_MOST_ROUNDS):
            if not (wanted := self._wanted()).size:
                break
            if self._values.size > _MOST_POINTS:
                is_complete = False
                break
            self._add(wanted)
        levels_off &= bool(np.isinf(self._minima.recurs_from))
        self._trim(levels_off)
        self._tell(notes, levels_off, is_complete)
        return levels_off

    def _go_outward(self) -> bool:
        while (last := self._values[-1]) < self._bound:
            strengths, distance = self._strengths(), last - self._null
            weakest = strengths[:, -1].min()
            if not weakest < _STRONGEST:
                break
            # Below the best fit CLs is level too, however large the excess.
            is_far = distance > FAR * self._step and not self._is_falling()
            ends = strengths[:, -3:].clip(max=_STRONGEST)
            is_level = is_far and np.ptp(ends, axis=1).max() < _TOLERANCE
            if (is_level or distance > HORIZON * self._step) and np.isinf(self._bound):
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
        strengths = self._strengths()
        is_recurring = (self._values > self._minima.recurs_from) & (
            strengths[0] <= _USUAL.max()
        )
        if is_recurring.any():
            # The grid then ends where the most bands allow, so that they have no limit.
            strongest = np.where(is_recurring, strengths.max(axis=0), np.inf)
            self._calculator.keep(int(strongest.argmin()) + 1)
            return
        weakest = strengths.min(axis=0)
        needed = np.flatnonzero(weakest < _STRONGEST)
        if needed.size and not levels_off:
            last = min(int(needed[-1]) + 1, weakest.size - 1)
            # A fit that fails where every usual limit lies behind is of no interest.
            is_idle = np.isnan(weakest[last]) and weakest[last - 1] > _USUAL.max()
            self._calculator.keep(last + 1 - int(is_idle))

    def _tell(self, notes: Notes, levels_off: bool, is_complete: bool) -> None:
        values, observed = self._values, self._strengths()[0]
        (name,), is_allowed = self._calculator.grid.axes, observed <= _USUAL.max()
        changes = np.flatnonzero(np.diff(is_allowed, prepend=False, append=False))
        if changes.size > 2 and not np.isnan(observed).any():
            pairs = changes.reshape(-1, 2).tolist()
            count = f"{len(pairs)}" + " or more" * (not is_complete)
            regions = listing(pairs, lambda p: span(values[[p[0], p[1] - 1]], ".3g"))
            notes.warn(
                f"At 95% CL, {count} separate regions of {name} are allowed: about "
                f"{regions}. An upper limit is the end of the last, and `interval` has these."
            )
        if not is_complete:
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
        elif is_allowed[-1] and values[-1] > self._minima.recurs_from:
            notes.warn(
                f"Allowed regions of {name} recur as far as the search looks, so there is no "
                "limit. Give it an upper bound."
            )
        elif is_allowed[-1]:
            notes.add(
                f"The bound of {name} is allowed at 95% CL, so there is no limit."
            )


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
