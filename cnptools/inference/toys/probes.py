"""Fingerprints of a model where a run uses it: at its truths and starts, and around them.

Fitted points would round differently on another machine, so they are stored. A later run
evaluates its own model at the stored points.
"""

from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.inference.starts import Starts, StartsLike, overlaid
from cnptools.inference.toys.fingerprints import Fingerprints, at_points
from cnptools.model.problem import Problem

# Of a list of points so many are taken, and fewer if they would be over so many numbers.
_MOST_OF_A_KIND, _MOST_NUMBERS = 24, 200_000
# Toys are fitted to values about this many errors from their truth.
_ERRORS = 3


def spaced(points: Any, most: int = _MOST_OF_A_KIND) -> Any:
    """Some along the last axis, from the first to the last."""
    places = np.linspace(0, points.shape[-1] - 1, most).round().astype(np.int64)
    return points[..., np.unique(places)]


def probed(
    problem: Problem, what: str, x: Floats, starts: StartsLike, stored: Fingerprints
) -> Fingerprints:
    """For some values of the variables, which are the run's `what`, and further starts."""
    key, size = f"the run's {what}", problem.layout.centre.size
    kept = stored.get(key, ())
    if isinstance(kept, str) or not (size and len(kept)) or len(kept) % size:
        points = _chosen(problem, x, starts)
    else:
        points = np.reshape(kept, (-1, size)).T
    values = at_points(problem, points)
    return {
        key: points.T.ravel().tolist(),
        **{f"{name} at {key}": each for name, each in values.items()},
    }


def _chosen(problem: Problem, x: Floats, starts: StartsLike) -> Floats:
    layout, free = problem.layout, problem.trace.free
    x = np.where(np.isfinite(x), x, layout.centre[free, None])
    x = np.unique(x, axis=1) if x.size else x[:, :1]
    # A yield that is zero at the truth would hide what its shape has become.
    ends = spaced(x, 2)
    steps = _ERRORS * _errors(problem, ends)
    further = Starts(problem, starts).values(np.zeros((len(x), 1), dtype=bool))[0]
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
    for each in problem.comparisons:
        data |= {
            n: v.repeat(x.shape[1], axis=1) for n, v in each.pooled_inputs().items()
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
