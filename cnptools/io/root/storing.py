"""Lay out a Dataset as histograms and the record that describes them."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.io.root.encoding import to_root
from cnptools.io.root.keys import escape
from cnptools.io.root.masks import attached_masks
from cnptools.io.root.record import (
    MAX_RANK,
    Json,
    dtype_name,
    dump_record,
    encode_array,
    encode_attrs,
)
from cnptools.spectra.axes import Floats, variance_name
from cnptools.spectra.grids import Histogram, check_variances
from cnptools.spectra.layout import ONE_BIN, place, plain_labels, spread

_EXACT_INTEGERS = 2**53  # Beyond this a double skips some.


class _Contents(NamedTuple):
    name: str
    dims: tuple[Hashable, ...]
    values: Floats
    variances: Floats | None
    attrs: Mapping[Any, Any]


def lay_out(dataset: xr.Dataset, *, slices: bool) -> tuple[dict[str, Any], str]:
    """The ROOT objects of a dataset by their keys, and the text of its record."""
    _check_names(dataset)
    layout = _Layout(dataset)
    owners = _variance_owners(dataset)
    contents = {
        str(name): _contents(dataset, str(name), variance_name(name) in owners)
        for name in dataset.data_vars
        if _has_histogram(dataset.variables[name]) and name not in owners
    }
    variables = {}
    for name in map(str, dataset.data_vars):
        variable = dataset.variables[name]
        if name in owners:
            variables[name] = _entry(name, variable) | {"variance_of": owners[name]}
        elif name in contents:
            variables[name] = _entry(name, variable) | {
                "keys": layout.add(contents[name])
            }
        else:
            variables[name] = _inline(name, variable)
    record = {
        "sizes": dict(dataset.sizes),
        "coords": {n: _inline(str(n), c) for n, c in dataset.coords.variables.items()},
        "variables": variables,
        "slices": [
            k for c in contents.values() if slices for k in layout.add_slices(c)
        ],
        "attrs": encode_attrs(dataset.attrs, "the dataset"),
    }
    has_masks = any(map(attached_masks, layout.objects.values()))
    return layout.objects, dump_record(record, has_masks=has_masks)


class _Layout:
    """The histograms of one dataset, by their keys within its directory."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.objects: dict[str, Any] = {}
        self._dataset = dataset
        self._taken: set[str] = set()
        self._placements = {d: place(dataset, d, n) for d, n in dataset.sizes.items()}

    def add(self, contents: _Contents) -> list[str]:
        """One histogram, or one for each label of the dimensions beyond three."""
        outer = contents.dims[:-MAX_RANK]
        parts = self._split(contents, contents.name, outer)
        return [self._store(key, part) for key, part in parts]

    def add_slices(self, contents: _Contents) -> list[str]:
        """A TH1 for each combination of labels, if there is one binned dimension."""
        outer = [d for d in contents.dims if self._placements[d].axis.bounds is None]
        if not outer or len(outer) != len(contents.dims) - 1:
            return []
        name = "_".join([contents.name, "by", *map(str, outer)])
        return [
            self._store(key, part)
            for key, part in self._split(contents, name, outer)
            if not np.isnan(part.values).all()
        ]

    def _split(
        self, contents: _Contents, name: str, outer: Sequence[Hashable]
    ) -> Iterator[tuple[str, _Contents]]:
        top = escape(name, self._taken, directory=bool(outer))
        self._taken.add(top)
        label_keys = {dim: self._label_keys(dim, dim != outer[-1]) for dim in outer}
        inner = tuple(dim for dim in contents.dims if dim not in outer)
        for numbers in np.ndindex(*map(len, label_keys.values())):
            chosen = dict(zip(outer, numbers, strict=True))
            index = tuple(chosen.get(dim, slice(None)) for dim in contents.dims)
            keys = [label_keys[dim][number] for dim, number in chosen.items()]
            variances = (
                None if contents.variances is None else contents.variances[index]
            )
            title = " ".join([str(contents.attrs.get("title", contents.name)), *keys])
            attrs = {**contents.attrs, "title": title}
            part = _Contents(
                contents.name, inner, contents.values[index], variances, attrs
            )
            yield "/".join([top, *keys]), part

    def _label_keys(self, dim: Hashable, directory: bool) -> list[str]:
        keys: dict[str, None] = {}
        # xarray numbers a dimension that has no labels.
        for label in plain_labels(self._dataset[dim].variable):
            keys[escape(str(label), keys, directory=directory)] = None
        return list(keys)

    def _store(self, key: str, part: _Contents) -> str:
        placements = [self._placements[dim] for dim in part.dims] or [ONE_BIN]
        histogram = Histogram(
            tuple(placement.axis for placement in placements),
            spread(part.values, placements),
            None if part.variances is None else spread(part.variances, placements),
            part.attrs,
        )
        self.objects[key] = to_root(histogram, part.attrs["title"])
        return key


def _check_names(dataset: xr.Dataset) -> None:
    for name in (*dataset.variables, *dataset.dims):
        if not isinstance(name, str):
            raise InvalidTypeError(
                f"Cannot write the name {name!r}. Rename it to a string."
            )
    for name, variable in dataset.variables.items():
        if len(set(variable.dims)) < variable.ndim:
            raise InvalidValueError(
                f"Cannot write {name!r}, which repeats a dimension: {variable.dims}. "
                "The second side of a matrix over 'energy' is 'energy_2'."
            )
        if name in dataset.dims and variable.dims != (name,):
            raise InvalidValueError(
                f"Cannot write {name!r}, which has the name of a dimension but lies "
                f"along {variable.dims}. Rename it."
            )
    for name, index in dataset.indexes.items():
        if index.nlevels > 1:
            raise InvalidValueError(
                f"Cannot write the stacked dimension {name!r}. "
                "Call unstack or reset_index on it first."
            )


def _has_histogram(variable: xr.Variable) -> bool:
    dtype = variable.values.dtype
    return bool(variable.size) and dtype.kind in "biuf" and dtype.itemsize <= 8


def _variance_owners(dataset: xr.Dataset) -> dict[str, str]:
    """The variables that become a Sumw2, each with the variable it belongs to."""
    owners: dict[str, str] = {}
    # Shortest first, since a Sumw2 cannot have a Sumw2 of its own.
    for name in sorted(map(str, dataset.data_vars), key=len):
        if name in owners or variance_name(name) not in dataset.data_vars:
            continue
        own, other = dataset.variables[name], dataset.variables[variance_name(name)]
        if set(own.dims) == set(other.dims) and all(map(_has_histogram, (own, other))):
            owners[variance_name(name)] = name
    return owners


def _contents(dataset: xr.Dataset, name: str, weighted: bool) -> _Contents:
    variable = dataset.variables[name]
    variances = None
    if weighted:
        other = dataset.variables[variance_name(name)].transpose(*variable.dims)
        variances = _doubles(variance_name(name), other)
        check_variances(variances, repr(name))
    return _Contents(
        name, variable.dims, _doubles(name, variable), variances, variable.attrs
    )


def _doubles(name: str, variable: xr.Variable) -> Floats:
    values = variable.values
    if values.dtype.kind in "iu":
        largest = max(int(values.max()), -int(values.min()))
        if largest > _EXACT_INTEGERS:
            raise InvalidValueError(
                f"Cannot write {name!r}: a histogram would round the integer "
                f"{largest}. Make it a coordinate, or convert it with astype(float)."
            )
    return values.astype(np.float64)


def _entry(name: str, variable: xr.Variable) -> Json:
    return {
        "dims": list(variable.dims),
        "dtype": dtype_name(variable.values.dtype),
        "attrs": encode_attrs(variable.attrs, repr(name)),
    }


def _inline(name: str, variable: xr.Variable) -> Json:
    return _entry(name, variable) | encode_array(variable.values, repr(name))
