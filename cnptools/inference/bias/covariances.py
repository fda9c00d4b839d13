"""What covariances add to the bias.

With P the inverse of the total covariance V, residuals keep the part R = P − P J Σ Jᵀ P
of it after a fit. A V that depends on the variables gives them the mean score ½ tr(R ∂V),
and a log-determinant gives −½ tr(P ∂V). A seed is a node with the weights of its elements
in such a score.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, Indices, filled
from cnptools.engine.blocks import by_block
from cnptools.engine.graph import Node
from cnptools.engine.objective import Objective
from cnptools.engine.pattern import Pattern
from cnptools.engine.scatter import Scatter
from cnptools.engine.stages import Point
from cnptools.engine.tracer import Traced
from cnptools.stats.covariances.latent import Block

Seed = tuple[Node, Floats]


def varies(array: Any) -> bool:
    return isinstance(array, Traced) and array.recorded.node.active


def entries_at(pattern: Pattern, rows: Indices, columns: Indices) -> Indices:
    """Where some pairs lie among the entries of a pattern, or -1."""
    keys = pattern.rows * pattern.shape[1] + pattern.columns
    wanted = rows * pattern.shape[1] + columns
    found = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[found] == wanted, found, -1)


class BlockWeights:
    """A stack of blocks at one point. Its arrays are (lanes, blocks, rows, columns)."""

    def __init__(self, block: Block, objective: Objective, point: Point) -> None:
        self.term, self.members, self._point = block.term, block.members, point
        own = (each for each in objective.blocks if each.term is block.term)
        self._curvature = next(own, None)
        self._factors = block.term.factors(point.values)
        self.varies = any(varies(a) for p in block.term.pieces for a in p.arrays)

    @cached_property
    def precision(self) -> Floats:
        """P, with zeros for the bins that are left out."""
        inverse = self._factors.precision()
        if isinstance(self.term.used, Traced):
            used = self._known(self.term.used) != 0
            if not used.all():
                return np.asarray(inverse * used[..., None] * used[..., None, :])
        return inverse

    def _known(self, array: Any) -> Any:
        if not isinstance(array, Traced):
            return array
        values = self._point.values[array.recorded.node]
        return by_block(values, array.shape or (1, 1, 1))

    def _solve(self, columns: Floats) -> Floats:
        return self._factors.solve(self._factors.solve(columns), transposed=True)

    def by_bin(self, array: Floats) -> Floats:
        """Lay (lanes, blocks, rows) out like the `members`, and then the lanes."""
        return np.moveaxis(array, 0, -1)

    def weighted(self, vectors: Floats) -> Floats:
        """P times a vector over all bins, in the block's `members`."""
        own = np.moveaxis(vectors[self.members], -1, 0)
        return self.by_bin(self._solve(own[..., None])[..., 0])

    @cached_property
    def _weighted_jacobian(self) -> Floats:
        """P J, over the variables that touch each block."""
        if self._curvature is None:
            return np.zeros((1, *self.term.shape, 0))
        return -self._solve(self._curvature.dense(self._point, self.term.residual))

    def gains(self, scatter: Scatter) -> Floats:
        """P J Σ: how those variables follow the data of each bin."""
        if (curvature := self._curvature) is None:
            return self._weighted_jacobian
        square, lanes = curvature.square, self._point.values.lanes
        covariance = np.zeros((lanes, self.term.shape[0], *[curvature.slots] * 2))
        pairs = curvature.pattern.columns[square.rows], square.columns
        covariance[:, *curvature.in_square] = scatter.between(*pairs).T
        return self._weighted_jacobian @ covariance

    def gains_at(self, gains: Floats, places: Indices, variables: Indices) -> Floats:
        """Some of them, by each bin's place among the `members`."""
        assert self._curvature is not None
        pattern = self._curvature.pattern
        blocks, rows = np.divmod(places, self.term.shape[1])
        slots = entries_at(pattern, blocks, variables) - pattern.starts[blocks]
        return np.asarray((gains[:, blocks, rows, slots.clip(min=0)] * (slots >= 0)).T)

    def absorbed(self, gains: Floats) -> Floats:
        """The diagonal of P − R."""
        return self.by_bin((gains * self._weighted_jacobian).sum(axis=-1))

    def seeds(self, gains: Floats | None, determinant: bool) -> Iterator[Seed]:
        """Those of the residuals, if they have `gains`, and of any determinant."""
        share = (gains is not None) - (determinant and self.term.log_determinant)
        if not self.varies or (gains is None and not share):
            return
        weights: Any = self.precision * (share / 2) if share else 0.0
        if gains is not None:
            weights = weights - (gains / 2) @ self._weighted_jacobian.swapaxes(-1, -2)
        lanes = self._point.values.lanes
        for piece in self.term.pieces:
            for array, seed in self._piece_seeds(piece.arrays, weights):
                flat = seed.reshape(len(seed), -1).T
                yield array.recorded.node, filled(flat, array.size, lanes)

    def _piece_seeds(
        self, arrays: tuple[Any, Any, Any], weights: Floats
    ) -> Iterator[tuple[Any, Floats]]:
        """The derivatives of Σᵢⱼ weightsᵢⱼ × factor × scaleᵢ × matrixᵢⱼ × scaleⱼ."""
        if not any(map(varies, arrays)):
            return
        matrix, scale, factor = map(self._known, arrays)
        if (layers := matrix.shape[-1] // self.term.shape[1]) > 1:
            weights = np.tile(weights, (layers, layers))
        scale = np.ones(matrix.shape[-1]) if scale is None else scale
        factor = np.reshape(1.0 if factor is None else factor, (-1, 1, 1))
        rows = ((weights * matrix) @ scale[..., None])[..., 0]
        if varies(arrays[0]):
            both = (factor * scale)[..., None] * scale[..., None, :]
            yield arrays[0], weights * both
        if varies(arrays[1]):
            yield arrays[1], 2 * factor * rows
        if varies(arrays[2]):
            yield arrays[2], (rows * scale).sum(axis=(1, 2))
