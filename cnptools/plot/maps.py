"""Residuals as a map, which shows a hundred detectors at a glance."""

import numpy as np
from matplotlib.figure import Figure

from cnptools.inference.result import FitResult
from cnptools.plot.binning import Binning
from cnptools.plot.canvas import (
    Canvas,
    axes_for,
    divided,
    figure_of,
    literal,
    mark_failure,
    required,
    with_unknown,
)
from cnptools.plot.panels import Rows, rows_of
from cnptools.plot.selecting import Selection
from cnptools.plot.sums import Dimensions

RESIDUAL = "(data − fit) / σ"
_REACH = 4
_MOST_NAMED = 50


def residuals(
    result: FitResult,
    variable: str | None = None,
    *,
    ax: Canvas = None,
    select: Selection = None,
    sum_over: Dimensions = None,
    along: str | None = None,
    logx: bool = False,
) -> Figure:
    """A map of (data − fit) / σ, with a row for each detector or other label.

    For counts, σ² is the prediction. Any covariance adds its diagonal. Bins that were left
    out are grey. The arguments are those of `spectra`.
    """
    required(result, FitResult, "residuals", "fit")
    variables = rows_of(result, variable, select, along, logx=logx, sum_over=sum_over)
    return draw_maps(result, variables, ax)


def draw_maps(result: FitResult, variables: list[Rows], canvas: Canvas) -> Figure:
    # First, so that a refusal leaves the canvas as it was.
    maps = [rows.residuals for rows in variables]
    columns, most = min(len(variables), 3), max(len(r.titles) for r in variables)
    height = -(-len(variables) // columns)
    size = (1.8 + 4.6 * columns, height * (1.7 + 0.15 * min(max(most, 4), _MOST_NAMED)))
    first = axes_for(canvas, size)
    cells = divided(first, height, columns, len(variables))
    colours = with_unknown("RdBu_r")
    for ax, rows, found in zip(cells, variables, maps, strict=True):
        across = Binning.of_categories(rows.titles, "")
        if rows.across is not None:
            across = Binning.of(rows.observed, rows.across)
        # An infinite residual would be drawn as a bin that was left out.
        values = across.laid(np.clip(found, -2 * _REACH, 2 * _REACH), axis=0)
        mesh = ax.pcolormesh(
            rows.binning.drawn_edges,
            across.edges,
            values,
            cmap=colours,
            vmin=-_REACH,
            vmax=_REACH,
            rasterized=True,
        )
        rows.binning.apply(ax)
        rows.binning.mark_flow(ax)
        across.apply(ax, "y", _MOST_NAMED)
        ax.set_title(
            literal(", ".join(filter(None, [rows.name, rows.summed]))), loc="left"
        )
    first.figure.colorbar(mesh, ax=cells, label=RESIDUAL, extend="both", aspect=30)
    mark_failure(first, result.valid)
    return figure_of(first)
