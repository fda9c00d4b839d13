"""The routines that every program shares, and the loop that runs a program's code.

An instruction is a row of integers: the routine's address, where to go on, where to go
instead if the routine returns true, and the arguments. The address zero is a pause.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.engine.native.emitter import (
    Emitter,
    Integers,
    Library,
    Numbers,
    Value,
    Vectors,
    compiled,
    new_module,
)
from cnptools.engine.native.functions import chained

Routine = Callable[..., Value | None]

HEADER = 3
# A long sum runs in this many strands, so that no addition waits for the one before.
_STRANDS = 4
# So many rows of a dense matrix share each load of the vector.
_BAND = 8


@cache
def library_of(routines: Sequence[Routine]) -> Library:
    """Compile routines, whose annotations say how to read their arguments."""
    module = new_module()
    for routine in routines:
        e = Emitter(module, routine.__name__)
        _, *parameters = inspect.signature(routine).parameters.values()
        arguments = [
            e.argument(k, each.annotation) for k, each in enumerate(parameters)
        ]
        e.finish(routine(e, *arguments))
    return compiled(str(module))


def run(e: Emitter, start: Value) -> Value:
    """Follow the instructions from some place to a pause, and return its place."""
    place = e.variable(start)
    for _ in e.repeat(lambda: e.argument(place.value).differs(0)):
        here = place.value
        jump = e.call(e.argument(here), here + HEADER).differs(0)
        place.value = e.argument(here + jump.choose(e.constant(2), 1))
    return place.value


def fill(e: Emitter, out: Vectors, count: Value, values: Numbers) -> None:
    for row in e.range(0, count):
        out[row] = values[row]


def fill_slots(e: Emitter, count: Value, slots: Integers, values: Numbers) -> None:
    for k in e.range(0, count):
        e.work[slots[k]] = values[k]


def _sum_rows(
    e: Emitter,
    out: Vectors,
    count: Value,
    starts: Integers,
    entry: Callable[[Value], Any],
) -> None:
    for row in e.range(0, count):
        total = e.variable(out[row])
        first, stop = e.variable(starts[row]), starts[row + 1]
        for _ in e.when(stop - first.value >= 2 * _STRANDS):
            strands = [e.variable(0.0) for _ in range(_STRANDS)]
            for _ in e.range(first.value, stop - (_STRANDS - 1), _STRANDS):
                for strand in strands:
                    strand.value += entry(first.value)
                    first.value += 1
            for strand in strands:
                total.value += strand.value
        for k in e.range(first.value, stop):
            total.value += entry(k)
        out[row] = total.value


def add_linear(
    e: Emitter,
    out: Vectors,
    count: Value,
    starts: Integers,
    factors: Numbers,
    slots: Integers,
) -> None:
    _sum_rows(e, out, count, starts, lambda k: factors[k] * e.work[slots[k]])


def add_bilinear(
    e: Emitter,
    out: Vectors,
    count: Value,
    starts: Integers,
    factors: Numbers,
    slots: Integers,
    others: Integers,
) -> None:
    def entry(k: Value) -> Any:
        return factors[k] * chained(e.work[slots[k]], e.work[others[k]])

    _sum_rows(e, out, count, starts, entry)


def in_bands(matrices: Floats) -> Floats:
    """A stack of matrices as `contract` reads it: (stack, bands, columns, rows of a band)."""
    stack, rows, columns = matrices.shape
    padded = np.pad(matrices, ((0, 0), (0, -rows % _BAND), (0, 0)))
    return padded.reshape(stack, -1, _BAND, columns).swapaxes(2, 3)


def contract(
    e: Emitter,
    out: Vectors,
    source: Vectors,
    bands: Numbers,
    stack: Value,
    rows: Value,
    columns: Value,
    repeats: Value,
    nowhere: Vectors,
) -> None:
    first = e.variable(0)
    for block in e.range(0, stack):
        for top in e.range(0, rows, _BAND):
            for k in e.range(0, repeats):
                totals = [e.variable(0.0) for _ in range(_BAND)]
                for j in e.range(0, columns):
                    value = source[(block * columns + j) * repeats + k]
                    for row, total in enumerate(totals):
                        total.value += bands[first.value + j * _BAND + row] * value
                for row, total in enumerate(totals):
                    target = out + ((block * rows + top + row) * repeats + k)
                    target.unless(top + row >= rows, nowhere)[0] = total.value
            first.value += columns * _BAND
