"""The compiled solver of one objective."""

from collections.abc import Mapping, Sequence

import numpy as np

from cnptools.engine.arrays import Floats, Indices, entry_rows, filled, row_entries
from cnptools.engine.graph import Node
from cnptools.engine.native import factors, newton
from cnptools.engine.native.emitter import WIDTH
from cnptools.engine.native.expansion import Expansion
from cnptools.engine.native.nodes import NotCompilableError, require_modest
from cnptools.engine.native.program import Given, Program
from cnptools.engine.native.schedule import Phase, Schedule
from cnptools.engine.objective import Objective
from cnptools.engine.steps import Box
from cnptools.engine.structure import Structure
from cnptools.engine.terms import Data

# A smaller tail is eliminated like the sparse columns.
_DENSE_TAIL = 24


class CompiledSolver:
    """For lanes that differ in the `inputs`, and share the `constants`.

    Raises:
        NotCompilableError: The objective is not of a kind or a size for it.
    """

    def __init__(
        self,
        objective: Objective,
        inputs: Sequence[Node],
        constants: Mapping[Node, Floats],
    ) -> None:
        if not objective.size:
            raise NotCompilableError("it has no variables")
        self._inputs, self._structure = inputs, objective.structure
        with np.errstate(all="ignore"):
            graph = Expansion(objective, inputs, constants)
        phases: dict[Node, Phase] = dict.fromkeys(graph.inputs, Phase.PER_FIT)
        phases |= dict.fromkeys((graph.x, graph.exact), Phase.PER_STEP)
        schedule = Schedule([graph.totals, graph.gradient, graph.curvature], phases)
        self._program = program = Program(schedule, newton.ROUTINES)
        slots, size, counters = program.slots, objective.size, Given("counters")
        state, trial = program.allocate(len(newton.State)), slots[graph.x]

        program.compute(schedule.steps[Phase.ONCE])
        program.stop()
        self._start = program.place
        for node, own in zip(inputs, graph.inputs, strict=True):
            program.call(newton.load, slots[own], own.size, Given(node), counters)
        exact = slots[graph.exact]
        program.call(newton.begin, state, exact, trial, size, Given("start"), counters)
        program.compute(schedule.steps[Phase.PER_FIT])
        iteration = program.place
        program.compute(schedule.steps[Phase.PER_STEP])
        self._add_step(graph, state, iteration)
        results = map(Given, ("count", "wanted", "results"))
        program.call(newton.store, state, trial, *results, counters, jump=self._start)
        program.stop()
        program.link()

    def _add_step(self, graph: Expansion, state: int, iteration: int) -> None:
        program, structure, size = self._program, self._structure, self._structure.size
        trial, exact, totals, vector, matrix = (
            program.slots[node]
            for node in (
                graph.x,
                graph.exact,
                graph.totals,
                graph.gradient,
                graph.curvature,
            )
        )
        base, step, pivots = (program.allocate(size) for _ in range(3))
        bounds = Given("lower"), Given("upper")
        sparse = structure.tail if size - structure.tail >= _DENSE_TAIL else size
        pattern = sparse, structure.starts, structure.rows
        tail = matrix + structure.starts[sparse]

        def substitute(transposed: bool) -> None:
            if sparse < size:
                program.call(
                    factors.dense_substitute,
                    *(tail, vector + sparse, vector + sparse),
                    *(1, size - sparse, 1, transposed),
                )

        program.call(
            newton.accept,
            *(state, totals, trial, base, step, vector, matrix, pivots),
            *(size, structure.starts, *bounds),
        )
        targets = _updated_entries(structure, sparse)
        program.call(
            factors.sparse_eliminate, matrix, pivots, vector, *pattern, targets
        )
        if sparse < size:
            program.factor(tail, pivots + sparse, 1, size - sparse)
        substitute(transposed=False)
        program.call(newton.judge, state, exact, totals, vector, pivots, size)
        substitute(transposed=True)
        program.call(factors.sparse_backward, matrix, vector, *pattern)
        program.call(
            newton.advance,
            *(state, trial, base, step, vector, size, *bounds, Given("counters")),
            jump=iteration,
        )

    def minimise(
        self, start: Floats, data: Data, box: Box, wanted: Indices, lanes: int
    ) -> tuple[Floats, Floats]:
        """The wanted variables at each minimum, and its value, or infinity if given up.

        All lanes share the start and the box, which therefore have one.
        """
        structure, tiles = self._structure, -(-lanes // WIDTH)
        results = np.empty((wanted.size + 1, tiles * WIDTH))
        shared = {"start": start, "lower": box.lower, "upper": box.upper}
        self._program.run(
            self._start,
            {
                **{n: _padded(data[n], n.size, lanes) for n in self._inputs},
                **{name: values[structure.order, 0] for name, values in shared.items()},
                "counters": np.array([0, tiles, 0], dtype=np.int32),
                "count": wanted.size,
                "wanted": structure.rank[wanted].astype(np.int32),
                "results": results,
            },
        )
        return results[:-1, :lanes], results[-1, :lanes]


def _padded(values: Floats, size: int, lanes: int) -> Floats:
    """Whole tiles, in the layout that the machine code reads without any check."""
    values = filled(values, size, lanes)
    missing = -lanes % WIDTH
    return np.hstack([values, values[:, -1:].repeat(missing, 1)]) if missing else values


def _updated_entries(structure: Structure, columns: int) -> Indices:
    """The entry that each pair of entries below a pivot changes, in the order of use."""
    starts, variables = structure.starts[: columns + 1], structure.order[structure.rows]
    require_modest(np.square(np.diff(starts)).sum() / 2)
    owners = entry_rows(starts)
    p, q = row_entries(starts, owners)
    pairs = (p <= q) & (p > starts[owners[p]])
    return structure.locate(variables[p[pairs]], variables[q[pairs]])
