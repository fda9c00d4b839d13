"""Cholesky factors of a stack of covariance matrices, and solving with them.

Arrays are (lanes, blocks, rows, columns) here, since LAPACK wants each matrix in one
piece. Factors that are the same in every lane have a single one.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from cnptools.engine.arrays import EPSILON, Floats, Mask

# A variance that the other bins explain to within this share is lost in rounding.
_SINGULAR = 100 * EPSILON
# Up to this size, a loop over the rows of all blocks beats a call for each block.
_SMALL = 8


class Factors:
    """L with L Lᵀ = V for each block, or NaN where V is not positive definite."""

    def __init__(self, matrices: Floats) -> None:
        self.variances: Floats = np.einsum("...ii->...i", matrices).copy()
        small = matrices.shape[-1] <= _SMALL
        self.lower = _by_rows(matrices) if small else _by_blocks(matrices)
        self.pivots: Floats = np.square(np.einsum("...ii->...i", self.lower))
        self.definite: Mask = (self.pivots > _SINGULAR * self.variances).all(axis=-1)
        self.lower[~self.definite] = np.nan
        self.pivots[~self.definite] = np.nan

    def solve(self, columns: Floats, *, transposed: bool = False) -> Floats:
        """Apply the inverse of L, or of Lᵀ, by substitution."""
        lanes = max(len(columns), len(self.lower))
        _, blocks, size, width = columns.shape
        if size <= _SMALL:
            solution = np.array(np.broadcast_to(columns, (lanes, blocks, size, width)))
            lower = self.lower.swapaxes(-1, -2) if transposed else self.lower
            for row in reversed(range(size)) if transposed else range(size):
                done = slice(row + 1, size) if transposed else slice(row)
                known = lower[..., row, done, None] * solution[..., done, :]
                solution[..., row, :] -= known.sum(axis=-2)
                solution[..., row, :] /= lower[..., row, row, None]
            return solution
        # Each system has its columns end to end, and a shared factor takes all lanes.
        rows = np.empty((blocks, lanes, width, size))
        rows[...] = columns.transpose(1, 0, 3, 2)
        systems = rows.reshape(blocks, len(self.lower), -1, size)
        for block, lane in np.ndindex(systems.shape[:2]):
            upper, system = self.lower[lane, block].T, systems[block, lane].T
            system[...] = blas.dtrsm(
                1.0, upper, system, trans_a=not transposed, overwrite_b=True
            )
        return rows.transpose(1, 0, 3, 2)

    def precision(self) -> Floats:
        """The elements of V⁻¹, which only a determinant and the bias need."""
        size = self.lower.shape[-1]
        if size <= _SMALL:
            whitened = self.solve(np.broadcast_to(np.eye(size), self.lower.shape))
            product: Floats = whitened.swapaxes(-1, -2) @ whitened
            return product
        inverse = self.lower.copy()
        for matrix in inverse.reshape(-1, size, size):
            lapack.dpotri(matrix.T, overwrite_c=True)
        inverse += inverse.swapaxes(-1, -2)
        np.einsum("...ii->...i", inverse)[...] /= 2
        return inverse

    @cached_property
    def usable(self) -> Mask:
        """Which blocks are positive definite by more than their rounding.

        The pivots alone can miss a singular matrix whose variances fall steeply.
        """
        usable = self.definite.copy()
        if self.lower.shape[-1] > 1:
            for place in map(tuple, np.argwhere(usable)):
                root = self.lower[place] / np.sqrt(self.variances[place])[:, None]
                norm = (np.abs(root) @ np.abs(root).sum(axis=0)).max()
                usable[place] = lapack.dpocon(root.T, norm)[0] > _SINGULAR
        return usable


def _by_rows(matrices: Floats) -> Floats:
    lower = np.zeros(matrices.shape)
    for j in range(matrices.shape[-1]):
        known = (lower[..., j:, :j] * lower[..., j, None, :j]).sum(axis=-1)
        column = matrices[..., j:, j] - known
        lower[..., j:, j] = column / np.sqrt(column[..., :1])
    return lower


def _by_blocks(matrices: Floats) -> Floats:
    lower = np.array(matrices, order="C")
    for matrix in lower.reshape(-1, *lower.shape[-2:]):
        # The transpose is in LAPACK's order, so it is factored in place.
        if lapack.dpotrf(matrix.T, overwrite_a=True)[1]:
            matrix[...] = np.nan
    return lower
