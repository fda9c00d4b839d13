"""Drawing and fitting any range of toys, as a job that workers can be sent."""

import json
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.engine.native.emitter import WIDTH
from cnptools.errors import InvalidValueError
from cnptools.inference.fitting import steering
from cnptools.inference.toys.drawing import Draws, Recipe
from cnptools.inference.toys.feeding import Feed
from cnptools.inference.toys.fingerprints import Fingerprints, of_numbers, of_problem
from cnptools.inference.toys.fitter import Fits, LaneFitter
from cnptools.inference.toys.samples import Source, Stack, centre_name, true_name
from cnptools.model.analysis import Analysis
from cnptools.model.problem import Problem
from cnptools.model.tracing import warn_of_escape
from cnptools.running.identity import differences, plain
from cnptools.running.job import Rows

# A block is at most this share of the toys before it, which bounds the work beyond n.
_BLOCK_SHARE = 8
# Toys are drawn and fitted in spans that stay in the cache.
_SPAN_NUMBERS, _LONGEST_SPAN = 2**19, 2**14
# A block has about so many numbers in its evaluation, or so many calls of user code.
_BLOCK_NUMBERS, _BLOCK_CALLS = 2**25, 32


@dataclass(frozen=True)
class Study:
    """What to fit and how. There is one of the `analyses` for each statistic."""

    analyses: Sequence[Analysis]
    toys: Recipe | Stack
    start: Mapping[str, Any] | None
    fix: Mapping[str, Any] | None
    keep: Sequence[str]
    errors: bool


class ToyJob:
    """Its arrays are (toys, analyses, separate fits), then any kept elements.

    The general solver's rounding can depend on which toys it gets together. So toys are
    always worked on in whole blocks, whose edges depend on the analysis alone.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        toys, lock = study.toys, threading.RLock()
        self._lock = lock
        self.source: Source = Draws(toys) if isinstance(toys, Recipe) else toys
        columns = self.source.columns
        self._steering = self._steered(study.analyses[0]._problem)
        self._fitters: list[list[LaneFitter]] = []
        numbers = sum(each.labels.size for each in columns.values())
        self._span = min(_power_of_two(_SPAN_NUMBERS // numbers), _LONGEST_SPAN)
        self._largest = self._span
        # Once it has freed an array this large, the C library keeps smaller ones for reuse.
        # Else each span would get new pages, which costs as much as drawing.
        np.empty(4 * _SPAN_NUMBERS)
        self.truths = [true_name(n) for n in study.keep if true_name(n) in columns]
        for analysis in study.analyses:
            own = analysis._problem_for(self._steering[1])
            centres = any(centre_name(name) in columns for name in own.pulls)
            problem = own.for_toys(columns, centres=centres)
            for before, trace in zip(own.traces, problem.traces, strict=True):
                if before.recording.escape is None:
                    warn_of_escape(trace, stacklevel=5)
            self._fitters.append(
                [
                    LaneFitter(
                        problem,
                        lane,
                        Feed(problem, lane, columns, analysis.skip_empty),
                        self._steering,
                        self._kept(problem, lane),
                        study.errors,
                        lock,
                    )
                    for lane in range(problem.slices.count)
                ]
            )
            most = _BLOCK_NUMBERS // problem.objective.lane_size
            most = min(most, _BLOCK_CALLS) if problem.calls_user_code else most
            self._largest = min(self._largest, _power_of_two(most))

    def _steered(self, problem: Problem) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The start and the fixed values. Fits start at the truth, where they can."""
        starts, fixes = steering(problem, self.study.start, self.study.fix)
        if isinstance(self.source, Draws):
            true = self.source.truth
            bounds = map(problem.by_lane, (problem.layout.lower, problem.layout.upper))
            lower, upper = bounds
            for name, placement in problem.placements.items():
                other = true.problem.placements.get(name)
                if other is not None and other.labels.equals(placement.labels):
                    inside = true.given[name].reshape(placement.own.shape)
                    inside = inside.clip(lower[name], upper[name])
                    free = problem.by_lane(problem.layout.free)[name]
                    starts[name] = np.where(
                        np.isnan(starts[name]) & free, inside, starts[name]
                    )
        return starts, fixes

    def _kept(self, problem: Problem, lane: int) -> Any:
        places = problem.layout.places
        parts = [
            places[n].start + problem.placements[n].own[lane] for n in self.study.keep
        ]
        return np.concatenate([np.zeros(0, dtype=np.int64), *parts])

    def _block(self, toy: int) -> int:
        """The size of the block that a toy lies in. Its first toy is a multiple of that."""
        return min(_power_of_two(toy // _BLOCK_SHARE), self._largest)

    def edge(self, item: int) -> int:
        return item + -item % self._block(item)

    def __call__(self, first: int, stop: int) -> Rows:
        begin = first - first % self._block(first)
        end = int(min(self.edge(max(stop, 1)), self.source.limit))
        cuts = range(begin - begin % self._span + self._span, end, self._span)
        pieces = [self._fitted(*each) for each in pairwise([begin, *cuts, end])]
        own = slice(first - begin, stop - begin)
        arrays = {
            name: np.concatenate([each.arrays[name] for each in pieces])[own]
            for name in pieces[0].arrays
        }
        notes = {
            t: n for each in pieces for t, n in each.notes.items() if first <= t < stop
        }
        return Rows(arrays, notes)

    def _fitted(self, first: int, stop: int) -> Rows:
        source = self.source
        calls = isinstance(source, Draws) and source.truth.problem.calls_user_code
        with self._lock if calls else nullcontext():
            sample = source.draw(first, stop - first)
        edges = [first]
        while edges[-1] < stop:
            edges.append(self.edge(edges[-1] + 1))
        own = [each - first for each in edges]
        fits = [[lane.fit(sample, own) for lane in each] for each in self._fitters]
        names = ("values", "chi2", "status", *["errors"] * self.study.errors)
        arrays = {
            name: np.moveaxis(
                np.array([[getattr(f, name) for f in each] for each in fits]), -1, 0
            )
            for name in names
        }
        arrays |= {name: sample.arrays[name].T for name in self.truths}
        return Rows(arrays, _notes([f for each in fits for f in each], first))

    def identity(self) -> Fingerprints:
        """What a checkpoint, or a worker, must have in common with this job."""
        study, source = self.study, self.source
        found = {**source.fingerprints(), **of_problem(study.analyses[0]._problem)}
        if (
            isinstance(source, Draws)
            and source.recipe.analysis is not study.analyses[0]
        ):
            found |= source.origin()
        for place, other in enumerate(study.analyses[1:], start=2):
            own = of_problem(other._problem)
            found |= {
                f"{k} {place}": own[k] for k in ("statistic", "the statistic's formula")
            }
        found |= {"keep": ", ".join(study.keep), "errors": str(study.errors)}
        found["skip_empty"] = str(study.analyses[0].skip_empty)
        for what, values in (("start", study.start), ("fix", study.fix)):
            given = study.analyses[0]._problem.steering(values, what)
            found[what] = [n for each in given.values() for n in of_numbers(each)]
        return found

    def __getstate__(self) -> tuple[Study, Fingerprints]:
        with self._lock:
            toys = self.study.toys
            for each in (self.study.analyses[0], getattr(toys, "analysis", None)):
                if each is not None:
                    each._problem.require_unchanged()
            return self.study, plain(self.identity())

    def __setstate__(self, state: tuple[Study, Fingerprints]) -> None:
        """The model is recorded again on a worker, which may have other code or files."""
        study, sent = state
        ToyJob.__init__(self, study)
        if found := differences(sent, plain(self.identity())):
            raise InvalidValueError(
                f"On a worker, the analysis differs in: {', '.join(found)}. Give the workers "
                "the same versions of your modules and files."
            )


def _power_of_two(most: int) -> int:
    """The largest that is within a limit, but at least a tile of lanes."""
    return 1 << max(most, WIDTH).bit_length() - 1


def _notes(fits: Sequence[Fits], first: int) -> dict[int, str]:
    """For each toy with failures, their reasons by the number of the fit, as JSON."""
    reasons: dict[int, dict[int, str]] = {}
    for place, each in enumerate(fits):
        for toy, reason in each.reasons.items():
            reasons.setdefault(first + toy, {})[place] = reason
    return {toy: sys.intern(json.dumps(own)) for toy, own in reasons.items()}
