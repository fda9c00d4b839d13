"""The result of a Feldman–Cousins construction."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats
from cnptools.inference.grid import grid_attrs
from cnptools.inference.profiles.intervals import Interval
from cnptools.inference.profiles.regions import (
    borders,
    interval_of,
    lines_of,
    two_sided,
)
from cnptools.inference.reports import LEVELS, Notes, checked_level, level_key, percent
from cnptools.inference.trials.maps import GridReport
from cnptools.inference.trials.tails import (
    quantile_error,
    share,
    toys_needed,
    upper_quantile,
)
from cnptools.tables import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FeldmanCousins(GridReport):
    """The result of `feldman_cousins`, for any confidence level.

    A point is accepted at a level cl if its p-value is at least 1 − cl.

    Attributes:
        points: Over the grid: the data's `delta_chi2`, its `p_value` and `p_value_error`,
            how many `toys` were drawn and how many `failed`, and any `<name>_bias`.
        toys: Each toy's `delta_chi2`, over the grid and `toy`. NaN: failed, or not drawn.
        best_fit: The scanned parameters at the best fit.
        minimum: The chi-square there.
        adapted_to: The levels near whose boundaries an adaptive run spent its toys.
        notes: What a reader should know, including all that was warned of.
    """

    _format: ClassVar[str] = "cnptools.feldman_cousins"
    toys: xr.Dataset
    best_fit: xr.Dataset
    minimum: float
    adapted_to: tuple[float, ...]

    def critical(self, cl: float = 0.6827) -> xr.Dataset:
        """The largest `delta_chi2` that each point accepts, and its Monte Carlo `error`.

        Both are NaN where not even one toy is expected beyond the level.

        Args:
            cl: The confidence level.
        """
        tail, toys = 1 - checked_level(cl), self.toys["delta_chi2"].values
        like = self.points["delta_chi2"]
        values, errors = upper_quantile(toys, tail), quantile_error(toys, tail)
        found = {"delta_chi2": like.copy(data=values), "error": like.copy(data=errors)}
        return xr.Dataset(found).where(
            like.copy(data=self._valid_toys() * tail > 1 - 1e-9)
        )

    def region(self, cl: float = 0.6827) -> xr.DataArray:
        """Whether each point is accepted. One whose fit failed is not.

        Args:
            cl: The confidence level.
        """
        self._doubts(checked_level(cl)).announced()
        return (self._margin(cl) >= 0).rename("accepted")

    def contours(self, cl: float = 0.6827) -> list[xr.Dataset]:
        """The boundary of a two-dimensional region, as lines along `vertex`.

        Args:
            cl: The confidence level.
        """
        self._doubts(checked_level(cl)).announced()
        return lines_of(self._margin(cl))

    def interval(self, cl: float = 0.6827) -> Interval:
        """The region in one dimension, with its ends interpolated between the points.

        It warns if it reaches the end of the grid, or if the toys are too few for the level.

        Args:
            cl: The confidence level.
        """
        return self._interval(checked_level(cl), self._doubts(cl))

    def _interval(self, cl: float, notes: Notes) -> Interval:
        valid = self._valid_toys()
        error = share((1 - cl) * valid, np.maximum(valid, 1))[1]
        margins = [self._margin(cl + each) for each in (0, -error, error)]
        name, points = self._axes[0], self.points
        best, axis = self.best_fit[name].item(), points[name]
        if (
            len(self._axes) == 1
            and f"{name}_bias" not in points
            and axis[0] < best < axis[-1]
        ):
            # The p-value has its peak of one at the best fit, so it is not straight across it.
            finer = {name: np.union1d(axis, best)}
            margins = [
                each.reindex(finer, fill_value=two_sided(1 - cl)) for each in margins
            ]
        return interval_of(margins, notes, method="Feldman–Cousins", cl=cl, best=best)

    def _valid_toys(self) -> Floats:
        points = self.points
        return np.asarray(points["toys"] - points["failed"], dtype=np.float64)

    def _margin(self, cl: float | Floats) -> xr.DataArray:
        points, tail = self.points, (1 - cl) * (1 - 1e-12)
        p, observed = points["p_value"], points["delta_chi2"].values
        margin = two_sided(tail) - two_sided(p.values)
        # Beyond the last toy the p-value says no more, but the distance to the belt does.
        critical = upper_quantile(self.toys["delta_chi2"].values, tail)
        beyond = two_sided(tail) - two_sided(0.5 / np.maximum(self._valid_toys(), 1))
        with np.errstate(invalid="ignore"):
            beyond = np.minimum(beyond, np.sqrt(critical) - np.sqrt(observed))
        beyond = np.where(np.isinf(observed), -np.inf, beyond)
        return p.copy(data=np.where(p == 0, beyond, margin))

    def _doubts(self, cl: float) -> Notes:
        notes, margin, valid = Notes(), self._margin(cl).values, self._valid_toys()
        deciding = borders(margin >= 0) & (valid > 0)
        if not deciding.any():
            deciding = valid == valid.max()
        if cl in self.adapted_to:
            deciding &= (
                self.points["toys"].values == self.points["toys"].values[deciding].max()
            )
        fewest, needed = int(valid[deciding].min()), toys_needed(min(cl, 1 - cl))
        if fewest < needed:
            notes.warn(
                f"{fewest:,} toys at the boundary are too few for {percent(cl)}, which needs "
                f"at least {needed:,} a point."
            )
        if self.adapted_to and cl not in self.adapted_to:
            notes.warn(
                f"The toys were not spent on the boundary at {percent(cl)}, where a point has "
                f"only {fewest:,}. Add that level to `adaptive`."
            )
        if unknown := int(np.isnan(margin).sum()):
            notes.warn(f"The fits failed at {unknown:,} points, which are left out.")
        return notes

    def _derived(self) -> Mapping[str, xr.Dataset]:
        found = {}
        for cl in self.adapted_to or LEVELS:
            found[f"critical/{level_key(cl)}"] = self.critical(cl).assign_attrs(
                grid_attrs(self._axes)
            )
            if len(self._axes) == 1:
                own = self._interval(cl, self._doubts(cl).silenced())
                ends = {"lower": own.lower, "upper": own.upper}
                found[f"intervals/{level_key(cl)}"] = xr.Dataset(
                    ends, attrs={"notes": "\n".join(own.notes)}
                )
        return found

    def _summary(self) -> Summary:
        points, best = self.points, self.best_fit
        values = ", ".join(f"{name} = {best[name].item():.6g}" for name in self._axes)
        lines = [
            f"Feldman–Cousins at {points['toys'].size:,} points, with "
            f"{int(points['toys'].sum()):,} toys, of which "
            f"{int(points['failed'].sum()):,} failed",
            f"Best fit: {values}, with chi2 = {self.minimum:.6g}",
        ]
        if len(self._axes) > 1:
            return self._shown(lines, self._areas())
        rows = []
        for cl in self.adapted_to or LEVELS[:3]:
            found = self._interval(cl, self._doubts(cl).silenced())
            rows.append((percent(cl), found._range(), " ".join(found.notes)))
        return self._shown(lines, [("CL", self._axes[0], "note"), *rows])
