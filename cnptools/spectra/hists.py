"""Between labelled arrays and the histograms of the hist package."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import boost_histogram as bh
import hist
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.spectra.axes import (
    Floats,
    variance_name,
)
from cnptools.spectra.grids import Axis, Histogram, check_variances
from cnptools.spectra.labels import spread_over
from cnptools.spectra.layout import Placement, place, spread

# hist's categories are integers or strings. An axis's metadata says, under this name,
# what other labels were, or that the dimension had none.
_LABEL_TYPE = "cnptools_labels"
_NO_LABELS = "none"


def to_hist(array: xr.DataArray, variance: ArrayLike | None = None) -> hist.Hist[Any]:
    """Convert an array to a histogram, with one axis for each dimension.

    A binned dimension keeps its edges: its bins are put in order, gaps between them are
    NaN, and bins with an infinite edge become flow. Labels become categories.

    Args:
        array: The contents.
        variance: Their variances, which give the histogram weight storage. A DataArray
            is matched by label, and a plain array by position.
    """
    if not isinstance(array, xr.DataArray):
        raise InvalidTypeError(
            f"to_hist takes a DataArray, not {type(array).__name__}. From a Dataset, "
            "pick one variable, as in to_hist(ds.on, ds.on_variance)."
        )
    owner = "The array" if array.name is None else repr(array.name)
    if len(set(array.dims)) < array.ndim:
        raise InvalidValueError(
            f"{owner} repeats a dimension: {array.dims}. The second side of a matrix "
            "over 'energy' is 'energy_2'."
        )
    values = _numbers(array.values, owner)
    placements = [_place(array, dim) for dim in array.dims]
    axes = [_hist_axis(placement.axis) for placement in placements]
    present = _present_bins(axes)
    storage = hist.storage.Double() if variance is None else hist.storage.Weight()
    name = None if array.name is None else str(array.name)
    histogram: hist.Hist[Any] = hist.Hist(*axes, storage=storage, name=name)
    contents = spread(values, placements)[present]
    if variance is not None:
        variances = _matched_variances(array, variance)
        check_variances(variances, owner)
        view = np.asarray(histogram.view(flow=True))
        view["value"] = contents
        view["variance"] = spread(variances, placements)[present]
        return histogram
    histogram.view(flow=True)[...] = contents
    if (values < 0).any():
        # hist would offer the contents as variances. Scaling marks those as unknown.
        histogram *= 1.0
    return histogram


def from_hist(
    histogram: bh.Histogram[Any], name: str = "counts", *, flow: bool = False
) -> xr.Dataset:
    """Convert a histogram to a Dataset, with one dimension for each axis.

    Args:
        histogram: A ``hist.Hist`` or a ``boost_histogram.Histogram``, of sums.
        name: The variable's name. Weight storage adds ``<name>_variance``.
        flow: Keep under- and overflow as bins with an infinite outer edge. Otherwise
            their content is recorded in the variable's ``attrs["flow_left_out"]``.
    """
    grid = unpack(histogram).to_grid(flow=flow)
    dims = [axis.name for axis in grid.axes]
    variables = {name: xr.Variable(dims, grid.values, grid.attrs)}
    if grid.variances is not None:
        variables[variance_name(name)] = xr.Variable(dims, grid.variances)
    coords = [item for axis in grid.axes for item in axis.coords(axis.name).items()]
    names = [*variables, *dims, *(key for key, c in coords if c.dims != (key,))]
    if repeated := {each for each in names if names.count(each) > 1}:
        raise InvalidValueError(
            f"The names {sorted(map(str, repeated))} would be used twice. Rename the "
            "histogram's axes, or pass another `name`."
        )
    for axis in grid.axes:
        if axis.is_labelled and len(set(axis.labels or ())) < axis.size:
            raise InvalidValueError(
                f"The axis {axis.name!r} has duplicate labels: {axis.labels}. "
                "Give each bin a label of its own."
            )
    return xr.Dataset(variables, dict(coords))


def unpack(histogram: bh.Histogram[Any]) -> Histogram:
    """Copy a histogram's sums into plain arrays, with flow bins on every axis."""
    if not isinstance(histogram, bh.Histogram):
        raise InvalidTypeError(
            f"Expected a hist.Hist, not {type(histogram).__name__}. "
            "ROOT files are read with read_root."
        )
    storage = histogram.storage_type
    extents = tuple(axis.extent for axis in histogram.axes)
    if histogram.kind != bh.Kind.COUNT or np.shape(histogram.values(True)) != extents:
        raise InvalidTypeError(
            f"A histogram with {storage.__name__} storage does not hold counts. Means "
            "cannot be added or fitted as counts: use Double or Weight storage."
        )
    taken = {getattr(axis, "name", "") for axis in histogram.axes}
    axes = tuple(_own_axis(a, n, taken) for n, a in enumerate(histogram.axes))

    def padded(contents: Any) -> Floats:
        full = np.zeros([axis.size + 2 for axis in axes])
        full[_present_bins(list(histogram.axes))] = contents
        return full

    weighted = issubclass(storage, bh.storage.Weight)
    variances = padded(histogram.variances(flow=True)) if weighted else None
    check_variances(variances, "The histogram")
    return Histogram(axes, padded(histogram.values(flow=True)), variances)


def _numbers(values: ArrayLike, owner: str) -> Floats:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InvalidTypeError(f"{owner} must hold real numbers, not {array.dtype}.")
    return array.astype(np.float64)


def _place(array: xr.DataArray, dim: Hashable) -> Placement:
    placement = place(array, dim, array.sizes[dim])
    if placement.axis.is_bare and dim in array.coords:
        raise InvalidValueError(
            f"The dimension {dim!r} has duplicate labels, which no histogram axis can "
            f"have: {array[dim].values}. Select each bin once."
        )
    return placement


def _present_bins(axes: list[Any]) -> tuple[slice, ...]:
    """The part of a fully padded array for which the axes have bins."""
    return tuple(
        slice(0 if axis.traits.underflow else 1, None if axis.traits.overflow else -1)
        for axis in axes
    )


def _hist_axis(axis: Axis) -> Any:
    names: dict[str, Any] = {"name": axis.name, "label": axis.title}
    if axis.bounds is not None:
        under, over = axis.has_flow
        return hist.axis.Variable(axis.edges, underflow=under, overflow=over, **names)
    if axis.labels is None:
        metadata = {_LABEL_TYPE: _NO_LABELS}
        return hist.axis.Integer(0, axis.size, flow=False, metadata=metadata, **names)
    # boost-histogram's integer categories have 32 bits.
    if all(type(label) is int and abs(label) < 2**31 for label in axis.labels):
        return hist.axis.IntCategory(axis.labels, overflow=False, **names)
    if len({type(label) for label in axis.labels}) == 1:
        dtype = np.asarray(axis.labels[0]).dtype
        if dtype.kind in "bifM":
            names["metadata"] = {_LABEL_TYPE: dtype.name}
    return hist.axis.StrCategory(map(str, axis.labels), overflow=False, **names)


def _own_axis(axis: Any, number: int, taken: set[str]) -> Axis:
    name = getattr(axis, "name", "")
    title = getattr(axis, "label", "")
    if not name:
        name = "xyz"[number] if number < 3 else f"axis{number}"
        while name in taken:
            name += "_"
    bare = Axis(
        axis.size,
        name=name,
        title="" if title == f"Axis {number}" else str(title or ""),
        has_flow=(axis.traits.underflow, axis.traits.overflow),
    )
    metadata = axis.metadata if isinstance(axis.metadata, dict) else {}
    label_type = metadata.get(_LABEL_TYPE)
    if label_type == _NO_LABELS:
        return bare
    if isinstance(axis, bh.axis.Boolean):
        return replace(bare, labels=tuple(map(bool, axis)))
    if isinstance(axis, bh.axis.StrCategory | bh.axis.IntCategory):
        return replace(bare, labels=_typed_labels(list(axis), label_type))
    edges = np.array(axis.edges, dtype=np.float64)
    if not (edges[:-1] < edges[1:]).all():
        raise InvalidValueError(
            f"The edges of the axis {name!r} do not increase: {edges}. "
            "Book it from low to high."
        )
    return replace(bare, bounds=(edges[:-1], edges[1:]))


def _typed_labels(labels: list[Any], label_type: str | None) -> tuple[Any, ...]:
    if label_type is None:
        return tuple(labels)
    if label_type == "bool":
        return tuple(label == "True" for label in labels)
    return tuple(np.array(labels).astype(label_type))


def _matched_variances(array: xr.DataArray, variance: ArrayLike) -> Floats:
    if isinstance(variance, xr.DataArray):
        if set(variance.dims) != set(array.dims):
            raise InvalidValueError(
                f"The variances have the dimensions {variance.dims}, and the array has "
                f"{array.dims}. They must be the same."
            )
        variance = spread_over(variance, array, ("the variances", "the array"))
    variances = _numbers(variance, "The variances")
    if variances.shape != array.shape:
        raise InvalidValueError(
            f"The variances have the shape {variances.shape}, and the array has "
            f"{array.shape}. They must be the same."
        )
    return variances
