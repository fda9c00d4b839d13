"""Whether a grid of starts has points in every valley, judged by the real data.

Their chi-square is as rough as a toy's. Only a wavy axis, such as a frequency or a
position, can hide a valley between two of its values.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation

from cnptools.engine.arrays import Floats
from cnptools.engine.batch import SAME_MINIMUM
from cnptools.inference.grid import Grid
from cnptools.inference.profiles.landscape import Landscape
from cnptools.inference.profiles.neighbours import profiled
from cnptools.inference.profiles.scans import Scan
from cnptools.inference.reports import Notes
from cnptools.inference.starts import StartsLike
from cnptools.phrases import span

# A cell matters if it comes this near the minimum, and is rough if it bends by so much.
_REACH, _ROUGH, _FAR_TOO_ROUGH = 10.0, 0.5, 2.0
# A sharp minimum makes up to so many cells rough by itself.
_AROUND_MINIMUM = 3
_MOST_HALVINGS, _MOST_POINTS = 6, 10_000


def _rows(landscape: Landscape, grid: Grid, name: str, x: Floats) -> Floats:
    """The chi-square as (twice as fine along one axis, all other points)."""
    values = grid.axes[name]
    finer = replace(
        grid, axes={**grid.axes, name: np.sort(np.append(values, _middles(values)))}
    )
    heights = profiled(landscape, finer, x).values.reshape(finer.shape)
    return np.moveaxis(heights, list(grid.axes).index(name), 0).reshape(
        2 * values.size - 1, -1
    )


def _middles(values: Floats) -> Floats:
    return (values[1:] + values[:-1]) / 2


def _is_wavy(rows: Floats) -> bool:
    """Whether the chi-square falls again anywhere after it has risen."""
    with np.errstate(invalid="ignore"):
        steps = np.diff(rows, axis=0)
    has_risen = np.logical_or.accumulate(steps > SAME_MINIMUM, axis=0)
    return bool((has_risen & (steps < -SAME_MINIMUM)).any())


def _bends(rows: Floats) -> Floats:
    """How far from straight each cell is, where it comes near the minimum."""
    left, middle, right = rows[:-1:2], rows[1::2], rows[2::2]
    with np.errstate(invalid="ignore"):
        near = (
            np.fmin(np.fmin(left, right), middle) < np.fmin.reduce(rows, None) + _REACH
        )
        bends = np.abs(middle - (left + right) / 2)
    return np.asarray(np.where(near & np.isfinite(bends), bends, 0.0).max(axis=1))


def _thinned(values: Floats) -> Floats:
    """For a factor, such as an amplitude, steps of two are enough."""
    kept = [values[-1]]
    for value in values[-2::-1]:
        if abs(value - kept[-1]) >= max(abs(value), abs(kept[-1])) / 2:
            kept.append(value)
    return np.array(kept[::-1])


def _resolving(landscape: Landscape, grid: Grid, x: Floats) -> Grid:
    """A grid over the same range, whose rough cells are halved until there are none."""
    wavy = [name for name in grid.axes if _is_wavy(_rows(landscape, grid, name, x))]
    axes = {
        n: each if n in wavy or not wavy else _thinned(each)
        for n, each in grid.axes.items()
    }
    grid = replace(grid, axes=axes)
    for _ in range(_MOST_HALVINGS):
        size = np.prod(grid.shape)
        for name in wavy:
            # The data may be smooth in one cell by chance, so its neighbours count too.
            rough = binary_dilation(_bends(_rows(landscape, grid, name, x)) > _ROUGH)
            values = np.union1d(grid.axes[name], _middles(grid.axes[name])[rough])
            grid = replace(grid, axes={**grid.axes, name: values})
        if not size < np.prod(grid.shape) < _MOST_POINTS:
            break
    return grid


def doubt_starts(landscape: Landscape, x: Floats, notes: Notes) -> None:
    """Warn of a user's grid of starts that toys would miss minima with."""
    if not isinstance(landscape.starts, Mapping):
        return
    grid = Grid.of(landscape.layout, landscape.starts, "`starts`", scalar=False)
    if grid.scanned.size > len(grid.axes):
        return
    for name, values in grid.axes.items():
        rows = _rows(landscape, grid, name, x)
        rough = _middles(values)[_bends(rows) > _FAR_TOO_ROUGH]
        if rough.size > _AROUND_MINIMUM and _is_wavy(rows):
            notes.warn(
                f"`starts` is too coarse for {name} = {span(rough, '.3g')}, so toys will miss "
                "minima, and p-values come out too small. Give it more values there."
            )


def starts_for_toys(scan: Scan, notes: Notes) -> tuple[StartsLike, dict[str, str]]:
    """The user's, or some that a scan with several minima needs, and their fingerprint."""
    landscape = scan.landscape
    doubt_starts(landscape, scan.best.x, notes)
    if landscape.starts is not None or not scan.has_several_minima:
        return landscape.starts, {}
    finer = _resolving(landscape, scan.grid, scan.best.x)
    scan.search_also(finer)
    notes.add(
        "The scan has several minima, so each toy's best fit is sought among "
        f"{np.prod(finer.shape):,} starts within the grid."
    )
    return dict(finer.axes), {"starts": "the default"}
