"""Fingerprints of a model where a run uses it: at its truths and starts, and around them.

Fitted points would round differently on another machine, so some of them are stored, and a
later run evaluates its own model at the stored points. Points that the user gives, those of
a grid and the `starts`, are the same everywhere, so all of them count.
"""

from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, batches, filled
from cnptools.engine.graph import Node
from cnptools.inference.grid import Grid
from cnptools.inference.starts import Starts, StartsLike, overlaid
from cnptools.inference.toys.fingerprints import (
    Fingerprints,
    at_points,
    sum_weights,
)
from cnptools.model.problem import Problem

# Of a list of points so many are stored, and fewer if they would be over so many numbers.
_MOST_OF_A_KIND, _MOST_NUMBERS = 24, 200_000
# Beyond so many points of a grid, several share a fingerprint.
_MOST_SUMS = 4096
# Toys are fitted to values about this many errors from their truth.
_ERRORS = 3


def spaced(points: Any, most: int = _MOST_OF_A_KIND) -> Any:
    """Some along the last axis, from the first to the last."""
    places = np.linspace(0, points.shape[-1] - 1, most).round().astype(np.int64)
    return points[..., np.unique(places)]


def probed(
    problem: Problem,
    what: str,
    x: Floats,
    stored: Fingerprints,
    *,
    starts: StartsLike = None,
    grid: Grid | None = None,
) -> Fingerprints:
    """For some values of the variables, which are the run's `what`."""
    key, size = f"the run's {what}", problem.layout.centre.size
    further = Starts(problem, starts).values(np.zeros((len(x), 1), dtype=bool))[0]
    kept = stored.get(key, ())
    if isinstance(kept, str) or not (size and len(kept)) or len(kept) % size:
        points = _chosen(problem, x, further)
    else:
        points = np.reshape(kept, (-1, size)).T
    values = {**at_points(problem, points), **_of_terms(problem)}
    if problem.asks_for_data:
        own = _with_other_data(problem, points)
        values |= {f"{name} for other data": each for name, each in own.items()}
    found = {f"{name} at {key}": each for name, each in values.items()}

    base = points[problem.trace.free, :1]
    if further.size:
        found["prediction at `starts`"] = _predicted(problem, overlaid(base, further))
    if grid is not None:
        on_grid = base.repeat(int(np.prod(grid.shape)), axis=1)
        on_grid[np.searchsorted(problem.trace.elements, grid.scanned)] = grid.points
        found["prediction on the grid"] = _predicted(problem, on_grid)
    return {key: points.T.ravel().tolist(), **found}


def _of_terms(problem: Problem) -> Fingerprints:
    """What a checkpoint of version 1 does not know of the chi-square itself."""
    layout, construction = problem.layout, problem.construction
    shifts = np.where(layout.pulled, layout.sigma, 0) * sum_weights(layout.sigma.size)
    return {
        "Asimov data": str(construction.is_asimov and construction.has_slope_at_truth),
        **{
            f"the correlations of {name!r}": [
                float(np.square(pull.whitening @ shifts[layout.places[name]]).sum())
            ]
            for name, pull in layout.pulls.items()
        },
    }


def _with_other_data(problem: Problem, points: Floats) -> dict[str, list[float]]:
    """A function that takes the data may differ only where they are not the real ones."""
    varying = problem.for_toys([each.name for each in problem.construction.channels])
    other: dict[Node, Floats] = {}
    for node in varying.trace.observed.nodes.values():
        moved = node.values * sum_weights(node.size)[:, None]
        # Counts stay whole numbers, as they are in toys.
        other[node] = moved if (node.values % 1).any() else np.floor(moved) + 1
    return at_points(varying, points[:, :2], other)


def _predicted(problem: Problem, x: Floats) -> list[float]:
    """A weighted sum of the prediction at each of many points."""
    data = problem.pooled_inputs()
    sums = np.zeros(x.shape[1])
    for own in batches(sums.size, problem.chi_square.lane_size):
        inputs = {**data, problem.trace.variables.node: x.take(own, axis=1)}
        values = problem.chi_square.unshifted(inputs)
        for node in (each.record.expected for each in problem.comparisons):
            sizes = abs(filled(values[node], node.size, own.size))
            sums[own] += sum_weights(node.size) @ np.where(np.isfinite(sizes), sizes, 0)
    groups = np.arange(sums.size) % _MOST_SUMS
    return list(np.bincount(groups, sums * sum_weights(sums.size)))


def _chosen(problem: Problem, x: Floats, further: Floats) -> Floats:
    layout, free = problem.layout, problem.trace.free
    x = np.where(np.isfinite(x), x, layout.centre[free, None])
    x = np.unique(x, axis=1) if x.size else x[:, :1]
    # A yield that is zero at the truth would hide what its shape has become.
    ends = spaced(x, 2)
    steps = _ERRORS * _errors(problem, ends)
    around = [ends + steps, ends - steps]
    if further.size:
        x = np.hstack([x, overlaid(around[0][:, :1], spaced(further))])
    most = min(max(_MOST_NUMBERS // max(free.size, 1), 2), 2 * x.shape[1])
    x = np.hstack([*around, spaced(x, most)])
    points = layout.centre[:, None].repeat(x.shape[1], axis=1)
    points[free] = x
    return points.clip(layout.lower[:, None], layout.upper[:, None])


def _errors(problem: Problem, x: Floats) -> Floats:
    """About each variable's error if the others are held, or its scale if it has none."""
    variables, objective = problem.trace.variables, problem.objective
    data = problem.inputs(np.zeros(x.shape[1], dtype=np.int64))
    data |= {
        n: v.repeat(x.shape[1], axis=1) for n, v in problem.pooled_inputs().items()
    }
    values = objective.chi_square.unshifted({**data, variables.node: x})
    curvatures = objective.expand(values, np.zeros(x.shape[1], dtype=bool)).scale[
        : len(x)
    ]
    with np.errstate(all="ignore"):
        errors = np.sqrt(2 / curvatures)
    fallback = 0.1 * variables.scale[:, None]
    errors = np.where((errors > 0) & np.isfinite(errors), errors, fallback)
    return np.where(np.reshape(variables.held_only, (-1, 1)), 0.0, errors)
