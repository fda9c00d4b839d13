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

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from cnptools.engine.arrays import Floats, filled
from cnptools.engine.barriers import LOWERING, Barrier, Fence
from cnptools.engine.graph import Constant, Evaluation, Input, Node
from cnptools.engine.objective import Objective
from cnptools.engine.rules import partials
from cnptools.engine.solver import TOLERANCE, Minimum, Status, minimise
from cnptools.engine.steps import Box
from cnptools.engine.terms import ChiSquare, Data, Term
from cnptools.engine.tracer import Traced

_ROUNDS = 30
_HALVINGS = 12
_FIRST_FLOOR = 0.1
_FLOOR_DROP = 0.01
_FIRST_STIFFNESS = 10.0
_MOST_STIFFENING = 1e8
# Empty bins are kept this far above zero, in counts, so that rounding cannot cross it.
_MARGIN = 1e-10


class Wall(Protocol):
    """What holds some bins of one lane at zero: those with `multipliers`."""

    @property
    def count(self) -> float: ...

    @property
    def multipliers(self) -> Floats: ...

    def inputs(self, stiffness: float | None = None) -> dict[Node, Floats]: ...


class _Continuation:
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


class _Wall:
    """The changing state of one continued term, in one lane."""

    def __init__(self, continuation: _Continuation, data: Data) -> None:
        self._continuation, self._data = continuation, data
        term, values = continuation.original, Evaluation(data)
        self._target = filled(values[term.target], term.prediction.size, 1)
        counts = self._target[(self._target > 0) & (values[term.used] != 0)]
        typical = counts.mean() if counts.size else 1.0
        behind, _ = continuation.at_level(data, np.full_like(self._target, -typical))
        self._filled = ~np.isfinite(behind) & (self._target > 0)
        self._empty = ~np.isfinite(behind) & (self._target <= 0)
        self._floor = np.where(self._filled, _FIRST_FLOOR * self._target, 0.0)
        self._floor[np.isfinite(behind).ravel()] = -np.inf
        self.count = min(typical, 1.0)
        self._full_margin = _MARGIN * self.count + 1e-14 * counts.max(initial=0)
        self._margin = np.zeros_like(self._target)
        self._stiffness = self._softest = _FIRST_STIFFNESS / typical
        self._violation = np.inf
        self.multipliers = np.zeros_like(self._target)

    def inputs(self, stiffness: float | None = None) -> dict[Node, Floats]:
        stiffness = stiffness or self._stiffness
        _, slope = self._continuation.at_level(self._data, self._floor)
        slope = np.where((self._filled | self._empty) & np.isfinite(slope), slope, 0.0)
        knee = self._margin + self.multipliers / stiffness
        with np.errstate(all="ignore"):
            # The parabola has its lowest point on the target.
            secant = np.abs(slope / (self._floor - self._target))
        return {
            self._continuation.floor: self._floor,
            self._continuation.slope: slope,
            self._continuation.knee: np.where(self._empty, knee, self._floor),
            self._continuation.stiffness: np.where(self._filled, secant, stiffness),
        }

    def tighten(self, values: Evaluation) -> bool:
        """Move floors and knees after a minimisation. True if nothing was amiss."""
        level = filled(values[self._continuation.original.nominal], *self._target.shape)
        low = self._filled & (level < self._floor)
        self._floor = np.where(low, _FLOOR_DROP * self._floor, self._floor)
        negative = self._empty & (level < 0)
        self._margin[negative] = self._full_margin
        gap = np.where(self._empty, level - self._margin, 0.0)
        self.multipliers = np.maximum(self.multipliers - self._stiffness * gap, 0.0)
        slack = self.multipliers * (gap - self._margin) > TOLERANCE * self.count
        violation = -gap.min()
        if violation > 0.03 * self._violation:
            self._stiffness = min(
                10 * self._stiffness, _MOST_STIFFENING * self._softest
            )
        self._violation = violation
        return not (low | negative | slack).any()


@dataclass(frozen=True)
class WalledMinimum:
    """A minimum of one lane, and the walls that it may lean on."""

    minimum: Minimum
    objective: Objective
    _data: Data
    _walls: Sequence[Wall]

    @property
    def contacts(self) -> int:
        """How many bins hold the minimum back."""
        return sum(int(np.count_nonzero(wall.multipliers)) for wall in self._walls)

    def data(self, stiffness: float | None = None) -> dict[Node, Floats]:
        """The inputs of `objective`, with another stiffness per count if one is given."""
        inputs = dict(self._data)
        for wall in self._walls:
            inputs |= wall.inputs(stiffness and stiffness / wall.count)
        return inputs


class WallSolver:
    """The second attempt, for lanes on which `minimise` did not converge."""

    def __init__(self, objective: Objective) -> None:
        self._original = objective
        terms = objective.terms
        self._continuations = [_Continuation(t) for t in terms if t.walled is None]
        self._fences = [Fence(term) for term in terms if term.walled is not None]
        fences = [fence.term for fence in self._fences]
        continued = [each.term for each in self._continuations]
        continued += [fence.original for fence in self._fences] + fences
        self._continued = objective.of(replace(objective.chi_square, terms=continued))
        self._entrance = ChiSquare(fences, latent=objective.chi_square.latent)

    @cached_property
    def _entering(self) -> Objective:
        return self._original.of(self._entrance)

    def _inside(
        self, x: Floats, data: Data, box: Box, barriers: Sequence[Barrier]
    ) -> Floats:
        """Move a start to where every barrier is finite, as far as that is possible."""
        for _ in range(_ROUNDS):
            values = self._original.evaluate(x, data)
            if all([barrier.look(values) for barrier in barriers]):  # noqa: C419
                break
            pushes = {n: v for each in barriers for n, v in each.pushes().items()}
            x = minimise(self._entering, x, {**data, **pushes}, box).x
        return x

    def _ahead(self, path: Sequence[Floats], data: Data, box: Box) -> Floats:
        """Continue the path of minima to a lower barrier, which Newton steps overshoot."""
        last = path[-1]
        ahead = (last + LOWERING * (last - path[-2])).clip(box.lower, box.upper)
        objective = self._continued
        there, here = (
            objective.value(objective.evaluate(x, data)) for x in (ahead, last)
        )
        return ahead if there < here else last

    def minimise(self, start: Floats, data: Data, box: Box) -> WalledMinimum:
        """Minimise one lane."""
        barriers = [Barrier(fence, data) for fence in self._fences]
        walls: list[_Wall | Barrier] = [_Wall(c, data) for c in self._continuations]
        walls += barriers
        start = self._inside(start, data, box, barriers)
        found = Minimum(start, np.full(1, np.inf), np.zeros(1, dtype=np.int64))
        result = WalledMinimum(found, self._continued, data, walls)
        # Damping would also slow the steps along a barrier, which halving does not.
        path, halvings = [start], _HALVINGS * bool(barriers)
        for _ in range(_ROUNDS):
            inputs = result.data()
            x = (
                self._ahead(path[1:], inputs, box)
                if barriers and path[2:]
                else path[-1]
            )
            found = minimise(self._continued, x, inputs, box, halvings=halvings)
            path.append(found.x)
            values = self._original.evaluate(found.x, data)
            if found.status[0] != Status.CONVERGED:
                break
            if all([wall.tighten(values) for wall in walls]):  # noqa: C419
                break
        else:
            found.status[0] = Status.BLOCKED
        value = self._original.value(values)
        if np.isinf(value[0]):
            found.status[0] = Status.INVALID_START
        return replace(result, minimum=replace(found, value=value))
