"""Adding products Aᵀ W B into the curvature matrix."""

from dataclasses import dataclass

import numpy as np

from cnptools.engine import kernels
from cnptools.engine.arrays import Floats, Indices, Mask, chain, filled, row_starts
from cnptools.engine.pattern import Pattern
from cnptools.engine.stages import Product
from cnptools.engine.structure import Structure

# BLAS takes the columns that fill this share of the rows, if there are this many.
_DENSE_SHARE = 0.25
_DENSE_COLUMNS = 24

# Some entries of a Jacobian for the kernel: row starts, ranks of columns, positions.
_Selection = tuple[Indices, Indices, Indices]


@dataclass(frozen=True)
class _Split:
    """A Jacobian's pattern, divided into its dense and its sparse columns."""

    whole: _Selection
    sparse: _Selection
    dense: _Selection
    dense_columns: Indices
    dense_places: Indices

    def block(self, values: Floats, lane: int) -> Floats:
        """One lane of the dense columns, as a matrix."""
        block = np.zeros((len(self.whole[0]) - 1, self.dense_columns.size))
        column = min(lane, values.shape[1] - 1)
        block.ravel()[self.dense_places] = values[self.dense[2], column]
        return block


class Assembler:
    """Sums products on a structure, and keeps what it works out about each pattern."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._splits: dict[Pattern, _Split] = {}
        self._places: dict[
            tuple[Pattern, Pattern], tuple[Indices, Indices, Floats]
        ] = {}

    def add(self, matrix: Floats, product: Product) -> None:
        """Add the symmetric part of a product to a matrix."""
        left, right = self._split(product.left), self._split(product.right)
        same = (
            product.left is product.right
            and product.left_values is product.right_values
        )
        weights = filled(product.weights, product.left.shape[0], matrix.shape[1])
        if not (left.dense_columns.size and right.dense_columns.size):
            pairs = [(left.whole, right.whole, same)]
        else:
            self._add_dense(matrix, product, weights)
            pairs = [
                (left.sparse, right.sparse, same),
                (left.sparse, right.dense, False),
                (left.dense, right.sparse, False),
            ]
        lanes = max(product.left_values.shape[1], product.right_values.shape[1])
        a = filled(product.left_values, product.left.size, lanes)
        b = filled(product.right_values, product.right.size, lanes)
        layout = (self._structure.starts, self._structure.rows, self._structure.tail)
        for first, second, half in pairs:
            if first[1].size and second[1].size:
                kernels.add_products(
                    matrix, *layout, weights, *first, a, *second, b, int(half)
                )

    def times(
        self, values: Floats, own: Pattern, matrix: Floats, at: Pattern
    ) -> Floats:
        """A Jacobian times a symmetric matrix, at the entries of another pattern."""
        left, right = self._split(at), self._split(own)
        out = np.zeros((at.size, matrix.shape[1]))
        pairs = [(left.whole, right.whole)]
        if left.dense_columns.size and right.dense_columns.size:
            sources, targets, _ = self._dense_places(at, own)
            square = np.zeros((left.dense_columns.size, right.dense_columns.size))
            for lane in range(matrix.shape[1]):
                square.ravel()[sources] = matrix[targets, lane]
                product = np.nan_to_num(right.block(values, lane)) @ square.T
                out[left.dense[2], lane] = product.ravel()[left.dense_places]
            pairs = [(left.sparse, right.whole), (left.dense, right.sparse)]
        layout = (self._structure.starts, self._structure.rows, self._structure.tail)
        for first, second in pairs:
            kernels.add_row_products(
                out, *layout, matrix, *first, *second, np.ascontiguousarray(values)
            )
        return out

    def is_dense(self, pattern: Pattern) -> bool:
        """Whether BLAS takes some of the columns of a Jacobian."""
        return bool(self._split(pattern).dense_columns.size)

    def _add_dense(self, matrix: Floats, product: Product, weights: Floats) -> None:
        left, right = self._split(product.left), self._split(product.right)
        sources, targets, shares = self._dense_places(product.left, product.right)
        for lane in range(matrix.shape[1]):
            weight = weights[:, lane, None]
            a = chain(left.block(product.left_values, lane), weight)
            b = right.block(product.right_values, lane)
            b[weight[:, 0] == 0] = 0
            np.add.at(matrix[:, lane], targets, (a.T @ b).ravel()[sources] * shares)

    def _dense_places(
        self, left: Pattern, right: Pattern
    ) -> tuple[Indices, Indices, Floats]:
        if (left, right) not in self._places:
            columns = self._split(left).dense_columns, self._split(right).dense_columns
            first, second = (
                grid.ravel() for grid in np.meshgrid(*columns, indexing="ij")
            )
            targets = self._structure.locate(first, second)
            sources = np.flatnonzero(targets >= 0)
            shares = np.where(first == second, 1.0, 0.5)
            self._places[left, right] = sources, targets[sources], shares[sources]
        return self._places[left, right]

    def _split(self, pattern: Pattern) -> _Split:
        if pattern not in self._splits:
            counts = np.bincount(pattern.columns, minlength=pattern.shape[1])
            is_dense = counts >= max(_DENSE_SHARE * pattern.shape[0], _DENSE_COLUMNS)
            is_dense &= is_dense.sum() >= _DENSE_COLUMNS
            whole = (
                pattern.starts,
                self._structure.rank[pattern.columns],
                np.arange(pattern.size),
            )
            if not is_dense.any():
                none = whole[2][:0]
                empty = np.zeros_like(pattern.starts), none, none
                self._splits[pattern] = _Split(whole, whole, empty, none, none)
                return self._splits[pattern]
            chosen = is_dense[pattern.columns]
            slots = (np.cumsum(is_dense) - 1)[pattern.columns[chosen]]
            self._splits[pattern] = _Split(
                whole,
                self._select(pattern, ~chosen),
                self._select(pattern, chosen),
                np.flatnonzero(is_dense),
                pattern.rows[chosen] * is_dense.sum() + slots,
            )
        return self._splits[pattern]

    def _select(self, pattern: Pattern, chosen: Mask) -> _Selection:
        starts = row_starts(pattern.rows[chosen], pattern.shape[0])
        return (
            starts,
            self._structure.rank[pattern.columns[chosen]],
            np.flatnonzero(chosen),
        )
