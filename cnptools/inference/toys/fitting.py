"""Fitting toys that are drawn on the way, or a stack that exists."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from cnptools.errors import CnpWarning, InvalidTypeError, InvalidValueError, warn
from cnptools.inference.fitting import require_analysis
from cnptools.inference.grid import kept_names
from cnptools.inference.starts import StartsLike
from cnptools.inference.toys.drawing import Draws, Recipe, doubt_of_penalties
from cnptools.inference.toys.expectation import drawn_elements
from cnptools.inference.toys.job import Study, ToyJob
from cnptools.inference.toys.results import (
    JUDGED,
    STATISTIC,
    added_names,
    fitted_toys,
    numbered,
    require_free_names,
)
from cnptools.inference.toys.samples import Stack, centre_name
from cnptools.model.analysis import Analysis
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.model.problem import Problem
from cnptools.options import checked_flag
from cnptools.phrases import listing
from cnptools.running.run import checked_count, run
from cnptools.stats.builtin import resolve
from cnptools.stats.statistic import Statistic


@untraced_on_mismatch
def fit_toys(
    analysis: Analysis,
    n: int,
    *,
    seed: int,
    truth: Mapping[str, Any] | None = None,
    nuisances: str = "frequentist",
    keep: str | Iterable[str] | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    drawn_from: Analysis | None = None,
    statistics: Sequence[str | Statistic] | None = None,
    start: Mapping[str, Any] | None = None,
    fix: Mapping[str, Any] | None = None,
    starts: StartsLike = None,
    errors: bool = False,
    judge: str | Statistic | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Draw toy experiments and fit each. Toy i depends on the seed and on i alone.

    Args:
        analysis: What to fit the toys with, and by default to draw them from.
        n: How many toys.
        seed: A whole number. Other seeds give independent toys.
        truth: The values to draw at, by parameter, instead of the parameters' own.
        nuisances: With "frequentist" the pulls' centres are drawn around the truth. With
            "prior" the true values are drawn from the pulls. With "fixed" neither is.
        keep: The parameters to return, by default the scalar ones.
        executor: A `concurrent.futures` executor or a Dask `Client`, instead of this
            machine's cores.
        checkpoint: A file that keeps finished toys, to resume or extend a run from.
        drawn_from: Another analysis to draw from, whose parameters `truth` then names.
        statistics: Fit each toy with each of these, along a dimension `statistic`.
        start: As for `fit`. By default the fits start at the truth.
        fix: As for `fit`.
        starts: As for `fit`. Of a grid, each toy is fitted from its four deepest points.
        errors: Also return `<name>_error` for each kept parameter, which is slower.
        judge: Also return `judged_chi2`, the value of this statistic at each best fit, as
            `goodness_of_fit` takes it.
        workers: The most cores to use, by default all.
        progress: Whether to show a bar. By default terminals and notebooks get one.

    Returns:
        Along `toy`: the kept parameters, `chi2`, `status` (0 is converged) and `reason`.
        With "prior" there is also `<name>_true`. A `FitWarning` counts any failed toys.
    """
    require_analysis(analysis, "fit_toys")
    origin = analysis if drawn_from is None else drawn_from
    require_analysis(origin, "drawn_from")
    toys = Recipe(origin, seed, truth, nuisances)
    if doubt := doubt_of_penalties(analysis, nuisances):
        warn(doubt)
    return _fitted(
        Study(
            [analysis] if statistics is None else with_statistics(analysis, statistics),
            toys,
            start,
            fix,
            starts,
            kept_names(analysis._problem, keep),
            errors,
            judge,
        ),
        numbered(checked_count(n, "toy")),
        statistics,
        {
            "executor": executor,
            "workers": workers,
            "progress": progress,
            "checkpoint": checkpoint,
        },
    )


@untraced_on_mismatch
def fit_stack(
    analysis: Analysis,
    toys: Any,
    *,
    keep: str | Iterable[str] | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    statistics: Sequence[str | Statistic] | None = None,
    start: Mapping[str, Any] | None = None,
    fix: Mapping[str, Any] | None = None,
    starts: StartsLike = None,
    errors: bool = False,
    judge: str | Statistic | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit toys of your own, or those of `draw_toys`.

    Args:
        analysis: What to fit them with. The bins that it leaves out stay out.
        toys: Like its data, with the further dimension `toy`. A variable
            `<name>_centre` gives each toy's centres for the pulls of that parameter.
        keep: As for `fit_toys`.
        executor: As for `fit_toys`.
        checkpoint: As for `fit_toys`.
        statistics: As for `fit_toys`.
        start: As for `fit`. By default the fits start at the parameters' own values.
        fix: As for `fit`.
        starts: As for `fit_toys`.
        errors: As for `fit_toys`.
        judge: As for `fit_toys`.
        workers: As for `fit_toys`.
        progress: As for `fit_toys`.

    Returns:
        Along the stack's `toy`: the kept parameters, `chi2`, `status` and `reason`.
    """
    require_analysis(analysis, "fit_stack")
    stack = Stack(toys, analysis._problem)
    return _fitted(
        Study(
            [analysis] if statistics is None else with_statistics(analysis, statistics),
            stack,
            start,
            fix,
            starts,
            kept_names(analysis._problem, keep),
            errors,
            judge,
        ),
        stack.labels,
        statistics,
        {
            "executor": executor,
            "workers": workers,
            "progress": progress,
            "checkpoint": checkpoint,
        },
    )


def _fitted(
    study: Study,
    toys: xr.DataArray,
    statistics: Sequence[str | Statistic] | None,
    running: Mapping[str, Any],
) -> xr.Dataset:
    checked_flag(study.errors, "errors")
    problem, leading = study.analyses[0]._problem, [toys]
    if statistics is not None:
        names = [resolve(each).name for each in statistics]
        leading.append(xr.DataArray(np.zeros(len(names)), {STATISTIC: names}))
    kept = {name: problem.placements[name].labels for name in study.keep}
    require_free_names(
        kept | {"": problem.slices.labels},
        added_names(study.keep, study.errors, statistics is not None)
        + [JUDGED] * (study.judge is not None),
    )
    job = ToyJob(study)
    if isinstance(job.source, Draws):
        job.source.truth.confirm()
    _warn_of_idle_centres(job.source.columns, problem)
    rows = run(job, toys.size, identity=job.identity, probes=job.probes, **running)
    truths = {name: job.source.columns[name].labels for name in job.truths}
    return fitted_toys(rows, problem, study.keep, leading, truths)


def _warn_of_idle_centres(columns: Iterable[str], problem: Problem) -> None:
    """Frequentist toys carry a systematic effect in its centres alone."""
    known = {*problem.construction.data, *map(centre_name, drawn_elements(problem))}
    if idle := [n for n in columns if n.endswith(centre_name("")) and n not in known]:
        warn(
            f"The toys have {listing(idle, repr)}, but the fit has no such free pull, so "
            "that uncertainty does not vary. To put it into the data, draw with "
            "nuisances='prior'. To leave it out, draw with 'fixed'.",
            CnpWarning,
        )


def with_statistics(analysis: Analysis, statistics: Any) -> list[Analysis]:
    """The analysis with each of a user's list of statistics."""
    if not isinstance(statistics, list | tuple) or not statistics:
        raise InvalidTypeError(
            f"statistics is {statistics!r}. Give a list, such as ['cnp', 'poisson']."
        )
    names = [resolve(each).name for each in statistics]
    if len(set(names)) < len(names):
        raise InvalidValueError(
            f"The statistics {listing(names, repr)} must have different names."
        )
    return [analysis.replace(statistic=each) for each in statistics]
