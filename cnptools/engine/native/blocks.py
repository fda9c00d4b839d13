"""A `BlockTerm` without a determinant, as nodes that can be compiled."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, Indices, filled
from cnptools.engine.block_curvature import BlockCurvature
from cnptools.engine.blocks import BlockTerm
from cnptools.engine.cholesky import Factors
from cnptools.engine.graph import Constant, Node
from cnptools.engine.native.nodes import (
    Contracted,
    Entries,
    Factored,
    NotCompilableError,
    Substituted,
    picked,
    require_modest,
    summed,
)
from cnptools.engine.native.program import LARGEST_DENSE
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
        triangles, diagonals = (
            rewriter(recorded(e).node) for e in (entries, self._variances)
        )
        self._whitening = _constant_whitening(triangles, diagonals, term.shape)
        self._factored = Factored(triangles, diagonals, shape=term.shape)
        self._inverses = rewriter.settled(
            self._factored if self._whitening is None else Constant(1)
        )

        forward = self._substituted(rewriter(term.residual))
        scaled = rewriter.apply(np.multiply, forward, self._inverses)
        rewriter.known[term.multipliers] = self._substituted(scaled, transposed=True)
        rewriter.known[term.contribution] = rewriter.apply(np.multiply, forward, scaled)

    def _substituted(
        self, node: Node, columns: int = 1, *, transposed: bool = False
    ) -> Node:
        """The inverse of L, or of Lᵀ, applied to columns that lie as `_positions` says."""
        if self._whitening is None:
            made: Node = Substituted(
                self._factored, node, columns, transposed=transposed
            )
        else:
            matrices = self._whitening.swapaxes(1, 2) if transposed else self._whitening
            made = Contracted(matrices, node, columns)
        return self._rewriter.settled(made)

    def _positions(self, columns: int) -> Indices:
        """The place of each (block, column, bin)."""
        blocks, size = self.term.shape
        every = np.arange(blocks * columns * size)
        if self._whitening is None:
            return every.reshape(blocks, columns, size)
        return every.reshape(blocks, size, columns).swapaxes(1, 2)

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
        positions = self._positions(slots)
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
        scaled = forward = self._substituted(jacobian, slots)
        if self._whitening is None:
            bins = (
                np.arange(blocks * size).reshape(blocks, 1, size).repeat(slots, axis=1)
            )
            inverses = rewriter.settled(picked(self._inverses, bins))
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


def _constant_whitening(
    triangles: Node, diagonals: Node, shape: tuple[int, int]
) -> Floats | None:
    """L⁻¹ of a V that is the same in all lanes. As numbers it takes an eighth of the cache."""
    blocks, size = shape
    constant = isinstance(triangles, Constant) and isinstance(diagonals, Constant)
    if not constant or size > LARGEST_DENSE:
        return None
    matrices, (j, i) = np.zeros((1, blocks, size, size)), np.triu_indices(size)
    entries = filled(triangles.compute(), blocks * i.size, 1).reshape(blocks, -1)
    matrices[0][:, i, j] = matrices[0][:, j, i] = entries
    variances = filled(diagonals.compute(), blocks * size, 1)
    np.einsum("...ii->...i", matrices)[0] = variances.reshape(shape)
    factors = Factors(matrices)
    inverses: Floats = factors.solve(np.broadcast_to(np.eye(size), matrices.shape))[0]
    return inverses if factors.definite.all() else None
