"""Signs that a lane has converged somewhere other than at its minimum."""

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask, batches
from cnptools.engine.graph import Evaluation
from cnptools.engine.objective import Objective
from cnptools.engine.steps import Box
from cnptools.engine.terms import Data

# A chi-square this many standard deviations above its number of terms is suspicious.
_POOR_FIT = 5
# A step inward from a bound, as a share of a nudge. It is to show the slope alone.
_INWARD = 1e-6
# Such a step's rise must exceed rounding, and be too small to have passed a minimum.
_LEAST_RISE, _MOST_RISE = 1e-13, 1e-3
_MOST_STEPS_INWARD = 8


def may_be_caught(
    objective: Objective, x: Floats, start: Floats, data: Data, box: Box
) -> Mask:
    """The lanes that stayed at a start which may be special: a kink with a flat side."""
    caught = np.zeros(x.shape[1], dtype=bool)
    if not objective.has_branches:
        return caught
    still = (x == start) & (box.lower < box.upper)
    still[objective.variables.node.size :] = False
    suspects = np.flatnonzero(still.any(axis=0))
    for lanes in (suspects[k] for k in batches(suspects.size, objective.lane_size)):
        own = {node: _taken(values, lanes) for node, values in data.items()}
        within = Box(_taken(box.lower, lanes), _taken(box.upper, lanes))
        at = x.take(lanes, axis=1)
        nudge = np.where(still[:, lanes], objective.variables.generic_point(at) - at, 0)
        caught[lanes] = _has_effect(objective, at, nudge, own, within)
    return caught


def _taken(values: Floats, lanes: Indices) -> Floats:
    return values if values.shape[1] == 1 else values.take(lanes, axis=1)


def _has_effect(
    objective: Objective, x: Floats, nudge: Floats, data: Data, box: Box
) -> Mask:
    """The lanes in which a nudge changes a bin, but for what a bound rightly holds."""
    here, found = objective.evaluate(x, data), np.zeros(x.shape[1], dtype=bool)
    on_bound = (nudge != 0) & ((x <= box.lower) | (x >= box.upper))
    bounded = np.flatnonzero(on_bound.any(axis=1))
    if bounded.size <= _MOST_STEPS_INWARD and not objective.chi_square.iterated:
        value = objective.value(here)
        for variable in bounded:
            inward = x.copy()
            inward[variable] += _INWARD * nudge[variable]
            with np.errstate(invalid="ignore"):
                rise = objective.value(objective.evaluate(inward, data)) - value
            climbs = (rise > _LEAST_RISE * abs(value)) & (
                rise < _MOST_RISE * np.fmin(abs(value), 1)
            )
            nudge[variable, climbs & on_bound[variable]] = 0.0
    # A pull that changes no bin on either side has stayed for a good reason.
    predictions = [
        t.influence or t.prediction for t in objective.terms if not t.is_pull
    ]
    for sign in (1, -1) if nudge.any() else ():
        beside = objective.evaluate((x + sign * nudge).clip(box.lower, box.upper), data)
        for node in predictions:
            found |= (abs(beside[node] - here[node]) > 0).any(axis=0)
    return found


def may_be_local(objective: Objective, value: Floats, data: Data) -> Mask:
    """The lanes of a nonlinear model whose minimum is suspiciously high."""
    if not objective.nonlinear.any():
        return np.zeros(value.size, dtype=bool)
    inputs = Evaluation(data)
    terms = sum(inputs[term.used].sum(axis=0) for term in objective.terms)
    return np.asarray(value > terms + _POOR_FIT * np.sqrt(2 * terms))
