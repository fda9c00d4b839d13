"""The arrays that toys have, and their values without any fluctuation."""

from collections.abc import Callable, Sequence

import numpy as np

from cnptools.engine.arrays import Floats, Mask, filled
from cnptools.engine.barriers import count_unit
from cnptools.engine.graph import Evaluation
from cnptools.errors import InvalidValueError
from cnptools.inference.toys.samples import Column, Sample, centre_name
from cnptools.model.comparison import Comparison
from cnptools.model.problem import Problem

# In an empty bin that it holds at zero, a fit leaves less than the one in counts, or the
# other as a share of the largest bin.
_HELD, _ROUNDING = 1e-6, 1e-11
# Such a remainder grows by more than this factor beside the fit, and a true tail does not.
_CANCELLED = 1e3


def data_columns(problem: Problem) -> dict[str, Column]:
    return {
        each.channel.name: Column(
            each.placement.labels, ~each.used.ravel(), not each.channel.statistic.counts
        )
        for each in problem.comparisons
    }


def drawn_elements(problem: Problem) -> dict[str, Mask]:
    """By lane, the free and pulled elements of each parameter that has any."""
    drawn = problem.by_lane(problem.layout.free & problem.layout.pulled)
    return {name: own for name, own in drawn.items() if own.any()}


def pull_columns(problem: Problem, named: Callable[[str], str]) -> dict[str, Column]:
    columns = {}
    for name, own in drawn_elements(problem).items():
        if named(name) in (*problem.construction.data, *problem.layout.parameters):
            raise InvalidValueError(
                f"Toys use the name {named(name)!r} for what they draw for {name!r}. Give "
                "that variable or parameter another name."
            )
        columns[named(name)] = Column(problem.placements[name].labels, ~own.ravel())
    return columns


def expected_sample(problem: Problem, points: Sequence[Floats]) -> Sample:
    """Asimov data, with the pulls centred on the truth. Each lane has (variables, count)."""
    layout, count = problem.layout, points[0].shape[1]
    parts: dict[str, list[Floats]] = {}
    for lane, x in enumerate(points):
        values = problem.evaluate(x, np.array([lane]))
        for each in problem.comparisons:
            expected = expected_bins(problem, each, values)
            own = expected[each.placement.own[lane]]
            own[~each.used[lane]] = np.nan
            parts.setdefault(each.channel.name, []).append(own)
        flat = np.full((layout.centre.size, count), np.nan)
        flat[problem.trace.free] = x
        for name in drawn_elements(problem):
            own = flat[layout.places[name]][problem.placements[name].own[lane]]
            parts.setdefault(centre_name(name), []).append(own)
    return Sample(count, {name: np.concatenate(each) for name, each in parts.items()})


def expected_bins(
    problem: Problem, comparison: Comparison, values: Evaluation
) -> Floats:
    """The prediction, with exactly zero where a fit has held it there.

    A remainder of 10⁻¹⁰ would make the bin one with counts, whose term is a narrow well.
    """
    record, variables = comparison.record, problem.trace.variables
    expected = filled(values[record.expected], comparison.bins.size, values.lanes)
    if not record.channel.statistic.counts:
        return expected
    most = _HELD * count_unit(expected) + _ROUNDING * np.fmax.reduce(expected, axis=0)
    held = (expected > 0) & (expected < most)
    held &= values[record.observed] == 0
    if held.any():
        beside = variables.generic_point(values[variables.node])
        moved = values.replace(variables.node, beside)[record.expected]
        held &= abs(moved) > _CANCELLED * expected
    return np.where(held, 0.0, expected)
