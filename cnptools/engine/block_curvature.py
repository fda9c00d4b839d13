"""What the change of V⁻¹ adds to the Hessian of a `BlockTerm`.

For rᵀV⁻¹r that is 2 GᵀV⁻¹G, with G the Jacobian of r − Va. For ln det V it is
−tr(P dV P dV). Both join all the variables that touch a block, so they are dense there.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from cnptools.engine.arrays import Floats, Mask, filled, row_entries
from cnptools.engine.blocks import BlockTerm, by_block
from cnptools.engine.graph import Node
from cnptools.engine.pattern import Pattern, merge
from cnptools.engine.stages import Point, Product, Stage


class BlockCurvature:
    """`pattern` has a row for each block, with the variables that touch it.

    Each has one of the block's `slots`, and `places` lays a Jacobian out (rows, slots).
    `square` has the pairs of them, and `in_square` the block and the two slots of each.
    """

    def __init__(
        self, term: BlockTerm, stages: Mapping[Node, Stage], width: int
    ) -> None:
        self.term = term
        blocks = term.shape[0]
        self._stages = {node: stages[node] for node in term.differentiated}
        parts = [
            (stage.pattern.rows // (node.size // blocks), stage.pattern.columns)
            for node, stage in self._stages.items()
        ]
        self.pattern, places = merge(parts, (blocks, width))
        own = self.pattern
        slots = np.arange(own.size) - own.starts[own.rows]
        self.slots = int(slots.max(initial=0)) + 1
        self.places = {
            node: stage.pattern.rows * self.slots + slots[place]
            for (node, stage), place in zip(self._stages.items(), places, strict=True)
        }
        # A dense matrix H is handed on as the product of the identity and H.
        first, second = row_entries(own.starts, own.rows)
        shape = (own.size, width)
        self._identity = Pattern(np.arange(own.size), own.columns, shape)
        self.square = Pattern(first, own.columns[second], shape)
        self.in_square = own.rows[first], slots[first], slots[second]

    @property
    def lane_size(self) -> int:
        return 3 * self.slots * sum(node.size for node in self._stages)

    def rough(self, point: Point, sums: Floats) -> Iterator[Product]:
        """The curvature without correlations, which gives each variable a scale.

        `sums` gains what `kernels.weigh` adds for a term without correlations.
        """
        term, values = self.term, point.values
        factors = term.factors(values)
        level, multipliers = (
            by_block(values[node], term.shape)
            for node in (term.level, term.multipliers)
        )
        rounding = 2 * np.abs(multipliers * level)
        rounding += multipliers * (multipliers * factors.variances)
        if term.log_determinant:
            rounding += factors.variances / factors.pivots + abs(np.log(factors.pivots))
        sums[0] += 2 * (level * (level / factors.variances)).sum(axis=(1, 2))
        sums[1] += rounding.sum(axis=(1, 2))
        if term.residual.active:
            stage = self._stages[term.residual]
            weights = 2 / factors.variances.reshape(len(factors.variances), -1).T
            weights = filled(weights, term.residual.size, values.lanes)
            jacobian = point.jacobian(stage)
            yield Product(stage.pattern, jacobian, weights, stage.pattern, jacobian)

    def product(self, point: Point, exact: Mask) -> Product:
        """The addition in the `exact` lanes, and Fisher's information in the others."""
        term, chosen = self.term, exact[:, None, None, None]
        if exact.all() or not exact.any():
            jacobian = self.dense(point, term.imbalance if exact[0] else term.residual)
        else:
            both = (self.dense(point, n) for n in (term.imbalance, term.residual))
            jacobian = np.where(chosen, *both)
        whitened = term.factors(point.values).solve(jacobian)
        square = 2 * (whitened.swapaxes(-1, -2) @ whitened)
        if term.log_determinant and (term.diagonal.active or term.entries.active):
            square = square + np.where(chosen, -1.0, 1.0) * self._trace(point)
        entries = square[:, *self.in_square].T
        ones = np.ones((self._identity.size, 1))
        return Product(self._identity, ones, ones, self.square, entries)

    def dense(self, point: Point, node: Node) -> Floats:
        """A Jacobian as (lanes, blocks, rows, the block's variables)."""
        blocks, size = self.term.shape
        if not node.active:
            return np.zeros((1, blocks, size, self.slots))
        values = point.jacobian(self._stages[node])
        dense = np.zeros((values.shape[1], node.size * self.slots))
        dense[:, self.places[node]] = values.T
        return dense.reshape(len(dense), blocks, -1, self.slots)

    def _trace(self, point: Point) -> Floats:
        """tr(P dV P dV), in units of each bin's variance so that it cannot overflow."""
        term, values = self.term, point.values
        blocks, size = term.shape
        variances = term.factors(values).variances
        units = np.sqrt(variances)[..., :, None] * np.sqrt(variances)[..., None, :]
        precision = by_block(values[term.precision], (blocks, size, size)) * units
        diagonal = self.dense(point, term.diagonal) / variances[..., None]
        if not term.entries.active:
            result: Floats = diagonal.swapaxes(-1, -2) @ np.square(precision) @ diagonal
            return result
        entries = self.dense(point, term.entries).swapaxes(-1, -2)
        change = entries.reshape(-1, blocks, self.slots, size, size) / units[:, :, None]
        change = change + diagonal.swapaxes(-1, -2)[..., None] * np.eye(size)
        turned = precision[:, :, None] @ change
        flat = (*turned.shape[:3], -1)
        mirrored = turned.swapaxes(-1, -2).reshape(flat)
        return np.asarray(turned.reshape(flat) @ mirrored.swapaxes(-1, -2))
