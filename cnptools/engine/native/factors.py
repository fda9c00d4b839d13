"""Routines for L D Lᵀ, on matrices that are laid out as `kernels` describes.

They find the inverse of each pivot. That of a pivot which is too small is NaN, which
spreads to the lane's result. That of an infinite one is zero, which holds the variable.
"""

from collections.abc import Iterator
from itertools import pairwise, product

import numpy as np

from cnptools.engine.arrays import Indices
from cnptools.engine.native.emitter import (
    Emitter,
    Integers,
    Value,
    Vectors,
    has_wide_registers,
)

# A pivot that has shrunk to this share of its diagonal element is left to the general solver.
LEAST_PIVOT = 1e-9
# A dense matrix is updated in squares of this side, which stay in registers.
PANEL = 5 if has_wide_registers() else 2
# Many columns with one of these lengths below the diagonal get code without inner loops.
_SHORT_LENGTHS, _SHORTEST_RUN = (1, 2, 3), 32


def _inverse(pivot: Value, limit: Value | float) -> Value:
    return (pivot > limit).choose(1.0 / pivot, np.nan)


def column_runs(lengths: Indices) -> list[tuple[int, int, int]]:
    """Cut columns into runs: (first, stop, their one short length or else −1)."""
    cuts = [0, *(np.flatnonzero(np.diff(lengths)) + 1).tolist(), lengths.size]
    runs: list[tuple[int, int, int]] = []
    for first, stop in pairwise(cuts):
        if stop - first >= _SHORTEST_RUN and lengths[first] in _SHORT_LENGTHS:
            runs.append((first, stop, int(lengths[first])))
        else:
            runs.append(
                (runs.pop()[0] if runs and runs[-1][2] < 0 else first, stop, -1)
            )
    return runs


def _by_length(e: Emitter, length: Value) -> Iterator[int]:
    """A branch for each length that a run can have."""
    for own in (*_SHORT_LENGTHS, -1):
        for _ in e.when(length.equals(own)):
            yield own


def _entries(e: Emitter, first: Value, end: Value, length: int) -> Iterator[Value]:
    """A loop over a column's entries, written out if its length is known."""
    return e.range(first, end) if length < 0 else (first + k for k in range(length))


def sparse_eliminate(
    e: Emitter,
    matrix: Vectors,
    vector: Vectors,
    total: Vectors,
    starts: Integers,
    rows: Integers,
    first: Value,
    stop: Value,
    length: Value,
    targets: Integers,
) -> None:
    """Factor a run of columns, and apply their part of (L D)⁻¹ to a vector g.

    `total` gains their part of gᵀH⁻¹g / 2. `targets` has the entry that each pair of a
    column's entries changes.
    """
    pair, twice = e.variable(0), e.variable(0.0)
    for known in _by_length(e, length):
        for column in e.range(first, stop):
            top, end = starts[column], starts[column + 1]
            inverse, own = _inverse(matrix[top], 0.0), vector[column]
            vector[column] = scaled = own * inverse
            twice.value += own * scaled
            for done, p in enumerate(_entries(e, top + 1, end, known)):
                ratio = matrix[p] * inverse
                for q in _entries(e, p, end, known - done):
                    matrix[targets[pair.value]] -= ratio * matrix[q]
                    pair.value += 1
                matrix[p] = ratio
                vector[rows[p]] -= ratio * own
    total[0] += 0.5 * twice.value


def sparse_backward(
    e: Emitter,
    matrix: Vectors,
    vector: Vectors,
    starts: Integers,
    rows: Integers,
    first: Value,
    stop: Value,
    length: Value,
) -> None:
    """Apply a run's part of the inverse of Lᵀ."""
    for known in _by_length(e, length):
        for column in e.range(stop - 1, first - 1, -1):
            total = e.variable(vector[column])
            for p in _entries(e, starts[column] + 1, starts[column + 1], known):
                total.value -= matrix[p] * vector[rows[p]]
            vector[column] = total.value


def _origin(size: Value, column: Value) -> Value:
    """Where row zero of a column would lie in a packed triangle."""
    return (column * (2 * size - column - 1)) >> 1


def _triangle(size: Value) -> Value:
    return (size * (size + 1)) >> 1


def dense_diagonals(
    e: Emitter,
    diagonals: Vectors,
    matrices: Vectors,
    pivots: Vectors,
    blocks: Value,
    size: Value,
) -> None:
    """Put the diagonals in, and note the least acceptable pivots."""
    for block in e.range(0, blocks):
        matrix = matrices + block * _triangle(size)
        for j in e.range(0, size):
            matrix[_origin(size, j) + j] = own = diagonals[block * size + j]
            pivots[block * size + j] = LEAST_PIVOT * abs(own)


def dense_factor(
    e: Emitter,
    matrices: Vectors,
    all_pivots: Vectors,
    blocks: Value,
    size: Value,
    scratch: Vectors,
) -> None:
    """Factor packed triangles panel by panel. `scratch` has PANEL × size + 1 slots.

    The pivots' places hold their least acceptable values at first, and then their inverses.
    """
    for block in e.range(0, blocks):
        matrix, pivots = matrices + block * _triangle(size), all_pivots + block * size
        for first in e.range(0, size, PANEL):
            for _ in e.when(first > 0):
                _update_panel(e, matrix, size, first, scratch)
            stop = (first + PANEL < size).choose(first + PANEL, size)
            _factor_panel(e, matrix, pivots, size, first, stop)


def _factor_panel(
    e: Emitter, matrix: Vectors, pivots: Vectors, size: Value, first: Value, stop: Value
) -> None:
    """Factor the panel's own square, and then the rows below, which only a full one has."""
    for j in e.range(first, stop):
        column = matrix + _origin(size, j)
        for k in e.range(first, j):
            earlier = matrix + _origin(size, k)
            weight = earlier[j] * earlier[k]
            for i in e.range(j, stop):
                column[i] -= weight * earlier[i]
        pivots[j] = inverse = _inverse(column[j], pivots[j])
        column[j] = inverse.equals(0.0).choose(0.0, column[j])
        for i in e.range(j + 1, stop):
            column[i] *= inverse
    columns = [matrix + _origin(size, first + b) for b in range(PANEL)]
    for i in e.range(stop, size):
        row = [column[i] for column in columns]
        for b, column in enumerate(columns):
            for later in range(b + 1, PANEL):
                row[later] -= row[b] * column[first + later]
            column[i] = row[b] * pivots[first + b]


def _update_panel(
    e: Emitter, matrix: Vectors, size: Value, first: Value, scratch: Vectors
) -> None:
    """Subtract what all earlier columns give to the panel that begins at `first`.

    A square that overhangs the triangle reads beyond it, and stores that part nowhere.
    """
    side = range(PANEL)
    for k in e.range(0, first):
        earlier = matrix + _origin(size, k)
        for b in side:
            scratch[PANEL * k + b] = earlier[first + b] * earlier[k]
    columns = [matrix + _origin(size, first + b) for b in side]
    spare = scratch + PANEL * first
    for top in e.range(first, size, PANEL):
        sums = {place: e.variable(0.0) for place in product(side, side)}
        origin = e.variable(0)
        for k in e.range(0, first):
            lefts = [matrix[origin.value + top + a] for a in side]
            rights = [scratch[PANEL * k + b] for b in side]
            for (a, b), total in sums.items():
                total.value += lefts[a] * rights[b]
            origin.value += size - k - 1
        for (a, b), total in sums.items():
            outside = (top + a >= size) | (top + a < first + b)
            (columns[b] + (top + a)).unless(outside, spare)[0] -= total.value


def dense_scale(
    e: Emitter, vector: Vectors, pivots: Vectors, total: Vectors, size: Value
) -> None:
    """Apply D⁻¹ to L⁻¹g. `total` gains gᵀH⁻¹g / 2."""
    for j in e.range(0, size):
        own = vector[j]
        vector[j] = scaled = own * pivots[j]
        total[0] += 0.5 * own * scaled


def dense_substitute(
    e: Emitter,
    matrices: Vectors,
    outs: Vectors,
    sources: Vectors,
    blocks: Value,
    size: Value,
    columns: Value,
    transposed: Value,
) -> None:
    """Apply the inverse of L, or of Lᵀ, to vectors laid out (blocks, columns, size)."""
    for block in e.range(0, blocks):
        matrix = matrices + block * _triangle(size)
        for index in e.range(block * columns, (block + 1) * columns):
            out, source = outs + index * size, sources + index * size
            for i in e.range(0, size):
                out[i] = source[i]
            for j in e.range(0, size * (1 - transposed)):
                column, own = matrix + _origin(size, j), out[j]
                for i in e.range(j + 1, size):
                    out[i] -= column[i] * own
            for j in e.range(size * transposed - 1, -1, -1):
                column, total = matrix + _origin(size, j), e.variable(out[j])
                for i in e.range(size - 1, j, -1):
                    total.value -= column[i] * out[i]
                out[j] = total.value
