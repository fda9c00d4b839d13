"""How a dimension is laid along an axis: its edges, ticks, title and unit."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cnptools.errors import InvalidValueError
from cnptools.plot.canvas import literal, set_logarithmic, thinned
from cnptools.spectra.axes import (
    Floats,
    Indices,
    bin_bounds,
    bin_centres,
    edges_around,
    is_binned,
    tile,
)
from cnptools.spectra.labels import labels_of

_UNIT = re.compile(r"\S\s*(?:\[([^\[\]]+)\]|\s\(([^()]+)\))\s*$")
_EQUAL_WIDTHS = 1e-5


@dataclass(frozen=True)
class Binning:
    """Bins as they are drawn. Those of the dimension are at `positions`, the rest are gaps.

    It `has_widths` unless the edges are made up, as for `points`, or for categories with
    `ticks`. A `flow` bin at either end is drawn as wide as its neighbour.
    """

    edges: Floats
    positions: Indices
    title: str
    unit: str = ""
    ticks: tuple[str, ...] = ()
    flow: tuple[bool, bool] = (False, False)
    points: Floats | None = None
    is_log: bool = False

    @classmethod
    def of(cls, array: xr.DataArray, dim: Hashable, *, log: bool = False) -> "Binning":
        binning = _linear(array, dim)
        return binning._logarithmic(dim) if log else binning

    @classmethod
    def of_categories(cls, names: list[str], title: str) -> "Binning":
        places = np.arange(len(names))
        return cls(
            np.arange(-0.5, len(names), dtype=np.float64),
            places,
            title,
            ticks=tuple(names),
        )

    def _logarithmic(self, dim: Hashable) -> "Binning":
        if self.points is not None and self.points[0] > 0:
            return replace(self, edges=edges_around(self.points, log=True), is_log=True)
        # The edge of an underflow is made up, and is cut short like one at zero.
        is_negative = self.edges[1] <= 0 or (self.edges[0] < 0 and not self.flow[0])
        if not self.has_widths or is_negative:
            raise InvalidValueError(
                f"{dim!r} has bins that are not positive numbers, so it has no logarithmic "
                "axis. Leave out `logx`."
            )
        return replace(self, is_log=True)

    @property
    def has_widths(self) -> bool:
        return self.points is None and not self.ticks

    @property
    def drawn_edges(self) -> Floats:
        """A logarithmic axis cannot reach zero, so there the first bin is cut short."""
        edges = self.edges.copy()
        if self.is_log and edges[0] <= 0:
            edges[0] = edges[1] / (edges[2] / edges[1] if edges.size > 2 else 10)
        return edges

    @property
    def centres(self) -> Floats:
        if self.points is not None:
            return self.points
        edges = self.drawn_edges
        if self.is_log:
            return np.asarray(np.sqrt(edges[:-1]) * np.sqrt(edges[1:]))
        return bin_centres(edges[:-1], edges[1:])

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @property
    def is_even(self) -> bool:
        widths = self.widths[self.positions]
        return bool(np.ptp(widths) <= _EQUAL_WIDTHS * widths.max())

    def laid(self, values: Any, axis: int = -1) -> Floats:
        """Values in the order of the edges, with NaN in the gaps."""
        own = np.moveaxis(np.asarray(values, dtype=np.float64), axis, -1)
        spread = np.full((*own.shape[:-1], self.edges.size - 1), np.nan)
        spread[..., self.positions] = own
        return np.moveaxis(spread, -1, axis)

    def apply(self, ax: Axes, side: Literal["x", "y"] = "x", most: int = 16) -> None:
        """Give an axis the scale, limits, ticks and title. At `most` so many are named."""
        axis, edges = (ax.xaxis if side == "x" else ax.yaxis), self.drawn_edges
        limits = edges[0], edges[-1]
        if self.is_log:
            set_logarithmic(ax, side, *limits)
        ax.set(**{f"{side}lim": limits[:: -1 if self.ticks and side == "y" else 1]})
        axis.set_label_text(literal(self.title))
        if self.ticks:
            shown = thinned(self.ticks, most)
            names = [literal(self.ticks[k]) for k in shown]
            crowded = side == "x" and len(names) * max(map(len, names)) > 28
            axis.set_ticks(list(shown), names, fontsize="small", rotation=90 * crowded)
            axis.set_ticks([], minor=True)

    def mark_flow(self, ax: Axes) -> None:
        for place, name in ((0, "underflow"), (-1, "overflow")):
            if self.flow[place]:
                ax.axvline(
                    self.edges[1 if place == 0 else -2], color="grey", ls=":", lw=1
                )
                ax.text(
                    self.centres[place],
                    0.98,
                    name,
                    transform=ax.get_xaxis_transform(),
                    rotation=90,
                    ha="center",
                    va="top",
                    fontsize="x-small",
                )


def title_of(array: xr.DataArray, name: Hashable) -> tuple[str, str]:
    """What to call some values, with their unit, and that unit by itself."""
    title = str(array.attrs.get("long_name") or name)
    written = _UNIT.search(title)
    unit = str(array.attrs.get("units") or "")
    if written and (not unit or unit in written.groups()):
        return title, written[1] or written[2]
    return (f"{title} [{unit}]" if unit else title), unit


def _names_along(array: xr.DataArray, dim: Hashable) -> list[str]:
    """Each label of a dimension, such that it can stand by itself."""
    if is_binned(array, dim):
        bounds = zip(*bin_bounds(array, dim), strict=True)
        return [f"{dim} {low:.6g} to {high:.6g}" for low, high in bounds]
    labels = labels_of(array, dim)
    return [
        each
        if isinstance(each, str)
        else f"{dim} {f'{each:.8g}' if isinstance(each, float) else each}"
        for each in (range(array.sizes[dim]) if labels is None else labels)
    ]


def titles_along(array: xr.DataArray, dims: Sequence[Hashable]) -> list[str]:
    """A name for each combination of labels, in C order."""
    return [
        ", ".join(each) for each in product(*(_names_along(array, d) for d in dims))
    ]


def _linear(array: xr.DataArray, dim: Hashable) -> Binning:
    title, unit = title_of(array[dim], dim)
    tiling = tile(*bin_bounds(array, dim)) if is_binned(array, dim) else None
    if tiling is not None and np.isfinite(tiling.edges).sum() > 1:
        edges, flow = tiling.edges.copy(), np.isinf(tiling.edges[[0, -1]])
        if flow[0]:
            edges[0] = 2 * edges[1] - edges[2]
        if flow[1]:
            edges[-1] = 2 * edges[-2] - edges[-3]
        sides = bool(flow[0]), bool(flow[1])
        return Binning(edges, tiling.positions, title, unit, flow=sides)
    points = array[dim].values
    if points.dtype.kind in "iuf" and not is_binned(array, dim):
        rising, positions = np.unique(points.astype(np.float64), return_inverse=True)
        if rising.size == points.size and np.isfinite(rising).all():
            return Binning(
                edges_around(rising, log=False), positions, title, unit, points=rising
            )
    names = [each.removeprefix(f"{dim} ") for each in _names_along(array, dim)]
    return Binning.of_categories(names, title)
