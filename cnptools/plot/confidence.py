"""Feldman–Cousins belts, and CLs limits with their expected bands."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy.special import chdtri

from cnptools.inference.reports import checked_level, percent
from cnptools.inference.trials.belts import FeldmanCousins
from cnptools.inference.trials.exclusion import BAND, Limits
from cnptools.plot.canvas import (
    COLOURS,
    ONE_SIGMA,
    TWO_SIGMA,
    Canvas,
    add_legend,
    axes_for,
    required,
)
from cnptools.plot.landscapes import (
    DELTA_CHI2,
    contours,
    draw_lines,
    draw_map,
    label_axes,
    on_grid,
)

_EXCLUDED = "#00000018"


def belt(
    result: FeldmanCousins,
    *,
    ax: Canvas = None,
    cl: float = 0.9,
    logx: bool | None = None,
    logy: bool | None = None,
) -> Axes:
    """The critical Δχ² from the toys. A point is accepted where the data's lies below it.

    For one parameter, both are curves, and the interval is shaded. For two, the critical
    value is a map, with the contour on it. The arguments are as for `scan`.
    """
    required(result, FeldmanCousins, "belt", "feldman_cousins")
    observed, level = on_grid(result, "belt", (1, 2)), checked_level(cl)
    critical, title = (
        result.critical(level),
        f"Critical {DELTA_CHI2} at {percent(level)}",
    )
    ax = axes_for(ax)
    if observed.ndim == 2:
        draw_map(ax, critical["delta_chi2"], title, (logx, logy), "YlGn")
        return contours(result, ax=ax, cl=level, color=COLOURS[2], logx=logx, logy=logy)
    x, wilks = observed[observed.dims[0]], chdtri(1, 1 - level)
    middle, error = critical["delta_chi2"].values, critical["error"].values
    ax.plot(x, observed, "k.-", ms=4, label="Data")
    ax.plot(x, middle, color=COLOURS[2], label=f"{title}, ± MC error")
    ax.fill_between(
        x, middle - error, middle + error, color=COLOURS[2], alpha=0.25, lw=0
    )
    ax.axhline(wilks, color="grey", ls="--", lw=1, label="Wilks's theorem")
    for lower, upper in result.interval(level).pieces:
        ax.axvspan(lower, upper, color=COLOURS[0], alpha=0.15, lw=0, label="Accepted")
    label_axes(ax, observed, (logx, logy))
    ax.set_ylabel(DELTA_CHI2)
    if not logy:
        ax.set_ylim(0, 2.2 * np.nan_to_num(middle, posinf=0).max(initial=wilks))
    add_legend(ax)
    return ax


def limits(
    result: Limits,
    *,
    ax: Canvas = None,
    cl: float = 0.95,
    logx: bool | None = None,
    logy: bool | None = None,
) -> Axes:
    """The observed and the expected CLs, with the bands of one and two standard deviations.

    For two parameters, their contours are drawn. The arguments are as for `scan`.
    """
    required(result, Limits, "limits", "cls_limits")
    observed, level = on_grid(result, "limits", (1, 2)), checked_level(cl)
    ax = axes_for(ax)
    if observed.ndim == 1:
        x, expected = observed[observed.dims[0]], result.points["expected"]
        for width, colour in ((2, TWO_SIGMA), (1, ONE_SIGMA)):
            low, high = expected.sel({BAND: -width}), expected.sel({BAND: width})
            ax.fill_between(x, low, high, color=colour, lw=0)
        ax.plot(x, expected.sel({BAND: 0}), "k--")
        ax.plot(x, observed, "k.-", ms=4)
        ax.set_ylabel("CLs")
    else:
        _draw_bands(ax, result, level)
        draw_lines(ax, result.contours(level, band=0), color="black", ls="--")
        draw_lines(ax, result.contours(level), color="black")
    entries = {
        "Observed": ax.lines[-1],
        "Expected": ax.lines[-2],
        "Expected ± 1σ": Patch(color=ONE_SIGMA),
        "Expected ± 2σ": Patch(color=TWO_SIGMA),
    }
    label_axes(ax, observed, (logx, logy))
    if observed.ndim == 1:
        ax.axhline(1 - level, color=COLOURS[2], lw=1)
        ax.set_ylim((1 - level) / 100 if logy else 0, 1.05)
    else:
        entries["Excluded"] = Patch(color=_EXCLUDED)
    add_legend(ax, entries.items(), title=f"{percent(level)} CL")
    return ax


def _draw_bands(ax: Axes, result: Limits, cl: float) -> None:
    """Each region is painted over the one around it, so what stays seen is between them."""
    blank = ax.get_facecolor()
    layers = {2: TWO_SIGMA, 1: ONE_SIGMA, -1: TWO_SIGMA, -2: blank, None: _EXCLUDED}
    for band, colour in layers.items():
        margin = result._margin(cl, band).clip(-40, 40) * (-1 if band is None else 1)
        if min(margin.shape) > 1 and (margin > 0).any():
            x, y = (margin[dim] for dim in margin.dims)
            ax.contourf(x, y, margin.T, [0, 41], colors=[colour])
