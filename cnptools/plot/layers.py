"""One spectrum and its lower panel: points, steps, bands and the stack."""

from typing import Any

import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.markers import CARETDOWN, CARETUP
from matplotlib.patches import Patch

from cnptools.plot.canvas import COLOURS, LINES, UNKNOWN, literal
from cnptools.plot.maps import RESIDUAL
from cnptools.plot.panels import Rows
from cnptools.spectra.axes import Floats

# The artists for a legend, by their kind and title, since a user's titles may be anything.
Entries = dict[tuple[str, str], Any]

_OF_FIT = {
    "facecolor": "#00000022",
    "hatch": "/////",
    "edgecolor": "#00000066",
    "lw": 0,
}
_OF_COVARIANCE = {"facecolor": "#ffd92f88", "lw": 0}
_COMPARED = ("#e6007e", "#008a45", "#1b2a8f", "#00a5a5")
_OTHERS = "all others"
# A ratio whose error is this many times the usual one does not set the limits.
_UNTELLING = 20


def draw_spectrum(
    ax: Axes, rows: Rows, k: int, widths: Floats, colours: dict[str, str], logy: bool
) -> Entries:
    edges, expected = rows.binning.drawn_edges, rows.expected[k] / widths
    data, errors = rows.data[k] / widths, rows.errors[:, k] / widths
    colour = "black" if rows.components else COLOURS[0]
    entries = {
        ("own", "Data"): _draw_points(ax, rows, data, errors),
        ("own", "Fit"): _draw_steps(ax, expected, edges, color=colour, lw=1.3),
        **_draw_bands(ax, rows, k, expected, widths),
    }
    parts = {title: each[k] / widths for title, each in rows.components.items()}
    entries |= _draw_stack(ax, parts, edges, colours)
    lines = [expected]
    for index, (title, line) in enumerate(rows.compared.items()):
        lines.append(line[k] / widths)
        entries["line", literal(title)] = _draw_steps(
            ax, lines[-1], edges, **_style(index)
        )
    band = np.fmax(rows.band[k], rows.systematic[k]) / widths
    reach = [
        data,
        data + errors[1],
        data - errors[0],
        expected + band,
        expected - band,
        *lines,
    ]
    layers = np.nan_to_num([*parts.values(), 0 * widths])
    if rows.is_counts or parts:
        reach += [layers.clip(min=0).sum(axis=0), layers.clip(max=0).sum(axis=0)]
    if logy:
        _set_log_limits(ax, data, np.array(lines), layers, np.array(reach))
    else:
        _set_limits(ax, np.array(reach))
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


def _draw_bands(ax: Axes, rows: Rows, k: int, middle: Floats, unit: Floats) -> Entries:
    x, entries = np.repeat(rows.binning.drawn_edges, 2)[1:-1], {}
    kinds: list[tuple[str, Floats, dict[str, Any]]] = [
        ("Covariance ± 1σ", rows.systematic[k] / unit, _OF_COVARIANCE),
        ("Fit ± 1σ", rows.band[k] / unit, _OF_FIT),
    ]
    for title, width, style in kinds:
        if np.isfinite(width).any():
            low, high = np.repeat([middle - width, middle + width], 2, axis=1)
            entries["own", title] = ax.fill_between(x, low, high, zorder=3, **style)
    return entries


def _draw_stack(
    ax: Axes, parts: dict[str, Floats], edges: Floats, colours: dict[str, str]
) -> Entries:
    """What is negative hangs below the axis."""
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
    return {
        ("part", literal(title)): Patch(color=colour) for title, colour, _ in layers
    }


def _set_limits(ax: Axes, values: Floats) -> None:
    if (finite := values[np.isfinite(values)]).size:
        low, high = finite.min(), finite.max()
        margin = 0.08 * (high - low or abs(high) or 1)
        ax.set_ylim(low - margin * (low != 0), high + margin)


def _set_log_limits(
    ax: Axes, data: Floats, lines: Floats, parts: Floats, tops: Floats
) -> None:
    """Reach down to the lines and to each component's peak, but not far below all data."""
    high = tops[np.isfinite(tops)].max(initial=0)
    if high > 0:
        lowest = data[data > 0].min(initial=high)
        others = np.append(lines, parts.max(axis=1) / 3)
        low = min(lowest, max(others[others > 0].min(initial=high), lowest / 300))
        ax.set_ylim(low / 2, 2 * high)
        ax.set_yscale("log")


def leave_room(ax: Axes, share: float) -> None:
    """Raise the top of some axes, so that a share of their height is free."""
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    top = low + (high - low) / (1 - min(share, 0.5))
    ax.set_ylim(top=scale.inverted().transform(np.array([top]))[0])


def draw_ratio(ax: Axes, rows: Rows, k: int) -> None:
    edges = rows.binning.drawn_edges
    unit = np.where(rows.expected[k] != 0, rows.expected[k], np.nan)
    ratio, errors = rows.data[k] / unit, rows.errors[:, k] / abs(unit)
    errors = np.where(unit < 0, errors[::-1], errors)
    band = np.fmax(rows.band[k], rows.systematic[k]) / abs(unit)
    ax.axhline(1, color="grey", lw=1)
    _draw_bands(ax, rows, k, np.ones(unit.size), abs(unit))
    _draw_points(ax, rows, ratio, errors)
    lines = [line[k] / unit for line in rows.compared.values()]
    for index, line in enumerate(lines):
        _draw_steps(ax, line, edges, **_style(index))
    # Bins with next to no prediction, and any bar, band or line that is far beyond the
    # other points, would leave those no room.
    sizes = errors.max(axis=0)
    typical = np.quantile(sizes[sizes > 0], 0.25) if (sizes > 0).any() else 0
    telling = np.where(sizes > _UNTELLING * typical, np.nan, ratio)
    far = 2 * (typical + abs(telling[np.isfinite(telling)] - 1).max(initial=0))
    others = np.array(
        [ratio - errors[0], ratio + errors[1], 1 - band, 1 + band, *lines]
    )
    _set_limits(
        ax, np.vstack([telling, np.ones(unit.size), others.clip(1 - far, 1 + far)])
    )
    low, high = ax.get_ylim()
    for end, beyond, arrow in (
        (low, ratio < low, CARETDOWN),
        (high, ratio > high, CARETUP),
    ):
        x = rows.binning.centres[beyond]
        ax.plot(x, np.full(x.size, end), "k", ls="", marker=arrow, ms=5, scaley=False)
    ax.locator_params(axis="y", nbins=3)
    ax.set_ylabel("Data / fit", loc="center")


def draw_residual(ax: Axes, residuals: Floats, edges: Floats) -> None:
    reach = 1.1 * max(3.0, abs(residuals[np.isfinite(residuals)]).max(initial=0))
    heights = np.nan_to_num(residuals.clip(-reach, reach))
    ax.stairs(heights, edges, fill=True, color=COLOURS[0])
    if (unknown := np.isnan(residuals)).any():
        # Left blank, they would pass for perfect agreement.
        tops = np.where(unknown, reach, -reach)
        ax.stairs(tops, edges, baseline=-reach, fill=True, color=UNKNOWN)
    for level in (-2, 0, 2):
        ax.axhline(level, color="grey", lw=1, ls=":" if level else "-")
    ax.set_ylim(-reach, reach)
    ax.set_ylabel(RESIDUAL, loc="center", fontsize="small")
