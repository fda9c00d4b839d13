"""Profile a grid tile by tile, so that workers can share it and a checkpoint can keep it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.inference.grid import Grid
from cnptools.inference.jobs import StudyJob
from cnptools.inference.minimiser import Minima
from cnptools.inference.profiles.landscape import NONE, Landscape
from cnptools.inference.profiles.neighbours import placed, profiled, spread_minima
from cnptools.inference.starts import StartsLike
from cnptools.inference.toys.fingerprints import (
    Fingerprints,
    of_grid,
    of_problem,
    of_starts,
)
from cnptools.inference.toys.probes import probed, spaced
from cnptools.model.analysis import Analysis
from cnptools.running.job import Rows
from cnptools.running.run import run

# A tile has at most so many points, and so many along one axis.
_TILE_POINTS, _TILE_SIDE = 64, 8


class TileJob(StudyJob):
    """Each item is a tile. The arrays are (tiles, points of a full tile), then variables."""

    def __init__(self, study: tuple[Analysis, Grid, Floats, StartsLike]) -> None:
        super().__init__(study)
        analysis, self._grid, self._start, starts = study
        self._landscape = Landscape(analysis, NONE, starts)
        shape = self._grid.shape
        side = min(max(round(_TILE_POINTS ** (1 / len(shape))), 2), _TILE_SIDE)
        self._size = int(np.prod(np.minimum(shape, side)))
        self.tiles = list(
            product(*([slice(k, k + side) for k in range(0, n, side)] for n in shape))
        )

    def edge(self, item: int) -> int:
        return item

    def __call__(self, first: int, stop: int) -> Rows:
        x = np.full((stop - first, self._size, len(self._start)), np.nan)
        absent, chi2 = np.zeros(x.shape, dtype=bool), np.full(x.shape[:2], np.nan)
        is_faulty = np.zeros(chi2.shape, dtype=bool)
        for row, tile in enumerate(self.tiles[first:stop]):
            parts = zip(self._grid.axes.items(), tile, strict=True)
            own = replace(self._grid, axes={name: v[cut] for (name, v), cut in parts})
            with self._lock:
                minima = profiled(self._landscape, own, self._start)
            filled = row, slice(minima.chi2.size)
            x[filled], absent[filled] = minima.x.T, minima.absent.T
            chi2[filled], is_faulty[filled] = minima.chi2, minima.status != 0
        return Rows({"x": x, "absent": absent, "chi2": chi2, "faulty": is_faulty}, {})

    def _analyses(self) -> Iterable[Analysis]:
        return [self._landscape.analysis]

    def identity(self) -> Fingerprints:
        problem = self._landscape.problem
        return {
            "method": "scan",
            **of_problem(problem),
            **of_starts(problem, self._landscape.starts),
            **of_grid(self._grid),
        }

    def probes(self, stored: Fingerprints) -> Fingerprints:
        landscape, every = self._landscape, np.arange(np.prod(self._grid.shape))
        points = placed(landscape, self._grid, self._start, spaced(every))
        return probed(
            landscape.problem,
            "points",
            points,
            stored,
            starts=landscape.starts,
            grid=self._grid,
        )


def profiled_in_tiles(
    landscape: Landscape, grid: Grid, start: Floats, placement: Mapping[str, Any]
) -> Minima:
    """As `profiled`. Only the starts across the borders of tiles are tried here."""
    job = TileJob((landscape.analysis, grid, start, landscape.starts))
    rows = run(
        job,
        len(job.tiles),
        noun="tile",
        identity=job.identity,
        probes=job.probes,
        **placement,
    )
    numbers = np.arange(np.prod(grid.shape)).reshape(grid.shape)
    tiles, places = np.empty((2, numbers.size), dtype=np.int64)
    for number, tile in enumerate(job.tiles):
        points = numbers[tile].ravel()
        tiles[points], places[points] = number, np.arange(points.size)
    x, absent, chi2, is_faulty = (
        rows.arrays[name][tiles, places].T for name in ("x", "absent", "chi2", "faulty")
    )
    minima = Minima(x.copy(), absent.copy(), chi2)
    if (faulty := np.flatnonzero(is_faulty)).size:
        # Fitting again from where they ended gives their reasons.
        ends = np.where(np.isfinite(x[:, faulty]), x[:, faulty], start)
        held = landscape.variables(grid.scanned)
        minima.put(faulty, landscape.fits(held, placed(landscape, grid, ends, faulty)))
    spread_minima(landscape, grid, minima, tiles)
    return minima
