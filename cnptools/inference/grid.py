"""Grids over the elements of parameters, and the choice of those to keep."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Indices
from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.limits import BINS, RUN_NUMBERS
from cnptools.model.elements import element_of, elements_of, numbers_for
from cnptools.model.layout import Layout
from cnptools.model.problem import Problem
from cnptools.phrases import listing

# The attribute in which a Dataset lists the dimensions that are scanned parameters.
GRID = "grid"


def grid_attrs(dims: Iterable[str]) -> dict[str, str]:
    """Mark a Dataset's scanned dimensions. Unlike a list, a text survives netCDF."""
    return {GRID: "\n".join(dims)}


def grid_dims(dataset: xr.Dataset) -> list[str]:
    return str(dataset.attrs[GRID]).splitlines()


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
                    f"{what} has {repeated[0]:g} twice for {name!r}. Use np.unique."
                )
            elements.append(own)
        points, fewer = prod(each.size for each in axes.values()), "Give fewer points."
        BINS.check(points, what, fewer)
        subject = f"{what}, with the values of all parameters at each point,"
        RUN_NUMBERS.check(points * layout.lower.size, subject, fewer)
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
