"""Naming single elements of parameters, and laying grids over them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Indices
from cnptools.errors import InvalidTypeError, InvalidValueError, UnknownNameError
from cnptools.model.layout import Layout
from cnptools.model.problem import Problem
from cnptools.spectra.labels import element_name, listing

# The attribute in which a Dataset lists the dimensions that are scanned parameters.
GRID = "grid"


def elements_of(layout: Layout, name: Any, what: str) -> Indices:
    """The places in the flat vector of a parameter, or of one element as results print it."""
    if not isinstance(name, str):
        raise InvalidTypeError(
            f"{what} takes names of parameters, such as 'eps' or 'eps_d[detector=AD1]', not "
            f"a {type(name).__name__}."
        )
    owner = name if name in layout.parameters else name.partition("[")[0].strip()
    layout.check_names({owner: None}, what)
    place, array = layout.places[owner], layout.parameters[owner].value
    existing = np.flatnonzero(layout.exists[place])
    if name == owner:
        return place.start + existing
    for spelt in (str, lambda text: text.replace(" ", "")):
        for position in existing.tolist():
            names = (
                element_name(owner, array, position, brief=b) for b in (False, True)
            )
            if spelt(name) in map(spelt, names):
                return np.array([place.start + position])
    known = listing((place.start + existing).tolist(), layout.name_of, most=4)
    raise UnknownNameError(f"{what} names {name!r}, but {owner!r} has {known}.")


def element_of(layout: Layout, name: Any, what: str) -> int:
    elements = elements_of(layout, name, what)
    if elements.size > 1:
        raise InvalidValueError(
            f"{what} needs one number, but {name!r} has {elements.size}. Name an element, "
            f"such as {layout.name_of(elements[0])!r}."
        )
    return int(elements[0])


def grid_attrs(dims: Iterable[str]) -> dict[str, str]:
    """Mark a Dataset's scanned dimensions. Unlike a list, a text survives netCDF."""
    return {GRID: "\n".join(dims)}


def grid_dims(dataset: xr.Dataset) -> list[str]:
    return str(dataset.attrs[GRID]).splitlines()


def numbers_for(
    layout: Layout, name: str, elements: Indices, values: Any, what: str
) -> Floats:
    """Some values for elements, as a vector. They must be finite and within the bounds."""
    try:
        given = np.atleast_1d(values)
        if given.dtype.kind not in "iuf" or given.ndim > 1:
            raise ValueError
    except ValueError:
        raise InvalidTypeError(
            f"In {what}, {name!r} takes a list of numbers, such as np.linspace(0, 1, 21)."
        ) from None
    numbers: Floats = given.astype(np.float64)
    if not (numbers.size and np.isfinite(numbers).all()):
        raise InvalidValueError(
            f"In {what}, {name!r} has no values, or one that is not finite. Give numbers."
        )
    lower, upper = layout.lower[elements].max(), layout.upper[elements].min()
    if outside := numbers[(numbers < lower) | (numbers > upper)].tolist():
        raise InvalidValueError(
            f"In {what}, {name!r} has {listing(outside, most=3)} outside its bounds, {lower:g} "
            f"to {upper:g}. Change the values or the bounds."
        )
    return numbers


def listed(keep: Any) -> list[Any]:
    """One name or several, as a list."""
    is_one = isinstance(keep, str) or not isinstance(keep, Iterable)
    return [keep] if is_one else list(keep)


def kept_names(problem: Problem, keep: str | Iterable[str] | None) -> list[str]:
    """The parameters that `keep` names, by default the scalar ones."""
    layout = problem.layout
    if keep is None:
        summed = set(problem.slices.dims)
        return [n for n, p in layout.parameters.items() if set(p.value.dims) <= summed]
    names = listed(keep)
    layout.check_names(dict.fromkeys(map(str, names)), "`keep`")
    return list(dict.fromkeys(map(str, names)))


def given_values(layout: Layout, values: Any, what: str) -> Floats:
    """The flat vector with values for parameters or elements, and NaN for all others."""
    if not isinstance(values, Mapping):
        layout.check_names(values, what)
    flat = np.full(layout.centre.size, np.nan)
    for name, value in values.items():
        if name in layout.parameters:
            like, place = layout.parameters[name].value, layout.places[name]
            flat[place] = layout.given(name, value, like, partial=True).ravel()
            continue
        element = np.array([element_of(layout, name, what)])
        numbers = numbers_for(layout, name, element, value, what)
        if numbers.size > 1:
            raise InvalidValueError(f"In {what}, {name!r} takes one number.")
        flat[element] = numbers
    if outside := np.flatnonzero(
        (flat < layout.lower) | (flat > layout.upper)
    ).tolist():
        raise InvalidValueError(
            f"{what} gives {listing(outside, layout.name_of)} a value outside its bounds."
        )
    return np.where(layout.exists, flat, np.nan)


@dataclass(frozen=True)
class Grid:
    """Every combination of some values, which rise along each of the `axes`.

    Points are numbered in C order, and `elements` has what each axis sets.
    """

    axes: Mapping[str, Floats]
    elements: list[Indices]

    @classmethod
    def of(cls, layout: Layout, grid: Any, what: str, *, scalar: bool = True) -> "Grid":
        """If not `scalar`, an axis may set all elements of a parameter at once."""
        if not isinstance(grid, Mapping) or not grid:
            raise InvalidTypeError(
                f"{what} is a mapping from parameter to values, such as "
                "{'eps': np.linspace(0, 1, 21)}."
            )
        axes: dict[str, Floats] = {}
        elements: list[Indices] = []
        for name, values in grid.items():
            if scalar:
                own = np.array([element_of(layout, name, what)])
            else:
                own = elements_of(layout, name, what)
            if any(np.isin(own, each).any() for each in elements):
                raise InvalidValueError(f"{what} names {name!r} twice. Drop one.")
            axes[name] = np.sort(numbers_for(layout, name, own, values, what))
            if scalar and (repeated := axes[name][1:][np.diff(axes[name]) == 0]).size:
                raise InvalidValueError(
                    f"In {what}, {name!r} has {repeated[0]:g} twice. Use np.unique."
                )
            elements.append(own)
        return cls(axes, elements)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(each.size for each in self.axes.values())

    @property
    def scanned(self) -> Indices:
        return np.concatenate(self.elements)

    @property
    def points(self) -> Floats:
        """The value on each axis at each point."""
        spread = np.meshgrid(*self.axes.values(), indexing="ij")
        return np.reshape(spread, (len(spread), -1))

    def name_of(self, point: int) -> str:
        values = zip(self.axes, self.points[:, point], strict=True)
        return ", ".join(f"{name} = {value:.6g}" for name, value in values)

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse now an axis that could not be put in the result."""
        if clashes := [name for name in names if name in self.axes]:
            raise InvalidValueError(
                f"The result uses {listing(clashes, repr)} for a part of its own. Give that "
                "parameter another name."
            )

    def labelled(self, layout: Layout, **arrays: Any) -> xr.Dataset:
        """A Dataset of arrays over the points. An array may be (further dimension, array)."""
        coords = {
            name: (
                name,
                values,
                {"bounds": (layout.lower[own[0]], layout.upper[own[0]])},
            )
            for (name, values), own in zip(
                self.axes.items(), self.elements, strict=True
            )
        }
        variables = {}
        for name, array in arrays.items():
            *dims, values = array if isinstance(array, tuple) else (array,)
            shape = (*self.shape, *np.shape(values)[1:])
            variables[name] = ([*self.axes, *dims], np.reshape(values, shape))
        return xr.Dataset(variables, coords, grid_attrs(self.axes))
