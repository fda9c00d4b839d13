"""Reading and checking square matrices, and their roots.

Every test is made on correlations, so neither the scale of a matrix nor its range of
scales matters.
"""

from collections.abc import Callable, Hashable
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import lapack

from cnptools.engine.arrays import EPSILON, Floats, Indices, Mask
from cnptools.errors import InvalidValueError
from cnptools.phrases import listing
from cnptools.spectra.axes import bound_names, paired_name
from cnptools.spectra.labels import blank, labels_of, spread_over

# In units of correlation. It lets pass a matrix that was stored in single precision.
CORRELATION_ROUNDING = 1e-6

# A root of a matrix, and the share that it adds to each variance.
Rooting = Callable[[Floats], tuple[Floats, Floats]]


def paired_blocks(matrix: xr.DataArray, what: str) -> tuple[xr.DataArray, Any]:
    """The bins of a matrix with paired dimensions, and its blocks (blocks, rows, rows).

    The bins have the unpaired dimensions first, along which the blocks run.
    """
    paired = [dim for dim in matrix.dims if paired_name(dim) in matrix.dims]
    if not paired:
        raise InvalidValueError(
            f"{what} has the dimensions {listing(matrix.dims)}. Name its two sides like "
            "'energy' and 'energy_2'."
        )
    if not matrix.size:
        raise InvalidValueError(
            f"{what} has no bins: its sizes are {dict(matrix.sizes)}."
        )
    seconds = [paired_name(dim) for dim in paired]
    rest = [dim for dim in matrix.dims if dim not in (*paired, *seconds)]
    sides = []
    for dim, second in zip(paired, seconds, strict=True):
        if matrix.sizes[dim] != matrix.sizes[second]:
            raise InvalidValueError(
                f"{what} is not square: it has {matrix.sizes[dim]} entries along {dim!r} "
                f"and {matrix.sizes[second]} along {second!r}."
            )
        first, other = blank([matrix], [dim]), _as_first_side(matrix, dim)
        order = spread_over(other, first, (f"the side {second!r}", f"the side {dim!r}"))
        if (np.diff(order) != 1).any():
            matrix = matrix.isel({second: order})
        sides.append(other if labels_of(first, dim) is None else first)
    bins = blank([*sides, matrix], [*rest, *paired])
    rows = prod(matrix.sizes[dim] for dim in paired)
    return bins, matrix.transpose(*rest, *paired, *seconds).data.reshape(-1, rows, rows)


def _as_first_side(matrix: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """The positions along the second side, labelled with the names of the first."""
    second = paired_name(dim)
    names = zip((second, *bound_names(second)), (dim, *bound_names(dim)), strict=True)
    coords = {
        new: (dim, matrix[old].values) for old, new in names if old in matrix.coords
    }
    return xr.DataArray(np.arange(matrix.sizes[second]), coords, [dim])


def paired_array(
    values: Floats, rows: xr.DataArray, columns: xr.DataArray
) -> xr.DataArray:
    """Label a matrix by two sets of bins, the second with the names of a second side."""
    names: dict[Hashable, str] = {name: paired_name(name) for name in columns.coords}
    for dim in columns.dims:
        names[dim] = paired_name(dim)
        names |= zip(bound_names(dim), bound_names(paired_name(dim)), strict=True)
    coords = {
        names[name]: ([names[dim] for dim in coord.dims], coord.values)
        for name, coord in columns.coords.items()
    }
    return xr.DataArray(
        values.reshape(rows.shape + columns.shape),
        {**rows.coords.variables, **coords},
        [*rows.dims, *(names[dim] for dim in columns.dims)],
    )


def check_blocks(
    blocks: Floats, members: Indices, name_of: Callable[[int], str], what: str
) -> Mask:
    """Refuse what is not finite or not symmetric. Returns the rows that are all NaN."""

    def complain(where: Mask, complaint: Callable[[float, float], str]) -> None:
        if where.any():
            block, i, j = np.unravel_index(np.argmax(where), where.shape)
            pair = dict.fromkeys(name_of(members[block, k]) for k in (i, j))
            text = complaint(blocks[block, i, j], blocks[block, j, i])
            raise InvalidValueError(f"{what} at {' and '.join(pair)} {text}")

    absent = np.asarray(np.isnan(blocks).all(axis=1) & np.isnan(blocks).all(axis=2))
    complain(
        ~(np.isfinite(blocks) | absent[:, :, None] | absent[:, None, :]),
        lambda value, _: (
            f"is {value}, not a finite number. Only a bin that does not exist may be "
            "NaN, and then in all of its row and column."
        ),
    )
    widths = np.sqrt(np.abs(np.einsum("bii->bi", blocks)))
    size = np.maximum(widths[:, :, None] * widths[:, None, :], np.abs(blocks))
    complain(
        np.abs(blocks - blocks.swapaxes(1, 2)) > CORRELATION_ROUNDING * size,
        lambda one, other: (
            f"is not symmetric: it is {one:g} one way and {other:g} the other. Check how "
            "it was read. If that is only rounding, average it with its transpose."
        ),
    )
    return absent


def correlations(matrix: Floats) -> tuple[Floats, Floats]:
    """A matrix in units of its standard deviations, and those. A zero row stays zero."""
    widths = np.sqrt(np.abs(matrix.diagonal(0, -2, -1)))
    units = np.where(widths > 0, widths, np.inf)
    return matrix / units[..., None, :] / units[..., None], widths


def exact_root(matrix: Floats, most: int) -> Floats | None:
    """U with U Uᵀ = matrix up to rounding, if there is one of at most so many columns."""
    correlation, widths = correlations(matrix)
    rounding = 8 * len(matrix) * EPSILON
    packed, order, rank, _ = lapack.dpstrf(correlation, lower=True, tol=rounding)
    if rank > most or matrix[widths == 0].any():
        return None
    root: Floats = np.tril(packed)[np.argsort(order), :rank]
    if (np.abs(root @ root.T - correlation) > 10 * rounding).any():
        return None
    return root * widths[:, None]


def clipped_root(matrix: Floats) -> tuple[Floats, Floats]:
    """U without the negative eigenvalues, and the share that this adds to each variance.

    Its columns are the principal components of the correlations, the largest first.
    """
    correlation, widths = correlations(matrix)
    values, vectors = np.linalg.eigh(correlation)
    rounding = 8 * len(matrix) * EPSILON * max(values[-1], 1.0)
    added = np.square(vectors) @ np.where(values < -rounding, -values, 0.0)
    # A bin without a variance can have no covariance.
    added[(widths == 0) & matrix.any(axis=1)] = np.inf
    kept = np.flatnonzero(values > rounding)[::-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    # The sign of an eigenvector is arbitrary, so fix it by its largest element.
    signs = np.sign(root[np.abs(root).argmax(axis=0), np.arange(kept.size)])
    return root * signs * widths[:, None], added


def symmetric_root(matrix: Floats) -> tuple[Floats, Floats]:
    """As `clipped_root`, but square, and so the same whichever eigenvectors LAPACK picks."""
    root, added = clipped_root(matrix)
    widths = correlations(matrix)[1]
    scaled = root / np.where(widths > 0, widths, np.inf)[:, None]
    return root @ (scaled / np.linalg.norm(scaled, axis=0)).T, added
