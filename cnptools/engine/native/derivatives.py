"""The forward and the backward pass through an objective's stages, as nodes."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cnptools.engine.arrays import chain
from cnptools.engine.graph import Constant, Node
from cnptools.engine.native.nodes import Contracted, Entries, multiplied, summed
from cnptools.engine.native.rewriting import Rewriter
from cnptools.engine.objective import Objective
from cnptools.engine.rules import forward_partial
from cnptools.engine.stages import (
    ContractionStage,
    ElementwiseStage,
    LinearStage,
    Stage,
)


@dataclass(frozen=True)
class Partials:
    """The derivatives of an elementwise stage by its leaves."""

    slopes: Mapping[Node, Node]
    bends: Mapping[tuple[Node, Node], Node]

    @classmethod
    def of(cls, stage: ElementwiseStage, *, forwards: bool) -> "Partials":
        if not forwards:
            return cls(stage.slopes, stage.bends)

        def partial(node: Node, leaf: Node) -> Node:
            return forward_partial(node, leaf, stage.leaves) or Constant(0)

        slopes = {leaf: partial(stage.node, leaf) for leaf in stage.slopes}
        return cls(slopes, {(a, b): partial(slopes[a], b) for a, b in stage.bends})


class Derivatives:
    """The `jacobians` of the stages, and the `adjoints` of their nodes."""

    def __init__(self, objective: Objective, rewriter: Rewriter) -> None:
        self._objective, self._rewriter = objective, rewriter
        terms = {stage for _, stage in objective.scored_terms()}
        self.partials = {
            stage: Partials.of(stage, forwards=stage in terms)
            for stage in objective.stages.values()
            if isinstance(stage, ElementwiseStage)
        }
        self.jacobians: dict[Stage, Node] = {}
        for stage in objective.stages.values():
            self.jacobians[stage] = rewriter.settled(self._forward(stage))
        self.adjoints = self._adjoints()

    def _forward(self, stage: Stage) -> Node:
        size = stage.pattern.size
        if stage.constant is not None:
            return Constant(stage.constant)
        if isinstance(stage, ContractionStage):
            return self._carried(stage)
        if isinstance(stage, LinearStage):
            entries = [Entries(np.arange(size), stage.base[:, 0])]
            for leaf, matrix in stage.lifted.items():
                entries.append(Entries.of_matrix(matrix, self.jacobians[leaf]))
            return summed(size, entries)
        assert isinstance(stage, ElementwiseStage)
        entries = []
        for source, slope in self.partials[stage].slopes.items():
            leaf = stage.leaves[source]
            entries.append(
                Entries.of(
                    stage.places[source],
                    (self._rewriter(slope), leaf.pattern.rows),
                    (self.jacobians[leaf], np.arange(leaf.pattern.size)),
                )
            )
        return summed(size, entries)

    def _carried(self, stage: ContractionStage) -> Node:
        """As `ContractionStage.forward`."""
        (leaf,) = stage.leaves.values()
        source, (stack, _, inner) = self.jacobians[leaf], stage.node.matrices.shape
        dense = Entries.of(stage.scatter, (source, stage.dense))
        block = summed(stack * inner * stage.slots, [dense])
        product = Contracted(stage.node.matrices, block, stage.slots)
        entries = [
            Entries.of(stage.places, (product, stage.gather)),
            Entries.of_matrix(stage.lifted, source),
        ]
        return summed(stage.pattern.size, entries)

    def _adjoints(self) -> dict[Node, Node]:
        """The gradient by each stage's elements. A linear stage's shares become one sum."""
        rewritten = self._rewriter
        shares: dict[Node, list[Node]] = defaultdict(list)
        entries: dict[Node, list[Entries]] = defaultdict(list)
        for node in self._objective.seeded:
            shares[node] = [Constant(1)]
        found = {}
        for node, stage in reversed(self._objective.stages.items()):
            if node in entries:
                every = np.arange(node.size)
                own = [Entries.of(every, (rewritten(s), every)) for s in shares[node]]
                adjoint = rewritten.settled(summed(node.size, entries[node] + own))
            elif node in shares:
                adjoint = rewritten.sum(shares[node])
            else:
                continue
            found[node] = adjoint
            if isinstance(stage, LinearStage):
                for leaf in stage.leaves:
                    matrix = stage.node.matrices[leaf].T
                    entries[leaf].append(multiplied(matrix, adjoint))
            elif isinstance(stage, ContractionStage):
                transposed = stage.node.matrices.swapaxes(1, 2)
                share = Contracted(transposed, adjoint, stage.node.repeats)
                shares[node.sources[0]].append(rewritten.settled(share))
            elif isinstance(stage, ElementwiseStage):
                for leaf, slope in self.partials[stage].slopes.items():
                    shares[leaf].append(rewritten.apply(chain, adjoint, slope))
        return found
