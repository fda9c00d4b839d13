"""From a margin on a grid to intervals and contours.

A margin is at least zero where a point is accepted, and NaN where that is not known. It is
in standard deviations, in which it is about straight between the points.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from contourpy import contour_generator
from scipy.special import ndtri

from cnptools.errors import InvalidValueError
from cnptools.inference.profiles.intervals import Interval, from_pieces
from cnptools.inference.profiles.walking import End
from cnptools.inference.reports import Notes
from cnptools.phrases import counted, listing, span

VERTEX = "vertex"
# The attribute of an axis beyond whose last value the margin stays as it is.
LEVELS_OFF = "levels_off"
# An impossible point counts as this far out, which puts a line just short of it.
_IMPOSSIBLE = -1e-3
# A margin that drops by more within one cell is not known to be straight there.
COARSE = 2.5


def _require_dimensions(
    margin: xr.DataArray, count: int, what: str, remedy: str
) -> None:
    if margin.ndim != count:
        raise InvalidValueError(
            f"{what} a grid of {counted(count, 'parameter')}, but this one has "
            f"{listing(margin.dims)}. {remedy}"
        )


def two_sided(p: Any) -> Any:
    """The number of standard deviations beyond which both tails hold p."""
    return -ndtri(np.clip(p, 1e-300, 1) / 2)


def lines_of(margin: xr.DataArray) -> list[xr.Dataset]:
    _require_dimensions(margin, 2, "Contours are for", "Select values of any others.")
    if min(margin.shape) < 2:
        return []
    margin = margin.sortby(list(margin.dims))
    x, y = (margin[dim].values for dim in margin.dims)
    heights = np.ma.masked_invalid(np.where(np.isneginf(margin), _IMPOSSIBLE, margin).T)
    lines: Any = contour_generator(x, y, heights, line_type="Separate").lines(0.0)
    return [
        xr.Dataset({d: (VERTEX, v) for d, v in zip(margin.dims, line.T, strict=True)})
        for line in lines
    ]


def interval_of(
    margins: Sequence[xr.DataArray], notes: Notes, *, cl: float, **fields: Any
) -> Interval:
    """After the margin come those one Monte Carlo error to either side, if there are any."""
    _require_dimensions(
        margins[0], 1, "An interval is for", "Use `region` or `contours`."
    )
    name, top = str(margins[0].dims[0]), float(two_sided(1 - cl))
    pieces = _pieces(margins[0], top, notes)
    if not pieces:
        notes.warn(
            "No point of the grid is accepted. Make it finer, or lay it around the best fit."
        )
    if varied := [_pieces(each, top, Notes()) for each in margins[1:]]:
        one, other = (
            (p[0][0].value, p[-1][1].value) if p else (np.nan,) * 2 for p in varied
        )
        fields["monte_carlo_errors"] = tuple(
            (abs(np.subtract(one, other)) / 2).tolist()
        )
    return from_pieces(pieces, notes, name=name, cl=cl, **fields)


def _pieces(margin: xr.DataArray, top: float, notes: Notes) -> list[tuple[End, End]]:
    """`top` is the margin of a p-value of one, next to which it may well jump."""
    axis = margin[margin.dims[0]]
    x, heights = axis.values, margin.values

    def end(inside: int, step: int) -> End:
        outside = inside + step
        if outside == x.size and axis.attrs.get(LEVELS_OFF):
            return End(np.inf, "open")
        if not 0 <= outside < x.size:
            at_bound = x[inside] == axis.attrs["bounds"][step > 0]
            return End(float(x[inside]), "bound" if at_bound else "grid")
        if np.isnan(heights[outside]):
            return End(float(x[inside]), "failed")
        if np.isinf(heights[outside]):
            return End(float(x[outside]), "impossible")
        drop = heights[inside] - heights[outside]
        if drop > COARSE or heights[inside] > top - 1e-3:
            notes.warn(
                f"The grid is too coarse to say where the end lies in {axis.name} = "
                f"{span(x[[inside, outside]], '.4g')}. Add points there."
            )
        value = x[inside] + heights[inside] / drop * (x[outside] - x[inside])
        return End(float(value), "crossing")

    changes = np.flatnonzero(np.diff(heights >= 0, prepend=False, append=False))
    return [(end(a, -1), end(b - 1, 1)) for a, b in changes.reshape(-1, 2).tolist()]


def borders(accepted: Any) -> Any:
    """The points that have a neighbour on the other side of a region's boundary."""
    found = np.zeros(accepted.shape, dtype=bool)
    for axis in range(accepted.ndim):
        own, sides = np.moveaxis(found, axis, 0), np.moveaxis(accepted, axis, 0)
        crossed = sides[1:] != sides[:-1]
        own[1:] |= crossed
        own[:-1] |= crossed
    return found
