"""The compiled solver of one objective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask, filled, row_entries
from cnptools.engine.graph import Input, Node
from cnptools.engine.native import factors, newton
from cnptools.engine.native.emitter import WIDTH
from cnptools.engine.native.expansion import Expansion
from cnptools.engine.native.newton import State
from cnptools.engine.native.nodes import NotCompilableError, require_modest
from cnptools.engine.native.program import Given, Program, padded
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
_LITTLE_WORK = 10_000
_FEW_LANES = WIDTH - 1
_FIRST_VARIABLE = len(State) + 1


@dataclass(frozen=True)
class Task:
    """The arguments that are `given`, the first `memory`, and the `rows` of it to return."""

    given: Mapping[str, Floats]
    memory: Floats
    rows: Indices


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
        # All that a lane remembers from step to step, which lies in one piece.
        state = Input(len(State))
        base, step = Input(objective.size), Input(objective.size)
        memory = [state, graph.exact, graph.x, base, step]
        self._remembered = sum(node.size for node in memory)
        phases: dict[Node, Phase] = dict.fromkeys(memory, Phase.PER_STEP)
        phases |= dict.fromkeys(graph.inputs, Phase.PER_FIT)
        schedule = Schedule([graph.totals, graph.gradient, graph.matrix], phases)
        moved = self._remembered + sum(node.size for node in varying)
        work = schedule.work(Phase.PER_STEP)
        work += (objective.size - objective.structure.tail) ** 3 // 6
        repeated = _WORK_FOR_REGROUPING * moved + schedule.work(Phase.PER_FIT)
        self._regroups = work > repeated
        limits = newton.THOROUGH if work < _LITTLE_WORK else newton.QUADRATIC
        self._limits = newton.LINEAR if graph.curvature.is_approximate else limits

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
            starts = Given("own variables"), Given("own starts")
            program.call(newton.load, slots[graph.x], *starts, counters)
            ceilings = Given("ceiling count"), Given("ceilings")
            program.call(newton.load, self._state + State.CEILING, *ceilings, counters)
        program.compute(schedule.steps[Phase.PER_FIT])
        iteration = program.place
        given = (
            {graph.matrix: Given("offsets")} if graph.curvature.is_approximate else {}
        )
        # Two versions of a loop may round differently, which regrouping would bring out.
        switch = None if self._regroups else graph.exact
        program.compute(schedule.steps[Phase.PER_STEP], switch, given)
        self._add_step(memory, iteration)
        results = map(Given, ("count", "slots", "results"))
        program.call(newton.store, *results, counters, jump=self._start)
        program.stop()
        program.link()

    @property
    def is_approximate(self) -> bool:
        """Whether part of the curvature is that of the shared data, and not each lane's."""
        return self._graph.curvature.is_approximate

    def _add_step(self, memory: Sequence[Node], iteration: int) -> None:
        program, structure, graph = self._program, self._structure, self._graph
        state, exact, trial, base, step = (program.slots[node] for node in memory)
        totals, vector, matrix = (
            program.slots[node] for node in (graph.totals, graph.gradient, graph.matrix)
        )
        size = structure.size
        bounds = Given("lower"), Given("upper")
        sparse = structure.tail if size - structure.tail >= _DENSE_TAIL else size
        pattern = structure.starts, structure.rows
        runs = factors.column_runs(np.diff(structure.starts[: sparse + 1]) - 1)
        tail = matrix + structure.starts[sparse]

        dense, foreseen = size - sparse, state + State.FORESEEN
        pivots = program.allocate(dense)
        substitution = tail, vector + sparse, vector + sparse, 1, dense, 1

        program.call(
            newton.accept,
            *(state, exact, totals, trial, base, step, vector, matrix),
            *(size, structure.starts, *bounds),
        )
        for run in runs:
            targets = _updated_entries(structure, *run[:2])
            program.call(
                factors.sparse_eliminate,
                matrix,
                vector,
                foreseen,
                *pattern,
                *run,
                targets,
            )
        if dense:
            program.call(fill, pivots, dense, np.zeros(dense))
            program.factor(tail, pivots, 1, dense)
            program.call(factors.dense_substitute, *substitution, False)
            program.call(factors.dense_scale, vector + sparse, pivots, foreseen, dense)
            program.call(factors.dense_substitute, *substitution, True)
        program.call(newton.judge, state, exact, totals, np.array(self._limits))
        for run in reversed(runs):
            program.call(factors.sparse_backward, matrix, vector, *pattern, *run)
        program.call(
            newton.advance,
            *(state, trial, base, step, vector, size, *bounds, Given("few")),
            jump=iteration,
        )

    def prepare(self, start: Floats, box: Box, wanted: Indices) -> Task:
        """What lanes share: a start and a box, which have one, and the variables to return."""
        structure, graph = self._structure, self._graph
        order = structure.order
        held = np.where(box.lower == box.upper, np.nan, 0.0)
        given = {
            "lower": (box.lower + held)[order, 0],
            "upper": (box.upper + held)[order, 0],
        }
        if graph.curvature.is_approximate:
            with np.errstate(all="ignore"):
                steady = graph.curvature.steady_part(start, self._data)
            given["offsets"] = graph.matrix.offset + steady
        # With nothing to move, the first evaluation may as well be the last.
        exact = [float(np.isnan(held).all())]
        return Task(
            given,
            np.concatenate([newton.first_state(), exact, start[order, 0]]),
            np.append(
                _FIRST_VARIABLE + structure.rank[wanted], [State.BEST, State.MINIMUM]
            ),
        )

    def minimise(
        self,
        task: Task,
        data: Data,
        lanes: int,
        starts: Floats | None = None,
        ceilings: Floats | None = None,
    ) -> tuple[Floats, Floats, Mask]:
        """The wanted variables, the value, and whether each lane arrived at a minimum.

        One that was given up has the lowest value that it met. Lanes may have their own
        `starts`, also for the variables that the box holds. They may have `ceilings`, and
        are given up once they are unlikely to end below these.
        """
        inputs: dict[Any, Floats] = {
            node: filled(data[node], node.size, lanes) for node in self._varying
        }
        own = np.zeros((0, lanes)) if starts is None else starts[self._structure.order]
        own = np.ascontiguousarray(own)
        limits = np.zeros((0, lanes)) if ceilings is None else ceilings[None].copy()
        if self._regroups:
            results = self._regrouped(task, inputs, own, limits)
        else:
            shared = {"memory": task.memory, "few": 0, "own variables": len(own)}
            shared["ceiling count"] = len(limits)
            inputs |= {"own starts": own, "ceilings": limits}
            results = self._run(inputs, {**task.given, **shared}, task.rows, lanes)
        arrived = results[-1] < np.inf
        return results[:-2], np.where(arrived, results[-1], results[-2]), arrived

    def _regrouped(
        self, task: Task, inputs: Mapping[Any, Floats], own: Floats, ceilings: Floats
    ) -> Floats:
        memory = np.zeros((self._remembered, own.shape[1]))
        memory[: task.memory.size] = task.memory[:, None]
        memory[_FIRST_VARIABLE : _FIRST_VARIABLE + len(own)] = own
        memory[State.CEILING : State.CEILING + len(ceilings)] = ceilings
        by_lane = {**inputs, "memory": memory}
        while (running := np.flatnonzero(memory[State.RUNNING])).size:
            memory[:, running] = self._run(
                {key: values.take(running, 1) for key, values in by_lane.items()},
                {**task.given, "few": _FEW_LANES if running.size > WIDTH else 0},
                np.arange(self._remembered),
                running.size,
            )
        return memory[task.rows]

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
        if not tiles:  # The machine code only counts them after the first.
            return results
        self._program.run(
            self._start,
            {
                **{key: padded(values) for key, values in by_lane.items()},
                **shared,
                "counters": np.array([0, tiles], dtype=np.int32),
                "count": rows.size,
                "slots": (self._state + rows).astype(np.int32),
                "results": results,
            },
        )
        return results[:, :lanes]


def _updated_entries(structure: Structure, first: int, stop: int) -> Indices:
    """The entry that each pair of entries below a pivot changes, in the order of use."""
    starts, variables = structure.starts, structure.order[structure.rows]
    require_modest(np.square(np.diff(starts[: stop + 1])).sum() / 2)
    owners, entries = row_entries(starts, np.arange(first, stop))
    pair, q = row_entries(starts, first + owners)
    p = entries[pair]
    below = (p <= q) & (p > starts[first + owners[pair]])
    return structure.locate(variables[p[below]], variables[q[below]])
