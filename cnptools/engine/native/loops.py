"""Emitting one pass over the elements of a model, with what lies between in registers."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.graph import Constant, Elementwise, Node
from cnptools.engine.native.emitter import Emitter, Integers, Numbers, Value
from cnptools.engine.native.functions import emit
from cnptools.engine.native.nodes import Scatter, Sums
from cnptools.engine.native.schedule import Loop

# The first slots of a workspace, which pad a sum that lacks an entry, operand or target.
ZERO, ONE, NOWHERE = 0, 1, 2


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


def _by_element(
    size: int, elements: Indices, slots: Indices, factors: Floats, padding: int
) -> Iterator[tuple[Indices, Floats]]:
    """The slot and factor of each element's first entry, then of its second, and so on."""
    order = np.lexsort((-slots, elements))
    elements, slots, factors = elements[order], slots[order], factors[order]
    places = np.arange(elements.size) - np.searchsorted(elements, elements)
    for place in range(places.max() + 1):
        own = places == place
        column, scale = np.full(size, padding), np.ones(size)
        column[elements[own]], scale[elements[own]] = slots[own], factors[own]
        yield column, scale


def _is_uniform(column: NDArray[Any]) -> bool:
    return bool((column == column[0]).all())


def _first_writers(columns: Sequence[Indices], unset: Mask) -> list[bool]:
    """Which columns come first to each of their slots. These are no longer `unset` then."""
    if not columns:
        return []
    in_time = np.stack(columns, axis=1)
    slots, firsts = np.unique(in_time, return_index=True)
    comes_first = np.zeros(in_time.size, dtype=bool)
    comes_first[firsts] = unset[slots]
    unset[slots] = False
    return [bool(each.all()) for each in comes_first.reshape(in_time.shape).T]


class LoopEmitter:
    """Making it emits the routine. Its `arguments` are tables with a row for each element.

    A loop that reads the node `switch` gets a second version, for when that is on in all
    lanes. There, LLVM drops whatever only the other choice needs.

    `unset` marks the slots of results that are zero so far. Where the loop can write
    these without reading them, they are `initialised` by it.
    """

    def __init__(
        self,
        e: Emitter,
        loop: Loop,
        slots: Mapping[Node, int],
        switch: Node | None,
        unset: Mask,
    ) -> None:
        self._e, self._loop, self._slots = e, loop, slots
        self._integer_table: Integers = e.argument(0, Integers)
        self._number_table: Numbers = e.argument(2, Numbers)
        self._widths = e.argument(1), e.argument(3)
        self._integers: dict[bytes, Indices] = {}
        self._numbers: dict[bytes, Floats] = {}
        scatters = [node for node in loop.results if isinstance(node, Scatter)]
        self._additions = [(n, *each) for n in scatters for each in self._targets(n)]
        columns = [column for _, column, _ in self._additions]
        self._overwrites = _first_writers(columns, unset)
        self.initialised = list(compress(columns, self._overwrites))
        readers = [
            node
            for node in loop.nodes
            if isinstance(node, Sums)
            and node.picks is not None
            and switch in node.sources
        ]
        if switch is not None and readers:
            mixed = e.work[slots[switch]].equals(0.0).any()
            for _ in e.when(mixed):
                self._pass({})
            for _ in e.when(~mixed):
                self._pass(dict.fromkeys(readers, e.constant(1.0)))
        else:
            self._pass({})
        e.finish()
        self.arguments = (
            *_table(list(self._integers.values()), np.int32),
            *_table(list(self._numbers.values()), np.float64),
        )

    def _pass(self, known: Mapping[Node, Value]) -> None:
        e, loop, additions = self._e, self._loop, self._additions
        # What all elements add to is summed in a register.
        totals = {int(c[0]): e.variable(0.0) for _, c, _ in additions if _is_uniform(c)}
        for row in e.range(0, loop.size):
            self._row, self._firsts = row, [row * width for width in self._widths]
            self._values = dict(known)
            for node in loop.nodes:
                if node not in known:
                    self._values[node] = self._computed(node)
            for node in loop.results:
                if not isinstance(node, Scatter):
                    e.work[row + self._slots[node]] = self._values[node]
            for (node, column, scale), first in zip(
                additions, self._overwrites, strict=True
            ):
                share = self._scaled(self._values[node].number(), scale)
                if first:
                    e.work[self._slot(column)] = share
                elif _is_uniform(column):
                    totals[int(column[0])].value += share
                else:
                    e.work[self._slot(column)] += share
        for slot, total in totals.items():
            e.work[slot] += total.value

    def _targets(self, scatter: Scatter) -> Iterator[tuple[Indices, Floats]]:
        parts = [(e.operands[0][1], e.rows, e.factors) for e in scatter.entries]
        elements, rows, factors = map(np.concatenate, zip(*parts, strict=True))
        slots = self._slots[scatter.target] + rows
        return _by_element(scatter.size, elements, slots, factors, NOWHERE)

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
        if _is_uniform(column.view(np.int64)):
            return self._e.constant(float(column[0]))
        return self._number_table[self._firsts[1] + _place(self._numbers, column)]

    def _scaled(self, value: Value, scale: Floats) -> Value:
        return value if (scale == 1).all() else value * self._number(scale)

    def _slot(self, column: Indices) -> Value | int:
        if _is_uniform(column):
            return int(column[0])
        if (np.diff(column) == 1).all():
            return self._row + int(column[0])
        return self._integer_table[self._firsts[0] + _place(self._integers, column)]

    def _short_sum(self, sums: Sums) -> Value:
        rows, factors, (slots,) = listed(sums, self._slots)
        parts = [self._number(sums.offset)] if sums.offset.any() else []
        for column, scale in _by_element(sums.size, rows, slots, factors, ZERO):
            parts.append(self._scaled(self._e.work[self._slot(column)], scale))
        return sum(parts[1:], parts[0])


def _place(columns: dict[bytes, Any], column: NDArray[Any]) -> int:
    """Where a column stands in a table, to which it is added if it is new."""
    columns.setdefault(key := column.tobytes(), column)
    return list(columns).index(key)


def _table(columns: list[Any], dtype: type) -> tuple[NDArray[Any], int]:
    return np.ascontiguousarray(np.transpose(columns), dtype=dtype), len(columns)
