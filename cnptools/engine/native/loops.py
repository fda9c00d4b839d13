"""Emitting one pass over the elements of a model, with what lies between in registers."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from cnptools.engine.arrays import Floats, Indices
from cnptools.engine.graph import Constant, Elementwise, Node
from cnptools.engine.native.emitter import Emitter, Integers, Numbers, Value
from cnptools.engine.native.functions import emit
from cnptools.engine.native.nodes import Sums, Total
from cnptools.engine.native.schedule import Loop

# The first slots of a workspace, which pad a sum that lacks an entry or an operand.
ZERO, ONE = 0, 1


def listed(
    sums: Sums, slots: Mapping[Node, int]
) -> tuple[Indices, Floats, list[Indices]]:
    """The entries by row: their rows, their factors, and the slots of each operand."""
    none = np.zeros(0, dtype=np.int64)
    rows = np.concatenate([none, *(each.rows for each in sums.entries)])
    factors = np.concatenate(
        [none, *(each.factors for each in sums.entries)], dtype=float
    )
    columns: list[list[Indices]] = [[none] for _ in range(1 if sums.is_linear else 2)]
    for each in sums.entries:
        own = [slots[node] + at for node, at in each.operands]
        for column, part in zip(
            columns, [*own, np.full_like(each.rows, ONE)], strict=False
        ):
            column.append(part)
    order = np.argsort(rows, kind="stable")
    return rows[order], factors[order], [np.concatenate(c)[order] for c in columns]


class LoopEmitter:
    """Making it emits the routine. Its `arguments` are tables with a row for each element."""

    def __init__(self, e: Emitter, loop: Loop, slots: Mapping[Node, int]) -> None:
        self._e, self._slots = e, slots
        self._integers: list[Indices] = []
        self._numbers: list[Floats] = []
        self._values: dict[Node, Value] = {}
        self._integer_table: Integers = e.argument(0, Integers)
        self._number_table: Numbers = e.argument(2, Numbers)
        widths = e.argument(1), e.argument(3)
        totals = {n: e.variable(0.0) for n in loop.results if isinstance(n, Total)}
        for row in e.range(0, loop.size):
            self._row, self._firsts = row, [row * width for width in widths]
            for node in loop.nodes:
                self._values[node] = self._computed(node)
            for node in loop.results:
                if node in totals:
                    totals[node].value += self._values[node].number()
                else:
                    e.work[row + slots[node]] = self._values[node]
        for node, total in totals.items():
            e.work[slots[node]] = total.value
        e.finish()
        self.arguments = (
            *_table(self._integers, np.int32),
            *_table(self._numbers, np.float64),
        )

    def _computed(self, node: Node) -> Value:
        if isinstance(node, Sums):
            return self._short_sum(node)
        sources = [self._value(each) for each in node.sources]
        return (
            emit(node.function, sources)
            if isinstance(node, Elementwise)
            else sources[0]
        )

    def _value(self, node: Node) -> Value:
        if node not in self._values:
            self._values[node] = (
                self._number(node.values[:, 0])
                if isinstance(node, Constant)
                else self._e.work[self._row + self._slots[node]]
            )
        return self._values[node]

    def _number(self, column: Floats) -> Value:
        if column.size == 1:
            return self._e.constant(float(column[0]))
        self._numbers.append(column)
        return self._number_table[self._firsts[1] + (len(self._numbers) - 1)]

    def _slot(self, column: Indices) -> Value | int:
        if (column == column[0]).all():
            return int(column[0])
        if (np.diff(column) == 1).all():
            return cast(Value, self._row + int(column[0]))
        self._integers.append(column)
        return self._integer_table[self._firsts[0] + (len(self._integers) - 1)]

    def _short_sum(self, sums: Sums) -> Value:
        rows, factors, (slots,) = listed(sums, self._slots)
        places = np.arange(rows.size) - np.searchsorted(rows, rows)
        parts = [self._number(sums.offset)] if sums.offset.any() else []
        for place in range(places.max() + 1):
            own = places == place
            column, scale = np.full(sums.size, ZERO), np.ones(sums.size)
            column[rows[own]], scale[rows[own]] = slots[own], factors[own]
            value = self._e.work[self._slot(column)]
            parts.append(value if (scale == 1).all() else value * self._number(scale))
        return sum(parts[1:], parts[0])


def _table(columns: list[Any], dtype: type) -> tuple[NDArray[Any], int]:
    return np.ascontiguousarray(np.transpose(columns), dtype=dtype), len(columns)
