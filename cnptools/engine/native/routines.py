"""The routines that every program shares, and the loop that runs a program's code.

An instruction is a row of integers: the routine's address, where to go on, where to go
instead if the routine returns true, and the arguments. The address zero is a pause.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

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


def _sum_rows(
    e: Emitter,
    out: Vectors,
    count: Value,
    starts: Integers,
    offsets: Numbers,
    entry: Callable[[Value], Any],
) -> None:
    for row in e.range(0, count):
        total, first, stop = (
            e.variable(offsets[row]),
            e.variable(starts[row]),
            starts[row + 1],
        )
        for _ in e.when(stop - first.value >= 2 * _STRANDS):
            strands = [e.variable(0.0) for _ in range(_STRANDS)]
            for _ in e.repeat(lambda: first.value + _STRANDS <= stop):  # noqa: B023
                for strand in strands:
                    strand.value += entry(first.value)
                    first.value += 1
            for strand in strands:
                total.value += strand.value
        for k in e.range(first.value, stop):
            total.value += entry(k)
        out[row] = total.value


def linear_sums(
    e: Emitter,
    out: Vectors,
    count: Value,
    starts: Integers,
    offsets: Numbers,
    factors: Numbers,
    slots: Integers,
) -> None:
    _sum_rows(e, out, count, starts, offsets, lambda k: factors[k] * e.work[slots[k]])


def bilinear_sums(
    e: Emitter,
    out: Vectors,
    count: Value,
    starts: Integers,
    offsets: Numbers,
    factors: Numbers,
    slots: Integers,
    others: Integers,
) -> None:
    def entry(k: Value) -> Any:
        return factors[k] * chained(e.work[slots[k]], e.work[others[k]])

    _sum_rows(e, out, count, starts, offsets, entry)
