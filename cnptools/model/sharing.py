"""One parameter from the definitions that several analyses have of it."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.linear import diagonal
from cnptools.errors import InvalidValueError
from cnptools.model.parameter import Parameter
from cnptools.model.pulls import PoissonPull, Pull
from cnptools.phrases import listing
from cnptools.spectra.axes import bin_bounds, bound_coords, is_binned, tile
from cnptools.spectra.labels import blank, element_name, labels_of, reordered

_ROUNDING = 1e-12
# In a precision matrix that is scaled by the widths, whose diagonal is at least one.
_PRECISION_ROUNDING = 1e-8
_REMEDY = "Define it once for both, or give one of them another name."


def shared(
    name: str, definitions: Mapping[str, Parameter]
) -> tuple[Parameter, dict[str, Indices]]:
    """The parameter with the elements of all, and where in it those of each analysis are."""
    grid, places = _union(name, {k: each.value for k, each in definitions.items()})
    merged = _Merged(name, grid)
    for key, parameter in definitions.items():
        merged.add(key, parameter, places[key].ravel())
    return merged.parameter(), places


class _Merged:
    """The definition so far. `_owners` has the analysis that first had each element."""

    def __init__(self, name: str, grid: xr.DataArray) -> None:
        self._name, self._grid = name, grid
        self._owners = np.full(grid.size, None)
        self._fields = {
            field: np.full(grid.size, default) for field, default in _FIELDS.items()
        }
        self._whitening = csr_array((grid.size, grid.size))
        self._pulls: dict[str, Pull] = {}

    def add(self, key: str, parameter: Parameter, places: Indices) -> None:
        exists = ~np.isnan(parameter.value.values.ravel())
        known = exists & pd.notna(self._owners[places])
        new = exists & ~known
        for field, values in _fields_of(parameter).items():
            before = self._fields[field][places]
            differs = known & ~np.isclose(values, before, rtol=_ROUNDING, atol=0)
            for at in np.flatnonzero(differs):
                self._refuse(
                    key,
                    places[at],
                    f"its {field} is {before[at]:.12g} and {values[at]:.12g}",
                )
            self._fields[field][places[new]] = values[new]
        if parameter._pull is not None:
            self._add_pull(key, parameter._pull, places, known)
        self._owners[places[new]] = key

    def _add_pull(self, key: str, pull: Pull, places: Indices, known: Mask) -> None:
        self._pulls[key] = pull
        kinds = {type(each) for each in self._pulls.values()}
        correlated = any(each.is_correlated for each in self._pulls.values())
        if len(kinds) > 1 and (PoissonPull in kinds or correlated):
            found = [f"{each.title}s in {key!r}" for key, each in self._pulls.items()]
            raise InvalidValueError(f"{self._name!r} has {listing(found)}. {_REMEDY}")
        shape = self._grid.size, places.size
        spread = csr_array(
            (np.ones(places.size), (places, np.arange(places.size))), shape
        )
        whitening = spread @ pull.whitening @ spread.T
        widths = self._fields["upward sigma"]
        scaled = [
            each @ diagonal(np.where(np.isfinite(widths), widths, 0.0))
            for each in (whitening, self._whitening)
        ]
        own, before = (csr_array(each.T @ each)[places[known]] for each in scaled)
        allowed = _PRECISION_ROUNDING * abs(own).sum(axis=1)
        differs = abs(own - before).sum(axis=1) > allowed
        for place in places[known][differs]:
            self._refuse(key, place, "its pull has other correlations")
        # So the new elements are not correlated with the others, and their rows can be added.
        is_new = np.zeros(self._grid.size)
        is_new[places[~known]] = 1.0
        self._whitening = csr_array(self._whitening + diagonal(is_new) @ whitening)
        self._whitening.eliminate_zeros()

    def _refuse(self, key: str, place: Any, difference: str) -> None:
        raise InvalidValueError(
            f"{element_name(self._name, self._grid, place)} is defined differently in "
            f"{self._owners[place]!r} and {key!r}: {difference}. {_REMEDY}"
        )

    def parameter(self) -> Parameter:
        centre, lower, upper, fixed, down, up = self._fields.values()
        value, low, high, held = (
            self._grid.copy(data=each.reshape(self._grid.shape))
            for each in (centre, lower, upper, fixed)
        )
        parameter = Parameter(value, bounds=(low, high), fixed=held)
        if not self._pulls:
            return parameter
        # Among asymmetric pulls, a plain one has equal sides.
        kind = next(
            (type(p) for p in self._pulls.values() if type(p) is not Pull), Pull
        )
        return parameter._pulled(kind(self._whitening, centre, down, up))


# What defines an element, and what stands for that where no analysis has one.
_FIELDS = {
    "value": np.nan,
    "lower bound": -np.inf,
    "upper bound": np.inf,
    "`fixed`": 0.0,
    "downward sigma": np.inf,
    "upward sigma": np.inf,
}


def _fields_of(parameter: Parameter) -> dict[str, Floats]:
    arrays = (
        parameter.value.values,
        parameter._lower,
        parameter._upper,
        parameter._fixed,
    )
    return dict(zip(_FIELDS, map(np.ravel, (*arrays, *parameter._widths)), strict=True))


def _union(
    name: str, values: Mapping[str, xr.DataArray]
) -> tuple[xr.DataArray, dict[str, Indices]]:
    (first_key, first), *_ = values.items()
    for key, each in values.items():
        if set(each.dims) != set(first.dims):
            raise InvalidValueError(
                f"{name!r} has the dimensions {listing(first.dims)} in {first_key!r}, and "
                f"{listing(each.dims)} in {key!r}. {_REMEDY}"
            )
    axes, places = [], dict.fromkeys(values, xr.Variable((), 0))
    for dim in first.dims:
        axis, along = _axis(name, dim, values)
        axes.append(axis)
        places = {
            k: at * axis.size + xr.Variable([dim], along[k]) for k, at in places.items()
        }
    grid = blank(axes, first.dims) if axes else xr.DataArray(0.0)
    return grid, {k: at.transpose(*values[k].dims).values for k, at in places.items()}


def _axis(
    name: str, dim: Hashable, values: Mapping[str, xr.DataArray]
) -> tuple[xr.DataArray, dict[str, Indices]]:
    """The labels that any analysis has along one dimension, and the places of each one's."""
    axes = {key: blank([each], [dim]) for key, each in values.items()}
    union, places = next(iter(axes.values())), {}
    for key, axis in axes.items():
        numbered = union.copy(data=np.arange(union.size))
        try:
            places[key] = reordered(numbered, axis, ("one", "the other")).values
        except InvalidValueError:
            if (wider := _widened(union, axis, dim)) is None:
                raise InvalidValueError(
                    f"Along {dim!r}, the bins or labels of {name!r} in {key!r} do not fit "
                    f"those in {listing(list(places), repr)}. {_REMEDY}"
                ) from None
            union = wider
            places[key] = union.get_index(dim).get_indexer(axis.get_index(dim))
    return union, places


def _widened(
    union: xr.DataArray, axis: xr.DataArray, dim: Hashable
) -> xr.DataArray | None:
    """Some labels followed by those that only the others have, if they can be one axis."""
    known, labels = labels_of(union, dim), labels_of(axis, dim)
    if known is None or labels is None or not (known.is_unique and labels.is_unique):
        return None
    new = ~labels.isin(known)
    every = known.append(labels[new])
    if not (is_binned(union, dim) or is_binned(axis, dim)):
        return xr.DataArray(np.zeros(len(every)), {dim: every}, [dim])
    if not (is_binned(union, dim) and is_binned(axis, dim)):
        return None
    own = np.stack(bin_bounds(axis, dim))
    bounds = np.hstack([np.stack(bin_bounds(union, dim)), own[:, new]])
    if tile(*bounds) is None or (bounds[:, every.get_indexer(labels)] != own).any():
        return None
    coords = bound_coords(str(dim), *bounds) | {str(dim): (str(dim), every.to_numpy())}
    return xr.DataArray(np.zeros(len(every)), coords, [dim])
