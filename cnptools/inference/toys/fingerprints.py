"""A few numbers that tell one analysis from another, for checkpoints.

They come from what a user can see, never from the graph or a pickle, so that another
machine or a later release finds the same up to rounding.
"""

from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats
from cnptools.engine.terms import Data
from cnptools.inference.grid import Grid
from cnptools.inference.starts import Starts, StartsLike
from cnptools.model.problem import Problem
from cnptools.model.pulls import Pull
from cnptools.spectra.labels import labels_of
from cnptools.stats.channels import Channel
from cnptools.stats.covariances.fluctuation import parts_at

Fingerprints = Mapping[str, str | Sequence[float]]


# The prediction is compared this many times a parameter's scale away from its value.
_DISTANCES = (0.0, 0.01, 0.7, -0.7)


def sum_weights(size: int) -> Floats:
    """Between one and two, and never twice the same."""
    weights: Floats = 1 + np.sqrt(2) * np.arange(1, size + 1) % 1
    return weights


def of_numbers(values: Any) -> list[float]:
    """Weighted sums in which nothing cancels."""
    flat = np.ravel(values).astype(np.float64)
    weights, finite = sum_weights(flat.size), np.where(np.isfinite(flat), flat, 0.0)
    size = np.abs(finite)
    kinds = size, 2 * size + finite, np.isnan(flat), flat == np.inf, flat == -np.inf
    return [flat.size, *(float((weights * each).sum()) for each in kinds)]


def _of_labels(arrays: Mapping[str, xr.DataArray]) -> str:
    """The names, the dimensions and the labels that are not floating-point numbers."""
    parts: list[Any] = []
    for name, array in arrays.items():
        parts += [name, *array.dims, *array.shape]
        for dim in array.dims:
            labels = labels_of(array, dim)
            if labels is not None and labels.dtype.kind != "f":
                parts += labels.tolist()
    return sha256(repr(list(map(str, parts))).encode()).hexdigest()


def _of_statistics(channels: Sequence[Channel]) -> Fingerprints:
    observed, expected = np.meshgrid([0.0, 1.0, 7.0, 900.0], [0.3, 5.0, 1000.0])
    with np.errstate(all="ignore"):
        terms = [each.terms(observed, expected, expected, 1.0) for each in channels]
    return {
        "statistic": ", ".join(each.statistic.name for each in channels),
        "the statistic's formula": [n for each in terms for n in of_numbers(each)],
    }


def of_problem(problem: Problem) -> Fingerprints:
    layout, construction = problem.layout, problem.construction
    channels = construction.channels
    found: dict[str, str | Sequence[float]] = {
        **_of_statistics(channels),
        "the data's labels": _of_labels({c.name: c.observed for c in channels}),
        "parameters": ", ".join(layout.parameters),
        "the parameters' labels": _of_labels(
            {name: each.value for name, each in layout.parameters.items()}
        ),
        "dim": ", ".join(map(str, construction.kept)),
        "pulls_in_variance": str(construction.pulls_in_variance),
        "log_determinant": str(construction.log_determinant),
    }
    for each in channels:
        arrays = [
            each.observed,
            each.used,
            () if each.variance is None else each.variance,
        ]
        found[f"the data {each.name!r}"] = [n for a in arrays for n in of_numbers(a)]
    for name, parameter in layout.parameters.items():
        flats = layout.centre, layout.lower, layout.upper, layout.sigma, layout.free
        arrays = [flat[layout.places[name]] for flat in flats]
        if (pull := parameter._pull) is not None:
            arrays.append(abs(pull.whitening) @ sum_weights(parameter.value.size))
            if type(pull) is not Pull:
                found[f"the pull of {name!r}"] = pull.title
                arrays.append(pull.up)
        found[f"the parameter {name!r}"] = [n for a in arrays for n in of_numbers(a)]
    return found | _of_functions(problem)


def of_further_statistics(problems: Sequence[Problem]) -> Fingerprints:
    """For problems that differ from the first in their statistics alone."""
    found: dict[str, str | Sequence[float]] = {}
    for place, problem in enumerate(problems[1:], start=2):
        own = _of_statistics(problem.construction.channels)
        found |= {f"{key} {place}": each for key, each in own.items()}
    return found


def of_judge(problem: Problem) -> Fingerprints:
    own = _of_statistics(problem.construction.channels)
    return {f"{key} as the judge": each for key, each in own.items()}


def of_grid(grid: Grid) -> Fingerprints:
    return {
        f"the grid of {name!r}": of_numbers(each) for name, each in grid.axes.items()
    } | {"the grid's order": ", ".join(grid.axes)}


def of_starts(problem: Problem, starts: StartsLike) -> Fingerprints:
    if starts is None:
        return {}
    nothing = np.zeros((problem.trace.elements.size, 1), dtype=bool)
    values, shape = Starts(problem, starts).values(nothing)
    return {"starts": [*(shape or ()), *of_numbers(values)]}


def _of_functions(problem: Problem) -> dict[str, list[float]]:
    layout, free = problem.layout, problem.trace.free
    scale = np.where(layout.pulled, layout.sigma, np.abs(layout.centre))
    moves = np.where(scale > 0, scale, 1.0) * sum_weights(scale.size) / 2
    moves[free] *= ~np.asarray(problem.trace.variables.held_only)
    return at_points(problem, layout.centre[:, None] + moves[:, None] * _DISTANCES)


def at_points(
    problem: Problem, points: Floats, inputs: Data | None = None
) -> dict[str, list[float]]:
    """The prediction, covariance and penalties at some values of all elements."""
    layout, free = problem.layout, problem.trace.free
    data = {**problem.pooled_inputs(), **(inputs or {})}
    found: dict[str, list[float]] = {"prediction": [], "covariance": []}
    for point in points.T:
        x = point.clip(layout.lower, layout.upper)
        data[problem.trace.variables.node] = x[free, None]
        values = problem.chi_square.unshifted(data)
        for each in problem.comparisons:
            found["prediction"] += of_numbers(values[each.record.expected])
        for name, (_, term) in problem.penalty_terms.items():
            own = found.setdefault(f"the penalty {name!r}", [])
            own += of_numbers(values[term.prediction])
        if (terms := problem.covariance_terms) is not None:
            placed = parts_at(terms.grid, terms.placed, values)
            weights = sum_weights(terms.grid.bins.size)
            with np.errstate(all="ignore"):
                variances = [part.variances() for part in placed.parts]
                total = float(np.sum(variances, axis=0) @ weights) if variances else 0.0
                found["covariance"] += [total, total + placed.variance_of_sum(weights)]
    return found
