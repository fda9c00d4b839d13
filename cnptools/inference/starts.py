"""Further points to start fits from, as a grid or a list."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.ndimage import minimum_filter

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.inference.grid import Grid
from cnptools.model.elements import elements_of, given_values
from cnptools.model.problem import Problem
from cnptools.phrases import listing

StartsLike = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None


class Starts:
    """The `starts` of a user, for the variables of a problem."""

    def __init__(self, problem: Problem, starts: StartsLike) -> None:
        layout, self._free = problem.layout, problem.trace.free
        self._grid: Grid | None = None
        self._points = np.zeros((layout.centre.size, 0))
        if isinstance(starts, Mapping):
            self._grid = Grid.of(layout, starts, "`starts`", scalar=False)
            named = np.isin(np.arange(layout.centre.size), self._grid.scanned)
        elif isinstance(starts, list | tuple) and starts:
            listed = [given_values(layout, each, "Each of `starts`") for each in starts]
            self._points = np.transpose(listed)
            named = np.asarray((abs(self._points.T - layout.centre) > 0).any(axis=0))
        elif starts is None:
            return
        else:
            raise InvalidTypeError(
                "`starts` is a grid, such as {'dm2': np.geomspace(0.1, 10, 30)}, or a list "
                "of points, such as [{'dm2': 1}, {'dm2': 7}]."
            )
        for name, place in layout.places.items():
            if named[place].any() and not self._free[place][named[place]].any():
                fixed = (place.start + np.flatnonzero(named[place])).tolist()
                raise InvalidValueError(
                    f"`starts` moves {listing(fixed, layout.name_of, most=3)}, but {name!r} is "
                    "fixed there. Leave it out, or set it free."
                )

    def values(self, fixed: Mask) -> tuple[Floats, tuple[int, ...] | None]:
        """The distinct starts, with NaN where they say nothing, and any grid's shape."""
        moving = self._free.copy()
        moving[self._free] = ~fixed[:, 0]
        if self._grid is None:
            points = np.where(moving[:, None], self._points, np.nan)[self._free]
            distinct = {
                each.tobytes(): each for each in points.T if np.isfinite(each).any()
            }
            shape = len(distinct), len(points)
            return np.reshape(list(distinct.values()), shape).T, None
        axes = zip(self._grid.axes.items(), self._grid.elements, strict=True)
        kept = [(axis, own[moving[own]]) for axis, own in axes if moving[own].any()]
        if not kept:
            return np.zeros((len(fixed), 0)), None
        grid = Grid(dict(axis for axis, _ in kept), [own for _, own in kept])
        points = np.full((len(fixed), int(np.prod(grid.shape))), np.nan)
        variables = np.cumsum(self._free) - 1
        for elements, values in zip(grid.elements, grid.points, strict=True):
            points[variables[elements]] = values
        return points, grid.shape


def raised_to(
    problem: Problem, starts: StartsLike, lower: Mapping[int, float]
) -> StartsLike:
    """The starts, moved up to some lower bounds that the user has not set."""
    if starts is None:
        return starts
    Starts(problem, starts)  # It refuses any that the user's own bounds forbid.

    def raised(values: Mapping[str, Any]) -> dict[str, Any]:
        found = dict(values)
        for name, value in values.items():
            element, *others = elements_of(problem.layout, name, "`starts`").tolist()
            if element in lower and not others:
                found[name] = np.maximum(value, lower[element])
        return found

    return raised(starts) if isinstance(starts, Mapping) else list(map(raised, starts))


def overlaid(x: Floats, values: Floats) -> Floats:
    """Variables with other values, except where those are NaN."""
    return np.where(np.isnan(values), x, values)


def deepest(
    values: Floats, shape: tuple[int, ...], most: int
) -> tuple[Indices, Indices]:
    """For each column of values over a grid: its lowest points, local minima first.

    Also returns how many local minima each has. A plateau has one, and infinity none.
    """
    size, columns = values.shape
    order = np.argsort(values, axis=0, kind="stable")
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, np.arange(size)[:, None], axis=0)
    around = minimum_filter(
        ranks.reshape(*shape, columns), (3,) * len(shape) + (1,), mode="nearest"
    )
    local = (around.reshape(size, columns) == ranks) & (values < np.inf)
    firsts = np.argsort(~np.take_along_axis(local, order, 0), axis=0, kind="stable")
    return np.take_along_axis(order, firsts[:most], 0), local.sum(axis=0)
