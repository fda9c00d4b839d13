"""Pulls, and their impacts on a parameter."""

from numbers import Integral

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cnptools.errors import InvalidValueError
from cnptools.inference.diagnostics import NUISANCE
from cnptools.inference.effects.systematics import Systematics
from cnptools.inference.result import FitResult
from cnptools.plot.binning import Binning
from cnptools.plot.canvas import (
    COLOURS,
    ONE_SIGMA,
    TWO_SIGMA,
    Canvas,
    add_legend,
    axes_for,
    divided,
    literal,
    mark_failure,
    required,
)


def pulls(
    result: FitResult | Systematics, *, ax: Canvas = None, most: int = 40
) -> Axes:
    """How far each pulled value has moved, and its error, in units of its pull's width.

    Args:
        result: A fit, or the result of `systematics`.
        ax: An Axes, or an empty Figure.
        most: If there are more pulls, only so many of the largest are drawn.
    """
    if isinstance(result, FitResult):
        table = result._parts.diagnostics.value.pulls
    else:
        table = required(result, Systematics, "pulls", "fit or systematics").pulls
    count = int(table.attrs.get("count", table.sizes.get(NUISANCE, 0)))
    _require_some(count, most)
    largest = np.argsort(-abs(table["pull"].values), kind="stable")[:most]
    shown = table.isel({NUISANCE: np.sort(largest)})
    ax = axes_for(ax, (6.4, _height(largest.size)))
    _draw_pulls(ax, shown, count)
    if isinstance(result, FitResult):
        mark_failure(ax, result.valid)
    return ax


def impacts(result: Systematics, *, ax: Canvas = None, most: int = 20) -> Axes:
    """The pulls, ranked by how far each moves the parameter of interest.

    Args:
        result: That of `systematics(analysis, name)`.
        ax: An Axes, or an empty Figure. The pulls get its left part, and are returned.
        most: How many of the largest impacts to draw.
    """
    required(result, Systematics, "impacts", "systematics")
    if not result.name:
        raise InvalidValueError(
            "Impacts are on one parameter. Name it: cnp.systematics(analysis, name)."
        )
    table = result._ranked()
    _require_some(table.sizes[NUISANCE], most)
    shown = table.isel({NUISANCE: slice(most)})
    count = shown.sizes[NUISANCE]
    left, right = divided(axes_for(ax, (8.5, _height(count) + 0.6)), 1, 2, 2)
    _draw_pulls(left, shown, table.sizes[NUISANCE])
    places, entries = np.arange(count), {}
    for side, sign, colour in (("up", "+", COLOURS[0]), ("down", "−", COLOURS[1])):
        # Side by side, since both may point the same way.
        own = places + (0.2 if side == "down" else -0.2)
        entries[f"{sign}1 fitted error"] = right.barh(
            own, shown[side], 0.4, color=colour
        )
        entries[f"{sign}1σ of the pull"] = right.barh(
            own, shown[f"prefit_{side}"], 0.4, fill=False, edgecolor=colour
        )
    moves = abs(result.impacts.to_dataarray().values)
    reach = 1.1 * moves[np.isfinite(moves)].max(initial=0) or 1.0
    right.axvline(0, color="grey", lw=1)
    right.set(xlim=(-reach, reach), ylim=left.get_ylim(), yticks=[])
    right.set_xlabel(f"Change of {literal(result.name)}")
    right.locator_params(axis="x", nbins=5)
    add_legend(
        right, entries.items(), ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1)
    )
    return left


def _require_some(count: int, most: int) -> None:
    if not isinstance(most, Integral) or most < 1:
        raise InvalidValueError(f"`most` is {most!r}. Give a whole number from 1 on.")
    if not count:
        raise InvalidValueError(
            "The result has no pulls to plot. A parameter gets one from its `sigma`."
        )


def _height(rows: int) -> float:
    return 1.3 + 0.21 * max(rows, 3)


def _draw_pulls(ax: Axes, table: xr.Dataset, count: int) -> None:
    names, values = table[NUISANCE].values.tolist(), table["pull"].values
    widths = np.nan_to_num(table["constraint"].values)
    for sigmas, colour in ((2, TWO_SIGMA), (1, ONE_SIGMA)):
        ax.axvspan(-sigmas, sigmas, color=colour, lw=0)
    ax.axvline(0, color="grey", lw=1)
    ax.errorbar(values, range(len(names)), xerr=widths, fmt="o", color="black", ms=4)
    reach = 1.1 * max(2.5, np.nan_to_num(abs(values) + widths, posinf=0).max())
    ax.set(xlim=(-reach, reach), xlabel="(value − centre) / σ")
    Binning.of_categories(names, "").apply(ax, "y", len(names))
    if count > len(names):
        ax.set_title(f"The largest {len(names)} of {count:,}", loc="left")
