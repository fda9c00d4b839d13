"""Running the toys of a plan, in as many rounds as a method asks for."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cnptools.engine.arrays import Floats, Indices
from cnptools.errors import InvalidValueError
from cnptools.inference.reports import Notes
from cnptools.inference.toys.blocks import SERIES
from cnptools.inference.toys.drawing import check_randomness, doubt_of_penalties
from cnptools.inference.trials.job import Plan, TrialJob
from cnptools.phrases import listing
from cnptools.running.run import Run, checked_count

CheckpointLike = str | os.PathLike[str] | None


class Fitted(NamedTuple):
    """Both are (trials, toys, hypotheses), and `estimates` then has the kept variables."""

    chi2: Floats
    estimates: Floats

    def differences(self) -> Floats:
        """The chi-square of the first hypothesis, less that of the second."""
        with np.errstate(invalid="ignore"):
            return self.chi2[..., 0] - self.chi2[..., 1]


@dataclass(frozen=True)
class Toys:
    """A user's options for toys. If they are `optional`, there are none without `n`."""

    n: Any
    seed: Any
    nuisances: str
    executor: Any
    checkpoint: CheckpointLike
    workers: int | None
    progress: bool | None
    optional: bool = False

    def __post_init__(self) -> None:
        if self.optional and self.n is None:
            options = {
                key: vars(self)[key] for key in ("seed", "executor", "checkpoint")
            }
            given = [key for key, each in options.items() if each is not None]
            if given := given + ["nuisances"] * (self.nuisances != "frequentist"):
                raise InvalidValueError(
                    f"Without toys, {listing(given)} would have no effect. Give their number "
                    "as `n`."
                )
            return
        check_randomness(self.seed, self.nuisances)
        object.__setattr__(self, "n", checked_count(self.n, "toy"))
        if not self.n:
            raise InvalidValueError("The number of toys is 0. Give at least one.")

    def corrected(self) -> "Toys":
        """For a further run, whose fits depend on the bias that this many toys gave."""
        if not isinstance(self.checkpoint, str | os.PathLike):
            return self
        return replace(
            self, checkpoint=f"{os.fsdecode(self.checkpoint)}.corrected-{self.n}"
        )

    @contextmanager
    def running(self, plan: Plan, notes: Notes) -> Iterator["Ensemble"]:
        if self.nuisances == "prior":
            _refuse_drawn_truths(plan)
        if doubt := doubt_of_penalties(plan.analysis, self.nuisances):
            notes.warn(doubt)
        job = TrialJob((plan, self.seed, self.nuisances))
        run = Run(
            job,
            executor=self.executor,
            workers=self.workers,
            progress=self.progress,
            checkpoint=self.checkpoint,
            identity=job.identity,
            probes=job.probes,
            foreseen=plan.truths.shape[1] * self.n,
        )
        with closing(run):
            yield (ensemble := Ensemble(run))
        ensemble.warn_of_failures(notes)

    def fitted(self, plan: Plan, notes: Notes, trials: Indices | None = None) -> Fitted:
        """All toys of some trials, by default of every one."""
        with self.running(plan, notes) as ensemble:
            every = np.arange(plan.truths.shape[1])
            return ensemble.fitted(every if trials is None else trials, 0, self.n)


def _refuse_drawn_truths(plan: Plan) -> None:
    problem = plan.analysis._problem
    held = np.any([h.fixed & ~np.isnan(h.at(0)) for h in plan.hypotheses], axis=0)[:, 0]
    elements = problem.trace.elements[held & ~np.ravel(plan.undrawn)]
    if drawn := elements[problem.layout.pulled[elements]].tolist():
        raise InvalidValueError(
            "With nuisances='prior', each toy would have its own truth for "
            f"{listing(drawn, problem.layout.name_of)}, and not the value that is tested. "
            "Use 'frequentist'."
        )


class Ensemble:
    """Hands out the fitted toys of a run, and counts those that failed."""

    def __init__(self, run: Run) -> None:
        self._run, self._drawn = run, 0
        self._failures: list[str] = []

    def rows(self, trials: Indices, first: int, stop: int) -> Mapping[str, Any]:
        """A range of the toys of some trials, which must be in rising order, end to end."""
        rows = self._run.rows(
            [(t * SERIES + first, t * SERIES + stop) for t in trials.tolist()]
        )
        self._drawn += trials.size * (stop - first)
        self._failures += rows.notes.values()
        return rows.arrays

    def fitted(self, trials: Indices, first: int, stop: int) -> Fitted:
        rows = self.rows(trials, first, stop)
        arrays = (rows[name] for name in Fitted._fields)
        return Fitted(
            *(a.reshape(trials.size, stop - first, *a.shape[1:]) for a in arrays)
        )

    def warn_of_failures(self, notes: Notes) -> None:
        if self._failures:
            notes.warn(
                f"{len(self._failures):,} of {self._drawn:,} toys have a fit that failed, and "
                f"are left out. The first: {self._failures[0]}",
                failed=len(self._failures),
            )
