"""The arrays that toys have, and their values without any fluctuation."""

from collections.abc import Callable, Sequence

import numpy as np

from cnptools.engine.arrays import Floats, Mask
from cnptools.errors import InvalidValueError
from cnptools.inference.toys.samples import Column, Sample, centre_name
from cnptools.model.problem import Problem
from cnptools.model.truth import expected_bins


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
