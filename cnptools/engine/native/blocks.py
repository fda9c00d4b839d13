"""A `BlockTerm` without a determinant, as nodes that can be compiled."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cnptools.engine.block_curvature import BlockCurvature
from cnptools.engine.blocks import BlockTerm
from cnptools.engine.graph import Constant, Node
from cnptools.engine.native.nodes import (
    Entries,
    Factored,
    NotCompilableError,
    Substituted,
    picked,
    require_modest,
    summed,
)
from cnptools.engine.native.rewriting import Rewriter
from cnptools.engine.rules import Symbol
from cnptools.engine.structure import Structure
from cnptools.engine.tracer import recorded, viewed

# It stands in for no variance at all, and still lets a covariance beside it show.
_SLIGHTEST = 1e-300


class RecordedBlock:
    """Making it tells the rewriter what the term's value and multipliers become."""

    def __init__(self, term: BlockTerm, rewriter: Rewriter) -> None:
        if term.log_determinant:
            raise NotCompilableError("it has a log-determinant")
        self.term, self._rewriter = term, rewriter
        blocks, size = term.shape
        require_modest(blocks * size * size)
        every = np.arange(size)
        used: Any = viewed(rewriter(recorded(term.used).node), term.shape) != 0
        variances = viewed(term.diagonal, term.shape)
        variances = sum((piece.at(every, every) for piece in term.pieces), variances)
        variances = np.where((term.idle != 0) & (variances == 0), _SLIGHTEST, variances)
        self._variances = np.where(used, variances, 1.0)
        j, i = np.triu_indices(size)
        entries = sum((piece.at(i, j) for piece in term.pieces), np.zeros(i.size))
        entries = np.where(used[:, i] & used[:, j], entries, 0.0)
        both = (rewriter(recorded(each).node) for each in (entries, self._variances))
        self.factored = Factored(*both, shape=term.shape)
        rewriter.settled(self.factored)

        forward = rewriter.settled(Substituted(self.factored, rewriter(term.residual)))
        scaled = rewriter.apply(np.multiply, forward, self.factored)
        multipliers = Substituted(self.factored, scaled, transposed=True)
        rewriter.known[term.multipliers] = rewriter.settled(multipliers)
        rewriter.known[term.contribution] = rewriter.apply(np.multiply, forward, scaled)

    def shares(self) -> tuple[Node, Node]:
        """Each bin's share in the sums of `BlockCurvature.rough`."""
        level, multipliers = Symbol(self.term.level), Symbol(self.term.multipliers)
        variances = Symbol(recorded(self._variances).node)
        rounding = 2 * abs(multipliers * level) + multipliers * (
            multipliers * variances
        )
        return (2 * level * (level / variances)).node, rounding.node

    def curvature(
        self,
        layout: BlockCurvature,
        jacobians: Mapping[Node, Node],
        exact: Node,
        structure: Structure,
    ) -> Entries:
        """The entries of 2 GᵀV⁻¹G, for the G that `BlockCurvature.product` takes."""
        rewriter, slots = self._rewriter, layout.slots
        blocks, size = self.term.shape
        positions = np.arange(blocks * slots * size).reshape(blocks, slots, size)
        places = positions.swapaxes(1, 2).ravel()

        def dense(node: Node) -> Node:
            if node not in jacobians:
                return Constant(0)
            rows = places[layout.places[node]]
            entries = Entries.of(rows, (jacobians[node], np.arange(rows.size)))
            return rewriter.settled(summed(positions.size, [entries]))

        chosen = rewriter.settled(picked(exact, 0 * positions))
        jacobian = rewriter.apply(
            np.where, chosen, dense(self.term.imbalance), dense(self.term.residual)
        )
        forward = rewriter.settled(Substituted(self.factored, jacobian, slots))
        bins = np.arange(blocks * size).reshape(blocks, 1, size).repeat(slots, axis=1)
        inverses = rewriter.settled(picked(self.factored, bins))
        scaled = rewriter.apply(np.multiply, forward, inverses)

        block, one, other = layout.in_square
        lower = one <= other
        require_modest(lower.sum() * size)
        square = layout.square
        targets = structure.locate(layout.pattern.columns[square.rows], square.columns)
        return Entries.of(
            targets[lower].repeat(size),
            (forward, positions[block[lower], one[lower]].ravel()),
            (scaled, positions[block[lower], other[lower]].ravel()),
            factors=2.0,
        )
