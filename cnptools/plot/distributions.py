"""The distributions of toys."""

from typing import Any

import mplhep
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import chdtr

from cnptools.errors import InvalidTypeError, InvalidValueError, UnknownNameError
from cnptools.inference.toys.results import estimates_of, is_toys
from cnptools.inference.toys.samples import TOY, true_name
from cnptools.inference.trials.belts import FeldmanCousins
from cnptools.inference.trials.goodness import GoodnessOfFit
from cnptools.inference.trials.hypotheses import HypothesisTest
from cnptools.phrases import listing
from cnptools.plot.binning import Binning, title_of, titles_along
from cnptools.plot.canvas import COLOURS, LINES, Canvas, add_legend, axes_for, literal
from cnptools.plot.landscapes import DELTA_CHI2
from cnptools.plot.selecting import Selection, picked
from cnptools.spectra.axes import Floats, bin_centres, checked_edges

_MOST_OVERLAID, _MOST_BINS = 8, 60


def toys(
    result: xr.Dataset | GoodnessOfFit | HypothesisTest | FeldmanCousins,
    name: str | None = None,
    *,
    ax: Canvas = None,
    select: Selection = None,
    bins: Any = None,
    logy: bool = False,
) -> Axes:
    """A histogram of toys, and the data's value. Those with no value are counted as failed.

    Further dimensions, such as `statistic`, are overlaid, or beyond eight drawn as a map.
    True values that were drawn for each toy, with nuisances="prior", are shaded behind.

    Args:
        result: That of `fit_toys`, or of a test or belt that was made with toys.
        name: For `fit_toys`, the parameter or "chi2". By default it is the first.
        ax: An Axes, or an empty Figure.
        select: The labels to draw, by dimension. For a belt, a point of its grid.
        bins: The number of bins, or their edges. By default all toys are within them.
        logy: A logarithmic vertical axis.
    """
    array, title, observed = _sample(result, name)
    dims = [dim for dim in array.dims if dim != TOY]
    array = picked(array, select, dims).transpose(*dims, TOY)
    titles, rows = titles_along(array, dims), array.values.reshape(-1, array.shape[-1])
    truths = _truths(result, array, select) if len(rows) <= _MOST_OVERLAID else []
    every = np.concatenate([rows.ravel(), *truths])
    edges = _edges(every[np.isfinite(every)], array.shape[-1], bins)
    counts = np.array([np.histogram(row[np.isfinite(row)], edges)[0] for row in rows])
    drawn = np.full(len(rows), array.shape[-1])
    if isinstance(result, FeldmanCousins):
        points = picked(
            result.points[["toys", "delta_chi2"]].to_dataarray(), select, dims
        )
        drawn, at_points = points.values.reshape(2, -1)
        observed = at_points[0] if at_points.size == 1 else None
    ax = axes_for(ax)
    if len(rows) > _MOST_OVERLAID:
        across = Binning.of_categories(titles, "")
        mesh = ax.pcolormesh(edges, across.edges, counts, cmap="Blues", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label="Toys / bin")
        across.apply(ax, "y", 25)
        if missing := int(drawn.sum() - counts.sum()):
            ax.set_title(f"{missing:,} failed or out of range", loc="left")
    else:
        for k, row in enumerate(rows):
            label = _label(titles[k], row, int(drawn[k]), int(counts[k].sum()))
            style = {"color": COLOURS[k], "linestyle": LINES[k % len(LINES)]}
            mplhep.histplot(counts[k], edges, yerr=False, flow="none", ax=ax, **style)
            ax.plot([], [], label=label, **style)  # type: ignore[arg-type]
        if isinstance(result, GoodnessOfFit) and result.ndf > 0:
            shares = np.diff(chdtr(result.ndf, edges.clip(min=0)))
            label = f"χ² for {result.ndf} degrees of freedom"
            expected = np.isfinite(rows).sum() * shares
            ax.plot(bin_centres(edges[:-1], edges[1:]), expected, "k:", label=label)
        highest = max(counts.max(), 1)
        for row in truths:
            heights = np.histogram(row, edges)[0]
            shade = {"color": "black", "alpha": 0.2 / len(truths) ** 0.5}
            ax.stairs(heights, edges, fill=True, label="True values", **shade)
            highest = max(highest, heights.max())
        room = 1 + 0.12 * (len(rows) + bool(truths) + 2 * (observed is not None))
        ax.set_ylim((0.5, (2 * highest) ** room) if logy else (0, highest * room))
        ax.set(ylabel="Toys / bin", yscale="log" if logy else "linear")
    if observed is not None and np.isfinite(observed):
        ax.axvline(observed, color="black", label=f"Data: {observed:.4g}")
    ax.set_xlabel(literal(title))
    add_legend(ax, loc="upper right", frameon=True, framealpha=0.85, edgecolor="none")
    return ax


def _sample(result: Any, name: str | None) -> tuple[xr.DataArray, str, float | None]:
    """The values along `toy`, NaN where one failed, their title, and that of the data."""
    if isinstance(result, GoodnessOfFit | HypothesisTest | FeldmanCousins):
        if name is not None:
            raise InvalidValueError(
                f"The toys of a {type(result).__name__} have one value each. Leave out `name`."
            )
        if not result.toys:
            raise InvalidValueError(
                "This test was made without toys. Give it `n` and `seed`."
            )
        if isinstance(result, GoodnessOfFit):
            return result.toys["chi2"], f"χ² ({result.statistic})", result.chi2
        if isinstance(result, HypothesisTest):
            return result.toys.to_dataarray("truth"), DELTA_CHI2, result.delta_chi2
        return result.toys["delta_chi2"], DELTA_CHI2, None
    if not is_toys(result):
        raise InvalidTypeError(
            "plot.toys takes the result of fit_toys, goodness_of_fit, hypothesis_test or "
            f"feldman_cousins, not a {type(result).__name__}."
        )
    names = estimates_of(result)
    if name is not None and name not in names:
        raise UnknownNameError(
            f"The toys have no {name!r}. They have {listing(names, repr)}. See `keep`."
        )
    array = result[name or names[0]]
    return array, title_of(array, array.name)[0], None


def _truths(result: Any, fitted: xr.DataArray, select: Selection) -> list[Floats]:
    """The toys' true values for each label, if they are recorded."""
    name = true_name(str(fitted.name))
    if not is_toys(result) or name not in result:
        return []
    true = picked(result[name], select, fitted.dims).transpose(..., TOY)
    return [row[np.isfinite(row)] for row in true.values.reshape(-1, true.sizes[TOY])]


def _edges(values: Floats, count: int, bins: Any) -> Floats:
    if not values.size:
        raise InvalidValueError("No toy has a value to plot. See their `reason`.")
    if bins is None:
        bins = int(np.clip(np.sqrt(count), 5, _MOST_BINS))
    if isinstance(bins, int | np.integer) and bins > 0:
        low, high = values.min(), values.max()
        # Values that differ only by rounding have no room for bins between them.
        if high - low <= 1e-9 * max(abs(low), abs(high)):
            low, high = low - (abs(low) or 1) / 2, high + (abs(high) or 1) / 2
        return np.linspace(low, high, bins + 1)
    return checked_edges("bins", bins)


def _label(title: str, values: Floats, drawn: int, shown: int) -> str:
    finite = values[np.isfinite(values)]
    parts = [f"{finite.size:,} toys"]
    if finite.size > 1:
        parts = [f"mean {finite.mean():.4g}, spread {finite.std(ddof=1):.3g}"]
    for count, what in (
        (drawn - finite.size, "failed"),
        (finite.size - shown, "outside"),
    ):
        parts += [f"{count:,} {what}"] * bool(count)
    return f"{literal(title)}: " * bool(title) + ", ".join(parts).replace("-", "−")
