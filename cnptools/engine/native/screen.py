"""The value of an objective for many data sets at many points, to choose starts by."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, filled
from cnptools.engine.graph import Constant, Input, Node, Opaque, ordered
from cnptools.engine.native import newton
from cnptools.engine.native.blocks import RecordedBlock
from cnptools.engine.native.emitter import WIDTH
from cnptools.engine.native.nodes import Entries, NotCompilableError, Result
from cnptools.engine.native.program import Given, Program, padded
from cnptools.engine.native.rewriting import Rewriter
from cnptools.engine.native.routines import fill
from cnptools.engine.native.schedule import Phase, Schedule
from cnptools.engine.objective import Objective
from cnptools.engine.terms import Data


class Screen:
    """The data sets differ in the `varying` inputs, and share the others of `base`."""

    def __init__(
        self, objective: Objective, points: Floats, base: Data, varying: Sequence[Node]
    ) -> None:
        self._objective, self._points, self._base = objective, points, base
        self._compiled: _CompiledScreen | None = None
        with suppress(NotCompilableError), np.errstate(all="ignore"):
            self._compiled = _CompiledScreen(objective, points, base, varying)

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    def values(self, inputs: Data, lanes: int) -> Floats:
        """As (points, lanes), with infinity where the objective is not defined."""
        if self._compiled is not None:
            return self._compiled.values(inputs, lanes)
        objective, data = self._objective, {**self._base, **inputs}
        found = np.empty((self._points.shape[1], lanes))
        for row, point in zip(found, self._points.T, strict=True):
            row[:] = objective.value(objective.evaluate(point[:, None].copy(), data))
        # The last digits depend on the number of lanes, so they must decide nothing.
        fractions, exponents = np.frexp(found)
        return np.ldexp(fractions.round(9), exponents)


class _CompiledScreen:
    """What depends on the point alone, most often the whole prediction, is in a table."""

    def __init__(
        self, objective: Objective, points: Floats, base: Data, varying: Sequence[Node]
    ) -> None:
        if objective.chi_square.iterated:
            raise NotCompilableError("it is iterated")
        tabulated = _of_the_point(objective, varying)
        self._table = np.empty((points.shape[1], sum(node.size for node in tabulated)))
        for row, point in zip(self._table, points.T, strict=True):
            values = objective.evaluate(point[:, None].copy(), base)
            parts = (filled(values[node], node.size, 1)[:, 0] for node in tabulated)
            row[:] = np.concatenate([np.zeros(0), *parts])
        own = {node: Input(node.size) for node in (*tabulated, *varying)}
        rewriter = Rewriter({node: Constant(each) for node, each in base.items()} | own)
        for term in objective.chi_square.blocks:
            RecordedBlock(term, rewriter)
        total = Result(
            1,
            [
                Entries.of(
                    np.zeros(n.size, dtype=np.int64), (rewriter(n), np.arange(n.size))
                )
                for n in objective.chi_square.contributions
            ],
        )
        phases: dict[Node, Phase] = {own[node]: Phase.PER_FIT for node in tabulated}
        schedule = Schedule([total], phases | {own[n]: Phase.PER_STEP for n in varying})
        self._program = program = Program(schedule, newton.ROUTINES)
        slots, counters = program.slots, Given("counters")
        program.compute(schedule.steps[Phase.ONCE])
        program.stop()
        self._start, self._varying = program.place, varying
        if tabulated:
            program.call(
                fill, slots[own[tabulated[0]]], self._table.shape[1], Given("row")
            )
        program.compute(schedule.steps[Phase.PER_FIT])
        tile = program.place
        for node in varying:
            program.call(
                newton.load, slots[own[node]], node.size, Given(node), counters
            )
        program.compute(schedule.steps[Phase.PER_STEP])
        place = np.array([slots[total]])
        program.call(newton.store, 1, place, Given("results"), counters, jump=tile)
        program.stop()
        program.link()

    def values(self, inputs: Data, lanes: int) -> Floats:
        tiles = -(-lanes // WIDTH)
        data = {n: padded(filled(inputs[n], n.size, lanes)) for n in self._varying}
        found = np.empty((len(self._table), tiles * WIDTH))
        for row, results in zip(self._table, found, strict=True) if tiles else ():
            counters = np.array([0, tiles], dtype=np.int32)
            given: dict[Any, Any] = {
                "row": row,
                "results": results,
                "counters": counters,
            }
            self._program.run(self._start, {**data, **given})
        return np.where(np.isfinite(found), found, np.inf)[:, :lanes]


def _of_the_point(objective: Objective, varying: Sequence[Node]) -> list[Node]:
    """The last nodes that depend on the variables, but not on the data or a block's factors."""
    chi_square = objective.chi_square
    of_point: set[Node] = {objective.variables.node, chi_square.latent}
    others = {*varying, *(term.factored for term in chi_square.blocks)}
    nodes = ordered(chi_square.contributions)
    for node in nodes:
        for dependents in (of_point, others):
            if not dependents.isdisjoint(node.sources):
                dependents.add(node)
        if isinstance(node, Opaque) and node in others:
            raise NotCompilableError("it calls a function with the data")
    needed = {*chi_square.contributions, *(s for node in others for s in node.sources)}
    return [
        n for n in nodes if n in needed and n in of_point and n not in others and n.size
    ]
