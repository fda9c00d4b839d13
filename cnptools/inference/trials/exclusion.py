"""The result of the CLs method."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from scipy.special import ndtr

from cnptools.errors import InvalidValueError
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
from cnptools.inference.trials.tails import toys_needed
from cnptools.phrases import listing
from cnptools.tables import Summary

BAND, BANDS = "band", (-2, -1, 0, 1, 2)
_MOST_WARNINGS = 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Limits(GridReport):
    """The result of `cls_limits`, for any confidence level.

    A point is excluded at a level cl if its CLs is below 1 − cl. A `band` stands for the
    data that the null gives that many standard deviations towards a weaker limit.

    Attributes:
        points: Over the grid: the test statistic `q`, the chances of one as large if the
            point is true (`cl_sb`) and if the null is (`cl_b`), their ratio `cls`, and
            `expected` along `band`. With toys, also `cls_error` and `expected_error`.
        method: The ordering, and any number of toys, in words.
        best_fit: The scanned parameters at the best fit.
        strength: The parameter that the null names, if it names just one. Else empty.
        n: The toys for each point and hypothesis, or 0.
        failed: The number of points and toys that have a fit which failed.
        notes: What a reader should know, including all that was warned of.
    """

    _format: ClassVar[str] = "cnptools.limits"
    method: str
    best_fit: xr.Dataset
    strength: str
    n: int
    failed: int

    def region(self, cl: float = 0.95, *, band: int | None = None) -> xr.DataArray:
        """Whether each point is still allowed. One whose fit failed is.

        Args:
            cl: The confidence level.
            band: From −2 to 2, for what is expected instead of what is observed.
        """
        self._doubts(checked_level(cl), band).announced()
        return ~(self._margin(cl, band) < 0).rename("allowed")

    def contours(
        self, cl: float = 0.95, *, band: int | None = None
    ) -> list[xr.Dataset]:
        """The boundary of a two-dimensional exclusion, as lines along `vertex`.

        Args:
            cl: The confidence level.
            band: From −2 to 2, for what is expected instead of what is observed.
        """
        self._doubts(checked_level(cl), band).announced()
        return lines_of(self._margin(cl, band))

    def interval(self, cl: float = 0.95, *, band: int | None = None) -> Interval:
        """The allowed values of one parameter. Its `upper` is the limit.

        Args:
            cl: The confidence level.
            band: From −2 to 2, for what is expected instead of what is observed.
        """
        return self._interval(checked_level(cl), band, self._doubts(cl, band))

    def upper(self, cl: float = 0.95) -> xr.Dataset:
        """The `observed` upper limit on the `strength`, and the `expected` ones along `band`.

        They lie along any other axes of the grid, such as a mass. If several regions are
        allowed, it is the end of the last. It is NaN, with a warning, if the largest value
        of the grid is allowed.

        Args:
            cl: The confidence level.
        """
        notes = Notes()
        limits = self._upper(checked_level(cl), notes)
        notes.announced()
        return limits

    def _upper(self, cl: float, notes: Notes) -> xr.Dataset:
        if not self.strength:
            raise InvalidValueError(
                "The null names several parameters, so there is no one upper limit. Use "
                "`region` or `contours`."
            )
        columns = []
        bands_of: dict[str, list[int | None]] = {}
        for band in (None, *BANDS):
            for text in self._doubts(cl, band).silenced().announced():
                notes.warn(text)
            margin = self._margin(cl, band).transpose(..., self.strength)
            limits = margin.isel({self.strength: 0}, drop=True).copy()
            own = Notes().silenced()
            for place in np.ndindex(limits.shape):
                found = self._of_margins([margin[place]], cl, band, own)
                if found.upper_end in ("bound", "open") and (margin[place] < 0).any():
                    own.warn(
                        f"The largest values of {self.strength} are allowed, so there is no "
                        "upper limit. See `interval` for what is excluded."
                    )
                limits[place] = found.upper if found.upper_end == "crossing" else np.nan
            for text in own.announced()[:_MOST_WARNINGS]:
                bands_of.setdefault(text, []).append(band)
            columns.append(limits)
        for text, bands in bands_of.items():
            which = "" if None in bands else f"Expected at {listing(bands)} σ: "
            notes.warn(which + text)
        expected = xr.concat(columns[1:], BAND).assign_coords({BAND: list(BANDS)})
        others = [name for name in self._axes if name != self.strength]
        return xr.Dataset(
            {"observed": columns[0], "expected": expected}, attrs=grid_attrs(others)
        )

    def _interval(self, cl: float, band: int | None, notes: Notes) -> Interval:
        margins = [self._margin(cl, band, k) for k in ((0, -1, 1) if self.n else (0,))]
        return self._of_margins(margins, cl, band, notes)

    def _of_margins(
        self, margins: list[xr.DataArray], cl: float, band: int | None, notes: Notes
    ) -> Interval:
        if (margins[0] >= 0).all():
            notes.warn("Nothing on the grid is excluded, so there is no limit.")
        method = f"CLs, {self.method}" + f", expected at {band} σ" * (band is not None)
        best = self.best_fit[margins[0].dims[0]].item()
        return interval_of(margins, notes, method=method, cl=cl, best=best)

    def _margin(self, cl: float, band: Any = None, errors: int = 0) -> xr.DataArray:
        points, name = self.points, "cls"
        if band is not None:
            if isinstance(band, bool) or not np.isscalar(band) or band not in BANDS:
                raise InvalidValueError(
                    f"band is {band!r}. Choose one of {listing(BANDS)}."
                )
            points, name = points.sel({BAND: band}, drop=True), "expected"
        ratio = points[name]
        if self.n:
            ratio = ratio + errors * points[f"{name}_error"]
            ratio = ratio.clip(min=min(0.5 / self.n, (1 - cl) / 2))
        return points[name].copy(data=two_sided(1 - cl) - two_sided(ratio.values))

    def _doubts(self, cl: float, band: int | None) -> Notes:
        notes, margin = Notes(), self._margin(cl, band).values
        if self.n and (deciding := borders(margin >= 0) & ~np.isnan(margin)).any():
            under_null = (
                self.points["cl_b"].values[deciding].min()
                if band is None
                else ndtr(band)
            )
            needed = toys_needed((1 - cl) * max(under_null, 1 / self.n))
            if self.n < needed:
                which = (
                    "observed limit" if band is None else f"limit expected at {band} σ"
                )
                notes.warn(
                    f"{self.n:,} toys are too few for the {which} at {percent(cl)}, which "
                    f"needs at least {needed:,}."
                )
        if unknown := int(np.isnan(margin).sum()):
            notes.warn(f"CLs is not known at {unknown:,} points.")
        return notes

    def _lines(self) -> Mapping[str, list[xr.Dataset]]:
        lines = dict(super()._lines())
        for cl in LEVELS[1:3] if lines else ():
            for band in BANDS:
                side = (
                    "median"
                    if not band
                    else f"{'plus' if band > 0 else 'minus'}_{abs(band)}"
                )
                lines[f"{level_key(cl)}/expected_{side}"] = lines_of(
                    self._margin(cl, band)
                )
        return lines

    def _derived(self) -> Mapping[str, xr.Dataset]:
        levels = LEVELS[1:3] if self.strength else ()
        return {f"upper/{level_key(cl)}": self._upper(cl, Notes()) for cl in levels}

    def _summary(self) -> Summary:
        lines = [f"CLs at {self.points['cls'].size:,} points ({self.method})"]
        if len(self._axes) > 1:
            return self._shown(lines, self._areas())
        rows = []
        for band in (None, *BANDS):
            found = self._interval(0.95, band, self._doubts(0.95, band).silenced())
            texts = (f"{lower:.4g} to {upper:.4g}" for lower, upper in found.pieces)
            error = f" ± {np.fmax(*found.monte_carlo_errors):.2g}" * bool(self.n)
            name = "observed" if band is None else f"expected at {band} σ"
            rows.append((name, " and ".join(texts) + error, " ".join(found.notes)))
        return self._shown(
            lines, [("95% CL", f"allowed {self._axes[0]}", "note"), *rows]
        )
