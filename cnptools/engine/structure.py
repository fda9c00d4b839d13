"""The one sparsity pattern of the curvature, and its factors.

Variables that touch few bins are eliminated first, by kernels. Those that touch most
bins form a dense tail, which goes to LAPACK when it is large.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from cnptools.engine import kernels
from cnptools.engine.arrays import Floats, Indices, Mask, entry_rows, filled
from cnptools.engine.pattern import Pattern, merge
from cnptools.limits import check_coupling

_LAPACK_TAIL = 64


class Structure:
    """The pattern of JᵀWJ for some Jacobians, ordered and factored symbolically.

    Matrices are (entries, lanes), laid out as `kernels` describes. Vectors come and go
    in the variables' own order.
    """

    def __init__(self, jacobians: Sequence[Pattern], size: int) -> None:
        self.size = size
        # The neighbours of a variable, counted once for each bin that they share.
        degrees = np.zeros(size)
        for each in jacobians:
            degrees += np.bincount(
                each.columns, np.diff(each.starts)[each.rows] - 1, size
            )
        self.order: Indices = np.argsort(degrees, kind="stable")
        self.rank: Indices = np.empty_like(self.order)
        self.rank[self.order] = np.arange(size)

        edges = merge([self._edges(each) for each in jacobians], (size, size))[0]
        below = np.zeros(size, dtype=np.int64)
        kernels.eliminate(edges.starts, edges.columns, below, below, 0)
        room = np.arange(size)[::-1]
        self.tail = int(np.argmax(2 * below >= room)) if size else 0
        below[self.tail :] = room[self.tail :]
        check_coupling(max(2 * below.sum(), (size - self.tail) ** 2))
        self.starts: Indices = np.concatenate([[0], np.cumsum(below + 1)])
        self.rows: Indices = np.empty(self.starts[-1], dtype=np.int64)
        kernels.eliminate(
            edges.starts, edges.columns, self.starts[:-1] + 1, self.rows, 1
        )
        self.rows[self.starts[:-1]] = np.arange(size)
        self.rows[self.starts[self.tail] :] = self.tail + self._tail_entries[1]
        self._diagonal = self.starts[self.rank]
        self._in_kernel = self.tail if size - self.tail >= _LAPACK_TAIL else size

    def _edges(self, jacobian: Pattern) -> tuple[Indices, Indices]:
        """Join each row's variables to its earliest, whose elimination joins the rest."""
        ranks = self.rank[jacobian.columns]
        earliest = np.full(jacobian.shape[0], self.size)
        np.minimum.at(earliest, jacobian.rows, ranks)
        return ranks, earliest[jacobian.rows]

    @cached_property
    def _tail_entries(self) -> tuple[Indices, Indices]:
        columns, rows = np.triu_indices(self.size - self.tail)
        return columns, rows

    @property
    def entries(self) -> int:
        return self.rows.size

    def locate(self, first: Indices, second: Indices) -> Indices:
        """The entry that joins each pair of variables, or -1 where there is none."""
        ranks = self.rank[first], self.rank[second]
        wanted = np.minimum(*ranks) * self.size + np.maximum(*ranks)
        keys = entry_rows(self.starts) * self.size + self.rows
        found = np.searchsorted(keys, wanted).clip(max=self.entries - 1)
        return np.where(keys[found] == wanted, found, -1)

    def diagonal(self, matrix: Floats) -> Floats:
        return matrix.take(self._diagonal, axis=0)

    def multiply(self, matrix: Floats, vector: Floats) -> Floats:
        product = np.zeros(vector.shape)
        kernels.multiply(product, self.starts, self.rows, matrix, self._sorted(vector))
        return product.take(self.rank, axis=0)

    def _sorted(self, vector: Floats) -> Floats:
        return vector.take(self.order, axis=0)

    def _loaded(self, matrix: Floats, shift: Floats | float, held: Mask) -> Floats:
        loaded = np.empty(matrix.shape)
        shifts = self._sorted(filled(shift, *held.shape))
        sorted_held = held.take(self.order, axis=0)
        kernels.load_damped(loaded, self.starts, self.rows, matrix, shifts, sorted_held)
        return loaded

    def factor(self, matrix: Floats, shift: Floats | float, held: Mask) -> Floats:
        """Factor `matrix + diag(shift)` over the variables that are not held."""
        factors = self._loaded(matrix, shift, held)
        kernels.factor(factors, self.starts, self.rows, self.tail, self._in_kernel)
        if self._in_kernel < self.size:
            for packed in factors[self.starts[self.tail] :].T:
                root, failure = lapack.dpotrf(self._unpacked(packed), overwrite_a=True)
                scales = root.diagonal().copy()
                root /= scales[:, None]
                np.fill_diagonal(root, np.nan if failure else scales**2)
                packed[:] = root[self._tail_entries]
        return factors

    def _unpacked(self, packed: Floats) -> Floats:
        upper = np.zeros((self.size - self.tail,) * 2, order="F")
        upper[self._tail_entries] = packed
        return upper

    def is_definite(self, factors: Floats) -> Mask:
        """Say for each lane whether the factored matrix was positive definite."""
        pivots = self.diagonal(factors)
        return np.asarray(((pivots > 0) & (pivots < np.inf)).all(axis=0))

    def solve(self, factors: Floats, vector: Floats) -> Floats:
        solution = self._sorted(vector)
        kernels.solve_lower(solution, self.starts, self.rows, factors)
        kernels.solve_upper(solution, self.starts, self.rows, factors)
        return solution.take(self.rank, axis=0)

    def selected_inverse(self, factors: Floats) -> Floats:
        """The inverse on the pattern alone, in the time and memory of a factorisation."""
        inverse = np.zeros(factors.shape)
        if self._in_kernel < self.size:
            first = self.starts[self.tail]
            for packed, out in zip(factors[first:].T, inverse[first:].T, strict=True):
                root = self._unpacked(packed)
                scales = np.sqrt(root.diagonal())
                np.fill_diagonal(root, 1.0)
                out[:] = lapack.dpotri(root * scales[:, None])[0][self._tail_entries]
        kernels.invert_on_pattern(
            inverse, self.starts, self.rows, self.tail, factors, self._in_kernel
        )
        return inverse

    def downward_direction(self, matrix: Floats, shift: Floats, held: Mask) -> Floats:
        """For one lane, a direction along which the curvature is -1, or else zeros."""
        factors = self._loaded(matrix, shift, held)
        kernels.factor(factors, self.starts, self.rows, self.tail, self.size)
        pivots = factors[self.starts[:-1], 0]
        direction = np.zeros((self.size, 1))
        first = int(np.argmin(pivots > 0))
        if pivots[first] < 0:
            direction[first] = 1 / np.sqrt(-pivots[first])
            factors[self.starts[first] :] = 0
            kernels.solve_upper(direction, self.starts, self.rows, factors)
        return direction[self.rank]
