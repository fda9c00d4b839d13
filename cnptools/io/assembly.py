"""Stack the objects that were read into one Dataset."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cnptools.errors import CnpError, InvalidValueError, UnknownNameError
from cnptools.io.dimensions import Dimensions, Use
from cnptools.io.patterns import Labels, fill
from cnptools.limits import check_shape
from cnptools.phrases import listing
from cnptools.spectra.axes import Floats, paired_name
from cnptools.spectra.grids import (
    FLOW_LABELS,
    FLOW_LEFT_OUT,
    KIND,
    REBIN_LEFT_OUT,
    Axis,
    Grid,
    default_name,
    is_ratio,
)

Combination = tuple[str, ...]

# Kinds whose companions, such as the x of a graph, are no more sums than they are.
GRAPH, POLYGONS = SHAPES = ("graph", "polygons")

_MISSING_SHOWN = 8
_VARIANCE = "variance"


class Piece(NamedTuple):
    """One object, and how messages name it."""

    grid: Grid
    source: str


@dataclass
class Stack:
    """The objects that make one variable, by the labels of its placeholders."""

    source: str  # The key and the path, with their placeholders.
    placeholders: tuple[str, ...] = ()
    axis_names: tuple[str, ...] = ()
    pieces: dict[Combination, Piece] = field(default_factory=dict)
    # Keys that fit the pattern, but are of a class that is not read.
    refused: dict[Combination, CnpError] = field(default_factory=dict)
    # A file that has none of the objects still gives the path's placeholders a label.
    file_labels: Sequence[Labels] = ()
    # What comes before the path in `source`, if a file can hold several of the objects.
    key: str = ""

    def add(self, labels: Combination, piece: Piece, names: tuple[str, ...]) -> None:
        if self.pieces and names != self.axis_names:
            raise InvalidValueError(
                f"Cannot stack {self.first.source}, over {self.axis_names}, and "
                f"{piece.source}, over {names}. Name all their axes in `axes`."
            )
        if self.pieces and _nature(piece.grid) != _nature(self.first.grid):
            raise InvalidValueError(
                f"Cannot stack {self.first.source}, with {_nature(self.first.grid)}, "
                f"and {piece.source}, with {_nature(piece.grid)}. Use a narrower "
                "pattern, or read them as separate variables."
            )
        self.pieces[labels] = piece
        self.axis_names = names

    @property
    def rank(self) -> int:
        return len(self.first.grid.axes)

    @property
    def first(self) -> Piece:
        return next(iter(self.pieces.values()))

    @property
    def suffixes(self) -> list[str]:
        """What ends the names of the variables that come with this one."""
        weighted = any(p.grid.variances is not None for p in self.pieces.values())
        return [_VARIANCE] * weighted + list(self.first.grid.companions)

    def uses(self, number: int) -> list[Use]:
        return [Use(p.grid.axes[number], p.source) for p in self.pieces.values()]


def assemble(stacks: Mapping[str, Stack], *, mask: bool) -> xr.Dataset:
    """One variable for each stack, and more for its variances and companions."""
    return assemble_with_axes(stacks, mask=mask)[0]


def assemble_with_axes(
    stacks: Mapping[str, Stack], *, mask: bool
) -> tuple[xr.Dataset, dict[str, Axis]]:
    suffixes = {name: stack.suffixes for name, stack in stacks.items()}
    dimensions = Dimensions(
        {*stacks, *(f"{n}_{s}" for n in stacks for s in (_VARIANCE, *suffixes[n]))}
    )
    # Names that were asked for come first, so that the others can avoid them.
    named = {name: _add_named(stack, dimensions) for name, stack in stacks.items()}
    dims = {n: _add_unnamed(stack, named[n], dimensions) for n, stack in stacks.items()}
    axes = dimensions.resolve(mask=mask)
    variables: dict[Hashable, xr.Variable] = {}
    for name, stack in stacks.items():
        own = [axes[dim] for dim in dims[name]]
        _check_combinations(stack, own, mask)
        check_shape([axis.size for axis in own], f"The array of {stack.source}")
        values = _stacked(stack, own, None)
        attrs = common_attrs([piece.grid.attrs for piece in stack.pieces.values()])
        _insert(variables, name, xr.Variable(dims[name], values, attrs))
        mark = {KIND: attrs[KIND]} if _is_shape(attrs) else None
        for suffix in suffixes[name]:
            companion = xr.Variable(dims[name], _stacked(stack, own, suffix), mark)
            _insert(variables, f"{name}_{suffix}", companion)
    return xr.Dataset(variables, _coords(axes, variables)), axes


def _is_shape(attrs: Mapping[str, Any]) -> bool:
    return KIND in attrs and str(attrs[KIND]) in SHAPES


def holds_sums(attrs: Mapping[str, Any]) -> bool:
    """Whether attributes leave values free to be added up."""
    return not (is_ratio(attrs) or _is_shape(attrs))


def _nature(grid: Grid) -> str:
    kind = f"{grid.attrs[KIND]} " if is_ratio(grid.attrs) else ""
    return listing([f"{kind}values", *sorted(grid.companions)])


def _add_named(stack: Stack, dimensions: Dimensions) -> list[str]:
    first = stack.first
    axes = first.grid.axes
    for piece in stack.pieces.values():
        if len(piece.grid.axes) != len(axes):
            raise InvalidValueError(
                f"Cannot stack {first.source}, with {len(axes)} axes, and "
                f"{piece.source}, with {len(piece.grid.axes)}. Use a narrower pattern."
            )
    names = list(stack.axis_names[: len(axes)])
    is_square = len(axes) == 2 and axes[0].is_bare and axes[0].matches(axes[1])
    if is_square and len(names) == 1:
        names.append(paired_name(names[0]))
    dims = [*stack.placeholders, *names]
    if len(set(dims)) < len(dims):
        raise InvalidValueError(
            f"{stack.source} would have the dimensions {dims}, in which a name "
            "repeats. The second side of a matrix over 'energy' is 'energy_2'."
        )
    for number, dim in enumerate(stack.placeholders):
        dimensions.add_labels(dim, {labels[number] for labels in stack.pieces})
        dimensions.add_labels(dim, {f[dim] for f in stack.file_labels if dim in f})
    for number, dim in enumerate(names):
        dimensions.add(dim, stack.uses(number))
    return dims


def _add_unnamed(stack: Stack, named: list[str], dimensions: Dimensions) -> list[str]:
    dims = list(named)
    axes = stack.first.grid.axes
    for number in range(len(named) - len(stack.placeholders), len(axes)):
        stem = axes[number].name or default_name(number)
        dims.append(dimensions.choose_name(stem, axes[number], dims))
        dimensions.add(dims[-1], stack.uses(number))
    return dims


def _check_combinations(stack: Stack, axes: Sequence[Axis], mask: bool) -> None:
    labels = [axis.labels or () for axis in axes[: len(stack.placeholders)]]
    for combination, error in stack.refused.items():
        if all(one in known for one, known in zip(combination, labels, strict=True)):
            raise error
    total = prod(map(len, labels))
    if mask or len(stack.pieces) == total:
        return
    absent = (labels for labels in product(*labels) if labels not in stack.pieces)
    shown = _by_file(stack, islice(absent, _MISSING_SHOWN))
    raise UnknownNameError(
        f"{total - len(stack.pieces)} of the {total} objects {stack.source} are "
        f'missing, such as {shown}. Pass missing="mask" to fill them with NaN.'
    )


def _by_file(stack: Stack, combinations: Iterable[Combination]) -> str:
    """Some objects, for a message that has named `source`. No path is repeated."""
    path = stack.source.removeprefix(stack.key)
    keys: dict[str, list[str]] = {}
    for combination in combinations:
        labels = dict(zip(stack.placeholders, combination, strict=True))
        keys.setdefault(fill(path, labels), []).append(fill(stack.key, labels))
    return "; ".join(
        ", ".join(own) + ("" if file == path else file) for file, own in keys.items()
    )


def _stacked(stack: Stack, axes: Sequence[Axis], suffix: str | None) -> Floats:
    outer, inner = axes[: len(stack.placeholders)], axes[len(stack.placeholders) :]
    places = [{label: i for i, label in enumerate(a.labels or ())} for a in outer]
    values = np.full([axis.size for axis in axes], np.nan)
    for labels, (grid, _) in stack.pieces.items():
        index = tuple(place[label] for place, label in zip(places, labels, strict=True))
        own = grid.values if suffix is None else grid.array(suffix)
        values[index] = by_label(own, grid.axes, inner, np.nan)
    return values


def by_label(
    values: Floats, own: Sequence[Axis], common: Sequence[Axis], absent: float
) -> Floats:
    """Bring labelled axes into the order of their dimensions."""
    for number, (axis, target) in enumerate(zip(own, common, strict=True)):
        if not axis.is_labelled or target.labels in (None, axis.labels):
            continue
        places = {label: place for place, label in enumerate(axis.labels or ())}
        # An absent flow bin was empty, and any other absent bin is masked.
        empty, masked = axis.size, axis.size + 1
        order = [
            places.get(label, empty if label in FLOW_LABELS else masked)
            for label in target.labels or ()
        ]
        values = np.insert(values, empty, 0.0, axis=number)
        values = np.insert(values, masked, absent, axis=number).take(order, number)
    return values


def common_attrs(given: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """What some objects agree on, and the sums of what they left out."""
    first, *others = given
    attrs = {
        name: value
        for name, value in first.items()
        if all(name in other and repr(other[name]) == repr(value) for other in others)
    }
    for name in (FLOW_LEFT_OUT, REBIN_LEFT_OUT):
        if parts := [each[name] for each in given if name in each]:
            attrs[name] = float(sum(parts))
    return attrs


def _insert(
    variables: dict[Hashable, xr.Variable], name: str, variable: xr.Variable
) -> None:
    other = variables.get(name)
    if other is not None and not (
        other.dims == variable.dims
        and np.array_equal(other.values, variable.values, equal_nan=True)
    ):
        raise InvalidValueError(
            f"{name!r} would be both a variable of its own and one that comes "
            "with another, such as its variances. Rename it in `variables`."
        )
    variables[name] = variable


def _coords(
    axes: Mapping[str, Axis], variables: Mapping[Hashable, xr.Variable]
) -> dict[Hashable, xr.Variable]:
    coords: dict[Hashable, xr.Variable] = {}
    for dim, axis in axes.items():
        own = axis.coords(dim)
        for name in (dim, *own):
            if name in variables or name in coords or (name != dim and name in axes):
                raise InvalidValueError(
                    f"The name {name!r} is needed for the dimension {dim!r}, but is "
                    "taken. Choose another in `variables` or in `axes`."
                )
        coords.update(own)
    return coords
