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
from cnptools.spectra.axes import Floats, same_bins, variance_name
from cnptools.spectra.grids import (
    ENTRIES,
    KIND,
    MEAN,
    Axis,
    Grid,
    Histogram,
    check_variances,
    default_name,
    present_bins,
)
from cnptools.spectra.labels import as_floats, spread_over
from cnptools.spectra.layout import Placement, place, spread

# hist's categories are integers or strings. An axis's metadata says, under this name,
# what other labels were, or that the dimension had none.
_LABEL_TYPE = "cnptools_labels"
_NO_LABELS = "none"
_MEAN_VARIANCE = "mean_variance"


def to_hist(array: xr.DataArray, variance: ArrayLike | None = None) -> hist.Hist[Any]:
    """Convert an array to a histogram, with one axis for each dimension.

    A binned dimension keeps its edges: its bins are put in order, gaps between them are
    NaN, and bins with an infinite edge become flow. Labels become categories.

    Args:
        array: The contents.
        variance: Their variances, which give the histogram weight storage. A DataArray
            is matched by label, and a plain array by position.

    Returns:
        A ``hist.Hist`` with a copy of the contents, whose axes are named after the
        dimensions. Its label is the array's attribute `title`.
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
    values = as_floats(array, owner).values
    placements = [_place(array, dim) for dim in array.dims]
    axes = [_hist_axis(placement.axis) for placement in placements]
    present = present_bins([_flow_of(axis) for axis in axes])
    storage = hist.storage.Double() if variance is None else hist.storage.Weight()
    name = None if array.name is None else str(array.name)
    label = str(array.attrs["title"]) if "title" in array.attrs else None
    histogram: hist.Hist[Any] = hist.Hist(
        *axes, storage=storage, name=name, label=label
    )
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


def follows_uhi(item: object) -> bool:
    """Whether it is a histogram by the Unified Histogram Interface."""
    parts = ("axes", "kind", "values", "variances", "counts")
    is_array = isinstance(item, xr.Dataset | xr.DataArray)
    return not is_array and all(hasattr(item, part) for part in parts)


def grid_of(histogram: Any, *, flow: bool) -> Grid:
    """The bins of a histogram of counts or of means."""
    grid = unpack(histogram).to_grid(flow=flow)
    if MEAN not in grid.companions:
        return grid
    entries = grid.values
    return Grid(
        grid.axes,
        np.where(entries == 0, 0.0, grid.companions[MEAN]),
        grid.companions.get(_MEAN_VARIANCE),
        {**grid.attrs, KIND: MEAN},
        {ENTRIES: entries},
    )


def dataset_of(grid: Grid, name: str) -> xr.Dataset:
    axes = [replace(a, name=a.name or default_name(n)) for n, a in enumerate(grid.axes)]
    grid, dims = replace(grid, axes=tuple(axes)), [axis.name for axis in axes]
    variables = {name: xr.Variable(dims, grid.values, grid.attrs)}
    if grid.variances is not None:
        variables[variance_name(name)] = xr.Variable(dims, grid.variances)
    for suffix, values in grid.companions.items():
        variables[f"{name}_{suffix}"] = xr.Variable(dims, values)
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


def unpack(histogram: Any) -> Histogram:
    """Copy a histogram into plain arrays, with flow bins on every axis.

    The contents of one of means are its entries, and the means are companions.
    """
    is_boost = isinstance(histogram, bh.Histogram)
    flow = is_boost or _offers_flow(histogram)
    taken = {getattr(axis, "name", "") for axis in histogram.axes}
    axes = tuple(_own_axis(a, n, taken, flow) for n, a in enumerate(histogram.axes))
    present = present_bins([axis.has_flow for axis in axes])

    def padded(contents: Any) -> Floats:
        full = np.zeros([axis.size + 2 for axis in axes])
        if np.shape(contents) != full[present].shape:
            raise InvalidTypeError(
                f"The histogram's contents have the shape {np.shape(contents)}, and its "
                f"bins {full[present].shape}. Give one with a number in each bin."
            )
        full[present] = as_floats(contents, "the contents of the histogram").values
        return full

    options = {"flow": True} if flow else {}
    values, variances = histogram.values(**options), histogram.variances(**options)
    if histogram.kind == "MEAN":
        counts = histogram.counts(**options)
        if counts is None:
            raise InvalidTypeError("The histogram has means, but not their counts.")
        means = {MEAN: padded(values)}
        if variances is not None:
            # boost-histogram gives the variance of the mean, and the interface asks for
            # that of the values. Neither is known from one value.
            known = np.where(np.asarray(counts) > 1, 1 if is_boost else counts, np.nan)
            means[_MEAN_VARIANCE] = padded(variances / known)
        has_weights = is_boost and histogram.storage_type is bh.storage.WeightedMean
        entries = histogram.view(flow=True).sum_of_weights if has_weights else counts
        return Histogram(axes, padded(entries), companions=means)
    if is_boost:
        weighted = issubclass(histogram.storage_type, bh.storage.Weight)
    else:
        weighted = variances is not None and not np.array_equal(variances, values)
    variances = padded(variances) if weighted else None
    check_variances(variances, "The histogram")
    return Histogram(axes, padded(values), variances)


def _offers_flow(histogram: Any) -> bool:
    """Whether it has flow bins on every side. The interface leaves that open."""
    try:
        shape = np.shape(histogram.values(flow=True))
    except TypeError:
        return False
    return bool(shape == tuple(len(axis) + 2 for axis in histogram.axes))


def _place(array: xr.DataArray, dim: Hashable) -> Placement:
    placement = place(array, dim, array.sizes[dim])
    if placement.axis.is_bare and dim in array.coords:
        raise InvalidValueError(
            f"The dimension {dim!r} has duplicate labels, which no histogram axis can "
            f"have: {array[dim].values}. Select each bin once."
        )
    return placement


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
        if dtype.kind in "bifmM":
            names["metadata"] = {_LABEL_TYPE: dtype.name}
    return hist.axis.StrCategory(map(str, axis.labels), overflow=False, **names)


def _own_axis(axis: Any, number: int, taken: set[str], flow: bool) -> Axis:
    name = getattr(axis, "name", "")
    title = getattr(axis, "label", "")
    if not name:
        name = default_name(number)
        while name in taken:
            name += "_"
    is_boost = isinstance(axis, bh.axis.Axis)
    bare = Axis(
        len(axis),
        name=name,
        title="" if title == f"Axis {number}" else str(title or ""),
        has_flow=_flow_of(axis) if is_boost else (flow, flow),
    )
    metadata = getattr(axis, "metadata", None)
    label_type = metadata.get(_LABEL_TYPE) if isinstance(metadata, dict) else None
    if label_type == _NO_LABELS:
        return bare
    if isinstance(axis, bh.axis.Boolean):
        return replace(bare, labels=tuple(map(bool, axis)))
    if axis.traits.discrete and not isinstance(axis, bh.axis.Integer):
        return replace(bare, labels=_typed_labels(list(axis), label_type))
    edges = np.array(axis.edges, dtype=np.float64) if is_boost else _edges(axis, name)
    if not (edges[:-1] < edges[1:]).all():
        raise InvalidValueError(
            f"The edges of the axis {name!r} do not increase: {edges}. "
            "Book it from low to high."
        )
    return replace(bare, bounds=(edges[:-1], edges[1:]))


def _flow_of(axis: Any) -> tuple[bool, bool]:
    return axis.traits.underflow, axis.traits.overflow


def _edges(axis: Any, name: str) -> Floats:
    low, high = np.array(list(axis), dtype=np.float64).T
    edges = np.append(low, high[-1])
    if not same_bins((low, high), (edges[:-1], edges[1:])):
        raise InvalidValueError(
            f"The bins of the axis {name!r} do not adjoin. Build the array with xarray."
        )
    return edges


def _typed_labels(labels: list[Any], label_type: str | None) -> tuple[Any, ...]:
    if label_type is None:
        return tuple(labels)
    if label_type == "bool":
        return tuple(label == "True" for label in labels)
    if label_type.startswith("timedelta"):
        # NumPy writes "5 seconds", but reads only the number.
        labels = [label.partition(" ")[0] for label in labels]
    return tuple(np.array(labels).astype(label_type))


def _matched_variances(array: xr.DataArray, variance: ArrayLike) -> Floats:
    if isinstance(variance, xr.DataArray):
        if set(variance.dims) != set(array.dims):
            raise InvalidValueError(
                f"The variances have the dimensions {variance.dims}, and the array has "
                f"{array.dims}. They must be the same."
            )
        variance = spread_over(variance, array, ("the variances", "the array"))
    variances = as_floats(variance, "`variance`").values
    if variances.shape != array.shape:
        raise InvalidValueError(
            f"The variances have the shape {variances.shape}, and the array has "
            f"{array.shape}. They must be the same."
        )
    return variances
