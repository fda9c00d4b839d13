"""A list of instructions on one workspace, and running it."""

import ctypes
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cnptools.engine.arrays import Floats, aligned, row_starts
from cnptools.engine.graph import Constant, Node
from cnptools.engine.native import factors, routines
from cnptools.engine.native.emitter import WIDTH, Emitter, compiled, new_module
from cnptools.engine.native.loops import NOWHERE, ONE, LoopEmitter, listed
from cnptools.engine.native.nodes import (
    Contracted,
    Factored,
    NotCompilableError,
    Result,
    Substituted,
    Sums,
)
from cnptools.engine.native.routines import Routine, library_of
from cnptools.engine.native.schedule import Loop, Schedule

_SHARED = (
    *(routines.run, routines.fill, routines.fill_slots),
    *(routines.add_linear, routines.add_bilinear),
    *(factors.sparse_eliminate, factors.sparse_backward),
)
_DENSE = (
    *(factors.dense_diagonals, factors.dense_factor, factors.dense_substitute),
    *(factors.dense_scale, routines.contract),
)
# Half a gibibyte for each thread.
_MOST_SLOTS = 2**23
# A larger triangle of vectors is far out of the cache, and LAPACK does better.
LARGEST_DENSE = 400
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)


@dataclass(frozen=True)
class Given:
    """An argument that comes with each run."""

    key: Any


def padded(values: Floats) -> Floats:
    """Whole tiles, which the machine code reads without any check."""
    missing = -values.shape[1] % WIDTH
    return np.hstack([values, values[:, -1:].repeat(missing, 1)]) if missing else values


def _encoded(argument: Any) -> int:
    return int(argument.ctypes.data if isinstance(argument, np.ndarray) else argument)


class Program:
    """Instructions are added in order. After `link`, any thread may `run` them.

    `own` are the routines that its maker will call, and `slots` says where nodes lie.
    """

    def __init__(self, schedule: Schedule, own: Sequence[Routine]) -> None:
        self._families = (_SHARED, _DENSE, tuple(own))
        self._size = NOWHERE + 1
        self.slots = {node: self.allocate(node.size) for node in schedule.stored}
        self._module = new_module()
        # The first integer says where to start.
        self._code: list[Any] = [0]
        self._pauses: dict[int, Callable[[Floats], None]] = {}
        self._loops: dict[int, str] = {}
        self._idle: list[Floats] = []

    def allocate(self, size: int) -> int:
        self._size += size
        if self._size > _MOST_SLOTS:
            raise NotCompilableError("its workspace would be too large")
        return self._size - size

    @property
    def place(self) -> int:
        """Where the next instruction will lie."""
        return len(self._code)

    def _append(self, address: int, arguments: Sequence[Any], jump: int = 0) -> None:
        following = self.place + routines.HEADER + len(arguments)
        self._code += [address, following, jump, *arguments]

    def call(self, routine: Routine, *arguments: Any, jump: int = 0) -> None:
        """Add an instruction. Its arguments are integers, tables, or `Given`."""
        family = next(each for each in self._families if routine in each)
        tables = [
            np.ascontiguousarray(a, np.int32 if a.dtype.kind == "i" else np.float64)
            if isinstance(a, np.ndarray)
            else a
            for a in arguments
        ]
        self._append(library_of(family).address(routine.__name__), tables, jump)

    def stop(self) -> None:
        self._append(0, ())

    def compute(
        self,
        steps: Sequence[Loop | Node],
        switch: Node | None = None,
        offsets: Mapping[Any, Given] | None = None,
    ) -> None:
        """Add some steps of the schedule. For `switch`, see `LoopEmitter`.

        A `Result` may have other `offsets` than its own.
        """
        slots = self.slots
        starting, needed = np.zeros(self._size), np.zeros(self._size, dtype=bool)
        for result in (step for step in steps if isinstance(step, Result)):
            if offsets and result in offsets:
                self.call(routines.fill, slots[result], result.size, offsets[result])
            else:
                starting[self._rows(result)] = result.offset
                needed[self._rows(result)] = True
        unset = needed & (starting == 0)
        loops: dict[int, tuple[str, LoopEmitter]] = {}
        for place, step in enumerate(steps):
            if isinstance(step, Loop):
                name = self._module.get_unique_name("loop")
                loop = LoopEmitter(
                    Emitter(self._module, name), step, slots, switch, unset
                )
                loops[place] = name, loop
                for column in loop.initialised:
                    needed[column] = False
        if needed.any():
            rows = np.flatnonzero(needed)
            self.call(routines.fill_slots, rows.size, rows, starting[rows])
        for place, step in enumerate(steps):
            if isinstance(step, Loop):
                self._loops[self.place], loop = loops[place]
                self._append(0, loop.arguments)
            else:
                self._add_node(step)

    def _add_node(self, node: Node) -> None:
        """Add the routine of a node, or else a pause in which Python computes it."""
        out = self.slots[node]
        if isinstance(node, Sums):
            self._add_sums(node)
        elif isinstance(node, Contracted):
            source, bands = (
                self.slots[node.sources[0]],
                routines.in_bands(node.matrices),
            )
            shape = (*node.matrices.shape, node.repeats)
            self.call(routines.contract, out, source, bands, *shape, NOWHERE)
        elif isinstance(node, Factored):
            triangles, diagonals = (self.slots[each] for each in node.sources)
            self.call(factors.dense_diagonals, diagonals, triangles, out, *node.shape)
            self.factor(triangles, out, *node.shape)
        elif isinstance(node, Substituted):
            lower = self.slots[node.factored.sources[0]]
            source = self.slots[node.sources[1]]
            layout = (*node.factored.shape, node.columns, node.transposed)
            self.call(factors.dense_substitute, lower, out, source, *layout)
        else:
            self._pauses[self.place] = self._evaluator(node)
            self.stop()

    def _add_sums(self, sums: Sums) -> None:
        out = self.slots[sums], sums.size
        if not isinstance(sums, Result):
            self.call(routines.fill, *out, sums.offset)
        if sums.entries:
            rows, scales, operands = listed(sums, self.slots)
            routine = routines.add_linear if sums.is_linear else routines.add_bilinear
            self.call(routine, *out, row_starts(rows, sums.size), scales, *operands)

    def factor(self, matrices: int, pivots: int, blocks: int, size: int) -> None:
        """Add the factorisation of some dense triangles."""
        if size > LARGEST_DENSE:
            raise NotCompilableError("it has a large dense matrix")
        scratch = self.allocate(factors.PANEL * size + 1)
        self.call(factors.dense_factor, matrices, pivots, blocks, size, scratch)

    def _rows(self, node: Node) -> slice:
        return slice(self.slots[node], self.slots[node] + node.size)

    def _evaluator(self, node: Node) -> Callable[[Floats], None]:
        def evaluate(work: Floats) -> None:
            values = [
                each.values if isinstance(each, Constant) else work[self._rows(each)]
                for each in node.sources
            ]
            with np.errstate(all="ignore"):
                work[self._rows(node)] = node.compute(*values)

        return evaluate

    def link(self) -> None:
        """Compile the loops. The instructions up to the first `stop` prepare a workspace."""
        self._library = compiled(str(self._module))
        for place, name in self._loops.items():
            self._code[place] = self._library.address(name)
        self._given = [
            (k, a.key) for k, a in enumerate(self._code) if isinstance(a, Given)
        ]
        self._table = np.array(
            [0 if isinstance(a, Given) else _encoded(a) for a in self._code], np.int64
        )
        self._entry = _ENTRY(library_of(_SHARED).address(routines.run.__name__))

    def run(self, start: int, given: Mapping[Any, NDArray[Any] | int]) -> None:
        """Run from a place to a `stop`, without Python's lock."""
        table = self._table.copy()
        encoded = {key: _encoded(each) for key, each in given.items()}
        for place, key in self._given:
            table[place] = encoded[key]
        try:
            work = self._idle.pop()
        except IndexError:
            work = self._workspace()
            self._follow(1, table, work)
        self._follow(start, table, work)
        self._idle.append(work)

    def _workspace(self) -> Floats:
        work = aligned(self._size, WIDTH)
        work[...] = 0.0
        work[ONE] = 1.0
        for node in self.slots:
            if isinstance(node, Constant):
                work[self._rows(node)] = node.values
        return work

    def _follow(self, start: int, table: NDArray[np.int64], work: Floats) -> None:
        table[0] = start
        addresses = work.ctypes.data, table.ctypes.data
        while (place := self._entry(*addresses)) in self._pauses:
            self._pauses[place](work)
            table[0] = table[place + 1]
