"""Merge bins into wider ones."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cnptools.errors import InvalidTypeError, InvalidValueError, UnknownNameError
from cnptools.spectra.axes import (
    ERROR_SUFFIXES,
    Floats,
    Indices,
    bin_bounds,
    binned_coords,
    bound_names,
    checked_edges,
    edge_tolerances,
    is_binned,
    paired_name,
    tile,
    within,
)
from cnptools.spectra.grids import KIND, REBIN_LEFT_OUT, is_ratio
from cnptools.spectra.origins import Data, origins_of, read_from


class _Merger(NamedTuple):
    """How the old bins of one dimension make the new ones."""

    edges: Floats
    kept: Indices  # The old bins inside the new range, in ascending order.
    starts: Indices  # Where each new bin starts in `kept`.


def rebin(data: Data, **edges: ArrayLike) -> Data:
    """Add up bins into wider ones: ``rebin(ds, energy=[0.7, 1.3, 12])``.

    Each new edge must be an old one, up to rounding. Contents and variances add, and a
    new bin that takes in a NaN is NaN. The second side of a matrix, ``energy_2``,
    follows ``energy``. The content of bins outside the new range is recorded in each
    variable's ``attrs["rebin_left_out"]``.

    Args:
        data: A Dataset or a DataArray.
        **edges: The new edges, by binned dimension.
    """
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise InvalidTypeError(
            f"rebin takes a Dataset or a DataArray, not {type(data).__name__}. "
            "Convert a histogram with from_hist first."
        )
    mergers = _plan(data, edges)
    coords = {
        name: coord
        for name, coord in data.coords.variables.items()
        if mergers.keys().isdisjoint(coord.dims)
    }
    for dim, merger in mergers.items():
        for name, (_, values) in binned_coords(dim, merger.edges).items():
            attrs = data.coords[name].attrs if name in data.coords else None
            coords[name] = xr.Variable(dim, values, attrs)
    if isinstance(data, xr.DataArray):
        merged = _merge(data.name, data.variable, mergers)
        rebinned = xr.DataArray(merged, coords, name=data.name, attrs=merged.attrs)
        return read_from(rebinned, origins_of([data]))
    variables = {
        name: _merge(name, data.variables[name], mergers) for name in data.data_vars
    }
    dataset = xr.Dataset(variables, coords, data.attrs)
    return read_from(dataset, origins_of(data.values()))


def _plan(data: Data, edges: Mapping[str, ArrayLike]) -> dict[str, _Merger]:
    mergers = {}
    for dim, wanted in edges.items():
        _check_binned(data, dim)
        new = checked_edges(dim, wanted)
        mergers[dim] = _merger(dim, *bin_bounds(data, dim), new)
        pair = paired_name(dim)
        if pair in data.dims and pair not in edges:
            mergers[pair] = _merger(pair, *_paired_bounds(data, dim), new)
    return mergers


def _check_binned(data: Data, dim: str) -> None:
    if dim not in data.dims:
        binned = [name for name in data.dims if is_binned(data, name)]
        raise UnknownNameError(
            f"Cannot rebin {dim!r}: there is no such dimension. "
            f"The binned dimensions are {binned}."
        )
    if not is_binned(data, dim):
        low, high = bound_names(dim)
        raise InvalidValueError(
            f"Cannot rebin {dim!r}: it has no edges. "
            f"Give it the coordinates {low!r} and {high!r}."
        )


def _paired_bounds(data: Data, dim: str) -> tuple[Floats, Floats]:
    """The bins of a matrix's second side, which may borrow those of the first."""
    pair = paired_name(dim)
    if is_binned(data, pair):
        return bin_bounds(data, pair)
    low, high = bin_bounds(data, dim)
    if pair not in data.coords and data.sizes[pair] == len(low):
        if (low[:-1] < low[1:]).all():
            return low, high
    elif pair in data.indexes and dim in data.indexes and data.indexes[dim].is_unique:
        order = data.indexes[dim].get_indexer(data.indexes[pair])
        if (order >= 0).all():
            return low[order], high[order]
    low_name, high_name = bound_names(pair)
    raise InvalidValueError(
        f"Cannot rebin {pair!r} along with {dim!r}: its bins are not known. "
        f"Give it the coordinates {low_name!r} and {high_name!r}."
    )


def _merger(dim: str, low: Floats, high: Floats, new: Floats) -> _Merger:
    tiling = tile(low, high)
    if tiling is None:
        raise InvalidValueError(
            f"Cannot rebin {dim!r}: it needs bins that have a width and do not overlap "
            "or repeat. Select each bin once."
        )
    cuts = _locate(dim, tiling.edges, new)
    old_bin = np.full(len(tiling.edges) - 1, -1)
    old_bin[tiling.positions] = np.arange(len(low))
    kept = old_bin[cuts[0] : cuts[-1]]
    for gap in cuts[0] + np.flatnonzero(kept < 0):
        raise InvalidValueError(
            f"Cannot rebin {dim!r}: it has no bins from {tiling.edges[gap]:.12g} to "
            f"{tiling.edges[gap + 1]:.12g}, so a sum across them would be too small. "
            "Rebin first and select afterwards."
        )
    return _Merger(new, kept, cuts[:-1] - cuts[0])


def _locate(dim: str, old: Floats, new: Floats) -> Indices:
    """The index of each new edge among the old ones."""
    tolerances = edge_tolerances(old)
    above = np.clip(np.searchsorted(old, new), 1, len(old) - 1)
    cuts = np.where(within(old[above], new, tolerances[above]), above, above - 1)
    for wrong in np.flatnonzero(~within(old[cuts], new, tolerances[cuts])):
        hint = " Flow bins are read with flow=True." if np.isinf(new[wrong]) else ""
        raise InvalidValueError(
            f"Cannot rebin {dim!r}: {new[wrong]:.15g} is not one of its edges. The "
            f"nearest are {old[above[wrong] - 1]:.15g} and {old[above[wrong]]:.15g}. "
            f"Bins can be merged, but not split.{hint}"
        )
    for wrong in np.flatnonzero(np.diff(cuts) == 0):
        raise InvalidValueError(
            f"Cannot rebin {dim!r}: {new[wrong]} and {new[wrong + 1]} are the same "
            "edge, up to rounding. Leave one out."
        )
    return cuts


def _merge(
    name: Hashable, variable: xr.Variable, mergers: Mapping[str, _Merger]
) -> xr.Variable:
    own = {
        axis: mergers[str(dim)]
        for axis, dim in enumerate(variable.dims)
        if dim in mergers
    }
    if not own:
        return variable.copy()
    if variable.dtype.kind not in "iuf":
        raise InvalidTypeError(
            f"Cannot rebin {name!r}: its values are {variable.dtype}, which do not add "
            "up. Drop it first, or convert it with astype(float)."
        )
    if is_ratio(variable.attrs):
        raise InvalidValueError(
            f"Cannot rebin {name!r}: it holds the {variable.attrs[KIND]} of each bin, "
            "which does not add up. Rebin the sums behind it, and divide again. If "
            f"arithmetic has made counts of it, delete attrs[{KIND!r}]."
        )
    adds = any(len(merger.starts) < len(merger.kept) for merger in own.values())
    if adds and str(name).endswith(ERROR_SUFFIXES):
        raise InvalidValueError(
            f"Cannot rebin {name!r}: it holds errors, and how they add up depends on "
            "their correlation between bins, which is not known. Leave the errors out "
            "with drop_vars. To keep a source, rebin it under another name: its square "
            "if its bins are independent, or its shifts if they move together."
        )
    values = variable.values.astype(np.float64)
    attrs = dict(variable.attrs)
    for axis, merger in own.items():
        outside = np.delete(values, merger.kept, axis)
        if outside.size:
            earlier = attrs.get(REBIN_LEFT_OUT, 0.0)
            attrs[REBIN_LEFT_OUT] = earlier + float(np.nansum(outside))
        values = np.add.reduceat(values.take(merger.kept, axis), merger.starts, axis)
    return xr.Variable(variable.dims, values, attrs)
