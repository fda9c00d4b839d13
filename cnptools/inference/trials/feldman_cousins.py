"""Neyman's construction with Feldman and Cousins's ordering, by toys at each point."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import bdtr, bdtrc

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.inference.grid import Grid
from cnptools.inference.profiles.landscape import NONE, Landscape, require_differences
from cnptools.inference.profiles.refinement import starts_for_toys
from cnptools.inference.profiles.regions import borders
from cnptools.inference.profiles.scans import Scan, given_bias
from cnptools.inference.reports import Notes, checked_level
from cnptools.inference.starts import StartsLike
from cnptools.inference.toys.fingerprints import of_numbers
from cnptools.inference.toys.samples import TOY
from cnptools.inference.trials.belts import FeldmanCousins
from cnptools.inference.trials.ensemble import CheckpointLike, Ensemble, Toys
from cnptools.inference.trials.job import Hypothesis, Plan
from cnptools.inference.trials.tails import share, tail_counts
from cnptools.model.analysis import Analysis
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.options import checked_flag
from cnptools.running.results import check_kept

_PARTS = ("delta_chi2", "p_value", "p_value_error", "toys", "failed", "error", TOY)
_FIRST_ROUND = 32
# A point is settled if a p-value on the boundary would so rarely give its toys.
_RISK = 1e-3


@untraced_on_mismatch
def feldman_cousins(
    analysis: Analysis,
    grid: Mapping[str, Any],
    n: int,
    *,
    seed: int,
    executor: Any = None,
    checkpoint: CheckpointLike = None,
    adaptive: float | Sequence[float] | None = None,
    starts: StartsLike = None,
    nuisances: str = "frequentist",
    profiled: bool = True,
    bias: Mapping[str, Any] | str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> FeldmanCousins:
    """Rank the data's Δχ² at each point of a grid among those of toys drawn there.

    Args:
        analysis: What to fit, and to draw the toys from.
        grid: Values for scalar parameters or elements, as for `scan`.
        n: The number of toys for each point.
        seed: A whole number. Other seeds give independent toys.
        executor: As for `fit_toys`.
        checkpoint: As for `fit_toys`.
        adaptive: A confidence level, or several. A point then gets toys only until it is
            clear on which side of each boundary it lies, and at most `n`.
        starts: As for `fit_toys`. If the scan has several minima, some are chosen.
        nuisances: As for `fit_toys`.
        profiled: Draw with the other parameters as they fit the data at each point. If
            false, draw with their own values.
        bias: Order by χ²(point + δ) − χ²(best fit). The bias δ is as for `scan`, or with
            "toys" it is measured at each point first.
        workers: As for `fit_toys`.
        progress: As for `fit_toys`.
    """
    require_differences(analysis, "feldman_cousins")
    toys = Toys(n, seed, nuisances, executor, checkpoint, workers, progress)
    levels, layout = _levels(adaptive), analysis._problem.layout
    axes = Grid.of(layout, grid, "The grid")
    check_kept(prod(axes.shape) * toys.n)
    axes.require_free([*_PARTS, *(f"{name}_bias" for name in axes.axes)])
    landscape = Landscape(analysis, axes.scanned, starts)
    landscape.require_continuous(axes.scanned, "feldman_cousins")
    notes = landscape.notes()
    scan = Scan(landscape, axes, notes)
    plan = _plan(scan, checked_flag(profiled, "profiled"), notes)

    minima, biases = scan.points, {}
    if bias is not None:
        if isinstance(bias, str) and bias == "toys":
            shifts, toys = _measured_bias(scan, plan, toys, notes), toys.corrected()
        else:
            shifts = given_bias(bias, scan, grid)
        minima = scan.shifted(shifts)
        biases = {
            f"{name}_bias": each for name, each in zip(axes.axes, shifts, strict=True)
        }
        held, free = plan.hypotheses
        values = held.values.copy()
        values[scan.held] = minima.x[scan.held]
        plan = replace(
            plan,
            hypotheses=[replace(held, values=values), free],
            purpose={**plan.purpose, "bias": of_numbers(shifts)},
        )
        notes.add("The ordering is corrected for the bias.")
    observed = scan.differences(minima, notes)
    observed[np.isnan(scan.points.values)] = np.nan

    sample = _ToysByPoint(observed, toys.n)
    with toys.running(plan, notes) as ensemble:
        if levels:
            sample.fill_adaptively(ensemble, levels, axes.shape)
        else:
            sample.extend(ensemble, np.isfinite(observed), toys.n)
    hits, valid = tail_counts(sample.toys, observed)
    p, error = np.where(np.isinf(observed), 0.0, share(hits, valid))
    return FeldmanCousins(
        points=axes.labelled(
            layout,
            delta_chi2=observed,
            p_value=p,
            p_value_error=error,
            toys=sample.drawn,
            failed=sample.drawn - valid,
            **biases,
        ),
        toys=axes.labelled(layout, delta_chi2=(TOY, sample.toys)),
        best_fit=xr.Dataset(scan.best_fit()),
        minimum=scan.minimum,
        adapted_to=levels,
        notes=notes.announced(),
    )


def _levels(adaptive: Any) -> tuple[float, ...]:
    if adaptive is None or adaptive is False:
        return ()
    listed = adaptive if isinstance(adaptive, list | tuple | np.ndarray) else [adaptive]
    if not len(listed):
        raise InvalidTypeError("`adaptive` has no level. Give one, such as 0.9.")
    return tuple(sorted({checked_level(each, "`adaptive`") for each in listed}))


def _plan(scan: Scan, profiled: bool, notes: Notes) -> Plan:
    landscape, (starts, purpose) = scan.landscape, starts_for_toys(scan, notes)
    purpose = {"method": "Feldman–Cousins", "profiled": str(profiled), **purpose}
    truths = scan.points.x.copy()
    if not profiled:
        truths[~landscape.mask(scan.held)[:, 0]] = np.delete(
            landscape.own, scan.held, 0
        )
    return Plan(
        landscape.analysis,
        truths,
        [
            Hypothesis(landscape.analysis, landscape.mask(scan.held), truths),
            Hypothesis(
                landscape.analysis, landscape.mask(NONE), np.nan * landscape.own
            ),
        ],
        scan.best.x,
        starts,
        NONE,
        purpose,
        grid=scan.grid,
    )


def _measured_bias(scan: Scan, plan: Plan, toys: Toys, notes: Notes) -> Floats:
    """The mean estimate of the toys at each point, less the point."""
    purpose = {**plan.purpose, "method": "bias for Feldman–Cousins"}
    measuring = replace(
        plan, hypotheses=plan.hypotheses[1:], kept=scan.held, purpose=purpose
    )
    usable = np.flatnonzero(~np.isnan(scan.points.values))
    estimates = toys.fitted(measuring, notes, usable).estimates[:, :, 0].T
    distances = estimates - scan.grid.points[:, None, usable]
    known = (~np.isnan(distances)).sum(axis=1)
    shifts = np.zeros(scan.grid.points.shape)
    shifts[:, usable] = np.nansum(distances, axis=1) / np.maximum(known, 1)
    return shifts


class _ToysByPoint:
    """The Δχ² of the `toys` that are `drawn` so far at each point."""

    def __init__(self, observed: Floats, most: int) -> None:
        if not np.isfinite(observed).any():
            raise InvalidValueError(
                "No point of the grid has a finite chi-square. Lay it around the best fit."
            )
        self._observed, self._most = observed, most
        self.toys = np.full((observed.size, most), np.nan)
        self.drawn: Indices = np.zeros(observed.size, dtype=np.int64)

    def extend(self, ensemble: Ensemble, chosen: Mask, stop: int) -> None:
        for first in np.unique(self.drawn[chosen & (self.drawn < stop)]).tolist():
            points = np.flatnonzero(chosen & (self.drawn == first))
            found = ensemble.fitted(points, first, stop).differences()
            self.toys[points, first:stop] = np.maximum(found, 0)
            self.drawn[points] = stop

    def fill_adaptively(
        self, ensemble: Ensemble, levels: Sequence[float], shape: tuple[int, ...]
    ) -> None:
        possible = np.isfinite(self._observed)
        tails, undecided, stop = 1 - np.array(levels)[:, None], possible.copy(), 0
        while undecided.any() and stop < self._most:
            # These sizes are edges of blocks, at which no toy is fitted in vain.
            stop = max(stop + 2 ** max(stop.bit_length() - 2, 0), _FIRST_ROUND)
            self.extend(ensemble, undecided, min(stop, self._most))
            hits, valid = tail_counts(self.toys[:, :stop], self._observed)
            chance = np.minimum(bdtr(hits, valid, tails), bdtrc(hits - 1, valid, tails))
            undecided &= ~(chance < _RISK).all(axis=0)
        # The ends of an interval are interpolated, so their neighbours get all toys.
        while len(shape) == 1:
            hits, valid = tail_counts(self.toys, self._observed)
            accepted = (hits >= tails * (1 - 1e-12) * valid) & possible
            near = np.any([borders(each) for each in accepted], axis=0) & possible
            if (self.drawn[near] == self._most).all():
                break
            self.extend(ensemble, near, self._most)
