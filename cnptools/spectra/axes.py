"""Binned dimensions, and what it means for two edges to be the same.

A binned dimension ``energy`` has the bin centres as its index, and the coordinates
``energy_low`` and ``energy_high``. A flow bin has an infinite outer edge and centre.
"""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.limits import check_length

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

# These end the names of a variable's errors, as HEPData gives them.
ERROR_SUFFIXES = ("_error_plus", "_error_minus")

# Edges often pass through single precision on their way into a ROOT file.
_SINGLE_ROUNDING = 2 * float(np.finfo(np.float32).eps)
_DOUBLE_ROUNDING = 4 * float(np.finfo(np.float64).eps)
# Edges made by adding up widths gather the rounding of every term.
_SUM_ROUNDING = 1e4 * _DOUBLE_ROUNDING
# Far from zero, single-precision rounding spans whole bins, so it needs a ceiling.
_LARGEST_SHARE_OF_BIN = 1e-3


class Tiling(NamedTuple):
    """Ascending edges that cover some bins, with one more bin for each gap."""

    edges: Floats
    positions: Indices  # Where each of the given bins lies among the edges.


def bound_names(dim: Hashable) -> tuple[str, str]:
    """The names of the coordinates that hold the lower and the upper edges."""
    return f"{dim}_low", f"{dim}_high"


def label_name(dim: Hashable) -> str:
    """The name of the coordinate that holds labels which stand beside edges."""
    return f"{dim}_label"


def paired_name(dim: Hashable) -> str:
    """The name of the second side of a matrix over ``dim``."""
    return f"{dim}_2"


def variance_name(name: Hashable) -> str:
    """The name of the variable that holds the variances of ``name``."""
    return f"{name}_variance"


def content_names(names: Collection[Any]) -> list[Any]:
    """The names that are not those of another's variances."""
    variances = {variance_name(name) for name in names}
    return [name for name in names if name not in variances]


def edge_coords(
    coords: Mapping[Hashable, xr.Variable], dim: Hashable
) -> list[xr.Variable]:
    """The coordinates that hold the lower and the upper edges, or none."""
    if len(coords) < 2:
        return []
    along = {
        name: coord
        for name, coord in coords.items()
        if coord.dims == (dim,) and coord.dtype.kind in "iuf"
    }
    # Renaming a dimension leaves its edges under the old name. The centres tell.
    old_names = [str(name).removesuffix("_low") for name in along if dim in along]
    for stem in (dim, *old_names):
        if all(name in along for name in bound_names(stem)):
            low, high = (along[name] for name in bound_names(stem))
            centres = (
                stem == dim or bin_centres(low.values, high.values) == along[dim].values
            )
            if np.all(centres):
                return [low, high]
    return []


def is_binned(data: xr.Dataset | xr.DataArray, dim: Hashable) -> bool:
    """Whether ``dim`` is a dimension with edges."""
    return bool(edge_coords(data.coords.variables, dim))


def bin_bounds(data: xr.Dataset | xr.DataArray, dim: Hashable) -> tuple[Floats, Floats]:
    """The lower and the upper edges of a binned dimension."""
    low, high = edge_coords(data.coords.variables, dim)
    return low.values.astype(np.float64), high.values.astype(np.float64)


def bin_centres(low: Floats, high: Floats) -> Floats:
    """The middle of each bin: infinite for a flow bin, 0 for the whole real line."""
    everything = np.isneginf(low) & np.isposinf(high)
    return np.where(everything, 0.0, low) / 2 + np.where(everything, 0.0, high) / 2


def bound_coords(dim: str, low: Floats, high: Floats) -> dict[str, tuple[str, Floats]]:
    """The three coordinates of a binned dimension, from the bounds of each bin."""
    low_name, high_name = bound_names(dim)
    return {
        dim: (dim, bin_centres(low, high)),
        low_name: (dim, low.copy()),
        high_name: (dim, high.copy()),
    }


def binned_coords(dim: str, edges: ArrayLike) -> dict[str, tuple[str, Floats]]:
    """The three coordinates of a binned dimension, from its ascending edges."""
    edges = np.asarray(edges, dtype=np.float64)
    return bound_coords(dim, edges[:-1], edges[1:])


def is_logarithmic(points: Floats) -> bool:
    """Whether rising points are more evenly spaced on a logarithmic scale."""

    def unevenness(numbers: Floats) -> float:
        return float(np.diff(numbers).max() / np.diff(numbers).min())

    with np.errstate(all="ignore"):
        is_positive = points.size > 2 and points[0] > 0
        return bool(is_positive and unevenness(np.log(points)) < unevenness(points))


def edges_around(points: Floats, *, log: bool) -> Floats:
    """Edges halfway between rising points, on either scale."""
    if log:
        return np.exp(edges_around(np.log(points), log=False))
    if points.size == 1:
        return np.asarray(points[0] + np.array([-0.5, 0.5]) * (abs(points[0]) or 1))
    padded = np.pad(points, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def checked_edges(dim: str, wanted: ArrayLike) -> Floats:
    """A copy of the edges that a user gave, which must increase."""
    rule = f"The edges of {dim!r} must be a list of two or more increasing numbers"
    check_length(wanted, f"The axis {dim!r}", uncounted=1)
    try:
        edges = np.array(wanted, dtype=np.float64)
    except (TypeError, ValueError):
        raise InvalidTypeError(f"{rule}, not {wanted!r}.") from None
    if edges.ndim != 1 or len(edges) < 2:
        raise InvalidValueError(f"{rule}, not {wanted!r}.")
    for wrong in np.flatnonzero(~(edges[:-1] < edges[1:])):
        raise InvalidValueError(f"{rule}: {edges[wrong + 1]} follows {edges[wrong]}.")
    return edges


def bound_tolerances(low: Floats, high: Floats) -> Floats:
    """How far rounding may have moved each lower (row 0) and upper (row 1) edge."""
    bounds = np.stack([low, high])
    size = np.where(np.isfinite(bounds), np.abs(bounds), 0.0)
    with np.errstate(invalid="ignore"):
        width = np.abs(high - low)
    finite = np.isfinite(width)
    narrowest = width[finite].min() if finite.any() else size.max(initial=0.0)
    width = np.where(finite, width, narrowest)
    # An inner edge of a regular axis inherits the rounding of the axis's two ends.
    is_regular = (width / 2 < narrowest).all()
    inherited = (_SINGLE_ROUNDING if is_regular else _SUM_ROUNDING) * (len(low) - 1)
    single = _SINGLE_ROUNDING * size + inherited * narrowest
    double = _DOUBLE_ROUNDING * size + _DOUBLE_ROUNDING * width
    tolerances: Floats = np.maximum(
        np.minimum(single, _LARGEST_SHARE_OF_BIN * width), np.minimum(double, width / 4)
    )
    return tolerances


def edge_tolerances(edges: Floats) -> Floats:
    """How far rounding may have moved each of some ascending edges."""
    as_low, as_high = bound_tolerances(edges[:-1], edges[1:])
    both: Floats = np.minimum(np.append(as_low, np.inf), np.append(np.inf, as_high))
    return both


def within(first: Floats, second: Floats, tolerance: Floats) -> NDArray[np.bool_]:
    """Which edges agree. An infinite edge agrees only with itself."""
    with np.errstate(invalid="ignore"):
        agree: NDArray[np.bool_] = np.abs(first - second) <= tolerance
    return agree | np.equal(first, second)


def same_bins(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> bool:
    """Whether two (low, high) pairs are the same bins in order, up to rounding."""
    if len(first[0]) != len(second[0]):
        return False
    tolerance = np.minimum(bound_tolerances(*first), bound_tolerances(*second))
    return bool(within(np.stack(first), np.stack(second), tolerance).all())


def same_edges(first: ArrayLike, second: ArrayLike) -> bool:
    """Whether two lists of ascending edges are equal up to rounding."""
    one, other = (np.asarray(edges, dtype=np.float64) for edges in (first, second))
    return same_bins((one[:-1], one[1:]), (other[:-1], other[1:]))


def tile(low: Floats, high: Floats) -> Tiling | None:
    """Put bins in order on one axis. None if there are none, or if they overlap."""
    if not len(low) or not (low < high).all():
        return None
    order = np.argsort(low)
    low, high = low[order], high[order]
    as_low, as_high = bound_tolerances(low, high)
    apart = ~within(high[:-1], low[1:], np.minimum(as_high[:-1], as_low[1:]))
    if (apart & (high[:-1] > low[1:])).any():
        return None
    places = np.arange(len(low)) + np.append(0, np.cumsum(apart))
    edges = np.empty(places[-1] + 2)
    edges[places + 1] = high
    edges[places] = low
    return Tiling(edges, places[np.argsort(order)])
