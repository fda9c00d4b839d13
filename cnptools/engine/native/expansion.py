"""An objective's value, gradient and curvature, as nodes of one graph.

This records what `Objective.expand` computes, from the same stages and patterns.
Variables are in the order of elimination here.
"""

import operator
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from cnptools.engine.arrays import Floats, Indices, chain, filled, row_entries
from cnptools.engine.graph import Constant, Contraction, Input, Node
from cnptools.engine.kernels import FAR
from cnptools.engine.native.blocks import RecordedBlock
from cnptools.engine.native.nodes import (
    Copy,
    Entries,
    NotCompilableError,
    Sums,
    Total,
    called,
    picked,
    require_modest,
    summed,
)
from cnptools.engine.native.rewriting import Rewriter
from cnptools.engine.objective import Objective
from cnptools.engine.rules import Symbol, forward_partial
from cnptools.engine.stages import (
    ContractionStage,
    ElementwiseStage,
    LinearStage,
    Product,
    Stage,
)
from cnptools.engine.terms import Term

# From this many products of dense columns on, BLAS is worth the pause.
_PAIRS_FOR_BLAS = 500_000

_Weights = dict[tuple[Stage, Stage], list[Node]]


@dataclass(frozen=True)
class _Partials:
    """The derivatives of an elementwise stage by its leaves."""

    slopes: Mapping[Node, Node]
    bends: Mapping[tuple[Node, Node], Node]

    @classmethod
    def of(cls, stage: ElementwiseStage, *, forwards: bool) -> "_Partials":
        if not forwards:
            return cls(stage.slopes, stage.bends)

        def partial(node: Node, leaf: Node) -> Node:
            return forward_partial(node, leaf, stage.leaves) or Constant(0)

        slopes = {leaf: partial(stage.node, leaf) for leaf in stage.slopes}
        return cls(slopes, {(a, b): partial(slopes[a], b) for a, b in stage.bends})


class Expansion:
    """The nodes of the `inputs` differ by lane, and the other data are `constants`.

    Attributes:
        x: The variables.
        exact: One in the lanes that want the exact Hessian, and zero for scoring.
        totals: The value, and the two sums that `kernels.weigh` describes.
    """

    def __init__(
        self,
        objective: Objective,
        inputs: Sequence[Node],
        constants: Mapping[Node, Floats],
    ) -> None:
        if objective.probed or objective.chi_square.iterated:
            raise NotCompilableError("it is differenced or iterated")
        self._objective, self._structure = objective, objective.structure
        size, rank = objective.size, objective.structure.rank
        self.x, self.exact = Input(size, np.zeros(size)), Input(1)
        self.inputs = [Input(node.size) for node in inputs]
        variables = objective.variables.node, objective.chi_square.latent
        ranks = np.split(rank, [variables[0].size])
        self._rewriter = rewritten = Rewriter(
            {node: Constant(values) for node, values in constants.items()}
            | dict(zip(inputs, self.inputs, strict=True))
            | {
                n: picked(self.x, r)
                for n, r in zip(variables, ranks, strict=True)
                if r.size
            }
        )
        rewritten.settled(self.exact)
        blocks = [
            RecordedBlock(term, rewritten) for term in objective.chi_square.blocks
        ]
        scored = {stage: term for term, stage in objective.scored_terms()}
        self._partials = {
            stage: _Partials.of(stage, forwards=stage in scored)
            for stage in objective.stages.values()
            if isinstance(stage, ElementwiseStage)
        }
        self._jacobians: dict[Stage, Node] = {}
        for stage in objective.stages.values():
            self._jacobians[stage] = rewritten.settled(self._forward(stage))
        adjoints = self._adjoints()
        self.gradient = Sums(
            size,
            [
                entries
                for node, own in zip(variables, ranks, strict=True)
                if node in adjoints
                for entries in _moved(adjoints[node], own)
            ],
        )

        sums = [[(n, n.size) for n in objective.chi_square.contributions], [], []]
        scoring: _Weights = defaultdict(list)
        for stage, term in scored.items():
            leaf = _original(stage.leaves[term.prediction])
            weights, *shares = _scoring(term, self._partials[stage])
            scoring[leaf, leaf].append(weights)
            for own, share in zip(sums[1:], shares, strict=True):
                own.append((share, stage.node.size))
        entries = list(self._products(self._exact_weights(adjoints), scoring))
        curvatures = {each.term: each for each in objective.blocks}
        for block in blocks:
            for own, share in zip(sums[1:], block.shares(), strict=True):
                own.append((share, block.factored.size))
            if curvature := curvatures.get(block.term):
                jacobians = {
                    node: self._jacobians[objective.stages[node]]
                    for node in block.term.differentiated
                }
                entries.append(
                    block.curvature(curvature, jacobians, self.exact, self._structure)
                )
        self.curvature = Sums(self._structure.entries, entries)
        first = np.zeros(1, dtype=np.int64)
        self.totals = Sums(
            len(sums),
            [
                Entries.of(first + row, (self._total(*each), first))
                for row, own in enumerate(sums)
                for each in own
            ],
        )

    def _total(self, node: Node, count: int) -> Node:
        node = self._rewriter(node)
        if isinstance(node, Constant):
            return Constant(filled(node.values, count, 1).sum())
        return Total(node, count)

    def _forward(self, stage: Stage) -> Node:
        size = stage.pattern.size
        if stage.constant is not None:
            return Constant(stage.constant)
        if isinstance(stage, ContractionStage):
            (leaf,) = stage.leaves.values()
            whole = Copy(self._jacobians[leaf], leaf.pattern.size)
            return called(stage.carry, size, [whole])
        if isinstance(stage, LinearStage):
            entries = [Entries(np.arange(size), stage.base[:, 0])]
            for leaf, matrix in stage.lifted.items():
                entries.append(Entries.of_matrix(matrix, self._jacobians[leaf]))
            return summed(size, entries)
        assert isinstance(stage, ElementwiseStage)
        entries = []
        for source, slope in self._partials[stage].slopes.items():
            leaf = stage.leaves[source]
            entries.append(
                Entries.of(
                    stage.places[source],
                    (self._rewriter(slope), leaf.pattern.rows),
                    (self._jacobians[leaf], np.arange(leaf.pattern.size)),
                )
            )
        return summed(size, entries)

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
                adjoint = self._sum(shares[node])
            else:
                continue
            found[node] = adjoint
            if isinstance(stage, LinearStage):
                for leaf in stage.leaves:
                    matrix = stage.node.matrices[leaf].T
                    entries[leaf].append(Entries.of_matrix(matrix, adjoint))
            elif isinstance(stage, ContractionStage):
                transposed = np.ascontiguousarray(stage.node.matrices.swapaxes(1, 2))
                whole = rewritten.settled(Copy(adjoint, node.size))
                shares[node.sources[0]].append(Contraction(transposed, whole))
            elif isinstance(stage, ElementwiseStage):
                for leaf, slope in self._partials[stage].slopes.items():
                    shares[leaf].append(rewritten.apply(chain, adjoint, slope))
        return found

    def _sum(self, nodes: Sequence[Node]) -> Node:
        rewritten = self._rewriter
        return reduce(
            lambda a, b: rewritten.apply(np.add, a, b), nodes, rewritten(Constant(0))
        )

    def _exact_weights(self, adjoints: Mapping[Node, Node]) -> _Weights:
        apply = self._rewriter.apply
        weights: _Weights = defaultdict(list)
        for node, stage in self._objective.stages.items():
            if isinstance(stage, ElementwiseStage) and node in adjoints:
                for (one, other), bend in self._partials[stage].bends.items():
                    weight = apply(chain, adjoints[node], bend)
                    pair = _original(stage.leaves[one]), _original(stage.leaves[other])
                    weights[pair].append(apply(np.multiply, weight, 2 - (one is other)))
        return weights

    def _products(self, exact: _Weights, scoring: _Weights) -> Iterator[Entries]:
        """The entries that each product Aᵀ W B adds to the curvature."""
        rewritten = self._rewriter
        for pair in exact | scoring:
            left, right = pair
            chosen = rewritten.settled(
                picked(self.exact, np.zeros(left.node.size, int))
            )
            weights = rewritten.apply(
                np.where, chosen, self._sum(exact[pair]), self._sum(scoring[pair])
            )
            a, b = left.pattern, right.pattern
            count = int(np.diff(a.starts) @ np.diff(b.starts))
            if count > _PAIRS_FOR_BLAS and all(
                map(self._objective.assembler.is_dense, (a, b))
            ):
                every = np.arange(self._structure.entries)
                yield Entries.of(every, (self._assembled(left, weights, right), every))
                continue
            require_modest(count)
            p, q = row_entries(b.starts, a.rows)
            if left is right:
                p, q = p[p <= q], q[p <= q]
            targets = self._structure.locate(a.columns[p], b.columns[q])
            whole = (left is right) | (a.columns[p] == b.columns[q])
            every = np.arange(a.size)
            first, second = self._jacobians[left], self._jacobians[right]
            shares = np.where(whole, 1.0, 0.5)
            if isinstance(first, Constant) and np.isfinite(first.values).all():
                shares *= filled(first.values, a.size, 1)[p, 0]
                weighted = weights, a.rows[p]
            else:
                entries = Entries.of(every, (weights, a.rows), (first, every))
                weighted = summed(a.size, [entries]), p
            yield Entries(targets, shares, (weighted, (second, q))).take(targets >= 0)

    def _assembled(self, left: Stage, weights: Node, right: Stage) -> Node:
        assembler, entries = self._objective.assembler, self._structure.entries

        def assemble(w: Floats, a: Floats, b: Floats) -> Floats:
            matrix = np.zeros((entries, max(each.shape[1] for each in (w, a, b))))
            a = filled(a, left.pattern.size, a.shape[1])
            b = a if left is right else filled(b, right.pattern.size, b.shape[1])
            assembler.add(matrix, Product(left.pattern, a, w, right.pattern, b))
            return matrix

        sources = [weights, self._jacobians[left], self._jacobians[right]]
        return called(assemble, entries, sources)


def _moved(node: Node, rows: Indices) -> list[Entries]:
    """The entries that put a node's elements in some rows, with no pass of their own."""
    if not isinstance(node, Sums):
        return [Entries.of(rows, (node, np.arange(rows.size)))]
    moved = [replace(each, rows=rows[each.rows]) for each in node.entries]
    return [Entries(rows, node.offset), *moved]


def _original(stage: Stage) -> Stage:
    while isinstance(stage, ElementwiseStage) and stage.copied is not None:
        stage = stage.copied
    return stage


def _scoring(term: Term, stage: _Partials) -> tuple[Node, Node, Node]:
    """What `kernels.weigh` finds: the weights, and each element's share in the sums."""
    levels = dict.fromkeys((term.prediction, term.nominal))
    slope = reduce(
        operator.add, [Symbol(stage.slopes[n]) for n in levels if n in stage.slopes]
    )
    prediction, target = Symbol(term.prediction), Symbol(term.target)
    bend = stage.bends.get((term.prediction, term.prediction))
    weight = Symbol(bend or Constant(0))
    if bend is None or bend.active:
        secant = slope / (prediction - target)
        far = (abs(prediction - target) > FAR * abs(target)) & (prediction > 0)
        weight = (far & (secant > 0)).choose(secant, weight)
    weight = ((weight > 0) & (weight < np.inf)).choose(weight, 0)
    rounding = abs(slope.chained(prediction))
    return weight.node, (weight * target * target).node, rounding.node
