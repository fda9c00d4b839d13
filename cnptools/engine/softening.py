"""The second attempt, for lanes that walls or ridges keep from converging.

These are softened, and then tightened round by round until they change nothing at the
minimum. All lanes go through the rounds together.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from cnptools.engine import kernels
from cnptools.engine.arrays import EPSILON, Floats, Indices, Mask
from cnptools.engine.barriers import LOWERING, Barrier, Fence
from cnptools.engine.contacts import Contacts
from cnptools.engine.derivatives import point_at
from cnptools.engine.graph import Evaluation, Node
from cnptools.engine.objective import Objective, Quadratic, take_lanes
from cnptools.engine.ridges import Rounding, rounded_off
from cnptools.engine.solver import TOLERANCE, Minimum, Status, minimise
from cnptools.engine.steps import Box, damping_scale
from cnptools.engine.terms import ChiSquare, Data
from cnptools.engine.walls import Continuation, Wall

_ROUNDS = 30
_HALVINGS = 12
# What the rounding of the ridges may still be worth, in units of the chi-square.
_RIDGE_TOLERANCE = 10 * TOLERANCE
# A variable is on a ridge if its slope on one side foresees this gain.
_LEANING = 1e-6


class SoftSolver:
    """The soft form of an objective. It keeps nothing of a batch, so one serves them all."""

    def __init__(self, objective: Objective) -> None:
        self.original = objective
        self.rounded, self.ridges = rounded_off(objective)
        terms = self.rounded.terms
        self.continuations = [Continuation(t) for t in terms if t.walled is None]
        self.fences = [Fence(term) for term in terms if term.walled is not None]
        continued = [each.term for each in self.continuations]
        continued += [fence.original for fence in self.fences]
        continued += [fence.term for fence in self.fences]
        self.soft = objective.of(replace(self.rounded, terms=continued))

    @cached_property
    def entering(self) -> Objective:
        fences = [fence.term for fence in self.fences]
        return self.original.of(ChiSquare(fences, latent=self.rounded.latent))

    def minimise(
        self, start: Floats, data: Data, box: Box
    ) -> tuple[Minimum, Contacts, Mask]:
        """The minima, what holds them, and the variables that are on ridges."""
        rounds = _Rounds(self, start, data, box)
        status = np.full(start.shape[1], Status.RUNNING, dtype=np.int64)
        for _ in range(_ROUNDS):
            rounds.advance(status)
            if not (running := status == Status.RUNNING).any():
                break
        status[running] = Status.STALLED if self.ridges else Status.BLOCKED
        x = rounds.path[-1]
        value = self.original.value(self.original.evaluate(x, data))
        status[np.isinf(value)] = Status.INVALID_START
        return Minimum(x, value, status), rounds.contacts(), rounds.leaning()


class _Rounds:
    """The walls and ridges of one batch, and the `path` of its minima."""

    def __init__(self, solver: SoftSolver, start: Floats, data: Data, box: Box) -> None:
        self._solver, self._soft, self._box = solver, solver.soft, box
        count, self._sharp = start.shape[1], dict(data)
        for ridge in solver.ridges:
            self._sharp.update((n, np.zeros((n.size, count))) for n in ridge.inputs)
        self._barriers = [Barrier(each, data, count) for each in solver.fences]
        self._walls = [Wall(each, data, count) for each in solver.continuations]
        self._holders: list[Wall | Barrier] = [*self._walls, *self._barriers]
        self._roundings: list[Rounding] = []
        self.path = [self._inside(start)]

        values = self._soft.evaluate(self.path[0], self._inputs())
        self._first = self._soft.expand(values, np.ones(count, dtype=bool))
        error_of = _rough_errors(self._soft, values, self._first, box)
        for wall in self._walls:
            wall.stiffen(error_of(wall.level))
        self._roundings += [
            Rounding(r, values, error_of(r.level)) for r in solver.ridges
        ]

    def _inputs(self) -> dict[Node, Floats]:
        inputs = dict(self._sharp)
        for each in (*self._holders, *self._roundings):
            inputs |= each.inputs()
        return inputs

    def _minimise(
        self,
        objective: Objective,
        x: Floats,
        data: Data,
        lanes: Indices,
        halvings: int = 0,
    ) -> Minimum:
        own = x.take(lanes, axis=1), take_lanes(data, lanes), self._box.take(lanes)
        return minimise(objective, *own, halvings=halvings)

    def _inside(self, start: Floats) -> Floats:
        """Move starts to where every barrier is finite, as far as that is possible."""
        x, barriers = start.copy(), self._barriers
        for _ in range(_ROUNDS):
            values = self._soft.evaluate(x, self._sharp)
            outside = np.any([barrier.look(values) for barrier in barriers], axis=0)
            if not (lanes := np.flatnonzero(outside)).size:
                break
            pushes = {n: v for each in barriers for n, v in each.pushes().items()}
            data = self._sharp | pushes
            x[:, lanes] = self._minimise(self._solver.entering, x, data, lanes).x
        return x

    def advance(self, status: Indices) -> None:
        """Minimise the lanes that are running, and tighten. They run on if that mattered."""
        running, inputs = status == Status.RUNNING, self._inputs()
        x = self.path[-1].copy()
        found = self._minimise(
            self._soft,
            self._ahead(inputs) if self._barriers and self.path[2:] else x,
            inputs,
            np.flatnonzero(running),
            # Damping would also slow the steps along a barrier, which halving does not.
            halvings=_HALVINGS * bool(self._barriers),
        )
        x[:, running], status[running] = found.x, found.status
        self.path.append(x)
        stalled = running & np.isin(status, (Status.STALLED, Status.STEP_LIMIT))
        running &= status == Status.CONVERGED
        values = self._soft.evaluate(x, inputs)
        amiss = [wall.tighten(values, running) for wall in self._walls]
        amiss += [barrier.tighten(values) for barrier in self._barriers]
        for rounding in self._roundings:
            # Only the nearest knot of a table is rounded, so another may be in the way.
            status[stalled & rounding.has_left_knots(values)] = Status.RUNNING
            rounding.tighten(values, running | stalled)
        if self._roundings:
            amiss.append(self._is_rounded_off(values))
        status[running & np.any(amiss, axis=0)] = Status.RUNNING

    def _ahead(self, data: Data) -> Floats:
        """Continue the path of minima to a lower barrier, which Newton steps overshoot."""
        (before, last), soft, box = self.path[-2:], self._soft, self._box
        ahead = (last + LOWERING * (last - before)).clip(box.lower, box.upper)
        there, here = (soft.value(soft.evaluate(x, data)) for x in (ahead, last))
        return np.where(there < here, ahead, last)

    def _is_rounded_off(self, values: Evaluation) -> Mask:
        """The lanes whose chi-square the rounding of the ridges still changes."""
        with np.errstate(all="ignore"):
            true, near = (
                sum(values[node].sum(axis=0) for node in each.contributions)
                for each in (self._solver.original.chi_square, self._solver.rounded)
            )
            allowed = _RIDGE_TOLERANCE * self._first.unit + 8 * EPSILON * abs(true)
            differs = abs(true - near) > allowed
        return np.asarray(differs | (np.isfinite(true) != np.isfinite(near)))

    def _for_errors(self) -> dict[Node, Floats]:
        return {n: v for each in self._roundings for n, v in each.for_errors().items()}

    def contacts(self) -> Contacts:
        return Contacts(self._soft, self._sharp | self._for_errors(), self._holders)

    def leaning(self) -> Mask:
        """The variables whose slope beside a ridge is not that along it."""
        x, soft = self.path[-1], self._soft
        leaning = np.zeros(x.shape, dtype=bool)
        bent = np.any([each.bent.any(axis=0) for each in self._roundings], axis=0)
        if (lanes := np.flatnonzero(bent)).size:
            inputs, scoring = self._inputs(), np.zeros(lanes.size, dtype=bool)
            beside, along = (
                soft.expand(
                    soft.evaluate(x.take(lanes, 1), take_lanes(data, lanes)), scoring
                )
                for data in (inputs | self._sharp, inputs | self._for_errors())
            )
            jump = np.square(beside.gradient - along.gradient)
            # By now a stiff wall may hide a variable's own curvature.
            bends = (
                damping_scale(soft.structure, each)
                for each in (beside, self._first.take(lanes))
            )
            leaning[:, lanes] = jump > _LEANING * beside.unit * np.minimum(*bends)
        return leaning & (self._box.lower < self._box.upper)


def _rough_errors(
    objective: Objective, values: Evaluation, local: Quadratic, box: Box
) -> Callable[[Node], Floats]:
    """A function for the errors of a node's elements, with no regard to correlations."""
    point, bend = point_at(values), abs(objective.structure.diagonal(local.curvature))
    bend = np.where(bend > 0, bend, local.scale)
    with np.errstate(all="ignore"):
        variances = np.where((box.lower < box.upper) & (bend > 0), 2 / bend, 0.0)

    def errors(node: Node) -> Floats:
        total = np.zeros((node.size, values.lanes))
        if (stage := objective.stages.get(node)) is not None:
            rows, columns = stage.pattern.rows, stage.pattern.columns
            with np.errstate(all="ignore"):
                squares = np.square(point.jacobian(stage))
            kernels.add_scaled(total, rows, variances, columns, squares)
        return np.sqrt(np.where(np.isfinite(total), total, 0.0))

    return errors
