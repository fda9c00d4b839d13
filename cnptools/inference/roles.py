"""What each variable does in each lane: whether it is fitted, absent or without effect."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.batch import with_latent
from cnptools.engine.objective import Objective
from cnptools.engine.steps import Box
from cnptools.engine.terms import Data
from cnptools.errors import InvalidValueError
from cnptools.model.problem import Problem
from cnptools.phrases import listing


@dataclass(frozen=True)
class Roles:
    """Masks of shape (variables, lanes).

    An `absent` element has no pull and belongs only to bins that are left out, so it is
    left out too. An `unused` one should have an effect but has none, which is a fault.
    """

    fitted: Mask
    absent: Mask
    unused: Mask

    def errors(self, variances: Floats) -> Floats:
        """Zero for a fixed variable, and NaN for one that is absent or unused."""
        others = np.where(self.absent | self.unused, np.nan, 0.0)
        return np.where(self.fitted, np.sqrt(variances), others)

    def boxed(self, objective: Objective, x: Floats) -> tuple[Floats, Box]:
        """All the objective's variables, with bounds that hold those that are not fitted."""
        bounds = objective.variables.lower, objective.variables.upper
        box = Box(*(np.where(self.fitted, each[:, None], x) for each in bounds))
        return with_latent(objective, x, box)


def assign_roles(
    problem: Problem, objective: Objective, fixed: Mask, lanes: Indices, data: Data
) -> Roles:
    """Work out the roles from which bins each variable reaches."""
    free = problem.trace.free
    owned = problem.owned(lanes)
    on_used, on_left_out = np.zeros_like(owned), np.zeros_like(owned)
    on_any = np.zeros((len(owned), 1), dtype=bool)
    for index, comparison in enumerate(problem.comparisons):
        used = data[comparison.record.used] != 0
        every = np.broadcast_to(True, comparison.used.shape)
        own = comparison.placement.scatter(every, lanes, False)
        on_used |= objective.reach(index, used)
        on_left_out |= objective.reach(index, own & ~used)
        on_any |= objective.reach(index, np.ones((comparison.bins.size, 1), dtype=bool))
    for index, (_, term) in enumerate(
        problem.penalty_terms.values(), -len(problem.penalty_terms)
    ):
        on_used |= objective.reach(index, data[term.used] != 0)
        on_any |= objective.reach(index, np.ones((term.used.size, 1), dtype=bool))
    _refuse_crossing(problem, on_used & ~owned, lanes)

    candidates = owned & ~fixed & ~np.reshape(objective.variables.held_only, (-1, 1))
    pulled = problem.layout.pulled[free, None]
    idle = candidates & ~on_used & ~pulled
    absent, unused = np.zeros_like(idle), np.zeros_like(idle)
    if idle.any():
        absent = idle & (on_left_out | _labelled_as_left_out(problem, lanes))
    for place in problem.layout.places.values():
        rows = slice(
            *np.searchsorted(problem.trace.elements, [place.start, place.stop])
        )
        # A parameter as a whole must do something, even if it has a pull.
        absent[rows] &= (owned & ~idle)[rows].any(axis=0)
        unused[rows] = (
            (idle & ~absent)[rows] if on_any[rows].any() else candidates[rows]
        )
    absent &= ~unused
    return Roles(candidates & ~absent & ~unused, absent, unused)


def starting_point(
    problem: Problem,
    start: Mapping[str, Floats],
    fix: Mapping[str, Floats],
    lanes: Indices,
) -> tuple[Floats, Mask]:
    """The variables at the start, and which are fixed, from values given by lane."""
    at_value = problem.scatter(fix, lanes, np.nan)
    x = np.where(np.isnan(at_value), problem.point(start, lanes), at_value)
    return x, ~np.isnan(at_value) | ~problem.layout.free[problem.trace.free, None]


def _refuse_crossing(problem: Problem, crossing: Mask, lanes: Indices) -> None:
    if crossing.any():
        variable, lane = np.argwhere(crossing)[0]
        element = problem.layout.name_of(problem.trace.elements[variable])
        raise InvalidValueError(
            f"The terms of {problem.slices.name_of(lanes[lane])} depend on {element}, so "
            f"the fits along {listing(problem.slices.dims)} are not separate. Add that "
            "dimension to `dim`, or keep the model from mixing its labels."
        )


def _labelled_as_left_out(problem: Problem, lanes: Indices) -> Mask:
    """The variables whose own labels select only bins that are left out.

    A sum or `fillna` in the prediction can cut such a variable off from its bins.
    """
    by_lane = {}
    for name, placement in problem.placements.items():
        shared_with_data = np.zeros(placement.labels.shape, dtype=bool)
        in_use = shared_with_data.copy()
        for channel in problem.construction.channels:
            shared = [
                dim for dim in channel.observed.dims if dim in placement.labels.dims
            ]
            if set(shared) - set(problem.slices.dims):
                used = channel.observed.copy(deep=False, data=channel.used)
                used = used.any([dim for dim in used.dims if dim not in shared])
                try:
                    used = used.reindex_like(placement.labels, fill_value=True)
                except xr.AlignmentError:  # The same name for another dimension.
                    continue
                in_use |= placement.by_lane(used).reshape(in_use.shape)
                shared_with_data[...] = True
        by_lane[name] = (shared_with_data & ~in_use).reshape(placement.own.shape)
    left_out: Mask = problem.scatter(by_lane, lanes, False)
    return left_out
