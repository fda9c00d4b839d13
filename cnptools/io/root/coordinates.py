"""Join the coordinates that stored variables have beside their labels and edges."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cnptools.errors import warn
from cnptools.io.assembly import Combination, Stack, assemble_with_axes, common_attrs
from cnptools.spectra.grids import Axis


class Term(NamedTuple):
    """The coordinates of one object, whose dimensions are the names of its axes."""

    labels: Combination
    axes: tuple[Axis, ...]
    coords: Mapping[str, xr.Variable]
    source: str


@dataclass
class RootStack(Stack):
    """Each object that went into a stack has a term, unless none has coordinates."""

    terms: list[Term] = field(default_factory=list)


class _Claim(NamedTuple):
    """What one object says of a coordinate. Without a value it says that it has none."""

    labels: Mapping[str, str]
    value: xr.Variable | None
    places: tuple[NDArray[np.intp], ...]  # Along the dimensions of the dataset.
    source: str


def dataset_of(stacks: Mapping[str, RootStack], *, mask: bool) -> xr.Dataset:
    """The stacks, and each coordinate along the placeholders with which it varies."""
    dataset, axes = assemble_with_axes(stacks, mask=mask)
    claims: dict[str, list[_Claim]] = {}
    for name, stack in stacks.items():
        if stack.terms:
            dims = list(map(str, dataset.variables[name].dims))
            for coord, own in _claims(stack, dims[len(stack.placeholders) :], axes):
                claims.setdefault(coord, []).extend(own)
    coords = {}
    for name, own in claims.items():
        if name in dataset.variables or name in dataset.dims:
            _check_taken_name(name, own)
        elif (joined := _joined(name, own, axes)) is not None:
            coords[name] = joined
    return dataset.assign_coords(coords) if coords else dataset


def _claims(
    stack: RootStack, dims: Sequence[str], axes: Mapping[str, Axis]
) -> list[tuple[str, list[_Claim]]]:
    found = []
    for name in dict.fromkeys(name for term in stack.terms for name in term.coords):
        claims, suffix = [], ""
        for term in stack.terms:
            labels = dict(zip(stack.placeholders, term.labels, strict=True))
            if (coord := term.coords.get(name)) is None:
                claims.append(_Claim(labels, None, (), term.source))
                continue
            numbers = [n for n, a in enumerate(term.axes) if a.name in coord.dims]
            recorded = [term.axes[n].name for n in numbers]
            own = [dims[n] for n in numbers]
            value = xr.Variable(own, coord.transpose(*recorded).values, coord.attrs)
            places = tuple(_places(term.axes[n], axes[dims[n]]) for n in numbers)
            claims.append(_Claim(labels, value, places, term.source))
            # Where a second "detector" became "detector1", its "hall" becomes "hall1".
            endings = map(str.removeprefix, own, recorded)
            suffix = "".join(filter(str.isdigit, endings))
        found.append((name + suffix, claims))
    return found


def _places(own: Axis, common: Axis) -> NDArray[np.intp]:
    if not common.is_labelled or own.labels in (None, common.labels):
        return np.arange(own.size)
    places = {label: place for place, label in enumerate(common.labels or ())}
    return np.array([places[label] for label in own.labels or ()], dtype=np.intp)


def _check_taken_name(name: str, claims: Sequence[_Claim]) -> None:
    for labels, value, _, source in claims:
        # What was selected by a label, and is stacked by it again, has lost nothing.
        if value is not None and (value.ndim or str(value.values) != labels.get(name)):
            warn(
                f"The coordinate {name!r} of {source} is left out, because a variable "
                "or a dimension has its name. To keep it, give that another."
            )
            return


def _joined(
    name: str, claims: Sequence[_Claim], axes: Mapping[str, Axis]
) -> xr.Variable | None:
    shared = [dim for dim in claims[0].labels if all(dim in c.labels for c in claims)]
    for count in range(len(shared) + 1):
        for outer in combinations(shared, count):
            outcome = _spread(claims, outer, axes)
            if isinstance(outcome, xr.Variable):
                return outcome
    warn(
        f"The coordinate {name!r} is left out, because it differs between {outcome[0]} "
        f"and {outcome[1]}. Read these separately, or by a {{placeholder}}. To have it "
        "added up, write it as a variable, with reset_coords."
    )
    return None


def _spread(
    claims: Sequence[_Claim], outer: Sequence[str], axes: Mapping[str, Axis]
) -> xr.Variable | tuple[str, str]:
    """The coordinate along some placeholders too, or two objects that then disagree."""
    given = [(c.value, c.source) for c in claims if c.value is not None]
    first, first_source = given[0]
    for value, source in given:
        if _form(value) != _form(first):
            return first_source, source
    dims = [*outer, *map(str, first.dims)]
    shape = [axes[dim].size for dim in dims]
    values = np.zeros(shape, np.result_type(*{value.dtype for value, _ in given}))
    known = np.zeros(shape, bool)
    authors = np.full(shape, -1)
    rows = [{label: n for n, label in enumerate(axes[d].labels or ())} for d in outer]
    for number, (labels, own, places, source) in enumerate(claims):
        row = [[each[labels[dim]]] for each, dim in zip(rows, outer, strict=True)]
        if own is None:
            index = np.ix_(*row)
            differs = known[index]
        else:
            index = np.ix_(*row, *(places[own.dims.index(dim)] for dim in first.dims))
            new, old = own.transpose(*first.dims).values, values[index]
            # NaN and NaT differ from themselves.
            differs = ~known[index] | ((old != new) & ((old == old) | (new == new)))
            values[index] = new
        earlier = np.extract(differs & (authors[index] >= 0), authors[index])
        if earlier.size:
            return claims[earlier[0]].source, source
        authors[index], known[index] = number, own is not None
    joined = xr.Variable(dims, values, common_attrs([v.attrs for v, _ in given]))
    if not known.all():
        blank = [""] if values.dtype.kind == "U" else []  # Otherwise NaN or NaT.
        joined = joined.where(xr.Variable(dims, known), *blank)
    return joined


def _form(value: xr.Variable) -> tuple[set[Hashable], str, str]:
    """What two coordinates must share to be one array."""
    kind = value.dtype.kind
    return set(value.dims), "f" if kind in "iu" else kind, str(value.attrs.get("units"))
