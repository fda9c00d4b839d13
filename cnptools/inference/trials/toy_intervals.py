"""The interval that each toy would give, for sensitivities and coverage."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtri

from cnptools.engine.batch import SAME_MINIMUM
from cnptools.errors import InvalidValueError
from cnptools.inference.grid import Grid
from cnptools.inference.minimiser import TIE
from cnptools.inference.profiles.landscape import Landscape, require_differences
from cnptools.inference.profiles.refinement import starts_for_toys
from cnptools.inference.profiles.scans import Scan
from cnptools.inference.reports import Notes, checked_level, percent
from cnptools.inference.starts import StartsLike, overlaid
from cnptools.inference.toys.fingerprints import Fingerprints, of_numbers
from cnptools.inference.toys.results import along, numbered
from cnptools.inference.trials.belts import FeldmanCousins
from cnptools.inference.trials.ends import Thresholds
from cnptools.inference.trials.ensemble import CheckpointLike, Toys
from cnptools.inference.trials.job import Hypothesis, Plan
from cnptools.inference.trials.tails import toys_needed
from cnptools.model.analysis import Analysis
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.phrases import listing
from cnptools.spectra.labels import gathered

# The grid may be coarse where no more than this share of the toys have an end.
_RARE = 0.01
# A critical value that this share of a belt's toys have is a step of the belt.
_STEP = 0.005


@untraced_on_mismatch
def toy_intervals(
    analysis: Analysis,
    grid: Mapping[str, Any] | FeldmanCousins,
    n: int,
    *,
    seed: int,
    truth: Mapping[str, Any] | None = None,
    cl: float = 0.6827,
    starts: StartsLike = None,
    nuisances: str = "frequentist",
    executor: Any = None,
    checkpoint: CheckpointLike = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Draw toys, and find the confidence interval of each from a scan of one parameter.

    Args:
        analysis: What to fit, and to draw the toys from.
        grid: Values for one parameter or element, at which Wilks's threshold is used. Or
            the result of `feldman_cousins` for this analysis, whose belt is used.
        n: How many toys.
        seed: A whole number. Other seeds give independent toys.
        truth: As for `fit_toys`.
        cl: The level of the intervals.
        starts: As for `fit_toys`.
        nuisances: As for `fit_toys`.
        executor: As for `fit_toys`.
        checkpoint: As for `fit_toys`.
        workers: As for `fit_toys`.
        progress: As for `fit_toys`.

    Returns:
        Along `toy`: the `best` fit, and the `lower` and `upper` ends, which enclose all that
        is accepted. An end beyond the grid is infinite, and all are NaN if a fit failed.
        With a belt, `lower_error` and `upper_error` are from its finite number of toys.
    """
    require_differences(analysis, "toy_intervals")
    toys = Toys(n, seed, nuisances, executor, checkpoint, workers, progress)
    level, belt = checked_level(cl), None
    if isinstance(grid, FeldmanCousins):
        belt, grid = grid, {name: grid.points[name].values for name in grid._axes}
    axes = Grid.of(analysis._problem.layout, grid, "The grid")
    if len(axes.shape) > 1 or axes.shape[0] < 2:
        raise InvalidValueError(
            f"The grid of {listing(list(axes.axes))} has the shape {axes.shape}. Give "
            "several values for one parameter."
        )
    landscape = Landscape(analysis, axes.scanned, starts)
    landscape.require_continuous(axes.scanned, "toy_intervals")
    notes = landscape.notes()
    scan = Scan(landscape, axes, notes)
    starts, purpose = starts_for_toys(scan, notes)
    thresholds = _thresholds(scan, belt, level, notes)
    plan = _plan(scan, thresholds, truth, starts, purpose)
    with toys.running(plan, notes) as ensemble:
        found = ensemble.rows(np.array([0]), 0, toys.n)
    (name,), parts = axes.axes, ["best", "lower", "upper"]
    _doubt(found, name, notes)
    parts += ["lower_error", "upper_error"] * (belt is not None)
    labels = numbered(toys.n)
    return gathered({each: along(found[each], labels) for each in parts}).assign_attrs(
        name=name,
        cl=level,
        method="Wilks" if belt is None else "Feldman–Cousins",
        notes="\n".join(notes.announced()),
    )


def _thresholds(
    scan: Scan, belt: FeldmanCousins | None, cl: float, notes: Notes
) -> Thresholds:
    ((name, points),) = scan.grid.axes.items()
    layout, (element,) = scan.landscape.layout, scan.grid.scanned
    bounds, zeros = (layout.lower[element], layout.upper[element]), 0 * points
    if belt is None:
        return Thresholds(
            points, zeros + chdtri(1, 1 - cl), zeros, zeros, zeros > 0, bounds
        )
    if belt.adapted_to:
        raise InvalidValueError(
            "The belt is adaptive, so it is only known near the ends of the data's interval. "
            "Make one without `adaptive`."
        )
    critical, own = belt.critical(cl), belt.points
    if lacking := np.flatnonzero(~np.isfinite(critical["delta_chi2"].values)).tolist():
        raise InvalidValueError(
            f"At {percent(cl)}, the belt has no critical value for "
            f"{listing(lacking, scan.grid.name_of)}. Give it more toys, or leave out the "
            "points at which the data are impossible or the fits fail."
        )
    if tuple(own[name].attrs["bounds"]) != bounds:
        raise InvalidValueError(
            f"The belt was made with other bounds for {name}. Make one for this analysis."
        )
    bias = own[f"{name}_bias"].values if f"{name}_bias" in own else zeros
    minima = scan.shifted(bias[None]) if bias.any() else scan.points
    again = minima.values - scan.minimum
    if not np.allclose(again, own["delta_chi2"], rtol=1e-6, atol=SAME_MINIMUM):
        raise InvalidValueError(
            f"The belt has another scan of {name} than this analysis gives. Pass the "
            "analysis and the `starts` that it was made with."
        )
    fewest, needed = int(belt._valid_toys().min()), toys_needed(min(cl, 1 - cl))
    if fewest < needed:
        notes.warn(
            f"The belt's {fewest:,} toys a point are too few for {percent(cl)}, which needs "
            f"at least {needed:,}."
        )
    values = critical["delta_chi2"].values
    ties = [
        np.count_nonzero(abs(toys - value) <= TIE)
        for toys, value in zip(belt.toys["delta_chi2"].values, values, strict=True)
    ]
    # The critical value is itself one of the toys.
    is_stepped = np.array(ties) - 1 > _STEP * belt._valid_toys()
    return Thresholds(
        points, values, critical["error"].values, bias, is_stepped, bounds
    )


def _plan(
    scan: Scan,
    thresholds: Thresholds,
    truth: Any,
    starts: StartsLike,
    purpose: Fingerprints,
) -> Plan:
    # The truth may move a fixed parameter, which adds a variable that the fits hold.
    landscape, (given, fixed) = Landscape.holding(
        scan.landscape.analysis, starts, truth=truth, fix=None
    )
    x, kept = overlaid(landscape.own, given), landscape.variables(scan.grid.scanned)
    start, is_fixed = overlaid(x, fixed), ~np.isnan(fixed)
    values = start.repeat(thresholds.points.size, axis=1)
    profile = scan.landscape.flat(scan.points)[landscape.problem.trace.free]
    values = overlaid(values, profile)
    values[kept] = np.clip(thresholds.points + thresholds.bias, *thresholds.bounds)
    held = is_fixed | landscape.mask(kept)
    hypotheses = [Hypothesis(landscape.analysis, is_fixed, start)]
    hypotheses += [Hypothesis(landscape.analysis, held, v[:, None]) for v in values.T]
    belt = thresholds.critical, thresholds.error, thresholds.bias
    purpose = {
        **purpose,
        "method": "intervals of toys",
        "truth": of_numbers(x),
        "the level or belt": [n for each in belt for n in of_numbers(each)],
    }
    return Plan(
        landscape.analysis,
        x,
        hypotheses,
        x,
        starts,
        kept,
        purpose,
        thresholds.ends,
        grid=scan.grid,
    )


def _doubt(found: Mapping[str, Any], name: str, notes: Notes) -> None:
    among = f"of {found['best'].size:,} toys"
    if beyond := np.count_nonzero(np.isinf(found["lower"]) | np.isinf(found["upper"])):
        notes.warn(
            f"{beyond:,} {among} have an end beyond the grid of {name}, which is given as "
            "infinite. The median of an end holds if it is finite. Else widen the grid."
        )
    coarse = np.count_nonzero(found["lower_rough"] | found["upper_rough"])
    if coarse > _RARE * found["best"].size:
        notes.warn(
            f"The grid of {name} is too coarse to say where an end lies for {coarse:,} "
            f"{among}. Add points."
        )
    if empty := np.count_nonzero(found["empty"]):
        notes.warn(
            f"For {empty:,} {among} no point is accepted, so their ends are NaN."
        )
    if missed := np.count_nonzero(found["missed"]):
        notes.warn(
            f"For {missed:,} {among}, a point of the grid fits better than the free fit did, "
            "and is taken as the best. Give `starts` to find such minima."
        )
