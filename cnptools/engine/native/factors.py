"""Routines for L D Lᵀ, on matrices that are laid out as `kernels` describes.

`pivots` holds the least acceptable pivot of each column at first, and its inverse
afterwards. One that falls short becomes NaN, which spreads to the lane's result. A
negative limit holds a variable: its inverse pivot is zero, which drops its row and column.
"""

from itertools import product

import numpy as np

from cnptools.engine.native.emitter import Emitter, Integers, Value, Vectors

# A pivot that has shrunk to this share of its diagonal element is left to the general solver.
LEAST_PIVOT = 1e-9
# A dense matrix is updated in squares of this side, which stay in registers.
PANEL = 4


def _inverse(pivot: Value, limit: Value) -> Value:
    usable = (pivot > limit) & (pivot < np.inf)
    inverse: Value = (limit < 0.0).choose(0.0, usable.choose(1.0 / pivot, np.nan))
    return inverse


def sparse_eliminate(
    e: Emitter,
    matrix: Vectors,
    pivots: Vectors,
    vector: Vectors,
    count: Value,
    starts: Integers,
    rows: Integers,
    targets: Integers,
) -> None:
    """Factor the first columns, and apply their part of L⁻¹ to a vector.

    `targets` has the entry that each pair of a column's entries changes.
    """
    pair = e.variable(0)
    for column in e.range(0, count):
        top, end = starts[column], starts[column + 1]
        pivots[column] = inverse = _inverse(matrix[top], pivots[column])
        own = vector[column]
        for p in e.range(top + 1, end):
            ratio = matrix[p] * inverse
            for q in e.range(p, end):
                matrix[targets[pair.value]] -= ratio * matrix[q]
                pair.value += 1
            matrix[p] = ratio
            vector[rows[p]] -= ratio * own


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


def dense_limits(
    e: Emitter, matrices: Vectors, pivots: Vectors, blocks: Value, size: Value
) -> None:
    for block in e.range(0, blocks):
        matrix = matrices + block * _triangle(size)
        for j in e.range(0, size):
            pivots[block * size + j] = LEAST_PIVOT * abs(matrix[_origin(size, j) + j])


def dense_factor(
    e: Emitter,
    matrices: Vectors,
    all_pivots: Vectors,
    blocks: Value,
    size: Value,
    scratch: Vectors,
) -> None:
    """Factor packed triangles panel by panel. `scratch` has PANEL × size + 1 slots."""
    for block in e.range(0, blocks):
        matrix, pivots = matrices + block * _triangle(size), all_pivots + block * size
        for first in e.range(0, size, PANEL):
            for _ in e.when(first > 0):
                _update_panel(e, matrix, size, first, scratch)
            stop = (first + PANEL < size).choose(first + PANEL, size)
            for j in e.range(first, stop):
                column = matrix + _origin(size, j)
                for k in e.range(first, j):
                    earlier = matrix + _origin(size, k)
                    weight = earlier[j] * earlier[k]
                    for i in e.range(j, size):
                        column[i] -= weight * earlier[i]
                pivots[j] = inverse = _inverse(column[j], pivots[j])
                for i in e.range(j + 1, size):
                    column[i] *= inverse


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
    for top in e.range(first, size, PANEL):
        sums = {place: e.variable(0.0) for place in product(side, side)}
        origin = e.variable(0)
        for k in e.range(0, first):
            lefts = [matrix[origin.value + top + a] for a in side]
            rights = [scratch[PANEL * k + b] for b in side]
            for (a, b), total in sums.items():
                total.value += lefts[a] * rights[b]
            origin.value += size - k - 1
        spare = scratch + (PANEL * first)
        for (a, b), total in sums.items():
            i, j = top + a, first + b
            inside = (i < size) & (j <= i)
            target = (matrix + (_origin(size, j) + i)).unless(~inside, spare)
            target[0] -= total.value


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
