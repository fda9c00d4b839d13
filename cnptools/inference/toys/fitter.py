"""Fitting toys with one analysis: compiled where that succeeds, and else as `fit` does."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask, batches, filled
from cnptools.engine.batch import may_be_caught, may_be_local
from cnptools.engine.graph import Node
from cnptools.engine.native.solver import CompiledSolver
from cnptools.engine.steps import Box
from cnptools.engine.terms import Data
from cnptools.engine.uncertainty import Flaw, estimate
from cnptools.inference.outcome import Verdict, fit_batch
from cnptools.inference.roles import assign_roles, starting_point
from cnptools.inference.toys.feeding import Feed
from cnptools.inference.toys.samples import Sample
from cnptools.model.problem import Problem


@dataclass(frozen=True)
class Fits:
    """The fits of some toys. `values` and `errors` are (kept elements, toys)."""

    values: Floats
    errors: Floats | None
    chi2: Floats
    status: Indices
    reasons: dict[int, str] = field(default_factory=dict)

    def fail(self, toy: int, verdict: Verdict, reason: str) -> None:
        self.status[toy], self.reasons[toy] = verdict, reason
        if verdict != Verdict.UNDETERMINED:
            self.values[:, toy] = self.chi2[toy] = np.nan
        if self.errors is not None:
            self.errors[:, toy] = np.nan


class LaneFitter:
    """For one lane of a problem, from a `start` and with a `fix` that are given by lane.

    `kept` are the elements of the flat vector whose values are wanted. The general
    solver and the user's functions only ever run under the `lock`.
    """

    def __init__(
        self,
        problem: Problem,
        lane: int,
        feed: Feed,
        steering: tuple[Mapping[str, Floats], Mapping[str, Floats]],
        kept: Indices,
        errors: bool,
        lock: threading.RLock,
    ) -> None:
        self._problem, self._lane, self._feed = problem, lane, feed
        self._steering, self._errors, self._lock = steering, errors, lock
        self._objective = objective = problem.objective
        lanes = np.array([lane])
        x, fixed = starting_point(problem, *steering, lanes)
        self._roles = assign_roles(problem, objective, fixed, lanes, feed.base)
        self._start, self._box = self._roles.boxed(objective, x)
        self._constants = problem.layout.centre[kept, None]
        self._varied = np.flatnonzero(problem.trace.free[kept])
        self._variables = np.searchsorted(problem.trace.elements, kept[self._varied])
        self._compiled: CompiledSolver | None = None
        if not (self._roles.unused.any() or problem.calls_user_code):
            self._compiled = problem.compiled(lane, feed.nodes)
        self._needs_all = errors or objective.has_branches
        if self._compiled is not None:
            wanted = np.arange(objective.size) if self._needs_all else self._variables
            self._task = self._compiled.prepare(self._start, self._box, wanted)

    def fit(self, sample: Sample, edges: Sequence[int]) -> Fits:
        """Toys that need the general solver go to it in groups, which end at the `edges`."""
        count = sample.count
        fits = Fits(
            self._constants.repeat(count, axis=1),
            0 * np.abs(self._constants).repeat(count, axis=1) if self._errors else None,
            np.empty(count),
            np.zeros(count, dtype=np.int8),
        )
        inputs, refused = self._feed.inputs(sample)
        left = np.ones(count, dtype=bool)
        if self._compiled is not None:
            left = self._fit_compiled(self._compiled, inputs, fits)
        for toy, reason in refused.items():
            fits.fail(toy, Verdict.BAD_DATA, reason)
            left[toy] = False
        toys = np.flatnonzero(left)
        for group in np.split(toys, np.searchsorted(toys, edges)) if toys.size else ():
            for own in batches(group.size, self._objective.lane_size):
                with self._lock:
                    self._fit_generally(group[own], inputs, fits)
        return fits

    def _data(self, inputs: Data, toys: Indices) -> dict[Node, Floats]:
        shared = {n: filled(v, n.size, toys.size) for n, v in self._feed.base.items()}
        return shared | {node: each.take(toys, axis=1) for node, each in inputs.items()}

    def _fit_compiled(self, solver: CompiledSolver, inputs: Data, fits: Fits) -> Mask:
        """Fill in what it finds, and return the toys that are left."""
        objective, start, box = self._objective, self._start, self._box
        x, fits.chi2[:] = solver.minimise(self._task, inputs, fits.chi2.size)
        data = self._feed.base | dict(inputs)
        left = np.isinf(fits.chi2) | may_be_local(objective, fits.chi2, data)
        left |= may_be_caught(objective, x, start, box)
        fits.values[self._varied] = x[self._variables] if self._needs_all else x
        fits.values[self._varied[self._roles.absent[self._variables, 0]]] = np.nan
        if fits.errors is not None:
            toys = np.flatnonzero(~left)
            for own in (toys[each] for each in batches(toys.size, objective.lane_size)):
                wide = Box(
                    *(each.repeat(own.size, 1) for each in (box.lower, box.upper))
                )
                with self._lock:
                    found = estimate(
                        objective, x.take(own, 1), self._data(inputs, own), wide
                    )
                errors = self._roles.errors(found.variances[: len(self._roles.fitted)])
                fits.errors[np.ix_(self._varied, own)] = errors[self._variables]
                left[own] = found.flaw != Flaw.NONE
        return left

    def _fit_generally(self, toys: Indices, inputs: Data, fits: Fits) -> None:
        lanes = np.full(toys.size, self._lane)
        outcome = fit_batch(
            self._problem, *self._steering, lanes, self._data(inputs, toys)
        )
        places = np.ix_(self._varied, toys)
        fits.values[places], fits.chi2[toys] = (
            outcome.best[self._variables],
            outcome.chi2,
        )
        if fits.errors is not None:
            fits.errors[places] = outcome.errors[self._variables]
        for own, fault in outcome.faults.items():
            fits.fail(int(toys[own]), fault.verdict, fault.text)
            if fault.culprits is not None:
                fits.values[
                    self._varied[fault.culprits[self._variables]], toys[own]
                ] = np.nan
