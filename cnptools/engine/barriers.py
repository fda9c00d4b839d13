"""The wall at zero for predictions whose bins have a covariance.

There the chi-square stays finite up to the wall, and cannot be continued past it, as the
matrix would stop being positive definite. So the minimum is approached from inside,
with a logarithmic barrier that is lowered round by round.
"""

from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, Mask, filled
from cnptools.engine.graph import Constant, Evaluation, Input, Node
from cnptools.engine.terms import Data, Term
from cnptools.engine.tracer import Traced

# The heights of the barrier, in counts. Each contact costs the chi-square one height.
LOWERING = 0.1
_HEIGHTS = LOWERING ** np.arange(2, 8)
# A bin leans on the wall if its prediction falls to this share over the last rounds.
_FALL, _LAST_ROUNDS = 0.05, 3
_INSIDE = 0.01


def mean_count(target: Floats) -> Floats:
    """For each lane, the mean of the bins that have counts, or else one."""
    number = (target > 0).sum(axis=0)
    total = np.where(target > 0, target, 0.0).sum(axis=0)
    return np.where(number, total / np.maximum(number, 1), 1.0)


def count_unit(target: Floats) -> float:
    """One count, unless the data are so slight that they never reach it."""
    return min(float(mean_count(target.ravel())), 1.0)


class Fence:
    """A further term for each walled bin: the barrier, and a one-sided parabola."""

    def __init__(self, original: Term) -> None:
        assert original.walled is not None
        self.original = original
        level = original.nominal
        self.height, self.knee, self.stiffness = (Input(level.size) for _ in range(3))
        self.term = Term(self._formula, level, level, Constant(0), original.walled)

    def _formula(self, level: Any, _: Any) -> Any:
        height, knee, stiffness = map(
            Traced.flat, (self.height, self.knee, self.stiffness)
        )
        return np.where(height > 0, -height * np.log(level), 0.0) + np.where(
            level < knee, stiffness / 2 * np.square(level - knee), 0.0
        )


class Barrier:
    """The changing state of one fence, in each lane."""

    def __init__(self, fence: Fence, data: Data, lanes: int) -> None:
        self._fence, self._shape = fence, (fence.original.nominal.size, lanes)
        self.used, values = fence.original.used, Evaluation(data)
        self._walled = filled(values[fence.term.used], *self._shape) != 0
        counts = np.where(self._walled, values[fence.original.target], 0.0)
        self._count = np.minimum(mean_count(counts), 1.0)
        self._pushed = np.zeros_like(self._walled)
        self._raised = np.zeros_like(self._walled)
        self._levels: list[Floats] = []
        self.multipliers = np.zeros(self._shape)

    def _level(self, values: Evaluation) -> Floats:
        return filled(values[self._fence.original.nominal], *self._shape)

    def look(self, values: Evaluation) -> Mask:
        """Note the bins that are not inside. Returns the lanes that have new ones."""
        level = self._level(values)
        outside = self._walled & (level <= 0) & ~self._pushed
        self._pushed |= outside
        self._raised = self._walled & (level > 0)
        return np.asarray(outside.any(axis=0))

    def pushes(self) -> dict[Node, Floats]:
        """The inputs that push the noted bins inside."""
        knee = np.where(self._pushed, _INSIDE * self._count, -np.inf)
        return self._inputs(0.0, knee, (_INSIDE * self._count) ** -2)

    def inputs(self, stiffness: float | None = None) -> dict[Node, Floats]:
        """The barrier. With a stiffness, a parabola with its slope at each contact."""
        if stiffness is None:
            return self._inputs(self._height * self._raised, -np.inf, 0.0)
        firmness = stiffness / self._count
        knee = self._levels[-1] + self.multipliers / firmness
        return self._inputs(0.0, np.where(self.multipliers, knee, -np.inf), firmness)

    def _inputs(self, *values: Any) -> dict[Node, Floats]:
        nodes = self._fence.height, self._fence.knee, self._fence.stiffness
        return {n: filled(v, *self._shape) for n, v in zip(nodes, values, strict=True)}

    @property
    def _height(self) -> Floats:
        return float(_HEIGHTS[min(len(self._levels), len(_HEIGHTS) - 1)]) * self._count

    def tighten(self, values: Evaluation) -> Mask:
        """Lower the barrier after a minimisation. Returns the lanes that must go on."""
        level = self._level(values)
        self._levels.append(level)
        if len(self._levels) < len(_HEIGHTS):
            return np.asarray(self._raised.any(axis=0))
        earlier = self._levels[len(_HEIGHTS) - 1 - _LAST_ROUNDS]
        leaning = self._raised & (level < _FALL * earlier)
        self.multipliers = np.where(
            leaning, self._height / np.where(leaning, level, 1), 0
        )
        return np.zeros(self._shape[1], dtype=bool)
