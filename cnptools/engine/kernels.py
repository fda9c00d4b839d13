"""The compiled loops. They know nothing of any model, so they are compiled once.

A symmetric matrix is stored as the columns of its lower triangle, in elimination
order: column j holds `rows[starts[j]:starts[j + 1]]`, ascending from the diagonal.
Columns from `tail` on are full. The factor L D Lᵀ has the same pattern, with D in the
place of L's unit diagonal. The innermost loop runs over lanes. Where a single lane would
spend its time on that loop, it has one of its own, with unsigned indices that need no check.
"""

from enum import IntEnum

import numpy as np
from numba.extending import register_jitable

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.compiling import (
    INDICES,
    INTEGER,
    MASK,
    NEW_INDICES,
    NEW_VALUES,
    VALUES,
    KernelSet,
)

kernel = KernelSet().kernel

_BLOCK = 256
# A prediction that misses its target by this share is far from it.
FAR = 0.25


class Op(IntEnum):
    """The instructions of `run_program`."""

    LOAD, STORE, FILL, ADD, SUBTRACT, MULTIPLY, DIVIDE, CHAIN = range(8)
    NEGATIVE, WHERE, LESS, LESS_EQUAL, EQUAL, AND = range(8, 14)


@register_jitable(inline="always")  # type: ignore[untyped-decorator]
def _find(starts: Indices, rows: Indices, tail: int, row: int, column: int) -> int:
    """The position of an entry of the lower triangle, or -1."""
    low = starts[column]
    if column >= tail:
        return int(low + row - column)
    high = starts[column + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return int(low) if rows[low] == row else -1


@kernel(INDICES, INDICES, NEW_INDICES, NEW_INDICES, INTEGER)
def eliminate(
    starts: Indices, columns: Indices, cursors: Indices, rows: Indices, write: int
) -> None:
    """Visit the entries of the factor of a matrix whose lower triangle is given by row.

    Each entry below the diagonal advances its column's cursor. So a first pass counts
    them, and a second, with `write`, lists their rows.
    """
    size = len(cursors)
    parents = np.full(size, -1)
    visited = np.full(size, -1)
    for row in range(size):
        visited[row] = row
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            while visited[column] != row:
                visited[column] = row
                if write:
                    rows[cursors[column]] = row
                cursors[column] += 1
                if parents[column] < 0:
                    parents[column] = row
                column = parents[column]


@kernel(NEW_VALUES, INDICES, VALUES, INDICES, VALUES)
def add_scaled(
    out: Floats, targets: Indices, factors: Floats, rows: Indices, values: Floats
) -> None:
    """Add each entry of a Jacobian, times its row's factor, to its target.

    Zero times anything is zero here, as in `arrays.chain`.
    """
    shared = values.shape[1] == 1
    for entry in range(len(targets)):
        target, row = targets[entry], rows[entry]
        if shared:
            value = values[entry, 0]
            if value != 0:
                for lane in range(out.shape[1]):
                    factor = factors[row, lane]
                    out[target, lane] += factor * value if factor != 0 else 0.0
        else:
            for lane in range(out.shape[1]):
                factor, value = factors[row, lane], values[entry, lane]
                out[target, lane] += (
                    factor * value if factor != 0 and value != 0 else 0.0
                )


@kernel(NEW_VALUES, NEW_VALUES, VALUES, VALUES, VALUES, VALUES, INTEGER)
def weigh(
    weights: Floats,
    sums: Floats,
    slopes: Floats,
    bends: Floats,
    predictions: Floats,
    targets: Floats,
    curved: int,
) -> None:
    """Find the W of the scoring curvature JᵀWJ, which is never negative.

    It is a term's second derivative, but far from the target, if the term is `curved`
    other than as a parabola, it is the secant. With that, one step takes a lone bin to
    its target from any distance. For Poisson this is Fisher's scoring.

    `sums` gains Σ W target² and Σ |slope × prediction|, for the scale of the objective
    and of its rounding.
    """
    for row in range(len(weights)):
        for lane in range(weights.shape[1]):
            slope, weight = slopes[row, lane], bends[row, lane]
            prediction, target = predictions[row, lane], targets[row, lane]
            secant = slope / (prediction - target)
            far = abs(prediction - target) > FAR * abs(target)
            if curved and far and prediction > 0 and secant > 0:
                weight = secant
            weight = weight if 0 < weight < np.inf else 0.0
            weights[row, lane] = weight
            sums[0, lane] += weight * target * target
            sums[1, lane] += (
                abs(slope * prediction) if slope != 0 and prediction != 0 else 0.0
            )


@kernel(
    *(NEW_VALUES, INDICES, INDICES, INTEGER, VALUES),
    *(INDICES, INDICES, INDICES, VALUES) * 2,
    INTEGER,
)
def add_products(
    out: Floats,
    starts: Indices,
    rows: Indices,
    tail: int,
    weights: Floats,
    a_starts: Indices,
    a_columns: Indices,
    a_entries: Indices,
    a_values: Floats,
    b_starts: Indices,
    b_columns: Indices,
    b_entries: Indices,
    b_values: Floats,
    same: int,
) -> None:
    """Add the symmetric part of Aᵀ W B. With `same`, A is B and half the work will do.

    A and B both have one lane or both have all. A pair of columns that is not in the
    pattern comes from a row that reaches no bin, whose weight is zero.
    """
    shared = a_values.shape[1] == 1
    for row in range(len(a_starts) - 1):
        for p in range(a_starts[row], a_starts[row + 1]):
            first, a = a_columns[p], a_entries[p]
            for q in range(p if same else b_starts[row], b_starts[row + 1]):
                second, b = b_columns[q], b_entries[q]
                at = _find(starts, rows, tail, max(first, second), min(first, second))
                if at < 0:
                    continue
                share = 1.0 if same or first == second else 0.5
                if shared:
                    pair = share * a_values[a, 0] * b_values[b, 0]
                    for lane in range(out.shape[1]):
                        weight = weights[row, lane]
                        out[at, lane] += weight * pair if weight != 0 else 0.0
                else:
                    for lane in range(out.shape[1]):
                        weight = weights[row, lane]
                        pair = share * a_values[a, lane] * b_values[b, lane]
                        out[at, lane] += (
                            weight * pair if weight != 0 and pair != 0 else 0.0
                        )


@kernel(
    *(NEW_VALUES, INDICES, INDICES, INTEGER, VALUES),
    *(INDICES, INDICES, INDICES) * 2,
    VALUES,
)
def add_row_products(
    out: Floats,
    starts: Indices,
    rows: Indices,
    tail: int,
    matrix: Floats,
    a_starts: Indices,
    a_columns: Indices,
    a_entries: Indices,
    b_starts: Indices,
    b_columns: Indices,
    b_entries: Indices,
    b_values: Floats,
) -> None:
    """Add B times a symmetric matrix, but only at the entries of a pattern A."""
    shared = b_values.shape[1] == 1
    for row in range(len(a_starts) - 1):
        for p in range(a_starts[row], a_starts[row + 1]):
            first, a = a_columns[p], a_entries[p]
            for q in range(b_starts[row], b_starts[row + 1]):
                second, b = b_columns[q], b_entries[q]
                at = _find(starts, rows, tail, max(first, second), min(first, second))
                if at < 0:
                    continue
                for lane in range(out.shape[1]):
                    entry, value = matrix[at, lane], b_values[b, 0 if shared else lane]
                    out[a, lane] += entry * value if entry != 0 else 0.0


@kernel(NEW_VALUES, INDICES, INDICES, VALUES, VALUES, MASK)
def load_damped(
    out: Floats,
    starts: Indices,
    rows: Indices,
    matrix: Floats,
    shift: Floats,
    held: Mask,
) -> None:
    """Copy a matrix with a shifted diagonal, and the identity for held variables."""
    for column in range(len(starts) - 1):
        top = starts[column]
        for lane in range(out.shape[1]):
            damped = matrix[top, lane] + shift[column, lane]
            out[top, lane] = 1.0 if held[column, lane] else damped
        for entry in range(top + 1, starts[column + 1]):
            row = rows[entry]
            for lane in range(out.shape[1]):
                dropped = held[column, lane] | held[row, lane]
                out[entry, lane] = 0.0 if dropped else matrix[entry, lane]


@kernel(NEW_VALUES, INDICES, INDICES, INTEGER, INTEGER)
def factor(
    matrix: Floats, starts: Indices, rows: Indices, tail: int, stop: int
) -> None:
    """Eliminate the columns before `stop` in place. Pivots are not checked."""
    lanes = matrix.shape[1]
    ratio = np.empty(lanes)
    for column in range(stop):
        top, end = starts[column], starts[column + 1]
        for p in range(top + 1, end):
            for lane in range(lanes):
                ratio[lane] = matrix[p, lane] / matrix[top, lane]
            if lanes == 1 and rows[p] >= tail:
                origin, scale = starts[rows[p]] - rows[p], ratio[0]
                for q in range(p, end):
                    target = np.uint64(origin + rows[np.uint64(q)])
                    matrix[target, 0] -= scale * matrix[np.uint64(q), 0]
            else:
                for q in range(p, end):
                    at = _find(starts, rows, tail, rows[q], rows[p])
                    for lane in range(lanes):
                        matrix[at, lane] -= ratio[lane] * matrix[q, lane]
            for lane in range(lanes):
                matrix[p, lane] = ratio[lane]


@kernel(NEW_VALUES, INDICES, INDICES, VALUES)
def solve_lower(
    vector: Floats, starts: Indices, rows: Indices, factors: Floats
) -> None:
    """Apply the inverse of L D in place."""
    for column in range(len(starts) - 1):
        top = starts[column]
        for entry in range(top + 1, starts[column + 1]):
            row = rows[entry]
            for lane in range(vector.shape[1]):
                vector[row, lane] -= factors[entry, lane] * vector[column, lane]
        for lane in range(vector.shape[1]):
            vector[column, lane] /= factors[top, lane]


@kernel(NEW_VALUES, INDICES, INDICES, VALUES)
def solve_upper(
    vector: Floats, starts: Indices, rows: Indices, factors: Floats
) -> None:
    """Apply the inverse of Lᵀ in place."""
    for column in range(len(starts) - 2, -1, -1):
        for entry in range(starts[column] + 1, starts[column + 1]):
            row = rows[entry]
            for lane in range(vector.shape[1]):
                vector[column, lane] -= factors[entry, lane] * vector[row, lane]


@kernel(NEW_VALUES, INDICES, INDICES, VALUES, VALUES)
def multiply(
    out: Floats, starts: Indices, rows: Indices, matrix: Floats, vector: Floats
) -> None:
    """Add the product of a symmetric matrix and a vector, whose zeros hide any NaN."""
    for column in range(len(starts) - 1):
        for entry in range(starts[column], starts[column + 1]):
            row = rows[entry]
            for lane in range(out.shape[1]):
                value = vector[column, lane]
                out[row, lane] += matrix[entry, lane] * value if value != 0 else 0.0
            if row != column:
                for lane in range(out.shape[1]):
                    value = vector[row, lane]
                    out[column, lane] += (
                        matrix[entry, lane] * value if value != 0 else 0.0
                    )


@kernel(NEW_VALUES, INDICES, INDICES, INTEGER, VALUES, INTEGER)
def invert_on_pattern(
    out: Floats, starts: Indices, rows: Indices, tail: int, factors: Floats, stop: int
) -> None:
    """Fill the columns before `stop` of the inverse, on the factor's pattern alone.

    This is Takahashi's recurrence, which costs about as much as factoring. The later
    columns must be there already, and the others zero.
    """
    for column in range(stop - 1, -1, -1):
        top, end = starts[column], starts[column + 1]
        for lane in range(out.shape[1]):
            out[top, lane] = 1.0 / factors[top, lane]
        for p in range(top + 1, end):
            for lane in range(out.shape[1]):
                out[p, lane] -= factors[p, lane] * out[starts[rows[p]], lane]
            if out.shape[1] == 1 and rows[p] >= tail:
                origin, own, total = starts[rows[p]] - rows[p], factors[p, 0], out[p, 0]
                for q in range(p + 1, end):
                    entry = out[np.uint64(origin + rows[np.uint64(q)]), 0]
                    total -= factors[np.uint64(q), 0] * entry
                    out[np.uint64(q), 0] -= own * entry
                out[p, 0] = total
            else:
                for q in range(p + 1, end):
                    at = _find(starts, rows, tail, rows[q], rows[p])
                    for lane in range(out.shape[1]):
                        out[p, lane] -= factors[q, lane] * out[at, lane]
                        out[q, lane] -= factors[p, lane] * out[at, lane]
            for lane in range(out.shape[1]):
                out[top, lane] -= factors[p, lane] * out[p, lane]


@kernel(NEW_VALUES, VALUES, VALUES, INDICES, INTEGER)
def run_program(
    results: Floats, operands: Floats, numbers: Floats, code: Indices, registers: int
) -> None:
    """Run instructions of five integers: the operation, its target and three sources."""
    memory = np.empty((registers, _BLOCK))
    for first in range(0, results.shape[1], _BLOCK):
        width = min(_BLOCK, results.shape[1] - first)
        for at in range(0, len(code), 5):
            operation, target, source = code[at], code[at + 1], code[at + 2]
            out = memory[target]
            if operation == Op.LOAD:
                given = operands[source, first:]
                for i in range(width):
                    out[i] = given[i]
            elif operation == Op.STORE:
                result = results[source, first:]
                for i in range(width):
                    result[i] = out[i]
            elif operation == Op.FILL:
                number = numbers[source, 0]
                for i in range(width):
                    out[i] = number
            else:
                a, b, c = memory[source], memory[code[at + 3]], memory[code[at + 4]]
                if operation == Op.ADD:
                    for i in range(width):
                        out[i] = a[i] + b[i]
                elif operation == Op.SUBTRACT:
                    for i in range(width):
                        out[i] = a[i] - b[i]
                elif operation == Op.MULTIPLY:
                    for i in range(width):
                        out[i] = a[i] * b[i]
                elif operation == Op.DIVIDE:
                    for i in range(width):
                        out[i] = a[i] / b[i]
                elif operation == Op.CHAIN:
                    for i in range(width):
                        out[i] = a[i] * b[i] if (a[i] != 0) & (b[i] != 0) else 0.0
                elif operation == Op.NEGATIVE:
                    for i in range(width):
                        out[i] = -a[i]
                elif operation == Op.WHERE:
                    for i in range(width):
                        chosen, other = b[i], c[i]
                        out[i] = chosen if a[i] != 0 else other
                elif operation == Op.LESS:
                    for i in range(width):
                        out[i] = a[i] < b[i]
                elif operation == Op.LESS_EQUAL:
                    for i in range(width):
                        out[i] = a[i] <= b[i]
                elif operation == Op.EQUAL:
                    for i in range(width):
                        out[i] = a[i] == b[i]
                else:
                    for i in range(width):
                        out[i] = (a[i] != 0) & (b[i] != 0)
