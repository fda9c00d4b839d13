"""Interpolation in a table, which can be traced in the points and in the table."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from cnptools.engine.arrays import Floats, Indices
from cnptools.engine.piecewise import Piecewise
from cnptools.engine.tracer import Traced, applied
from cnptools.errors import InvalidTypeError, InvalidValueError, OutOfRangeError
from cnptools.model.systematics.operands import Operands, without_absent
from cnptools.phrases import listing, span
from cnptools.spectra.labels import labels_of, require_choice, require_dims
from cnptools.stats.traced import numbers, visible

METHODS = ("linear", "cubic")
_TABLE = "the table"


def interp(
    table: xr.DataArray,
    coords: Mapping[Hashable, Any] | None = None,
    /,
    *,
    method: str = "linear",
    extrapolate: str | None = None,
    **points: Any,
) -> xr.DataArray:
    """As `DataArray.interp`, but both the table and the points may depend on parameters.

    Args:
        table: Values along dimensions whose labels are numbers, in any order.
        coords: The same as `points`, for dimensions whose names cannot be keywords.
        method: "linear", or "cubic" for a not-a-knot spline.
        extrapolate: By default a point outside the table is an error, and a fit stays inside.
            "constant" holds the last value, and "linear" follows the last slope.
        **points: By dimension, where to interpolate. The result has the dimensions and
            labels of these arrays in place of that dimension.

    Example:
        `cnp.interp(cross_section, energy=ds.energy * (1 + scale))`
    """
    require_choice("method", method, METHODS)
    require_choice("extrapolate", extrapolate, (None, "constant", "linear"))
    wanted: dict[Any, Any] = dict(coords or {}) | points
    if not wanted:
        raise InvalidTypeError("Say where to interpolate: interp(table, energy=...).")
    result = numbers(table, "The table")
    require_dims(result, list(wanted), _TABLE)
    knots = {dim: knots_of(result, dim) for dim in wanted}
    # The points may run along a dimension of the same name, with other labels.
    own = [key for key, each in result.coords.items() if set(each.dims) & set(wanted)]
    result = result.drop_vars(own).rename({dim: (dim,) for dim in wanted})
    for dim, at in wanted.items():
        name = f"the points for {dim!r}"
        operands = Operands({_TABLE: result, name: _points(at, dim, name)}, [(dim,)])
        values, absent = without_absent(operands, _TABLE, dim)
        if np.isinf(visible(values)).any():
            raise InvalidValueError("The table has infinite values. Leave them out.")
        x, (places, order) = operands[name], knots[dim]
        if extrapolate is None and not isinstance(x, Traced):
            for outside in x[(x < places[0]) | (x > places[-1])]:
                raise OutOfRangeError(
                    f"{dim}={outside:.12g} is outside the table, which covers "
                    f"{span(places, '.12g')}. Give extrapolate='constant' or 'linear'."
                )
        found = _at(x, places, values[..., order], method, extrapolate)
        result = operands.labelled(np.where(absent[..., 0], np.nan, found))
    return result.rename(table.name)


def _points(at: Any, dim: Hashable, name: str) -> xr.DataArray:
    points = numbers(at, name)
    if isinstance(at, xr.DataArray) or not points.ndim:
        return points
    if points.ndim > 1 or isinstance(at, Traced):
        raise InvalidTypeError(f"Give {name} as a DataArray, with named dimensions.")
    return xr.DataArray(points.values, {dim: points.values}, [dim])


def _at(
    x: Any, knots: Floats, values: Any, method: str, extrapolate: str | None
) -> Any:
    if isinstance(values, Traced):
        shares = weights(x, knots, method, extrapolate)
        return np.einsum("...k,...k->...", shares, values)
    curves = _curves(knots, values.reshape(-1, knots.size).T, method, extrapolate)
    numbered = np.arange(values.size // knots.size).reshape(values.shape[:-1])
    return applied(curves, x, numbered)


def weights(x: Any, knots: Floats, method: str, extrapolate: str | None) -> Any:
    """The share of each knot's value in the result, along a further, last axis."""
    curves = _curves(knots, np.eye(knots.size), method, extrapolate)
    return applied(curves, x[..., None], np.arange(knots.size))


def knots_of(table: xr.DataArray, dim: Hashable) -> tuple[Floats, Indices]:
    """The labels of a dimension as rising numbers, and where each of these is."""
    labels = labels_of(table, dim)
    try:
        # Placeholders in files give strings, such as "-1".
        knots = np.array([float(each) for each in (() if labels is None else labels)])
    except (TypeError, ValueError):
        knots = np.zeros(0)
    if np.unique(knots[np.isfinite(knots)]).size < max(knots.size, 2):
        raise InvalidValueError(
            f"The labels of {dim!r} must be two or more distinct, finite numbers, but "
            f"they are {listing([] if labels is None else labels.tolist(), repr)}. Set "
            "them with .assign_coords."
        )
    order = np.argsort(knots)
    return knots[order], order


def _curves(
    knots: Floats, values: Floats, method: str, extrapolate: str | None
) -> Piecewise:
    """Through values of the shape (knots, curves)."""
    if method == "cubic":
        spline = CubicSpline(knots, values)
        inner, slopes = spline.c, spline(knots[[0, -1]], 1)
    else:
        steps = np.diff(values, axis=0) / np.diff(knots)[:, None]
        inner, slopes = np.stack([steps, values[:-1]]), steps[[0, -1]]
    outer = np.full((len(inner), *slopes.shape), 0.0 if extrapolate else np.nan)
    if extrapolate:
        outer[-2:] = slopes * (extrapolate == "linear"), values[[0, -1]]
    return Piecewise(knots, np.concatenate([outer[:, :1], inner, outer[:, 1:]], axis=1))
