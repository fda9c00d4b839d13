"""Where a plot is drawn, and how users' text gets onto it unchanged."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec, SubplotSpec
from matplotlib.ticker import LogLocator, NullFormatter

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.phrases import printable

Canvas = Axes | Figure | None
Kind = TypeVar("Kind")

SIZE = (6.4, 4.6)
# Petroff's ten colours, which people with colour-vision deficiencies tell apart too.
COLOURS = (
    *("#3f90da", "#ffa90e", "#bd1f01", "#94a4a2", "#832db6"),
    *("#a96b59", "#e76300", "#b9ac70", "#717581", "#92dadd"),
)
LINES = ("-", "--", ":", "-.")
# The customary green and yellow of one and two standard deviations.
ONE_SIGMA, TWO_SIGMA = "#8fd18f", "#ffe680"
UNKNOWN = "#bbbbbb"
_LONGEST = 60
# What matplotlib calls the artists that were given no label.
_HIDDEN = ("_child", "_container", "_nolegend_")


def required(content: Any, kind: type[Kind], function: str, maker: str) -> Kind:
    if not isinstance(content, kind):
        raise InvalidTypeError(
            f"plot.{function} takes the result of {maker}, not a {type(content).__name__}."
        )
    return content


def literal(text: object) -> str:
    """A label that matplotlib does not take for mathematics, and that leaves room to plot."""
    shown = printable(str(text))
    if len(shown) > _LONGEST:
        shown = f"{shown[: _LONGEST // 2]}…{shown[-_LONGEST // 2 :]}"
    return shown.replace("$", r"\$")


def axes_for(canvas: Canvas, size: tuple[float, float] = SIZE) -> Axes:
    """The user's axes, or new ones that fill a figure of a size in inches."""
    if isinstance(canvas, Axes):
        return canvas
    if canvas is None:
        # Only here, so that a report or a server needs no backend.
        from matplotlib import pyplot

        canvas = pyplot.figure()
    if not isinstance(canvas, Figure):
        raise InvalidTypeError(
            f"`ax` is one matplotlib Axes or an empty Figure, not a {type(canvas).__name__}. "
            "A plot with several panels divides the Axes by itself."
        )
    if canvas.axes:
        raise InvalidValueError(
            "The figure is not empty. Give one of its Axes as `ax`."
        )
    # Those sizes are for the usual fonts, and the experiments' styles have far larger ones.
    scale = max(rcParams["font.size"] / 12, 1)
    canvas.set_size_inches(scale * size[0], scale * size[1])
    canvas.set_layout_engine("constrained")
    return canvas.add_subplot()


def figure_of(ax: Axes) -> Figure:
    figure: Any = ax.figure
    while not isinstance(figure, Figure):
        figure = figure.figure
    return figure


def divided(
    ax: Axes, rows: int, columns: int, count: int, **spacing: Any
) -> list[Axes]:
    """Share the place of some axes among several, of which they become the first."""
    place: SubplotSpec | None = ax.get_subplotspec()
    if place is None:
        box = ax.get_position()
        sides = {"left": box.x0, "right": box.x1, "bottom": box.y0, "top": box.y1}
        place = GridSpec(1, 1, figure_of(ax), **sides)[0]
    grid = place.subgridspec(rows, columns, **spacing)
    ax.set_subplotspec(grid[0])
    return [ax, *(ax.figure.add_subplot(grid[k]) for k in range(1, count))]


def add_legend(
    owner: Axes | Figure,
    entries: Iterable[tuple[str, Any]] | None = None,
    **options: Any,
) -> None:
    """By default, of all that is labelled in some axes, so that plots can be overlaid."""
    if entries is None:
        assert isinstance(owner, Axes)
        artists: list[Any] = [*owner.lines, *owner.patches, *owner.collections]
        labelled = {a.get_label() or "": a for a in [*artists, *owner.containers]}
        entries = [
            (k, a) for k, a in labelled.items() if k and not k.startswith(_HIDDEN)
        ]
    if listed := list(entries):
        labels, handles = zip(*listed, strict=True)
        style = {"frameon": False, "fontsize": "small", **options}
        legend = owner.legend(handles, ["-"] * len(labels), **style)
        # Given at once, a name that starts with an underscore would be dropped.
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)


def set_logarithmic(ax: Axes, side: str, low: float, high: float) -> None:
    """Over less than two decades, powers of ten alone would leave it almost bare."""
    ax.set(**{f"{side}scale": "log"})
    if high < 100 * low:
        axis = getattr(ax, f"{side}axis")
        steps = (1, 2, 5) if high > 5 * low else tuple(range(1, 10))
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def mark_failure(ax: Axes, valid: Any) -> None:
    """A figure travels without its result, so it must say so itself."""
    if not (valid := np.ravel(valid)).all():
        several = f"{(~valid).sum()} OF {valid.size} FITS NOT VALID"
        text = several if valid.size > 1 else "FIT NOT VALID"
        ax.set_title(
            text, loc="right", color=COLOURS[2], weight="bold", fontsize="small"
        )


def with_unknown(colours: str | Colormap) -> Colormap:
    return colormaps.get_cmap(colours).with_extremes(bad=UNKNOWN)


def thinned(labels: Sequence[str], most: int) -> range:
    """The places of as many evenly spaced labels as there is room for."""
    return range(0, len(labels), max(-(-len(labels) // most), 1))
