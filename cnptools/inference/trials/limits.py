"""Upper limits and exclusion maps by the CLs method, asymptotic or from toys."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Indices
from cnptools.errors import InvalidValueError
from cnptools.inference.grid import Grid
from cnptools.inference.profiles.landscape import NONE, Landscape, require_differences
from cnptools.inference.profiles.regions import LEVELS_OFF
from cnptools.inference.profiles.scans import warn_of_failures
from cnptools.inference.reports import Notes
from cnptools.inference.starts import StartsLike
from cnptools.inference.trials.calculator import ORDERINGS, Calculator
from cnptools.inference.trials.ensemble import CheckpointLike, Toys
from cnptools.inference.trials.exclusion import BAND, BANDS, Limits
from cnptools.inference.trials.limit_search import LimitSearch, stored_values
from cnptools.model.analysis import Analysis
from cnptools.model.elements import element_of, given_values
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.model.layout import Layout
from cnptools.phrases import listing
from cnptools.spectra.labels import require_choice

_PARTS = ("q", "cls", "cl_sb", "cl_b", "cls_error", "expected", "expected_error", BAND)


@untraced_on_mismatch
def cls_limits(
    analysis: Analysis,
    grid: str | Mapping[str, Any],
    *,
    null: Mapping[str, Any] | None = None,
    ordering: str | None = None,
    n: int | None = None,
    seed: int | None = None,
    starts: StartsLike = None,
    nuisances: str = "frequentist",
    executor: Any = None,
    checkpoint: CheckpointLike = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Limits:
    """Test each point of a grid against a null hypothesis without signal.

    Args:
        analysis: What to fit.
        grid: As for `scan`, or just the name of a signal strength. Its whole range is then
            searched for the last crossing, and values are added until each limit is precise.
        null: The values of scanned parameters that mean no signal. With one, it is 0.
        ordering: With "profile", the default for one parameter, the test statistic is the
            one-sided q̃ in the parameter that `null` names. With "ratio", the default for
            maps, it is χ²(point) − χ²(null).
        n: The number of toys for each point and hypothesis. Without it CLs is asymptotic.
        seed: A whole number, which `n` needs.
        starts: As for `fit_toys`.
        nuisances: As for `fit_toys`.
        executor: As for `fit_toys`.
        checkpoint: As for `fit_toys`.
        workers: As for `fit_toys`.
        progress: As for `fit_toys`.
    """
    require_differences(analysis, "cls_limits")
    toys = Toys(
        n, seed, nuisances, executor, checkpoint, workers, progress, optional=True
    )
    layout, notes = analysis._problem.layout, Notes()
    axes = None if isinstance(grid, str) else Grid.of(layout, grid, "The grid")
    names = [grid] if axes is None else list(axes.axes)
    scanned = np.array([element_of(layout, name, "The grid") for name in names])
    nulls = _null_values(layout, scanned, null)
    floors = _floors(ordering, scanned, nulls)
    if stuck := [k for k, floor in floors.items() if floor >= layout.upper[k]]:
        raise InvalidValueError(
            f"{layout.name_of(stuck[0])} cannot lie above the null, so it has no upper limit. "
            "For a limit below the null, give a grid and ordering='ratio'."
        )
    landscape = Landscape(analysis, scanned, starts, floors)
    landscape.require_continuous(np.array(list(floors), dtype=np.int64), "cls_limits")
    is_searched = axes is None
    if axes is None:
        # The toys of a checkpoint belong to the values that were chosen for them.
        values = stored_values(checkpoint, str(grid), nulls[0])
        is_searched = values is None
        if values is not None:
            values = values.clip(max=layout.upper[scanned[0]])
        axes = Grid({str(grid): nulls if values is None else values}, [scanned])
    axes.require_free(_PARTS)
    axes = _from_null(axes, nulls, bool(floors))
    if (
        ordering is None
        and scanned.size > 1
        and np.count_nonzero(~np.isnan(nulls)) == 1
    ):
        notes.add(
            "With a further axis, the test statistic is χ²(point) − χ²(null), and not the "
            "one-sided q̃ of a single limit. For that one, give ordering='profile'."
        )

    calculator = Calculator(landscape, axes, nulls, one_sided=bool(floors), notes=notes)
    levels_off = is_searched and LimitSearch(calculator, precise=n is None).run(notes)
    axes = calculator.grid
    warn_of_failures(calculator.points, axes, notes)
    landscape.confirm(calculator.points)
    best_fit = landscape.fits(NONE, calculator.points.lowest().x)
    if np.isfinite(best_fit.values[0]):
        landscape.check_best_fit(best_fit.x, notes)
    if n is None:
        calculator.check_asymptotics(notes)
    arrays = calculator.asymptotic() if n is None else calculator.by_toys(toys, notes)
    points = axes.labelled(landscape.layout, q=calculator.observed, **arrays)
    for (name, values), value in zip(axes.axes.items(), nulls, strict=True):
        # A limit is not cut short by a grid that begins or ends at the null.
        sides = zip(values[[0, -1]], points[name].attrs["bounds"], strict=True)
        points[name].attrs["bounds"] = tuple(e if e == value else b for e, b in sides)
        if levels_off:
            points[name].attrs[LEVELS_OFF] = 1
    best = landscape.flat(best_fit)[scanned, 0]
    named = [
        name
        for name, value in zip(axes.axes, nulls, strict=True)
        if not np.isnan(value)
    ]
    return Limits(
        points=points.assign_coords({BAND: list(BANDS)}),
        method=f"{ORDERINGS[not floors]} ordering, "
        + (f"{n:,} toys" if n else "asymptotic"),
        best_fit=xr.Dataset(dict(zip(axes.axes, best, strict=True))),
        strength=named[0] if len(named) == 1 else "",
        n=toys.n or 0,
        failed=notes.failed + int(points["q" if n else "cls"].isnull().sum()),
        notes=notes.announced(),
    )


def _null_values(layout: Layout, scanned: Indices, null: Any) -> Floats:
    """For each axis, its value under the null, or NaN if that is the point's own."""
    if null is None:
        if scanned.size > 1 or not layout.lower[scanned] <= 0 <= layout.upper[scanned]:
            raise InvalidValueError(
                "Say which values mean that there is no signal, such as "
                f"null={{{layout.name_of(scanned[0])!r}: 0}}."
            )
        return np.zeros(1)
    flat = given_values(layout, null, "`null`")
    named = np.flatnonzero(~np.isnan(flat))
    if not named.size or not np.isin(named, scanned).all():
        raise InvalidValueError(
            f"`null` must name some of {listing(scanned.tolist(), layout.name_of)}, which are "
            "scanned, and nothing else. To hold another parameter, fix it in the model."
        )
    values: Floats = flat[scanned]
    return values


def _floors(ordering: Any, scanned: Indices, nulls: Floats) -> dict[int, float]:
    """For q̃, the best fit may not lie below the null. For the ratio this is empty."""
    ordering = ORDERINGS[scanned.size > 1] if ordering is None else ordering
    require_choice("ordering", ordering, ORDERINGS)
    named = ~np.isnan(nulls)
    if ordering == "profile" and named.sum() > 1:
        raise InvalidValueError(
            "With the ordering 'profile', `null` must name just the signal strength."
        )
    floors = zip(scanned[named].tolist(), nulls[named].tolist(), strict=True)
    return dict(floors) if ordering == "profile" else {}


def _from_null(grid: Grid, nulls: Floats, one_sided: bool) -> Grid:
    """A signal strength is not below the null, and by itself it is scanned from there."""
    for (name, values), null in zip(grid.axes.items(), nulls, strict=True):
        if one_sided and values[0] < null:
            raise InvalidValueError(
                f"The grid has {name} = {values[0]:g}, but an upper limit lies above the null "
                f"at {null:g}. Begin there, or use ordering='ratio'."
            )
        if one_sided and nulls.size == 1:
            return replace(grid, axes={name: np.union1d(values, null)})
    return grid
