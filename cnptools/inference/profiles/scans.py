"""The profiled chi-square on a grid."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from scipy.special import chdtri

from cnptools.disk.paths import PathLike
from cnptools.engine.arrays import Floats
from cnptools.errors import InvalidTypeError, UnknownNameError
from cnptools.inference.grid import Grid, kept_names
from cnptools.inference.minimiser import Minima
from cnptools.inference.outcome import MEANINGS
from cnptools.inference.profiles.landscape import NONE, Landscape, require_differences
from cnptools.inference.profiles.neighbours import profiled
from cnptools.inference.profiles.regions import lines_of
from cnptools.inference.profiles.tiles import profiled_in_tiles
from cnptools.inference.reports import Notes, checked_level
from cnptools.inference.starts import StartsLike, deepest
from cnptools.inference.toys.results import along, require_free_names
from cnptools.model.analysis import Analysis
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.phrases import listing
from cnptools.spectra.labels import as_floats, blank, refuse, spread_over

# The attribute that marks a Dataset as a scan, and its value.
KIND, SCAN = "cnptools", "cnptools.scan"
_PARTS = ("delta_chi2", "chi2", "status", "reason")
_MOST_DESCENTS = 20
_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)


class Scan:
    """The fits at the `points` of a grid, and the `best` of all, whose value is `minimum`."""

    def __init__(
        self,
        landscape: Landscape,
        grid: Grid,
        notes: Notes,
        placement: Mapping[str, Any] | None = None,
    ) -> None:
        """With a `placement`, which has options of `Run`, the grid is fitted in tiles."""
        self.landscape, self.grid, self._notes = landscape, grid, notes
        self.held = landscape.variables(grid.scanned)
        self.best = landscape.search(NONE, landscape.own)
        start = self.best.x if np.isfinite(self.best.values[0]) else landscape.own
        self.points = (
            profiled_in_tiles(landscape, grid, start, placement)
            if placement
            else profiled(landscape, grid, start)
        )
        landscape.confirm(self.points)
        valleys = self._descend(grid, self.points)
        self.has_several_minima = (
            valleys > 1 and landscape.problem.objective.nonlinear.any()
        )

    def search_also(self, grid: Grid) -> None:
        """Look for a lower minimum on another grid."""
        self._descend(grid, profiled(self.landscape, grid, self.best.x))

    def _descend(self, grid: Grid, points: Minima) -> int:
        """Fit freely from the local minima of a grid, and say how many those are."""
        landscape = self.landscape
        lowest, (count,) = deepest(points.rank[:, None], grid.shape, _MOST_DESCENTS)
        candidates = points.x[:, lowest[: max(count, 1), 0]]
        is_lower = landscape.descend(self.best, candidates, self._notes)
        if is_lower and self.held.size < len(candidates):
            every = np.arange(self.points.chi2.size)
            self.points.adopt(every, profiled(landscape, self.grid, self.best.x))
        self.minimum = landscape.required(self.best, self._notes)
        return int(count)

    def shifted(self, bias: Floats) -> Minima:
        """The fits at the points plus their biases, as far as the bounds allow."""
        bounds = self.landscape.problem.trace.variables
        x = self.points.x.copy()
        x[self.held] += bias
        x = x.clip(bounds.lower[:, None], bounds.upper[:, None])
        return self.landscape.search(self.held, x)

    def differences(self, minima: Minima, notes: Notes) -> Floats:
        warn_of_failures(minima, self.grid, notes)
        return np.maximum(minima.values - self.minimum, 0)

    def best_fit(self) -> dict[str, float]:
        values = self.landscape.flat(self.best)[self.grid.scanned, 0]
        return dict(zip(self.grid.axes, values.tolist(), strict=True))


def warn_of_failures(minima: Minima, grid: Grid, notes: Notes) -> None:
    if (failed := np.flatnonzero(np.isnan(minima.values))).size:
        notes.warn(
            f"The fits at {failed.size:,} of {minima.chi2.size:,} points failed, and are NaN. "
            f"The first is {grid.name_of(failed[0])}: {minima.faults[failed[0]].text}"
        )


def _in_order(array: _Labelled, grid: Mapping[str, Any]) -> _Labelled:
    return array.sel({name: np.atleast_1d(values) for name, values in grid.items()})


def given_bias(bias: Any, scan: Scan, order: Mapping[str, Any]) -> Floats:
    """A user's biases for each axis at each point. A plain array is in the user's `order`."""
    if not isinstance(bias, Mapping):
        raise InvalidTypeError(
            "`bias` is a mapping from scanned parameter to its bias, such as {'mu': -0.96}."
        )
    grid = scan.grid
    like = grid.labelled(scan.landscape.layout, zeros=0 * grid.points[0]).zeros
    found = np.zeros(grid.points.shape)
    for name, values in bias.items():
        if name not in grid.axes:
            raise UnknownNameError(
                f"`bias` names {name!r}, but the grid has {listing(list(grid.axes), repr)}."
            )
        what = f"the bias of {name!r}"
        spread = spread_over(
            as_floats(values, what, _in_order(like, order)), like, (what, "the grid")
        )
        refuse(~np.isfinite(spread), "bias", like, "is not a finite number.")
        found[list(grid.axes).index(name)] = np.ravel(spread)
    return found


@untraced_on_mismatch
def scan(
    analysis: Analysis,
    grid: Mapping[str, Any],
    *,
    starts: StartsLike = None,
    keep: str | Iterable[str] | None = None,
    bias: Mapping[str, Any] | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The chi-square on a grid, with all other parameters fitted at each point.

    Args:
        analysis: What to fit.
        grid: Values for any number of scalar parameters or elements.
        starts: As for `fit`, for the best fit and for the other parameters at each point.
        keep: The other parameters to return, by default the scalar ones.
        bias: The bias δ of scanned parameters, for the corrected χ²(point + δ). Each is a
            number, or an array along the grid.
        executor: As for `fit_toys`. With this or any of the next three, the grid is fitted in
            tiles of up to 64 points. Without, it is one batch, which suits a quick model.
        checkpoint: A file that keeps finished tiles, to resume from.
        workers: The most cores to use.
        progress: Whether to show a bar.

    Returns:
        Over the grid: `delta_chi2` from the lowest minimum, `chi2`, `status`, `reason` and
        the kept parameters. The attributes are `minimum` and `notes`, and each scanned
        coordinate has the attribute `best_fit`.
    """
    require_differences(analysis, "scan")
    layout = analysis._problem.layout
    axes = Grid.of(layout, grid, "The grid")
    axes.require_free(_PARTS)
    kept = {
        name: layout.parameters[name].value
        for name in kept_names(analysis._problem, keep)
        if name not in axes.axes
    }
    require_free_names(kept, _PARTS)
    landscape = Landscape(analysis, axes.scanned, starts)
    notes = landscape.notes()
    placement = {
        "executor": executor,
        "checkpoint": checkpoint,
        "workers": workers,
        "progress": progress,
    }
    is_placed = any(each is not None for each in placement.values())
    found = Scan(landscape, axes, notes, placement if is_placed else None)
    points = found.points
    if bias is not None:
        points = found.shifted(given_bias(bias, found, grid))
        notes.add("Each point's fit is made at its values plus their bias.")
    else:
        landscape.warn_of_bias(found.best.x, found.held, notes)
    reasons = np.full(points.chi2.size, "", dtype=object)
    reasons[list(points.faults)] = [each.text for each in points.faults.values()]
    result = axes.labelled(
        layout,
        delta_chi2=found.differences(points, notes),
        chi2=points.values,
        status=points.status,
        reason=reasons,
    )
    result["status"].attrs["meanings"] = MEANINGS
    flat = landscape.flat(points)
    for name, like in kept.items():
        labels = blank([like], like.dims)
        result[name] = along(flat[layout.places[name]].T, result["chi2"], labels)
    for name, value in found.best_fit().items():
        result[name].attrs["best_fit"] = value
    result.attrs |= {KIND: SCAN, "minimum": found.minimum}
    result.attrs["notes"] = "\n".join(notes.announced())
    return _in_order(result, grid)


def is_scan(content: Any) -> bool:
    return (
        isinstance(content, xr.Dataset)
        and str(content.attrs.get(KIND)) == SCAN
        and "delta_chi2" in content
    )


def contours(scan: xr.Dataset, cl: float = 0.6827) -> list[xr.Dataset]:
    """The lines of a two-dimensional scan at Wilks's threshold for two parameters.

    Args:
        scan: The result of `scan`.
        cl: The confidence level.

    Returns:
        For each line, the two parameters along `vertex`. A closed one ends where it began.
    """
    if not is_scan(scan):
        raise InvalidTypeError(
            "contours takes the Dataset that cnp.scan returns. The results of "
            "feldman_cousins and cls_limits have a method `contours` of their own."
        )
    rise = chdtri(2, 1 - checked_level(cl))

    return lines_of(rise**0.5 - scan["delta_chi2"] ** 0.5)
