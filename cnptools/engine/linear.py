"""Building `Linear` nodes, folded together as they are recorded.

Folding turns any run of linear operations into one sparse matrix. Its derivative is the
matrix itself, so the linear parts of a model need no derivative pass at all.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from cnptools.engine.arrays import Floats, Indices, entry_rows, row_starts
from cnptools.engine.graph import Constant, Linear, Node

# Folding a sum into its broadcast would repeat the sum for every element.
_ALLOWED_GROWTH = 4


def combine(terms: Iterable[tuple[csr_array | None, Node]], offset: Floats) -> Node:
    """Record `offset + sum(matrix @ node)`. A matrix that is None is the identity."""
    matrices: dict[Node, csr_array] = {}
    masked = False
    with np.errstate(all="ignore"):
        for matrix, node in terms:
            masked |= node.masked
            if isinstance(node, Constant):
                size = offset.size if matrix is None else matrix.shape[1]
                offset = offset + _times(matrix, spread(node, size))
                continue
            if isinstance(node, Linear) and (
                matrix is None or _worth_folding(matrix, node)
            ):
                offset = offset + _times(matrix, node.offset)
                parts = {s: _times(matrix, inner) for s, inner in node.matrices.items()}
            else:
                parts = {
                    node: diagonal(np.ones(node.size)) if matrix is None else matrix
                }
            for source, part in parts.items():
                if part.nnz:
                    matrices[source] = (
                        matrices[source] + part if source in matrices else part
                    )
    result = Linear(matrices, offset) if matrices else Constant(offset)
    result.masked = masked
    return result


def _times(matrix: csr_array | None, other: Any) -> Any:
    return other if matrix is None else matrix @ other


def _worth_folding(outer: csr_array, node: Linear) -> bool:
    inner = node.matrices.values()
    folded = sum(np.diff(matrix.indptr)[outer.indices].sum() for matrix in inner)
    apart = outer.nnz + sum(matrix.nnz for matrix in inner)
    return bool(folded <= _ALLOWED_GROWTH * apart)


def spread(constant: Constant, size: int) -> Floats:
    """A constant's values as a vector of the size that it stands for."""
    return np.broadcast_to(constant.values[:, 0], size)


def sparse_matrix(
    rows: Indices, columns: Indices, values: Floats, shape: tuple[int, int]
) -> csr_array:
    """Make a matrix from distinct entries that are sorted by row."""
    return csr_array((values, columns, row_starts(rows, shape[0])), shape=shape)


def gather(node: Node, indices: Indices) -> Node:
    """Record `node[indices]`."""
    if isinstance(node, Constant):
        return node if node.size == 1 else Constant(node.values[indices])
    if indices.size == node.size and np.array_equal(indices, np.arange(node.size)):
        return node
    return gather_many([(node, node.size)], indices)


def gather_many(parts: Iterable[tuple[Node, int]], indices: Indices) -> Node:
    """Index into nodes of the given sizes, laid end to end."""
    terms = []
    first = 0
    for node, size in parts:
        rows = np.flatnonzero((indices >= first) & (indices < first + size))
        shape = (indices.size, size)
        picks = sparse_matrix(rows, indices[rows] - first, np.ones(rows.size), shape)
        terms.append((picks, node))
        first += size
    return combine(terms, np.zeros(indices.size))


def transform(matrix: csr_array, node: Node, offset: Floats) -> Node:
    """Record `offset + matrix @ node` for a matrix that may hold zeros and NaN."""
    undefined = np.isnan(matrix.data)
    if undefined.any():
        # The NaN moves to the offset, where it cannot reach any derivative.
        rows = entry_rows(matrix.indptr)
        offset = offset.copy()
        offset[rows[undefined]] = np.nan
    values = np.where(undefined, 1.0, matrix.data)
    kept = csr_array((values, matrix.indices, matrix.indptr), matrix.shape, copy=True)
    kept.eliminate_zeros()
    return combine([(kept, node)], offset)


def diagonal(values: Floats) -> csr_array:
    """The diagonal matrix of some values."""
    every = np.arange(values.size)
    return sparse_matrix(every, every, np.array(values), (values.size, values.size))
