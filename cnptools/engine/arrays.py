"""Array types and index helpers of the engine.

A value has the shape (elements, lanes). A lane is one problem of a batch, and lanes are
the innermost axis so that they fill the processor's vector registers. A value that is
the same in every lane may have a single one.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

EPSILON = float(np.finfo(np.float64).eps)
# A batch holds about this many numbers at a time, so that it stays in the cache.
_BATCH_NUMBERS = 4_000_000
_CACHE_LINE = 64


def filled(values: ArrayLike, size: int, lanes: int) -> Floats:
    """Broadcast to a contiguous array of the full shape, which kernels need."""
    array = np.asarray(values, dtype=np.float64)
    if array.shape != (size, lanes):
        whole = np.empty((size, lanes))
        whole[...] = array
        return whole
    return np.ascontiguousarray(array)


def aligned(size: int, lanes: int) -> Floats:
    """An empty array that begins on a cache line, so that no vector straddles two."""
    spare = np.empty(size * lanes + _CACHE_LINE)
    first = -spare.ctypes.data % _CACHE_LINE // spare.itemsize
    return spare[first : first + size * lanes].reshape(size, lanes)


def batches(count: int, numbers_per_lane: int) -> Iterator[Indices]:
    """Some lanes, in batches of a good size."""
    step = max(_BATCH_NUMBERS // numbers_per_lane, 1)
    for first in range(0, count, step):
        yield np.arange(first, min(first + step, count))


def row_entries(starts: Indices, rows: Indices) -> tuple[Indices, Indices]:
    """List the entries of some rows of a compressed matrix, row after row.

    Returns, for each entry, its position in `rows` and its position in the matrix.
    """
    lengths = starts[rows + 1] - starts[rows]
    owners = np.repeat(np.arange(rows.size), lengths)
    shifts = starts[rows] - (np.cumsum(lengths) - lengths)
    return owners, np.arange(owners.size) + shifts[owners]


def entry_rows(starts: Indices) -> Indices:
    """The row of each entry of a compressed matrix."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def row_starts(rows: Indices, n_rows: int) -> Indices:
    """Find where each row begins among entries that are sorted by row."""
    starts = np.zeros(n_rows + 1, dtype=np.int64)
    np.cumsum(np.bincount(rows, minlength=n_rows), out=starts[1:])
    return starts


def chain(first: Floats, second: Floats) -> Floats:
    """Multiply as the chain rule needs: zero times anything, even NaN, is zero.

    A branch that `where` does not take, or a bin that is left out, may hold any value.
    """
    product = first * second
    undefined = np.isnan(product)
    if np.count_nonzero(undefined):
        product[undefined & ((first == 0) | (second == 0))] = 0.0
    return product
