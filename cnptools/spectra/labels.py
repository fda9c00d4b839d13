"""Arrays meet by label: in any order, but never by dropping labels that differ."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnptools.errors import InvalidTypeError, InvalidValueError, UnknownNameError
from cnptools.phrases import capital, listing
from cnptools.spectra.axes import Floats, Indices, bin_bounds, is_binned, same_bins

# Float labels without edges are the same if they differ by this share of their spacing.
_LABEL_ROUNDING = 1e-9


def labels_of(array: xr.DataArray, dim: Hashable) -> "pd.Index[Any] | None":
    """The index of a dimension, or None if it has no labels."""
    return array.get_index(dim) if dim in array.coords.variables else None


def element_name(
    name: Hashable, array: xr.DataArray, position: int, *, brief: bool = False
) -> str:
    """Name an element by its position in C order: `on[detector=AD1, energy=1.5]`.

    With `brief`, labels that are words stand without their dimension.
    """
    labels = []
    places = np.unravel_index(position, array.shape)
    for dim, place in zip(array.dims, places, strict=True):
        label = place if (index := labels_of(array, dim)) is None else index[int(place)]
        text = f"{label:.12g}" if isinstance(label, float) else str(label)
        labels.append(text if brief and isinstance(label, str) else f"{dim}={text}")
    return f"{name}[{', '.join(labels)}]" if labels else str(name)


def refuse(where: Any, name: Hashable, array: xr.DataArray, complaint: str) -> None:
    """Raise an error that names the first element at which a condition holds."""
    places = np.flatnonzero(where)
    if places.size:
        more = f" (and {places.size - 1} more)" if places.size > 1 else ""
        raise InvalidValueError(
            f"{element_name(name, array, places[0])}{more} {complaint}"
        )


def require_dims(array: xr.DataArray, dims: Sequence[Hashable], what: str) -> None:
    for dim in dims:
        if dim not in array.dims:
            raise UnknownNameError(
                f"{dim!r} is not a dimension of {what}, which has {listing(array.dims)}."
            )


def require_choice(option: str, value: Any, choices: Collection[Any]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise InvalidValueError(
            f"`{option}` is {value!r}. Choose one of {listing(list(choices), repr)}."
        )


def with_data(array: xr.DataArray, data: Any) -> xr.DataArray:
    """Other data with the same labels."""
    # A copy of an index could hold nothing but labels.
    if isinstance(array.variable, xr.IndexVariable):
        return xr.DataArray(data, array.coords, array.dims, array.name)
    return array.copy(deep=False, data=data)


def positions_in(array: xr.DataArray) -> xr.DataArray:
    """Each element's position in C order, with the array's labels."""
    return with_data(array, np.arange(array.size).reshape(array.shape))


def _refuse_own_labels(value: Any, what: str) -> None:
    """Refuse what NumPy would take as an array, losing its labels or its bins."""
    if hasattr(type(value), "GetNbinsX") or hasattr(type(value), "variances"):
        raise InvalidTypeError(
            f"{capital(what)} is a histogram, of type {type(value).__name__}. Make it a "
            "Dataset with cnp.from_hist, or read it with cnp.read_root."
        )
    if isinstance(value, pd.Series | pd.DataFrame) and not all(
        axis.equals(pd.RangeIndex(len(axis))) and axis.name is None
        for axis in value.axes
    ):
        raise InvalidTypeError(
            f"{capital(what)} is a pandas {type(value).__name__}, whose labels would be "
            "lost. Convert it with xr.DataArray(..., dims=...), naming its dimensions."
        )


def float_values(value: Any, what: str) -> Floats:
    """A float64 copy of the numbers of an array."""
    _refuse_own_labels(value, what)
    try:
        data = np.asanyarray(value.values if isinstance(value, xr.DataArray) else value)
    except ValueError:
        raise InvalidValueError(
            f"{capital(what)} has rows of different lengths. Fill the short ones with NaN."
        ) from None
    if data.dtype.kind not in "biuf" or isinstance(value, Mapping):
        raise InvalidTypeError(
            f"{capital(what)} must be a DataArray or array of real numbers, but is a "
            f"{type(value).__name__} of {data.dtype}."
        )
    floats: Floats = np.ma.filled(data.astype(np.float64), np.nan)
    return floats


def as_floats(value: Any, what: str, like: xr.DataArray | None = None) -> xr.DataArray:
    """A labelled float64 copy. A plain array takes the labels of `like`, if it fits."""
    floats = float_values(value, what)
    if isinstance(value, xr.DataArray):
        return with_data(value, floats)
    return xr.DataArray(floats) if like is None else labelled_like(floats, like, what)


def labelled_like(data: Any, like: xr.DataArray, what: str) -> xr.DataArray:
    """Give a plain array the labels of another, which must have the same shape."""
    if data.ndim and not like.ndim:
        raise InvalidValueError(f"{capital(what)} must be one number, not an array.")
    if data.ndim and data.shape != like.shape:
        raise InvalidValueError(
            f"{capital(what)} is a plain array of shape {data.shape}, which does not "
            f"say how it meets {dict(like.sizes)}. Make it a DataArray."
        )
    return like.copy(deep=False, data=data) if data.ndim else xr.DataArray(data)


def reordered(
    array: xr.DataArray, like: xr.DataArray, names: tuple[str, str]
) -> xr.DataArray:
    """Put the labels of the dimensions that two arrays share in the second's order."""
    orders = {}
    for dim in array.dims:
        if (
            dim in like.dims
            and (order := _matching_order(array, like, dim, names)) is not None
        ):
            orders[dim] = order
    return array.isel(orders) if orders else array


def selected(
    array: xr.DataArray, like: xr.DataArray, names: tuple[str, str]
) -> xr.DataArray:
    """Drop the labels that the second array lacks. It must have none of its own."""
    for dim in set(array.dims) & set(like.dims):
        own, wanted = labels_of(array, dim), labels_of(like, dim)
        if own is None or wanted is None or len(own) <= len(wanted):
            continue
        if not (own.is_unique and wanted.is_unique):
            raise differing_labels(dim, own, wanted, names)
        places = own.get_indexer(wanted)
        if own.dtype.kind == wanted.dtype.kind == "f":
            # Whether the nearest is the same up to rounding shows when they meet.
            order = np.argsort(own.values)
            nearest = order[own[order].get_indexer(wanted, method="nearest")]
            places = np.where(places < 0, nearest, places)
        if (places < 0).any() or len(set(places)) < len(places):
            raise differing_labels(dim, own, wanted, names)
        array = array.isel({dim: places})
    return array


def spread_over(array: xr.DataArray, like: xr.DataArray, names: tuple[str, str]) -> Any:
    """The data of an array, matched by label and broadcast to the shape of another."""
    extra = [dim for dim in array.dims if dim not in like.dims]
    if extra:
        raise InvalidValueError(
            f"{capital(names[0])} has the dimension {listing(extra)}, which {names[1]} "
            f"lacks: it has {listing(like.dims)}. Sum or select along it, or rename it."
        )
    variable = reordered(array, like, names).variable
    return (
        variable if array.dims == like.dims else variable.set_dims(dict(like.sizes))
    ).data


def _matching_order(
    array: xr.DataArray, like: xr.DataArray, dim: Hashable, names: tuple[str, str]
) -> Indices | None:
    """What puts `array` in the order of `like`: None if it is, an error if none can."""
    own, wanted = labels_of(array, dim), labels_of(like, dim)
    if own is None or wanted is None:
        if array.sizes[dim] != like.sizes[dim]:
            raise InvalidValueError(
                f"Along {dim!r}, {names[0]} has {array.sizes[dim]} entries and "
                f"{names[1]} has {like.sizes[dim]}. Select or rebin one of them."
            )
        return None
    binned = is_binned(array, dim) and is_binned(like, dim)
    order = np.arange(len(own))
    if not own.equals(wanted):
        if len(own) != len(wanted) or not (own.is_unique and wanted.is_unique):
            raise differing_labels(dim, own, wanted, names)
        order = own.get_indexer(wanted)
        if (order < 0).any():
            if own.dtype.kind != "f" or wanted.dtype.kind != "f":
                raise differing_labels(dim, own, wanted, names)
            order = np.argsort(own.values)[np.argsort(np.argsort(wanted.values))]
            if not binned and not _same_up_to_rounding(
                own.values[order], wanted.values
            ):
                raise differing_labels(dim, own, wanted, names)
    if binned:
        (low, high), bounds = bin_bounds(array, dim), bin_bounds(like, dim)
        require_same_bins(dim, (low[order], high[order]), bounds, names)
    return None if (np.diff(order) > 0).all() else order


def require_same_bins(
    dim: Hashable,
    first: tuple[Floats, Floats],
    second: tuple[Floats, Floats],
    names: tuple[str, str],
) -> None:
    """Refuse two pairs of lower and upper edges that differ by more than rounding."""
    if not same_bins(first, second):
        raise InvalidValueError(
            f"Along {dim!r}, {names[0]} and {names[1]} have different bins: from "
            f"{listing(first[0].tolist())} to {first[1][-1]}, and from "
            f"{listing(second[0].tolist())} to {second[1][-1]}. Rebin one of them."
        )


def same_labels(first: "pd.Index[Any]", second: "pd.Index[Any]") -> bool:
    """Whether two lists of labels are the same in order, up to rounding."""
    if first.dtype.kind == second.dtype.kind == "f" and len(first) == len(second):
        return _same_up_to_rounding(first.to_numpy(), second.to_numpy())
    return first.equals(second)


def _same_up_to_rounding(first: Floats, second: Floats) -> bool:
    spacing = np.diff(np.sort(second)).min(initial=np.abs(second).max())
    allowed = _LABEL_ROUNDING * spacing + 4 * np.spacing(np.abs(second))
    return bool((np.abs(first - second) <= allowed).all())


def differing_labels(
    dim: Hashable,
    first: "pd.Index[Any]",
    second: "pd.Index[Any]",
    names: tuple[str, str],
) -> InvalidValueError:
    """The error that lists how two sets of labels differ."""

    def only(own: "pd.Index[Any]", other: "pd.Index[Any]") -> str:
        known = set(other.tolist())
        return listing([each for each in own.tolist() if each not in known], repr)

    text = (
        f"The labels of {dim!r} differ. Only in {names[0]}: {only(first, second)}. "
        f"Only in {names[1]}: {only(second, first)}. "
    )
    if not (first.is_unique and second.is_unique):
        return InvalidValueError(text + "Some are repeated: make them unique.")
    floats = first.dtype.kind == second.dtype.kind == "f"
    if floats and same_labels(first.sort_values(), second.sort_values()):
        remedy = "They differ by rounding: give one the other's, with assign_coords."
        return InvalidValueError(text + remedy)
    return InvalidValueError(
        text + "Choose the labels with .sel, or rebin to common bins."
    )


def blank(arrays: Sequence[xr.DataArray], dims: Sequence[Hashable]) -> xr.DataArray:
    """Zeros along some dimensions, labelled by the first array to have each.

    Scalar coordinates, which selections leave behind, are dropped: they would clash.
    """
    sizes = {dim: next(a.sizes[dim] for a in arrays if dim in a.dims) for dim in dims}
    coords = {
        key: coord
        for array in reversed(arrays)
        for key, coord in array.coords.variables.items()
        if coord.ndim and set(coord.dims) <= set(dims)
    }
    zeros = np.broadcast_to(0.0, tuple(sizes.values()))
    if (
        arrays[0].dims == tuple(dims)
        and coords.keys() == arrays[0].coords.variables.keys()
    ):
        # Much faster than indexing the labels again.
        same = with_data(arrays[0], zeros)
        same.name, same.attrs = None, {}
        return same
    return xr.DataArray(zeros, coords, list(dims))


def scalar_labels(array: xr.DataArray) -> xr.DataArray:
    """A scalar with the labels that selections have left on an array."""
    coords = array.coords.variables
    return xr.DataArray(
        0, {name: each for name, each in coords.items() if not each.ndim}
    )


def gathered(arrays: Mapping[str, xr.DataArray], fill: Any = np.nan) -> xr.Dataset:
    """Put arrays in one Dataset, with `fill` where one lacks a label that another has."""
    own_labels = {
        name: {
            d: index for d in array.dims if (index := labels_of(array, d)) is not None
        }
        for name, array in arrays.items()
    }
    labels: dict[Hashable, pd.Index[Any]] = {}
    for name in sorted(arrays, key=lambda name: -arrays[name].size):
        for dim, index in own_labels[name].items():
            known = labels.setdefault(dim, index)
            if not known.equals(index):
                labels[dim] = known.append(index[~index.isin(known)])
    variables, coords = {}, {}
    for name, array in arrays.items():
        changed = {
            d: labels[d]
            for d, own in own_labels[name].items()
            if not own.equals(labels[d])
        }
        padded = (
            array.reindex(changed, fill_value={array.name: fill}) if changed else array
        )
        variables[name] = padded.variable
        for key, coord in padded.coords.variables.items():
            if coord.ndim and (key not in coords or not changed):
                coords[key] = coord
    try:
        return xr.Dataset(variables, coords)
    except ValueError as error:
        raise InvalidValueError(
            f"The arrays {listing(list(arrays))} do not fit in one Dataset: {error}. "
            "Give each binning, and each variable, a name of its own."
        ) from None
