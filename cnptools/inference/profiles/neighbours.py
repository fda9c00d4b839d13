"""Fit each point of a grid, and again from its neighbours if it may be caught."""

from collections.abc import Iterator

import numpy as np

from cnptools.engine.arrays import Floats, Indices
from cnptools.engine.batch import SAME_MINIMUM
from cnptools.inference.grid import Grid
from cnptools.inference.minimiser import Minima
from cnptools.inference.profiles.landscape import NONE, Landscape


def profiled(landscape: Landscape, grid: Grid, start: Floats) -> Minima:
    held, every = landscape.variables(grid.scanned), np.arange(grid.points.shape[1])
    minima = landscape.search(held, placed(landscape, grid, start, every))
    if (failed := np.flatnonzero(~np.isfinite(minima.values))).size:
        again = landscape.fits(held, placed(landscape, grid, landscape.own, failed))
        minima.adopt(failed, again)
    spread_minima(landscape, grid, minima, tiles=every)
    return minima


def placed(landscape: Landscape, grid: Grid, x: Floats, points: Indices) -> Floats:
    """Starts for some points: x, with the scanned variables at their values there."""
    x = np.array(np.broadcast_to(x, (len(x), points.size)))
    x[landscape.variables(grid.scanned)] = grid.points[:, points]
    return x


def spread_minima(
    landscape: Landscape, grid: Grid, minima: Minima, tiles: Indices
) -> None:
    """Start each point from its neighbours' minima, until none improves.

    Points with the same number in `tiles` have already been started from one another.
    """
    held = landscape.variables(grid.scanned)
    may_branch = np.delete(landscape.problem.objective.nonlinear, held).any()
    changed = every = np.arange(tiles.size)
    while changed.size and held.size < len(minima.x):
        moves = list(_moves(changed[np.isfinite(minima.values[changed])], grid.shape))
        changed = NONE
        for sources, targets in moves:
            wanted = may_branch | ~np.isfinite(minima.values[targets])
            wanted &= tiles[sources] != tiles[targets]
            if wanted.any():
                x = placed(
                    landscape, grid, minima.x[:, sources[wanted]], targets[wanted]
                )
                found = landscape.fits(held, x)
                better = minima.adopt(targets[wanted], found, SAME_MINIMUM / 2)
                changed = np.union1d(changed, better)
        tiles = every


def _moves(
    points: Indices, shape: tuple[int, ...]
) -> Iterator[tuple[Indices, Indices]]:
    """For each direction, those of some points that have a neighbour there, and these."""
    for axis, place in enumerate(np.unravel_index(points, shape)):
        for step in (-1, 1):
            sources = points[(place + step >= 0) & (place + step < shape[axis])]
            yield sources, sources + step * int(np.prod(shape[axis + 1 :]))
