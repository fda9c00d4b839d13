"""Data against the prediction, with its components stacked."""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cnptools.errors import InvalidValueError, UnknownNameError
from cnptools.inference.grid import listed
from cnptools.inference.result import FitResult
from cnptools.phrases import listing
from cnptools.plot.binning import title_of
from cnptools.plot.canvas import (
    COLOURS,
    Canvas,
    add_legend,
    axes_for,
    divided,
    figure_of,
    literal,
    mark_failure,
    required,
)
from cnptools.plot.layers import (
    Entries,
    draw_ratio,
    draw_residual,
    draw_spectrum,
    leave_room,
)
from cnptools.plot.maps import draw_maps
from cnptools.plot.panels import Rows, rows_of
from cnptools.plot.selecting import Selection
from cnptools.plot.sums import Dimensions
from cnptools.spectra.axes import Floats
from cnptools.spectra.labels import require_choice
from cnptools.stats.channels import DEFAULT_NAME

MOST_PANELS = 24
# For more panels there are four columns.
_COLUMNS = {1: 1, 2: 2, 3: 3, 4: 2, 5: 3, 6: 3, 9: 3}


def spectra(
    result: FitResult,
    variable: str | None = None,
    *,
    ax: Canvas = None,
    select: Selection = None,
    sum_over: Dimensions = None,
    along: str | None = None,
    panel: str | None = "ratio",
    density: bool | None = None,
    logx: bool = False,
    logy: bool = False,
    stack: Sequence[str] | None = None,
    compare: Mapping[str, Any] | None = None,
) -> Figure:
    """The data and the best fit, with a panel for each detector or other label.

    Counts have Poisson error bars. The hatched band is the error of the fitted prediction,
    and the yellow one is any covariance. For more than 24 panels, the map of `residuals` is
    drawn instead.

    Args:
        result: A fit.
        variable: The one to draw, by default all.
        ax: An Axes, whose place the panels share, or an empty Figure.
        select: The labels to draw, by dimension: one, a list, or a slice.
        sum_over: A dimension to add up, or several, after `select`. Bins that the fit left
            out are in no sum. A sum has no bands, and with a covariance no residuals.
        along: The dimension on the horizontal axis, by default the first binned one.
        panel: What is drawn below each spectrum: "ratio", "residual" or None.
        density: Divide by the bin widths. By default counts are, if the widths differ.
        logx: A logarithmic horizontal axis.
        logy: A logarithmic vertical axis.
        stack: The components to show, from the top down. Any others are drawn as one. By
            default they are in their own order, or with `logy` in that of their sizes.
        compare: Other predictions to draw as lines, by their titles.
    """
    required(result, FitResult, "spectra", "fit")
    require_choice("panel", panel, ("ratio", "residual", None))
    variables = rows_of(
        result, variable, select, along, logx=logx, sum_over=sum_over, compare=compare
    )
    panels = [(rows, k) for rows in variables for k in range(len(rows.titles))]
    if len(panels) > MOST_PANELS:
        return draw_maps(result, variables, ax)
    scales = {rows.name: _scale(rows, density) for rows in variables}
    # Before any drawing, so that a refusal leaves the canvas as it was.
    residuals = {rows.name: rows.residuals for rows in variables if panel == "residual"}
    count = len(panels)
    columns = _COLUMNS.get(count, 4)
    height = ceil(count / columns)
    size = (3.3 * columns + 0.4, (2.9 if panel else 2.4) * height + 0.7)
    first = axes_for(ax, size if count > 1 else (6.4, 5.2))
    colours, entries = _colours(variables, stack, logy), Entries()
    is_named = len(variables) > 1 or (count == 1 and variables[0].name != DEFAULT_NAME)
    cells = divided(first, height, columns, count)
    for place, (main, (rows, k)) in enumerate(zip(cells, panels, strict=True)):
        lowest = main
        if panel:
            lowest = divided(main, 2, 1, 2, height_ratios=(3, 1), hspace=0.0)[1]
            lowest.sharex(main)
            main.tick_params(which="both", labelbottom=False)
        if panel == "ratio":
            draw_ratio(lowest, rows, k)
        elif panel == "residual":
            draw_residual(lowest, residuals[rows.name][k], rows.binning.drawn_edges)
        widths, ylabel = scales[rows.name]
        entries |= draw_spectrum(main, rows, k, widths, colours, logy)
        rows.binning.apply(lowest)
        rows.binning.mark_flow(main)
        main.set_xlabel("" if panel else main.get_xlabel())
        names = [rows.name] * is_named + [rows.titles[k], rows.summed]
        main.set_title(literal(", ".join(filter(None, names))), loc="left")
        mark_failure(main, not rows.failed[k])
        if place % columns == 0 or k == 0:
            main.set_ylabel(literal(ylabel))
        elif panel:
            lowest.set_ylabel("")
    figure, titled = figure_of(first), [(key[1], a) for key, a in entries.items()]
    if count == 1 or isinstance(ax, Axes):
        leave_room(first, 0.07 * ceil(len(entries) / 2))
        add_legend(first, titled, ncols=2, loc="upper right")
    else:
        across = min(len(entries), 2 * columns)
        add_legend(figure, titled, ncols=across, loc="outside upper center")
    return figure


def _scale(rows: Rows, density: bool | None) -> tuple[Floats, str]:
    """What to divide by, and the title of the vertical axis."""
    binning = rows.binning
    if density and not binning.has_widths:
        raise InvalidValueError(
            f"The bins of {rows.name!r} have no edges, and so no density. Leave it out."
        )
    if density is None:
        density = rows.is_counts and binning.has_widths and not binning.is_even
    title = "Counts" if rows.is_counts else title_of(rows.observed, rows.name)[0]
    if density:
        return binning.widths, f"{title} / {binning.unit or 'bin width'}"
    if rows.is_counts and binning.has_widths:
        width = f"{binning.widths[binning.positions[0]]:.4g} {binning.unit}"
        title += f" / {width if binning.is_even and binning.unit else 'bin'}"
    return np.ones(binning.widths.size), title


def _colours(
    variables: list[Rows], stack: Sequence[str] | None, logy: bool
) -> dict[str, str]:
    """The components to show, from the top down. Their colours follow their own order."""
    sizes: dict[str, float] = {}
    for rows in variables:
        for title, size in rows.component_sizes.items():
            sizes[title] = sizes.get(title, 0.0) + size
    largest = sorted(sizes, key=sizes.__getitem__, reverse=True)
    # The last colour is for all others, if there are any.
    room = len(COLOURS) - (len(sizes) > len(COLOURS))
    shown = largest[:room] if stack is None else list(map(str, listed(stack)))
    if len(shown) > room or not sizes.keys() >= set(shown):
        raise UnknownNameError(
            f"`stack` has {listing(shown, repr)}. It takes up to {room} of the components, "
            f"which are {listing(list(sizes), repr, most=30)}."
        )
    coloured = [title for title in sizes if title in shown or len(sizes) < len(COLOURS)]
    colours = dict(zip(coloured, COLOURS, strict=False))
    return {
        title: colours[title]
        for title in (coloured if stack is None and not logy else shown)
    }
