"""Deciding which nodes are stored, and which are computed together in one loop."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

from cnptools.engine.graph import Constant, Elementwise, Input, Node, ordered
from cnptools.engine.native.functions import COSTLY
from cnptools.engine.native.nodes import (
    Contracted,
    Copy,
    Factored,
    Result,
    Scatter,
    Sums,
)

# Linear sums with no longer rows than this are worked out wherever they are needed.
_SHORT_ROWS = 4


class Phase(IntEnum):
    """How often a node has to be computed."""

    ONCE = 0
    PER_FIT = 1
    PER_STEP = 2


@dataclass(frozen=True)
class Loop:
    """One pass over `size` elements. Its `nodes` are in order, and it keeps the `results`."""

    size: int
    nodes: Sequence[Node]
    results: Sequence[Node]


def _is_elementwise(node: Node) -> bool:
    return isinstance(node, Elementwise | Copy | Scatter)


def _is_short(node: Node) -> bool:
    return type(node) is Sums and node.is_linear and node.lengths.max() <= _SHORT_ROWS


def _work(step: Loop | Node) -> int:
    if isinstance(step, Loop):
        return step.size * len(step.nodes)
    if isinstance(step, Sums):
        return sum(each.rows.size for each in step.entries)
    if isinstance(step, Contracted):
        return int(step.matrices.size * step.repeats)
    if isinstance(step, Factored):
        return step.size * step.shape[1] ** 2 // 6
    return step.size


def _phases_of(
    nodes: Sequence[Node], inputs: Mapping[Node, Phase]
) -> dict[Node, Phase]:
    phases = dict(inputs)
    for node in nodes:
        if isinstance(node, Result | Scatter):
            phases[node] = Phase.PER_STEP
        elif not isinstance(node, Input):
            phases[node] = max((phases[s] for s in node.sources), default=Phase.ONCE)
        if isinstance(node, Factored):
            # Its triangles are overwritten, so they are needed anew each time.
            phases[node.sources[0]] = phases[node]
    return phases


class Schedule:
    """The `steps` of each phase, in order: loops, and nodes with a routine of their own.

    `phases` has that of each input. The inputs are `stored` first, in that order.
    """

    def __init__(self, roots: Sequence[Result], phases: Mapping[Node, Phase]) -> None:
        self._inputs = phases
        self._nodes = nodes = ordered(roots)
        self._phases = _phases_of(nodes, phases)
        self._stored = {*roots, *phases}
        for node in nodes:
            if not _is_elementwise(node):
                self._stored.update(node.sources)
            inline = isinstance(node, Elementwise | Copy | Constant) or _is_short(node)
            if not inline:
                self._stored.add(node)
        self._arrange()
        counts = Counter(
            node
            for steps in self.steps.values()
            for step in steps
            if isinstance(step, Loop)
            for node in step.nodes
            if isinstance(node, Elementwise) and node.function in COSTLY
        )
        if repeated := [node for node, count in counts.items() if count > 1]:
            self._stored.update(repeated)
            self._arrange()
        self.stored = [
            node
            for node in dict.fromkeys([*phases, *nodes])
            if node in self._stored and not isinstance(node, Scatter)
        ]

    def work(self, phase: Phase) -> int:
        """Roughly how many operations a phase takes."""
        return sum(map(_work, self.steps[phase]))

    def _arrange(self) -> None:
        phases, levels = self._phases, dict.fromkeys(self._inputs, 0)
        groups: dict[tuple[int, int, int], list[Node]] = defaultdict(list)
        for node in self._nodes:
            if isinstance(node, Input):
                continue
            levels[node] = max(
                (levels[s] + (not self._flows(s, node)) for s in node.sources),
                default=0,
            )
            if node in self._stored and not isinstance(node, Constant):
                size = node.size if _is_elementwise(node) else 0
                groups[phases[node], levels[node], size].append(node)
        self.steps: dict[Phase, list[Loop | Node]] = {phase: [] for phase in Phase}
        for (phase, _, size), results in sorted(groups.items()):
            self.steps[Phase(phase)] += [self._loop(size, results)] if size else results

    def _flows(self, source: Node, node: Node) -> bool:
        """Whether a node can take its source's value within one loop."""
        looped = isinstance(source, Elementwise | Copy) or source not in self._stored
        return looped and _is_elementwise(node)

    def _loop(self, size: int, results: Sequence[Node]) -> Loop:
        loaded = self._stored.difference(results)
        nodes = ordered(results, lambda n: n in loaded or isinstance(n, Constant))
        return Loop(size, nodes, results)
