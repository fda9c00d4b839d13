"""Pull terms as a whitening matrix W: they add |W (value − centre)|² to the chi-square.

The row of an element that has no pull is empty.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import lapack, solve_triangular
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import inv

from cnptools.engine.arrays import EPSILON, Floats, Indices
from cnptools.engine.linear import diagonal
from cnptools.errors import InvalidValueError
from cnptools.spectra.labels import (
    as_floats,
    element_name,
    positions_in,
    spread_over,
)
from cnptools.stats.covariances.covariance import Covariance
from cnptools.stats.matrices import check_blocks, correlations, paired_blocks

_NAME = "the parameter"


def independent_whitening(sigma: Floats, centre: xr.DataArray) -> csr_array:
    """The whitening of independent pulls."""
    exists = ~np.isnan(centre.values)
    whitening = diagonal(1 / np.where(exists, sigma, np.inf).ravel())
    whitening.eliminate_zeros()
    return whitening


def correlated_whitening(
    covariance: Any, centre: xr.DataArray
) -> tuple[csr_array, Floats]:
    """The whitening of correlated pulls, and the standard deviation of each element."""
    blocks, elements = _blocks(covariance, centre)
    widths = np.full(centre.size, np.nan)
    rows, columns, values = [], [], []
    for block, members in zip(blocks, elements, strict=True):
        exists = ~np.isnan(centre.values.ravel()[members])
        if exists.any():
            members = members[exists]
            inverse_root, widths[members] = _whiten(
                block[np.ix_(exists, exists)], members, centre
            )
            i, j = np.nonzero(inverse_root)
            rows.append(members[i])
            columns.append(members[j])
            values.append(inverse_root[i, j])
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return csr_array(entries, shape=(centre.size,) * 2), widths.reshape(centre.shape)


def root_of_pulls(own: csc_array) -> csc_array:
    """A square R with R Rᵀ the covariance of the elements whose columns of W are given."""
    size, rows = own.shape[1], np.unique(own.indices)
    # In units of each element's width, so that no scale can underflow.
    stiffness, scaled = abs(own).sum(axis=0), own.copy()
    scaled.data /= stiffness.repeat(np.diff(own.indptr))
    if rows.size == own.nnz:  # No two elements share a row, so they are independent.
        root = diagonal(scaled.power(2).sum(axis=0) ** -0.5)
    elif rows.size == size:
        root = inv(csc_array(scaled[rows]))
    else:  # Some that they are correlated with are held.
        triangle = np.linalg.qr(scaled.toarray(), mode="r")
        root = csc_array(solve_triangular(triangle, np.eye(size)))
    return csc_array(diagonal(1 / stiffness) @ root)


def _blocks(covariance: Any, centre: xr.DataArray) -> tuple[Floats, Indices]:
    """The independent blocks of a covariance, and the elements that each is over."""
    if isinstance(covariance, Covariance):
        covariance = covariance.to_numpy(centre)
    matrix = as_floats(covariance, "A parameter's covariance")
    positions = positions_in(centre)
    if not isinstance(covariance, xr.DataArray):
        if matrix.shape != (centre.size, centre.size):
            raise InvalidValueError(
                f"The parameter has {centre.size} elements, so its covariance must be "
                f"{centre.size} × {centre.size}, not of shape {matrix.shape}."
            )
        return matrix.values[None], positions.values.reshape(1, -1)
    labels, blocks = paired_blocks(matrix, "The covariance")
    positions = positions.transpose(..., *(d for d in labels.dims if d in centre.dims))
    rows = positions_in(labels)
    size = blocks.shape[-1]
    found = spread_over(rows, positions, ("the covariance", _NAME)).reshape(-1, size)
    block, place = np.divmod(found, size)
    values = blocks[block[:, :, None], place[:, :, None], place[:, None, :]]
    return values, positions.values.reshape(-1, size)


def _whiten(
    block: Floats, members: Indices, centre: xr.DataArray
) -> tuple[Floats, Floats]:
    def name_of(element: int) -> str:
        return element_name(_NAME, centre, element)

    def complain(where: Any, complaint: str) -> None:
        if where.any():
            name = name_of(members[np.argmax(where)])
            raise InvalidValueError(f"The covariance at {name} {complaint}")

    absent = check_blocks(block[None], members[None], name_of, "The covariance")
    complain(absent, "is not a finite number.")
    complain(block.diagonal() <= 0, "has a variance that is not positive. Use `fixed`.")
    correlation, widths = correlations(block)
    root, failure = lapack.dpotrf((correlation + correlation.T) / 2, lower=True)
    dependent = root.diagonal() ** 2 < 100 * len(block) * EPSILON
    if failure:
        dependent[failure - 1 :] = True
    complain(
        dependent,
        "is singular or not positive definite. Pulls need a matrix that can be "
        "inverted: write the effect with fewer, independent parameters.",
    )
    return lapack.dtrtri(root, lower=True)[0] / widths, widths
