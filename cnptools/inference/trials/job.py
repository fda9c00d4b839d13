"""Toys that are drawn at several truths, and each fitted under several hypotheses."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask, filled
from cnptools.inference.grid import Grid
from cnptools.inference.minimiser import Batch, Minimiser, Setting
from cnptools.inference.slopes import switched_off
from cnptools.inference.starts import Starts, StartsLike, overlaid
from cnptools.inference.toys.blocks import SERIES, BlockJob
from cnptools.inference.toys.drawing import Draws, Recipe
from cnptools.inference.toys.feeding import Feed
from cnptools.inference.toys.fingerprints import (
    Fingerprints,
    of_further_statistics,
    of_grid,
    of_problem,
    of_starts,
)
from cnptools.inference.toys.probes import probed, spaced
from cnptools.inference.toys.searching import Search
from cnptools.model.analysis import Analysis
from cnptools.running.job import Rows

# Workers go through the trials in order, so few are in use at a time.
_REMEMBERED = 64


@dataclass(frozen=True)
class Hypothesis:
    """A fit that starts at `values`, where the `fixed` variables stay.

    `values` has a column for each trial, or one for all. Where it is NaN, each toy's
    fit starts where that of the hypothesis before has ended.
    """

    analysis: Analysis
    fixed: Mask
    values: Floats

    def at(self, trial: int) -> Floats:
        return self.values[:, [trial % self.values.shape[1]]]


@dataclass(frozen=True)
class Plan:
    """The toys of trial i are drawn from `analysis` at `truths[:, i]`, all with one seed.

    The hypotheses have its variables, and the estimates of the `kept` ones are returned.
    `typical` is a point amid the truths, and `purpose` tells checkpoints apart. A worker
    may `condense` its rows to what is wanted of them. No pull is drawn for the variables
    that are `undrawn`. A checkpoint keeps what was `chosen`, for a later run to look up.
    The truths or the hypotheses may lie on a `grid`.
    """

    analysis: Analysis
    truths: Floats
    hypotheses: Sequence[Hypothesis]
    typical: Floats
    starts: StartsLike
    kept: Indices
    purpose: Fingerprints
    condense: Callable[[Rows], Rows] | None = None
    undrawn: Mask | bool = False
    chosen: Fingerprints = field(default_factory=dict)
    grid: Grid | None = None


class _Fitter(NamedTuple):
    minimiser: Minimiser
    search: Search
    idle: Mask


def _undetermined(setting: Setting, data: Batch, x: Floats, fixed: Mask) -> Mask:
    """The variables that nothing acts on once others are held, not even a pull.

    Each toy's fit would else go to the general solver, only to find that out.
    """
    problem = setting.problem
    # Behind a branch, or in a covariance, one may have an effect all the same.
    if (
        problem.objective.has_branches
        or problem.calls_user_code
        or problem.covariance.takes
    ):
        return np.zeros_like(fixed)
    with setting.lock:
        idle = switched_off(problem, {**setting.base, **data.inputs}, x, fixed)
    return idle & ~problem.layout.pulled[problem.trace.free, None]


class TrialJob(BlockJob):
    """Each trial is a series. The arrays are (toys, hypotheses), then any kept variables."""

    def __init__(self, study: tuple[Plan, int, str]) -> None:
        super().__init__(study)
        self._plan, self._seed, self._nuisances = study
        plan, source = self._plan, self._source(self._plan.typical)
        self._draws = lru_cache(4)(lambda trial: self._source(plan.truths[:, [trial]]))
        self._fitter = lru_cache(_REMEMBERED + len(plan.hypotheses))(self._new_fitter)
        self._starts = Starts(plan.analysis._problem, plan.starts)
        self._feeds = {
            each: Feed.of(each, source.columns, self._lock)
            for each in dict.fromkeys(h.analysis for h in plan.hypotheses)
        }
        self._typical = source.typical()
        self._size_blocks(source.columns, (f.problem for f in self._feeds.values()))

    def _source(self, x: Floats) -> Draws:
        problem = self._plan.analysis._problem
        flat = problem.layout.centre.copy()
        flat[problem.trace.free] = x[:, 0]
        truth = problem.layout.arrays(flat)
        held = np.nan * flat
        held[problem.trace.free] = np.where(self._plan.undrawn, x, np.nan)[:, 0]
        analysis = self._plan.analysis
        return Draws(Recipe(analysis, self._seed, truth, self._nuisances, held))

    def _new_fitter(self, index: int, held: bytes) -> _Fitter:
        hypothesis = self._plan.hypotheses[index]
        feed = self._feeds[hypothesis.analysis]
        x = overlaid(self._plan.typical, np.frombuffer(held)[:, None])
        typical, is_held = feed.batch(self._typical), hypothesis.fixed.any()
        fixed = hypothesis.fixed
        if is_held and not fixed.all():
            fixed = fixed | _undetermined(feed.setting, typical, x, fixed)
        return _Fitter(
            Minimiser(feed.setting, x, fixed, should_fit=not is_held, explains=False),
            Search(feed.setting, x, fixed, self._starts, typical),
            (fixed & ~hypothesis.fixed)[:, 0],
        )

    def _fitted(self, first: int, stop: int) -> Rows:
        plan, count, (trial, toy) = self._plan, stop - first, divmod(first, SERIES)
        with self._lock:
            source = self._draws(trial)
        with self._lock if source.truth.problem.calls_user_code else nullcontext():
            sample = source.draw(toy, count)
        edges = self._edges(first, stop)
        batches = {key: feed.batch(sample, edges) for key, feed in self._feeds.items()}
        x = filled(plan.truths[:, [trial]], len(plan.truths), count)
        chi2, estimates, notes = [], [], {}
        for index, each in enumerate(plan.hypotheses):
            start = overlaid(x, each.at(trial))
            held = np.where(each.fixed, each.at(trial), np.nan)
            with self._lock:
                minimiser, search, idle = self._fitter(index, held.tobytes())
            minima = search.minimise(minimiser, batches[each.analysis], start)
            minimiser.confirm(minima)
            chi2.append(minima.values)
            known = minima.known(np.arange(len(x)))
            known[idle] = np.nan
            estimates.append(known[plan.kept].T)
            x = np.where(np.isfinite(chi2[-1]), minima.x[: len(x)], start)
            for own, fault in minima.faults.items():
                if not fault.is_minimum:
                    notes[first + own] = fault.text
        arrays = {
            "chi2": np.array(chi2).T,
            "estimates": np.stack(estimates).swapaxes(0, 1),
        }
        rows = Rows(arrays, notes)
        return rows if plan.condense is None else plan.condense(rows)

    def _analyses(self) -> Iterable[Analysis]:
        return [self._plan.analysis]

    def identity(self) -> Fingerprints:
        plan, problem = self._plan, self._plan.analysis._problem
        return {
            "seed": str(self._seed),
            "nuisances": self._nuisances,
            "skip_empty": str(plan.analysis.skip_empty),
            **of_problem(problem),
            **of_further_statistics([each._problem for each in self._feeds]),
            **of_starts(problem, plan.starts),
            **plan.purpose,
            **(of_grid(plan.grid) if plan.grid else {}),
        }

    def probes(self, stored: Fingerprints) -> Fingerprints:
        plan = self._plan
        tested = (
            overlaid(plan.typical, spaced(each.values)) for each in plan.hypotheses
        )
        points = np.hstack([spaced(plan.truths), *tested])
        found = probed(
            plan.analysis._problem,
            "truths and starts",
            points,
            stored,
            starts=plan.starts,
            grid=plan.grid,
        )
        return {**found, **plan.chosen}
