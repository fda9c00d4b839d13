"""The compiled solver of one objective."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, Indices, entry_rows, filled, row_entries
from cnptools.engine.graph import Input, Node
from cnptools.engine.native import factors, newton
from cnptools.engine.native.emitter import WIDTH
from cnptools.engine.native.expansion import Expansion
from cnptools.engine.native.newton import State
from cnptools.engine.native.nodes import NotCompilableError, require_modest
from cnptools.engine.native.program import Given, Program
from cnptools.engine.native.routines import fill
from cnptools.engine.native.schedule import Phase, Schedule
from cnptools.engine.objective import Objective
from cnptools.engine.steps import Box
from cnptools.engine.structure import Structure
from cnptools.engine.terms import Data

# A smaller tail is eliminated like the sparse columns.
_DENSE_TAIL = 24
# Regrouping pays if a step takes this many operations for each number that must be moved.
_WORK_FOR_REGROUPING = 150
_FEW_LANES = WIDTH - 1


class CompiledSolver:
    """For lanes that differ in the `varying` inputs, and share the others of `data`.

    The lanes of a tile step together. If steps are costly, a tile stops as soon as some
    have ended, and the others go on in new tiles. That changes nothing in any result.

    Raises:
        NotCompilableError: The objective is not of a kind or a size for it.
    """

    def __init__(
        self, objective: Objective, data: Data, varying: Sequence[Node]
    ) -> None:
        if not objective.size:
            raise NotCompilableError("it has no variables")
        self._data, self._varying, self._structure = data, varying, objective.structure
        with np.errstate(all="ignore"):
            self._graph = graph = Expansion(objective, data, varying)
        self._offsets: tuple[Floats, Floats] | None = None
        # All that a lane remembers from step to step, which lies in one piece.
        state, base, step = (
            Input(len(State)),
            Input(objective.size),
            Input(objective.size),
        )
        memory = [state, graph.exact, graph.x, base, step]
        self._remembered = sum(node.size for node in memory)
        phases: dict[Node, Phase] = dict.fromkeys(memory, Phase.PER_STEP)
        phases |= dict.fromkeys(graph.inputs, Phase.PER_FIT)
        schedule = Schedule([graph.totals, graph.gradient, graph.matrix], phases)
        moved = self._remembered + sum(node.size for node in varying)
        work = schedule.work(Phase.PER_STEP) - schedule.work(Phase.PER_FIT)
        work += (objective.size - objective.structure.tail) ** 3 // 6
        self._regroups = work > _WORK_FOR_REGROUPING * moved

        self._program = program = Program(schedule, newton.ROUTINES)
        slots, counters = program.slots, Given("counters")
        self._state = slots[state]
        program.compute(schedule.steps[Phase.ONCE])
        program.stop()
        self._start = program.place
        for node, own in zip(varying, graph.inputs, strict=True):
            program.call(newton.load, slots[own], own.size, Given(node), counters)
        if self._regroups:
            program.call(
                newton.load, self._state, self._remembered, Given("memory"), counters
            )
        else:
            program.call(fill, self._state, slots[base] - self._state, Given("memory"))
        program.compute(schedule.steps[Phase.PER_FIT])
        iteration = program.place
        for node in (graph.totals, graph.gradient):
            program.call(fill, slots[node], node.size, node.offset)
        program.call(fill, slots[graph.matrix], graph.matrix.size, Given("offsets"))
        # Two versions of a loop may round differently, which regrouping would bring out.
        switch = None if self._regroups else graph.exact
        program.compute(schedule.steps[Phase.PER_STEP], switch)
        self._add_step(memory, iteration)
        results = map(Given, ("count", "slots", "results"))
        program.call(newton.store, *results, counters, jump=self._start)
        program.stop()
        program.link()

    def _add_step(self, memory: Sequence[Node], iteration: int) -> None:
        program, structure, graph = self._program, self._structure, self._graph
        state, exact, trial, base, step = (program.slots[node] for node in memory)
        totals, vector, matrix = (
            program.slots[node] for node in (graph.totals, graph.gradient, graph.matrix)
        )
        size = structure.size
        limits = newton.LINEAR if graph.curvature.is_approximate else newton.QUADRATIC
        bounds = Given("lower"), Given("upper")
        sparse = structure.tail if size - structure.tail >= _DENSE_TAIL else size
        pattern = sparse, structure.starts, structure.rows
        tail = matrix + structure.starts[sparse]

        dense, foreseen = size - sparse, state + State.FORESEEN
        pivots = program.allocate(dense)
        substitution = tail, vector + sparse, vector + sparse, 1, dense, 1

        program.call(
            newton.accept,
            *(state, exact, totals, trial, base, step, vector, matrix),
            *(size, structure.starts, *bounds),
        )
        targets = _updated_entries(structure, sparse)
        program.call(
            factors.sparse_eliminate, matrix, vector, foreseen, *pattern, targets
        )
        if dense:
            program.call(fill, pivots, dense, np.zeros(dense))
            program.factor(tail, pivots, 1, dense)
            program.call(factors.dense_substitute, *substitution, False)
            program.call(factors.dense_scale, vector + sparse, pivots, foreseen, dense)
            program.call(factors.dense_substitute, *substitution, True)
        program.call(newton.judge, state, exact, totals, np.array(limits))
        program.call(factors.sparse_backward, matrix, vector, *pattern)
        program.call(
            newton.advance,
            *(state, trial, base, step, vector, size, *bounds, Given("few")),
            jump=iteration,
        )

    def minimise(
        self, start: Floats, data: Data, box: Box, wanted: Indices, lanes: int
    ) -> tuple[Floats, Floats]:
        """The wanted variables at each minimum, and its value, or infinity if given up.

        All lanes share the start and the box, which therefore have one.
        """
        structure = self._structure
        shared = {
            "lower": box.lower[structure.order, 0],
            "upper": box.upper[structure.order, 0],
            "offsets": self._offsets_at(start),
        }
        first = np.concatenate([newton.first_state(), [0.0], start[structure.order, 0]])
        rows = np.append(len(State) + 1 + structure.rank[wanted], State.MINIMUM)
        inputs = {node: filled(data[node], node.size, lanes) for node in self._varying}
        if not self._regroups:
            results = self._run(
                inputs, shared | {"memory": first, "few": 0}, rows, lanes
            )
            return results[:-1], results[-1]
        memory = np.zeros((self._remembered, lanes))
        memory[: first.size] = first[:, None]
        while (running := np.flatnonzero(memory[State.RUNNING])).size:
            memory[:, running] = self._run(
                {
                    k: v.take(running, 1)
                    for k, v in {**inputs, "memory": memory}.items()
                },
                shared | {"few": _FEW_LANES if running.size > WIDTH else 0},
                np.arange(self._remembered),
                running.size,
            )
        return memory[rows[:-1]], memory[State.MINIMUM]

    def _offsets_at(self, start: Floats) -> Floats:
        """What the curvature is summed from. Its steady part is kept for the next call."""
        graph, latest = self._graph, self._offsets
        if not graph.curvature.is_approximate:
            return graph.matrix.offset
        if latest is None or not np.array_equal(latest[0], start):
            with np.errstate(all="ignore"):
                steady = graph.curvature.steady_part(start, self._data)
            latest = self._offsets = start, graph.matrix.offset + steady
        return latest[1]

    def _run(
        self,
        by_lane: Mapping[Any, Floats],
        shared: Mapping[str, Any],
        rows: Indices,
        lanes: int,
    ) -> Floats:
        """Run over all tiles, and return some rows of what each lane remembers."""
        tiles = -(-lanes // WIDTH)
        results = np.empty((rows.size, tiles * WIDTH))
        self._program.run(
            self._start,
            {
                **{key: _padded(values) for key, values in by_lane.items()},
                **shared,
                "counters": np.array([0, tiles], dtype=np.int32),
                "count": rows.size,
                "slots": (self._state + rows).astype(np.int32),
                "results": results,
            },
        )
        return results[:, :lanes]


def _padded(values: Floats) -> Floats:
    """Whole tiles, which the machine code reads without any check."""
    missing = -values.shape[1] % WIDTH
    return np.hstack([values, values[:, -1:].repeat(missing, 1)]) if missing else values


def _updated_entries(structure: Structure, columns: int) -> Indices:
    """The entry that each pair of entries below a pivot changes, in the order of use."""
    starts, variables = structure.starts[: columns + 1], structure.order[structure.rows]
    require_modest(np.square(np.diff(starts)).sum() / 2)
    owners = entry_rows(starts)
    p, q = row_entries(starts, owners)
    pairs = (p <= q) & (p > starts[owners[p]])
    return structure.locate(variables[p[pairs]], variables[q[pairs]])
