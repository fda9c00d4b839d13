"""Scans of the chi-square, and contours from any method."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap
from scipy.special import chdtri

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.inference.grid import grid_dims, listed
from cnptools.inference.profiles import scans
from cnptools.inference.reports import checked_level, percent
from cnptools.inference.trials.belts import FeldmanCousins
from cnptools.inference.trials.exclusion import Limits
from cnptools.phrases import counted, listing
from cnptools.plot.binning import title_of
from cnptools.plot.canvas import (
    COLOURS,
    LINES,
    Canvas,
    add_legend,
    axes_for,
    literal,
    set_logarithmic,
    with_unknown,
)
from cnptools.spectra.axes import edges_around, is_logarithmic

Levels = float | Sequence[float]
Logs = tuple[bool | None, bool | None]

DELTA_CHI2 = "Δχ²"
_LEVELS = (0.6827, 0.9545, 0.9973)
_FADING = LinearSegmentedColormap.from_list("fading", [COLOURS[0], "white"])
# Marks one line of each result that is drawn, so that the next gets another colour.
_OURS = "result"


def scan(
    result: xr.Dataset,
    *,
    ax: Canvas = None,
    cl: Levels = _LEVELS,
    label: str | None = None,
    color: str | None = None,
    logx: bool | None = None,
    logy: bool | None = None,
) -> Axes:
    """The Δχ² of one parameter as a curve, or of two as a map with contours.

    Args:
        result: That of `cnp.scan`. The levels are Wilks's for its number of parameters.
        ax: An Axes, in which several scans can be overlaid, or an empty Figure.
        cl: A confidence level, or several.
        label: What the legend calls this scan.
        color: That of its lines.
        logx: A logarithmic horizontal axis. By default it is, if the grid is.
        logy: The same for the vertical axis.
    """
    delta, levels = _delta_chi2(result, "scan", (1, 2)), _levels_of(cl)
    ax = axes_for(ax)
    if delta.ndim == 2:
        top = 1.5 * chdtri(2, 1 - max(levels))
        draw_map(ax, delta, DELTA_CHI2, (logx, logy), vmin=0, vmax=top, cmap=_FADING)
        return contours(
            result,
            ax=ax,
            cl=cl,
            label=label,
            color=color or "black",
            logx=logx,
            logy=logy,
        )
    is_first, delta = not ax.lines, delta.sortby(delta.dims[0])
    colour, name = color or _next_colour(ax), literal(label or "")
    ax.plot(
        delta[delta.dims[0]], delta, ".-", ms=4, color=colour, label=name, gid=_OURS
    )
    for level in levels if is_first else ():
        height = chdtri(1, 1 - level)
        ax.axhline(height, color="grey", ls=":", lw=1)
        ax.annotate(
            percent(level),
            (0.99, height),
            xycoords=ax.get_yaxis_transform(),
            ha="right",
            va="bottom",
            color="grey",
            fontsize="small",
        )
    label_axes(ax, delta, (logx, logy))
    ax.set_ylabel(DELTA_CHI2)
    if not logy:
        # Far from the minimum a chi-square may be huge, and the levels would be lost.
        highest = np.nan_to_num(delta.values, posinf=0).max()
        reach = chdtri(1, 1 - max(levels))
        top = np.clip(1.05 * highest, 1.15 * reach, 3 * reach)
        ax.set_ylim(0, top if is_first else max(top, ax.get_ylim()[1]))
    add_legend(ax)
    return ax


def contours(
    result: xr.Dataset | FeldmanCousins | Limits,
    *,
    ax: Canvas = None,
    cl: Levels = _LEVELS,
    label: str | None = None,
    color: str | None = None,
    logx: bool | None = None,
    logy: bool | None = None,
) -> Axes:
    """The boundaries of the regions in two parameters, and the best fit as a star.

    `result` is that of `cnp.scan`, `feldman_cousins` or `cls_limits`. Draw several in one
    Axes to compare them. The other arguments are those of `scan`.
    """
    levels = _levels_of(cl)
    if isinstance(result, FeldmanCousins | Limits):
        grid = on_grid(result, "contours", (2,))
        lines = [result.contours(level) for level in levels]
        best = [result.best_fit[dim].item() for dim in grid.dims]
    else:
        grid = _delta_chi2(result, "contours", (2,))
        lines = [scans.contours(result, level) for level in levels]
        best = [grid[dim].attrs["best_fit"] for dim in grid.dims]
    ax = axes_for(ax)
    colour, lead = color or _next_colour(ax), f"{literal(label)}, " * bool(label)
    # Dashes tell the levels apart, or else results whose lines may coincide.
    first = _results_in(ax) if len(levels) == 1 else 0
    for index, (level, own) in enumerate(zip(levels, lines, strict=True), first):
        name = f"{lead}{percent(level)} CL" + " (no boundary on the grid)" * (not own)
        draw_lines(ax, own, color=colour, ls=LINES[index % len(LINES)], label=name)
    ax.plot(*best, "*", ms=11, color=colour, mec="white", mew=0.6, gid=_OURS)
    label_axes(ax, grid, (logx, logy))
    add_legend(ax, frameon=True, framealpha=0.85, edgecolor="none")
    return ax


def _results_in(ax: Axes) -> int:
    return sum(line.get_gid() == _OURS for line in ax.lines)


def _next_colour(ax: Axes) -> str:
    colours = COLOURS[0], COLOURS[2], COLOURS[1], *COLOURS[4:]
    return colours[_results_in(ax) % len(colours)]


def _levels_of(cl: Levels) -> list[float]:
    if not (levels := [checked_level(each) for each in listed(cl)]):
        raise InvalidValueError("`cl` has no level. Give one, such as 0.9.")
    return levels


def _require_rank(dims: Sequence[Any], function: str, ranks: Sequence[int]) -> None:
    if len(dims) not in ranks:
        wanted = " or ".join([*map(str, ranks[:-1]), counted(ranks[-1], "parameter")])
        raise InvalidValueError(
            f"plot.{function} draws a grid of {wanted}, but this one has {listing(dims)}. "
            "Scan just those that you want to see, and the others are profiled."
        )


def _delta_chi2(result: Any, function: str, ranks: Sequence[int]) -> xr.DataArray:
    if not scans.is_scan(result):
        raise InvalidTypeError(
            f"plot.{function} takes the result of cnp.scan, not a {type(result).__name__}. "
            "For feldman_cousins use plot.belt, and for cls_limits plot.limits."
        )
    delta: xr.DataArray = result["delta_chi2"]
    if delta.ndim != len(scanned := grid_dims(result)):
        raise InvalidValueError(
            f"This is a slice of a scan of {listing(scanned)}, so the levels for its own "
            "number of parameters do not hold. Scan just those that you want to see."
        )
    _require_rank(delta.dims, function, ranks)
    return delta


def on_grid(
    result: FeldmanCousins | Limits, function: str, ranks: Sequence[int]
) -> xr.DataArray:
    """Some array along the result's grid."""
    _require_rank(result._axes, function, ranks)
    return result.points["cls" if isinstance(result, Limits) else "delta_chi2"]


def _is_log(points: xr.DataArray, asked: bool | None) -> bool:
    if asked and points.min() <= 0:
        raise InvalidValueError(
            f"{points.name!r} reaches {points.min().item():g}, so it has no logarithmic axis."
        )
    return is_logarithmic(np.sort(points.values)) if asked is None else asked


def label_axes(ax: Axes, grid: xr.DataArray, logs: Logs) -> None:
    """Show just the grid, so that a region's open side is seen to be open."""
    for side, dim, asked in zip("xy", grid.dims, logs, strict=False):
        points = grid[dim]
        ends = [points.min().item(), points.max().item()]
        if not getattr(ax, f"get_autoscale{side}_on")():
            ends += getattr(ax, f"get_{side}lim")()
        if _is_log(points, asked) and min(ends) > 0:
            set_logarithmic(ax, side, min(ends), max(ends))
        elif getattr(ax, f"get_{side}scale")() == "linear":
            ax.locator_params(axis=side, nbins=6)  # type: ignore[arg-type]
        if min(ends) < max(ends):
            ax.set(**{f"{side}lim": (min(ends), max(ends))})
        ax.set(**{f"{side}label": literal(title_of(points, dim)[0])})
    if grid.ndim == 1 and logs[1]:
        ax.set_yscale("log")


def draw_lines(ax: Axes, lines: Sequence[xr.Dataset], **style: Any) -> None:
    """As one artist, which has one entry in the legend."""
    gap = np.full((2, 1), np.nan)
    parts = [each for line in lines for each in (line.to_dataarray().values, gap)]
    ax.plot(*np.hstack(parts or [gap]), **style)


def draw_map(
    ax: Axes,
    values: xr.DataArray,
    title: str,
    logs: Logs,
    cmap: str | Colormap,
    **limits: Any,
) -> None:
    """Failed points are grey."""
    values = values.sortby(list(values.dims))
    x, y = (
        edges_around(values[dim].values, log=_is_log(values[dim], asked))
        for dim, asked in zip(values.dims, logs, strict=True)
    )
    colours = with_unknown(cmap)
    top = limits.get("vmax", np.inf)
    heights = np.where(values.values > top, 2 * top, values.values).T
    mesh = ax.pcolormesh(x, y, heights, cmap=colours, rasterized=True, **limits)
    extend = "max" if (heights > top).any() else "neither"
    ax.figure.colorbar(mesh, ax=ax, label=title, extend=extend)
