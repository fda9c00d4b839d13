"""Routines for L D Lᵀ, on matrices that are laid out as `kernels` describes.

They find the inverse of each pivot. That of a pivot which is too small is NaN, which
spreads to the lane's result. That of an infinite one is zero, which holds the variable.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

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
# Columns with up to so many entries below the diagonal have code without loops.
_SHORT_COLUMNS = 4


def _inverse(pivot: Value, limit: Value | float) -> Value:
    return (pivot > limit).choose(1.0 / pivot, np.nan)


def _by_length(e: Emitter, length: Value) -> Iterator[int | None]:
    """A branch for each short length, and then one, as None, for all others."""
    for own in range(_SHORT_COLUMNS + 1):
        for _ in e.when(length.equals(own)):
            yield own
    for _ in e.when(length > _SHORT_COLUMNS):
        yield None


def sparse_eliminate(
    e: Emitter,
    matrix: Vectors,
    vector: Vectors,
    total: Vectors,
    count: Value,
    starts: Integers,
    rows: Integers,
    targets: Integers,
) -> None:
    """Factor the first columns, and apply their part of (L D)⁻¹ to a vector g.

    `total` gains their part of gᵀH⁻¹g / 2. `targets` has the entry that each pair of a
    column's entries changes.
    """
    pair, twice = e.variable(0), e.variable(0.0)
    for column in e.range(0, count):
        first, end = starts[column] + 1, starts[column + 1]
        inverse, own = _inverse(matrix[first - 1], 0.0), vector[column]
        vector[column] = scaled = own * inverse
        twice.value += own * scaled
        for length in _by_length(e, end - first):
            if length is None:
                for p in e.range(first, end):
                    ratio = matrix[p] * inverse
                    for q in e.range(p, end):
                        matrix[targets[pair.value]] -= ratio * matrix[q]
                        pair.value += 1
                    matrix[p] = ratio
                    vector[rows[p]] -= ratio * own
                continue
            entries = [matrix[first + k] for k in range(length)]
            for k, entry in enumerate(entries):
                matrix[first + k] = ratio = entry * inverse
                vector[rows[first + k]] -= ratio * own
                for other in entries[k:]:
                    matrix[targets[pair.value]] -= ratio * other
                    pair.value += 1
    total[0] += 0.5 * twice.value


def sparse_backward(
    e: Emitter,
    matrix: Vectors,
    vector: Vectors,
    count: Value,
    starts: Integers,
    rows: Integers,
) -> None:
    """Apply the first columns' part of the inverse of Lᵀ."""
    for column in e.range(count - 1, -1, -1):
        total = e.variable(vector[column])
        for p in e.range(starts[column] + 1, starts[column + 1]):
            total.value -= matrix[p] * vector[rows[p]]
        vector[column] = total.value


def _origin(size: Value, column: Value) -> Value:
    """Where row zero of a column would lie in a packed triangle."""
    origin: Value = (column * (2 * size - column - 1)) >> 1
    return origin


def _triangle(size: Value) -> Value:
    entries: Value = (size * (size + 1)) >> 1
    return entries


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
