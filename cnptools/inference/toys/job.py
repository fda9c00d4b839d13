"""Drawing and fitting any range of toys, as a job that workers can be sent."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.inference.fitting import steering
from cnptools.inference.judging import judging
from cnptools.inference.roles import starting_point
from cnptools.inference.starts import Starts, StartsLike
from cnptools.inference.toys.blocks import BlockJob
from cnptools.inference.toys.drawing import Draws, Recipe
from cnptools.inference.toys.feeding import Feed, problem_for_toys
from cnptools.inference.toys.fingerprints import (
    Fingerprints,
    of_further_statistics,
    of_judge,
    of_numbers,
    of_problem,
    of_starts,
)
from cnptools.inference.toys.fitter import Fits, LaneFitter
from cnptools.inference.toys.probes import probed, spaced
from cnptools.inference.toys.results import JUDGED
from cnptools.inference.toys.samples import Source, Stack, true_name
from cnptools.model.analysis import Analysis
from cnptools.model.problem import Problem
from cnptools.running.identity import differences, plain
from cnptools.running.job import Rows
from cnptools.stats.statistic import Statistic


@dataclass(frozen=True)
class Study:
    """What to fit and how. There is one of the `analyses` for each statistic."""

    analyses: Sequence[Analysis]
    toys: Recipe | Stack
    start: Mapping[str, Any] | None
    fix: Mapping[str, Any] | None
    starts: StartsLike
    keep: Sequence[str]
    errors: bool
    judge: str | Statistic | None


class ToyJob(BlockJob):
    """Fits toys. Its arrays are (toys, analyses, separate fits), then any kept elements."""

    _study: Study

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        toys = study.toys
        self.source: Source = Draws(toys) if isinstance(toys, Recipe) else toys
        columns, self.limit = self.source.columns, self.source.limit
        begin = self._steered(study.analyses[0]._problem)
        self.truths = [true_name(n) for n in study.keep if true_name(n) in columns]
        problems = [
            problem_for_toys(each._problem_for(begin[1]), columns)
            for each in study.analyses
        ]
        self._first_problem, self._begin = problems[0], begin
        further = None
        if study.starts is not None:
            further = Starts(problems[0], study.starts), self.source.typical()
        self._fitters = [
            [
                LaneFitter(
                    Feed(problem, lane, columns, analysis.skip_empty, self._lock),
                    begin,
                    further,
                    self._kept(problem, lane),
                    study.errors,
                    judge,
                )
                for lane, judge in enumerate(self._judges(analysis, begin[1]))
            ]
            for analysis, problem in zip(study.analyses, problems, strict=True)
        ]
        self._size_blocks(columns, problems)

    def _steered(self, problem: Problem) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The start and the fixed values. Fits start at the truth, where they can."""
        starts, fixes = steering(problem, self._study.start, self._study.fix)
        if isinstance(self.source, Draws):
            true = self.source.truth
            layout = problem.layout
            flats = layout.lower, layout.upper, layout.free
            lower, upper, free = map(problem.by_lane, flats)
            for name, placement in problem.placements.items():
                other = true.problem.placements.get(name)
                if other is not None and other.labels.equals(placement.labels):
                    inside = true.given[name].reshape(placement.own.shape)
                    inside = inside.clip(lower[name], upper[name])
                    unset = np.isnan(starts[name]) & free[name]
                    starts[name] = np.where(unset, inside, starts[name])
        return starts, fixes

    def _judges(
        self, analysis: Analysis, fixes: Mapping[str, Floats]
    ) -> Sequence[Feed | None]:
        """One for each lane."""
        lanes, columns = range(analysis._problem.slices.count), self.source.columns
        if self._study.judge is None:
            return [None for _ in lanes]
        judge = judging(analysis, self._study.judge)
        problem = problem_for_toys(judge._problem_for(fixes), columns)
        return [Feed(problem, k, columns, judge.skip_empty, self._lock) for k in lanes]

    def _kept(self, problem: Problem, lane: int) -> Any:
        places = problem.layout.places
        parts = [
            places[n].start + problem.placements[n].own[lane] for n in self._study.keep
        ]
        return np.concatenate([np.zeros(0, dtype=np.int64), *parts])

    def _fitted(self, first: int, stop: int) -> Rows:
        source = self.source
        calls = isinstance(source, Draws) and source.truth.problem.calls_user_code
        with self._lock if calls else nullcontext():
            sample = source.draw(first, stop - first)
        own = self._edges(first, stop)
        fits = [[lane.fit(sample, own) for lane in each] for each in self._fitters]
        optional = (n for n in ("errors", JUDGED) if getattr(fits[0][0], n) is not None)
        names = ("values", "chi2", "status", *optional)
        arrays = {
            name: np.moveaxis(
                np.array([[getattr(f, name) for f in each] for each in fits]), -1, 0
            )
            for name in names
        }
        arrays |= {name: sample.arrays[name].T for name in self.truths}
        return Rows(arrays, _notes([f for each in fits for f in each], first))

    def identity(self) -> Fingerprints:
        study, source = self._study, self.source
        found = {**source.fingerprints(), **of_problem(study.analyses[0]._problem)}
        if isinstance(source, Draws):
            drawn, fitted = source.recipe.analysis, study.analyses[0]
            if drawn is not fitted and differences(
                *(plain(of_problem(a._problem)) for a in (drawn, fitted))
            ):
                found |= source.origin()
        found |= of_further_statistics([each._problem for each in study.analyses])
        found |= of_starts(study.analyses[0]._problem, study.starts)
        found |= {"keep": ", ".join(study.keep), "errors": str(study.errors)}
        if study.judge is not None:
            found |= of_judge(judging(study.analyses[0], study.judge)._problem)
        found["skip_empty"] = str(study.analyses[0].skip_empty)
        for what, values in (("start", study.start), ("fix", study.fix)):
            given = study.analyses[0]._problem.steering(values, what)
            found[what] = [n for each in given.values() for n in of_numbers(each)]
        return found

    def probes(self, stored: Fingerprints) -> Fingerprints:
        problem, source = self._first_problem, self.source
        lanes = spaced(np.arange(problem.slices.count))
        starts = starting_point(problem, *self._begin, lanes)[0]
        origin = source.recipe.analysis.model if isinstance(source, Draws) else None
        if not stored and origin is not self._study.analyses[0].model:
            # The fits may end far from their start, and no truth says where.
            typical = source.typical()
            ends = [self._fitters[0][lane].end_point(typical) for lane in lanes]
            starts = np.hstack([starts, *ends])
        found = probed(problem, "starts", starts, stored, starts=self._study.starts)
        if not isinstance(source, Draws):
            return found
        drawn = source.truth.problem
        truths = drawn.point(source.truth.given, spaced(np.arange(drawn.slices.count)))
        return {**found, **probed(drawn, "truths", truths, stored)}

    def _analyses(self) -> Iterable[Analysis]:
        toys = self._study.toys
        return [
            self._study.analyses[0],
            *([toys.analysis] if isinstance(toys, Recipe) else ()),
        ]


def _notes(fits: Sequence[Fits], first: int) -> dict[int, str]:
    """For each toy with failures, their reasons by the number of the fit, as JSON."""
    reasons: dict[int, dict[int, str]] = {}
    for place, each in enumerate(fits):
        for toy, reason in each.reasons.items():
            reasons.setdefault(first + toy, {})[place] = reason
    return {toy: sys.intern(json.dumps(own)) for toy, own in reasons.items()}
