"""Data against the prediction, with its components stacked."""

from collections.abc import Mapping
from math import ceil
from typing import Any

import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cnptools.errors import InvalidValueError
from cnptools.inference.result import FitResult
from cnptools.plot.binning import title_of
from cnptools.plot.canvas import (
    COLOURS,
    LINES,
    Canvas,
    add_legend,
    axes_for,
    divided,
    figure_of,
    literal,
    required,
)
from cnptools.plot.maps import RESIDUAL, draw_maps
from cnptools.plot.panels import Rows, Selection, mark_failure, rows_of
from cnptools.spectra.axes import Floats
from cnptools.spectra.labels import require_choice
from cnptools.stats.channels import DEFAULT_NAME

MOST_PANELS = 24
_BAND = {"facecolor": "#00000022", "hatch": "/////", "edgecolor": "#00000066", "lw": 0}
_COMPARED = ("#bd1f01", "#832db6", "#e76300", "#1845fb")
_OTHERS = "all others"


def spectra(
    result: FitResult,
    variable: str | None = None,
    *,
    ax: Canvas = None,
    select: Selection = None,
    along: str | None = None,
    panel: str | None = "ratio",
    density: bool | None = None,
    logx: bool = False,
    logy: bool = False,
    compare: Mapping[str, Any] | None = None,
) -> Figure:
    """The data and the best fit, with a panel for each detector or other label.

    Counts have Poisson error bars. The band is the error of the prediction after the fit.
    For more than 24 panels, the map of `residuals` is drawn instead.

    Args:
        result: A fit.
        variable: The one to draw, by default all.
        ax: An Axes, whose place the panels share, or an empty Figure.
        select: The labels to draw, by dimension: one, a list, or a slice.
        along: The dimension on the horizontal axis, by default the last binned one.
        panel: What is drawn below each spectrum: "ratio", "residual" or None.
        density: Divide by the bin widths. By default counts are, if the widths differ.
        logx: A logarithmic horizontal axis.
        logy: A logarithmic vertical axis.
        compare: Other predictions to draw as lines, by their titles.
    """
    required(result, FitResult, "spectra", "fit")
    require_choice("panel", panel, ("ratio", "residual", None))
    variables = rows_of(result, variable, select, along, logx=logx, compare=compare)
    panels = [(rows, k) for rows in variables for k in range(len(rows.titles))]
    if len(panels) > MOST_PANELS:
        return draw_maps(result, variables, ax)
    scales = {rows.name: _scale(rows, density) for rows in variables}
    count = len(panels)
    columns = (
        count if count <= 3 else 3 if count in (5, 6, 9) else 4 if count > 4 else 2
    )
    height = ceil(count / columns)
    size = (3.3 * columns + 0.4, (2.9 if panel else 2.4) * height + 0.7)
    first = axes_for(ax, size if count > 1 else (6.4, 5.2))
    colours, entries = _colours(variables), dict[str, Any]()
    is_named = len(variables) > 1 or (count == 1 and variables[0].name != DEFAULT_NAME)
    cells = divided(first, height, columns, count)
    for place, (main, (rows, k)) in enumerate(zip(cells, panels, strict=True)):
        lowest = main
        if panel:
            lowest = divided(main, 2, 1, 2, height_ratios=(3, 1), hspace=0.0)[1]
            lowest.sharex(main)
            main.tick_params(which="both", labelbottom=False)
            (_draw_ratio if panel == "ratio" else _draw_residual)(lowest, rows, k)
        widths, ylabel = scales[rows.name]
        entries |= _draw_spectrum(main, rows, k, widths, colours, logy)
        rows.binning.apply(lowest)
        rows.binning.mark_flow(main)
        main.set_xlabel("" if panel else main.get_xlabel())
        names = [rows.name] * is_named + [rows.titles[k]]
        main.set_title(literal(", ".join(filter(None, names))), loc="left")
        if place % columns == 0 or k == 0:
            main.set_ylabel(literal(ylabel))
        elif panel:
            lowest.set_ylabel("")
    figure = figure_of(first)
    if count == 1 or isinstance(ax, Axes):
        _leave_room(first, 0.07 * ceil(len(entries) / 2))
        add_legend(first, entries, ncols=2, loc="upper right")
    else:
        across = min(len(entries), 2 * columns)
        add_legend(figure, entries, ncols=across, loc="outside upper center")
    mark_failure(first, result)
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


def _colours(variables: list[Rows]) -> dict[str, str]:
    """A colour for each of the largest components, the largest first."""
    sizes: dict[str, float] = {}
    for rows in variables:
        for title, size in rows.component_sizes.items():
            sizes[title] = sizes.get(title, 0.0) + size
    titles = sorted(sizes, key=sizes.__getitem__, reverse=True)
    if len(titles) > len(COLOURS):
        titles = titles[: len(COLOURS) - 1]
    return dict(zip(titles, COLOURS, strict=False))


def _draw_spectrum(
    ax: Axes, rows: Rows, k: int, widths: Floats, colours: dict[str, str], logy: bool
) -> dict[str, Any]:
    """Returns the entries for a legend."""
    edges, expected = rows.binning.drawn_edges, rows.expected[k] / widths
    data, errors = rows.data[k] / widths, rows.errors[:, k] / widths
    entries = {"Data": _draw_points(ax, rows, data, errors)}
    colour = "black" if rows.components else COLOURS[0]
    entries["Fit"] = _draw_steps(ax, expected, edges, color=colour, lw=1.3)
    if np.isfinite(band := rows.band[k] / widths).any():
        entries["Fit ± 1σ"] = _draw_band(ax, expected, band, edges)
    parts = {title: each[k] / widths for title, each in rows.components.items()}
    entries |= _draw_stack(ax, parts, edges, colours)
    lines = [expected]
    for index, (title, line) in enumerate(rows.compared.items()):
        lines.append(line[k] / widths)
        entries[literal(title)] = _draw_steps(ax, lines[-1], edges, **_style(index))
    tops = np.array([data, data + errors[1], expected + band, *lines])
    bottoms = np.array([data, data - errors[0], expected - band, *lines])
    signed = np.array([*parts.values(), 0 * widths])
    stacked = [
        np.nansum(signed.clip(*sides), axis=0) for sides in ((0, None), (None, 0))
    ]
    if logy:
        _set_log_limits(
            ax, np.array([data, *lines]), signed, np.vstack([tops, stacked[0]])
        )
    else:
        floor = [stacked[1]] if rows.is_counts or parts else []
        _set_limits(ax, np.vstack([tops, bottoms, *floor, *stacked[: bool(parts)]]))
    return entries


def _style(index: int) -> dict[str, Any]:
    colour = _COMPARED[index % len(_COMPARED)]
    return {"color": colour, "ls": LINES[1 + index % (len(LINES) - 1)], "lw": 1.3}


def _draw_points(ax: Axes, rows: Rows, values: Floats, errors: Floats) -> Any:
    size = 3.5 if values.size <= 60 else 2
    bars = np.nan_to_num(errors.clip(min=0), posinf=0)
    return ax.errorbar(
        rows.binning.centres,
        values,
        bars,
        fmt="o",
        color="black",
        ms=size,
        lw=1,
        zorder=5,
    )


def _draw_steps(ax: Axes, values: Floats, edges: Floats, **style: Any) -> Any:
    return ax.stairs(values, edges, baseline=None, zorder=4, **style)


def _draw_band(ax: Axes, middle: Floats, width: Floats, edges: Floats) -> Any:
    low, high = (np.repeat(middle + sign * width, 2) for sign in (-1, 1))
    return ax.fill_between(np.repeat(edges, 2)[1:-1], low, high, zorder=3, **_BAND)  # type: ignore[arg-type]


def _draw_stack(
    ax: Axes, parts: dict[str, Floats], edges: Floats, colours: dict[str, str]
) -> dict[str, Any]:
    """The smallest lies next to the axis, and what is negative hangs below it."""
    layers = [(t, c, np.nan_to_num(parts[t])) for t, c in colours.items() if t in parts]
    if rest := [each for title, each in parts.items() if title not in colours]:
        layers.append((_OTHERS, COLOURS[-1], np.nansum(rest, axis=0)))
    for sides in ((0, None), (None, 0)):
        heights = [each.clip(*sides) for *_, each in reversed(layers)]
        if np.any(heights):
            mplhep.histplot(
                heights,
                edges,
                stack=len(heights) > 1,
                histtype="fill",
                color=[colour for _, colour, _ in reversed(layers)],
                flow="none",
                ax=ax,
            )
    return {literal(title): Patch(color=colour) for title, colour, _ in layers}


def _set_limits(ax: Axes, values: Floats) -> None:
    if (finite := values[np.isfinite(values)]).size:
        low, high = finite.min(), finite.max()
        margin = 0.08 * (high - low or abs(high) or 1)
        ax.set_ylim(low - margin * (low != 0), high + margin)


def _set_log_limits(ax: Axes, totals: Floats, parts: Floats, tops: Floats) -> None:
    """Reach down to the peak of every component, but by no more than six decades."""
    shown = totals[np.isfinite(totals) & (totals > 0)]
    if not shown.size:
        return
    peaks = np.nan_to_num(parts).max(axis=1)
    high = tops[np.isfinite(tops)].max()
    low = min(shown.min(), max(peaks[peaks > 0].min(initial=np.inf) / 3, 1e-6 * high))
    ax.set_ylim(low / 2, 2 * high)
    ax.set_yscale("log")


def _leave_room(ax: Axes, share: float) -> None:
    """Raise the top of some axes, so that a share of their height is free."""
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    top = low + (high - low) / (1 - min(share, 0.5))
    ax.set_ylim(top=scale.inverted().transform(np.array([top]))[0])


def _draw_ratio(ax: Axes, rows: Rows, k: int) -> None:
    edges = rows.binning.drawn_edges
    unit = np.where(rows.expected[k] != 0, rows.expected[k], np.nan)
    ratio, errors = rows.data[k] / unit, rows.errors[:, k] / abs(unit)
    errors, band = np.where(unit < 0, errors[::-1], errors), rows.band[k] / abs(unit)
    ax.axhline(1, color="grey", lw=1)
    _draw_band(ax, np.ones(unit.size), band, edges)
    _draw_points(ax, rows, ratio, errors)
    lines = [line[k] / unit for line in rows.compared.values()]
    for index, line in enumerate(lines):
        _draw_steps(ax, line, edges, **_style(index))
    # All points are shown. A bar, band or line far beyond them would leave them no room.
    typical = np.median(errors[errors > 0]) if (errors > 0).any() else 0
    far = 2 * (typical + abs(ratio[np.isfinite(ratio)] - 1).max(initial=0))
    others = np.array(
        [ratio - errors[0], ratio + errors[1], 1 - band, 1 + band, *lines]
    )
    _set_limits(
        ax, np.vstack([ratio, np.ones(unit.size), others.clip(1 - far, 1 + far)])
    )
    ax.locator_params(axis="y", nbins=3)
    ax.set_ylabel("Data / fit", loc="center")


def _draw_residual(ax: Axes, rows: Rows, k: int) -> None:
    residuals = rows.residuals[k]
    reach = 1.1 * max(3.0, abs(residuals[np.isfinite(residuals)]).max(initial=0))
    heights = np.nan_to_num(residuals.clip(-reach, reach))
    ax.stairs(heights, rows.binning.drawn_edges, fill=True, color=COLOURS[3])
    for level in (-2, 0, 2):
        ax.axhline(level, color="grey", lw=1, ls=":" if level else "-")
    ax.set_ylim(-reach, reach)
    ax.set_ylabel(RESIDUAL, loc="center", fontsize="small")
