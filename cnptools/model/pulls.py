"""Pull terms as a whitening matrix W: they add |W (value − centre)|² to the chi-square.

The row of an element that has no pull is empty.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import lapack
from scipy.sparse import csr_array

from cnptools.engine.arrays import EPSILON, Floats, Indices
from cnptools.engine.linear import diagonal
from cnptools.errors import InvalidValueError
from cnptools.spectra.axes import bound_names, paired_name
from cnptools.spectra.labels import (
    as_floats,
    element_name,
    listing,
    refuse,
    spread_over,
)

# In units of correlation. It lets pass a matrix that was stored in single precision.
_ASYMMETRY = 1e-6
_NAME = "the parameter"


def independent_whitening(sigma: Floats, centre: xr.DataArray) -> csr_array:
    """The whitening of independent pulls."""
    exists = ~np.isnan(centre.values)
    refuse(
        exists & ~(sigma > 0),
        "sigma",
        centre,
        "is not positive. To hold an element use `fixed`, and for no pull np.inf.",
    )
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


def _blocks(covariance: Any, centre: xr.DataArray) -> tuple[Floats, Indices]:
    """The independent blocks of a covariance, and the elements that each is over."""
    matrix = as_floats(covariance, "A parameter's covariance")
    positions = centre.copy(data=np.arange(centre.size).reshape(centre.shape))
    if not isinstance(covariance, xr.DataArray):
        if matrix.shape != (centre.size, centre.size):
            raise InvalidValueError(
                f"The parameter has {centre.size} elements, so its covariance must be "
                f"{centre.size} × {centre.size}, not of shape {matrix.shape}."
            )
        return matrix.values[None], positions.values.reshape(1, -1)
    paired = [dim for dim in centre.dims if {dim, paired_name(dim)} <= set(matrix.dims)]
    if not paired:
        raise InvalidValueError(
            f"The covariance has the dimensions {listing(matrix.dims)}, and the parameter "
            f"{listing(centre.dims)}. Name its two sides like 'energy' and 'energy_2'."
        )
    positions = positions.transpose(..., *paired)
    size = int(np.prod([centre.sizes[dim] for dim in paired]))
    sides = {paired_name(dim): centre.sizes[dim] for dim in paired}
    grid = positions.expand_dims(
        sides, axis=range(centre.ndim, centre.ndim + len(sides))
    )
    for dim in paired:
        second = paired_name(dim)
        if second not in matrix.indexes and dim in matrix.indexes:
            # The second side of a square matrix runs like the first.
            matrix = _second_side_like(matrix, dim, matrix)
        grid = _second_side_like(grid, dim, centre)
    values = spread_over(matrix, grid, ("the covariance", _NAME))
    return values.reshape(-1, size, size), positions.values.reshape(-1, size)


def _second_side_like(
    matrix: xr.DataArray, dim: Any, source: xr.DataArray
) -> xr.DataArray:
    second = paired_name(dim)
    if matrix.sizes[second] != matrix.sizes[dim]:
        raise InvalidValueError(
            f"The covariance is not square along {dim!r} and {second!r}."
        )
    names = zip((dim, *bound_names(dim)), (second, *bound_names(second)), strict=True)
    return matrix.assign_coords(
        {
            new: (second, source[old].values)
            for old, new in names
            if old in source.coords
        }
    )


def _whiten(
    block: Floats, members: Indices, centre: xr.DataArray
) -> tuple[Floats, Floats]:
    def complain(where: Any, complaint: str) -> None:
        if where.any():
            pair = [
                element_name(_NAME, centre, members[i]) for i in np.argwhere(where)[0]
            ]
            raise InvalidValueError(
                f"The covariance at {' and '.join(pair)} {complaint}"
            )

    complain(~np.isfinite(block), "is not a finite number.")
    complain(block.diagonal() <= 0, "has a variance that is not positive. Use `fixed`.")
    widths = np.sqrt(block.diagonal())
    correlation = block / widths / widths[:, None]
    complain(np.abs(correlation - correlation.T) > _ASYMMETRY, "is not symmetric.")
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
