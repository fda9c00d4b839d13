"""Iterated weighted least squares: minimise with fixed weights, update them, repeat."""

from dataclasses import dataclass

import numpy as np

from cnptools.engine.arrays import Floats, Mask, filled
from cnptools.engine.barriers import count_unit
from cnptools.engine.graph import Evaluation, Node
from cnptools.engine.terms import ChiSquare, Iterated

# The weights have settled when none changes by more than this share.
_SETTLED = 1e-7
# A variance shrinks to no less than this share in a round, so that it stays positive.
_FASTEST_FALL = 0.1
# In counts. A bin whose variance falls this far is held at zero by its weight.
_FLOOR = 1e-9
_LEAST_RELAXATION = 0.05


@dataclass(frozen=True)
class Collapse:
    """The bins whose weight has grown without limit, seen as a wall."""

    used: Node
    node: Node
    levels: Floats
    multipliers: Floats
    count: float

    def inputs(self, stiffness: float) -> dict[Node, Floats]:
        variance = 2 * self.count / stiffness
        return {self.node: np.where(self.multipliers, variance, self.levels)}


class Weights:
    """The values at which the iterated nodes are held, for a batch."""

    def __init__(self, chi_square: ChiSquare, values: Evaluation) -> None:
        self._lanes = values.lanes
        self._counts = {
            term.nominal: count_unit(values[term.target] * values[term.used])
            for term in chi_square.terms
        }
        self._used = {term.nominal: term.used for term in chi_square.terms}
        self._nodes = chi_square.iterated
        self.held: dict[Node, Floats] = {}
        for node in self._nodes:
            level = self._live(node, values)
            if node.probe is not None:
                # A start at zero would give the bin no variance to leave it with.
                level = np.where(
                    (level <= 0) & (node.probe != 0), self._count(node), level
                )
            self.held[node] = level
        self._relaxation = np.ones(self._lanes)
        self._last_step: Floats | None = None

    def _count(self, node: Node) -> float:
        return self._counts.get(node, 1.0)

    def _live(self, node: Node, values: Evaluation) -> Floats:
        return filled(values[node.sources[0]], node.size, self._lanes)

    def _wanted(self, node: Iterated, values: Evaluation) -> tuple[Floats, Floats]:
        """The change that a node asks for, and the size to judge it by."""
        held, live = self.held[node], self._live(node, values)
        if node.probe is None:
            return live - held, np.fmax.reduce(np.abs(held), axis=0, keepdims=True)
        floor = np.minimum(_FLOOR * self._count(node), held)
        return np.maximum(live, np.maximum(_FASTEST_FALL * held, floor)) - held, held

    def update(self, values: Evaluation) -> Mask:
        """Move towards the values at a minimum. Returns the lanes that had settled."""
        with np.errstate(all="ignore"):
            wanted = [self._wanted(node, values) for node in self._nodes]
            step = np.concatenate([change / size for change, size in wanted])
            step = np.nan_to_num(step, posinf=1.0, neginf=-1.0)
            if self._last_step is not None:
                # Aitken's rule, which damps weights that swing to and fro.
                turn = step - self._last_step
                factor = -(self._last_step * turn).sum(0) / np.square(turn).sum(0)
                factor = np.where((factor > 0) & np.isfinite(factor), factor, 2.0)
                self._relaxation = (self._relaxation * factor).clip(
                    _LEAST_RELAXATION, 1
                )
        self._last_step = step
        settled: Mask = (np.abs(step) < _SETTLED).all(axis=0)
        share = np.where(settled, 0.0, self._relaxation)
        for node, (change, _) in zip(self._nodes, wanted, strict=True):
            self.held[node] = self.held[node] + share * np.nan_to_num(change)
        return settled

    def collapses(self, values: Evaluation) -> list[Collapse]:
        """Any bins whose prediction would go on falling below the floor."""
        found = []
        for node in self._nodes:
            if node.probe is not None:
                held, live = self.held[node], self._live(node, values)
                fallen = (held > 0) & (live < (1 - 10 * _SETTLED) * held)
                state = held, fallen.astype(np.float64), self._count(node)
                found.append(Collapse(self._used[node], node, *state))
        return found
