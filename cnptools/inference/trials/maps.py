"""Results that accept or reject each point of a grid, at any confidence level."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import xarray as xr

from cnptools.inference.grid import grid_dims
from cnptools.inference.profiles.regions import lines_of
from cnptools.inference.reports import LEVELS, Report, level_key, percent
from cnptools.tables import Table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GridReport(Report):
    """A report whose `points` lie on a grid, and have a margin at each level."""

    points: xr.Dataset

    @abstractmethod
    def _margin(self, cl: float) -> xr.DataArray:
        """At least zero where a point is accepted. See `profiles.regions`."""

    @property
    def _axes(self) -> list[str]:
        return grid_dims(self.points)

    def _lines(self) -> Mapping[str, list[xr.Dataset]]:
        levels = LEVELS if len(self._axes) == 2 else ()
        return {level_key(cl): lines_of(self._margin(cl)) for cl in levels}

    def _areas(self) -> Table:
        margins = {percent(cl): self._margin(cl) for cl in LEVELS[:3]}
        rows = [
            (cl, f"{int((m >= 0).sum()):,} of {m.size:,}") for cl, m in margins.items()
        ]
        return [("CL", "points accepted"), *rows]
