"""Minimising where predictions run into zero.

A counting statistic is not defined for a negative prediction. That wall stops plain
Newton steps in two cases: the start lies behind it, or the minimum lies on it, as an
empty bin allows. Such a lane is solved again with each term continued past the wall:

- Where the bin has counts, a parabola takes over below a floor. The floor is lowered
  until the minimum lies above it, and is then the true minimum.
- Where the bin is empty, the prediction is kept at zero or above by an augmented
  Lagrangian: a one-sided parabola whose knee moves until nothing is violated.

Bins with a covariance are left to `barriers`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, Mask, filled
from cnptools.engine.barriers import mean_count
from cnptools.engine.graph import Constant, Evaluation, Input, Node
from cnptools.engine.rules import partials
from cnptools.engine.solver import TOLERANCE
from cnptools.engine.terms import Data, Term
from cnptools.engine.tracer import Traced

_FIRST_FLOOR = 0.1
_FLOOR_DROP = 0.01
# In units of a bin's own curvature, or of that of a typical bin with counts.
_FIRST_STIFFNESS = 10.0
_STIFFENING = 30.0
_MOST_STIFFENING = 1e8
# A round that leaves more than this share of the violation is too slow.
_SLOW = 0.03
# Empty bins are kept this far above zero, in counts, so that rounding cannot cross it.
_MARGIN = 1e-10


class Continuation:
    """One term continued past its wall, with the inputs that shape the continuation."""

    def __init__(self, term: Term) -> None:
        size = term.prediction.size
        self.original = term
        self.floor, self.slope = Input(size), Input(size)
        self.knee, self.stiffness = Input(size), Input(size)
        self.term = replace(term, formula=self._formula)
        self._level = Input(size, np.zeros(size))
        self._at_level = term.record(self._level, self._level)
        slopes = partials(self._at_level, [self._level])
        self._slope_at_level = slopes.get(self._level, Constant(0))

    def _formula(self, prediction: Any, nominal: Any) -> Any:
        floor, slope, knee, stiffness = map(
            Traced.flat, (self.floor, self.slope, self.knee, self.stiffness)
        )
        below = nominal < floor
        lifted = lifted_nominal = np.where(below, floor, nominal)
        if prediction is not nominal:
            lifted = np.where(below, floor + (prediction - nominal), prediction)
        return (
            self.original.formula(lifted, lifted_nominal)
            + np.where(below, slope * (nominal - floor), 0.0)
            + np.where(nominal < knee, stiffness / 2 * np.square(nominal - knee), 0.0)
        )

    def at_level(self, data: Data, level: Floats) -> tuple[Floats, Floats]:
        """The value and slope of the original term, if the prediction were `level`."""
        values = Evaluation({**data, self._level: level})
        return values[self._at_level], values[self._slope_at_level]


class Wall:
    """The changing state of one continued term, in each lane."""

    def __init__(self, continuation: Continuation, data: Data, lanes: int) -> None:
        self._continuation, self._data = continuation, data
        term, values = continuation.original, Evaluation(data)
        self.used, self.level = term.used, term.nominal
        self._target = target = filled(values[term.target], term.prediction.size, lanes)
        counts = np.where(values[term.used] != 0, target, 0.0)
        typical = mean_count(counts)
        behind, _ = continuation.at_level(data, filled(-typical, *target.shape))
        self._filled = ~np.isfinite(behind) & (target > 0)
        self._empty = ~np.isfinite(behind) & (target <= 0)
        floor = np.where(self._filled, _FIRST_FLOOR * target, 0.0)
        self._floor = np.where(np.isfinite(behind), -np.inf, floor)
        self._count = np.minimum(typical, 1.0)
        self._full_margin = _MARGIN * self._count + 1e-14 * counts.max(0, initial=0)
        self._margin = np.zeros_like(target)
        self._stiffness = self._softest = _FIRST_STIFFNESS / typical
        self._violation = np.full(lanes, np.inf)
        self.multipliers = np.zeros_like(target)

    def stiffen(self, errors: Floats) -> None:
        """Make the wall firm for each bin, whose prediction has about these errors."""
        with np.errstate(all="ignore"):
            wanted = np.where(errors > 0, 2 * _FIRST_STIFFNESS / np.square(errors), 0.0)
        self._stiffness = wanted.clip(self._softest, 1e4 * self._softest)

    def inputs(self, stiffness: float | None = None) -> dict[Node, Floats]:
        firmness = self._stiffness if stiffness is None else stiffness / self._count
        _, slope = self._continuation.at_level(self._data, self._floor)
        slope = np.where((self._filled | self._empty) & np.isfinite(slope), slope, 0.0)
        knee = self._margin + self.multipliers / firmness
        with np.errstate(all="ignore"):
            # The parabola has its lowest point on the target.
            secant = np.abs(slope / (self._floor - self._target))
        return {
            self._continuation.floor: self._floor,
            self._continuation.slope: slope,
            self._continuation.knee: np.where(self._empty, knee, self._floor),
            self._continuation.stiffness: np.where(self._filled, secant, firmness),
        }

    def tighten(self, values: Evaluation, lanes: Mask) -> Mask:
        """Move floors and knees after some lanes' minimisation. Returns those amiss."""
        level, empty = values[self.level], self._empty & lanes
        low = self._filled & lanes & (level < self._floor)
        self._floor = np.where(low, _FLOOR_DROP * self._floor, self._floor)
        negative = empty & (level < 0)
        self._margin = np.where(negative, self._full_margin, self._margin)
        gap = np.where(empty, level - self._margin, 0.0)
        self.multipliers = np.maximum(self.multipliers - self._stiffness * gap, 0.0)
        slack = self.multipliers * (gap - self._margin) > TOLERANCE * self._count
        violation = np.where(self.multipliers > 0, abs(gap), 0.0).max(axis=0)
        stiffer = np.minimum(
            _STIFFENING * self._stiffness, _MOST_STIFFENING * self._softest
        )
        slow = violation > _SLOW * self._violation
        self._stiffness = np.where(slow, stiffer, self._stiffness)
        self._violation = violation
        return np.asarray((low | negative | slack).any(axis=0))
