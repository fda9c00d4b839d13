"""Fitting a batch from start to errors. A single fit is a batch of one lane."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.contacts import Contacts
from cnptools.engine.graph import Evaluation
from cnptools.engine.iteration import Weights
from cnptools.engine.kinks import Kinks
from cnptools.engine.objective import Objective, take_lanes
from cnptools.engine.ridges import ridges_of
from cnptools.engine.softening import SoftSolver
from cnptools.engine.solver import (
    ENDLESS,
    TOLERANCE,
    Minimum,
    Patience,
    Status,
    minimise,
)
from cnptools.engine.steps import Box
from cnptools.engine.suspicion import may_be_caught, may_be_local
from cnptools.engine.terms import Data
from cnptools.engine.uncertainty import Flaw, Uncertainty, estimate

_PATIENCE_AT_WALLS = 4
_PATIENCE_AT_RIDGES = 12
_MOST_ITERATIONS = 1000
_MOST_PIECES = 100
# Two attempts whose chi-squares are this close have found the same minimum.
SAME_MINIMUM = 1e-3


@dataclass(frozen=True)
class Solution:
    """The minima of a batch, with the lanes whose minimum leans on a wall or on kinks.

    On a wall or a ridge, each has some `Contacts` and its own place among their lanes.
    """

    minimum: Minimum
    contacts: dict[int, tuple[Contacts, int]]
    kinked: dict[int, Mask] = field(default_factory=dict)

    def adopt(
        self, lane: int, other: "Solution", place: int, sound: bool = False
    ) -> None:
        """Take one lane of another attempt if it is lower. A `sound` lane wins a tie."""
        converged = other.minimum.status[place] == Status.CONVERGED
        bonus = -SAME_MINIMUM if sound else SAME_MINIMUM * converged
        if other.minimum.value[place] <= self.minimum.value[lane] + bonus:
            for part in fields(Minimum):
                own, new = (getattr(each.minimum, part.name) for each in (self, other))
                own[..., lane] = new[..., place]
            self.contacts.pop(lane, None)
            self.kinked.pop(lane, None)
            if converged and place in other.contacts:
                self.contacts[lane] = other.contacts[place]
            if converged and place in other.kinked:
                self.kinked[lane] = other.kinked[place]


def solve(
    objective: Objective, start: Floats, data: Data, box: Box, *, cautious: bool = False
) -> Solution:
    """Minimise every lane, over and over if the objective has weights to iterate."""
    if not objective.chi_square.iterated:
        return _solve_once(objective, start, data, box, cautious)
    weights = Weights(objective.chi_square, objective.evaluate(start, data))
    x = start
    for _ in range(_MOST_ITERATIONS):
        held = {**data, **weights.held}
        solution = _solve_once(objective, x, held, box, cautious)
        x, status = solution.minimum.x, solution.minimum.status
        values = objective.evaluate(x, data)
        moving = ~weights.update(values) & (status == Status.CONVERGED)
        if not moving.any():
            break
    status[moving] = Status.UNSETTLED
    contacts = Contacts(objective, held, weights.collapses(values))
    for lane in np.flatnonzero(contacts.touching).tolist():
        if status[lane] == Status.CONVERGED:
            solution.contacts.setdefault(lane, (contacts, lane))
    return solution


def with_latent(objective: Objective, x: Floats, box: Box) -> tuple[Floats, Box]:
    """Extend values and bounds of the parameters to all the objective's variables."""
    shape = (objective.size - len(x), x.shape[1])

    def extended(values: Floats, fill: float) -> Floats:
        return np.concatenate([values, np.full(shape, fill)])

    return extended(x, 0), Box(
        extended(box.lower, -np.inf), extended(box.upper, np.inf)
    )


def profile(objective: Objective, x: Floats, data: Data) -> Minimum:
    """Minimise over the latent variables alone."""
    start, box = with_latent(objective, x, Box(x, x))
    return _solve_once(objective, start, data, box, cautious=False).minimum


def _solve_once(
    objective: Objective, start: Floats, data: Data, box: Box, cautious: bool
) -> Solution:
    """Minimise every lane, and go on with those that get stuck on a kink or a wall."""
    solution = _solve_smooth(objective, start, data, box, cautious)
    minimum = solution.minimum
    stuck = np.flatnonzero(np.isin(minimum.status, (Status.STALLED, Status.STEP_LIMIT)))
    if stuck.size and (kinks := objective.kept(Kinks)):
        for only in stuck[:, None]:
            own = minimum.x[:, only], take_lanes(data, only), box.take(only)
            if (attempt := _solve_piecewise(objective, kinks, *own)) is not None:
                solution.adopt(int(only[0]), attempt, 0)
    return solution


def _solve_piecewise(
    objective: Objective, kinks: Kinks, x: Floats, data: Data, box: Box
) -> Solution | None:
    """Minimise one lane between kinks, and cross those it leans on while that gains."""
    before = np.inf
    for _ in range(_MOST_PIECES):
        piece = kinks.piece(x, box)
        x = x.clip(piece.lower, piece.upper)
        solution = _solve_smooth(objective, x, data, piece, cautious=False)
        value = solution.minimum.value[0]
        x, leaning = kinks.across(solution.minimum.x, piece, box)
        jump = abs(objective.value(objective.evaluate(x, data))[0] - value)
        if solution.minimum.status[0] != Status.CONVERGED or jump > SAME_MINIMUM:
            break
        if not leaning.any():
            return solution
        if before - value <= TOLERANCE * min(abs(value), 1.0):
            return replace(
                solution, kinked={0: leaning | solution.kinked.get(0, False)}
            )
        before = value
    return None


def _solve_smooth(
    objective: Objective, start: Floats, data: Data, box: Box, cautious: bool
) -> Solution:
    """Minimise every lane, and then with soft walls and ridges where that did not converge."""
    has_ridges = bool(objective.kept(ridges_of))
    patience = Patience(
        _PATIENCE_AT_WALLS, _PATIENCE_AT_RIDGES if has_ridges else np.inf
    )
    minimum = minimise(
        objective,
        start,
        data,
        box,
        patience=ENDLESS if cautious else patience,
        cautious=cautious,
    )
    solution = Solution(minimum, {})
    ended = np.isin(minimum.status, (Status.CONVERGED, Status.BOTTOMLESS))
    ended |= (minimum.status == Status.STEP_LIMIT) & (not has_ridges)
    if (stuck := np.flatnonzero(~ended)).size:
        own = minimum.x.take(stuck, axis=1), take_lanes(data, stuck), box.take(stuck)
        found, contacts, leaning = objective.kept(SoftSolver).minimise(*own)
        held = np.flatnonzero(contacts.touching | leaning.any(axis=0)).tolist()
        attempt = Solution(
            found,
            {place: (contacts, place) for place in held},
            {place: each for place, each in enumerate(leaning.T) if each.any()},
        )
        for place, lane in enumerate(stuck.tolist()):
            solution.adopt(lane, attempt, place)
    return solution


def solve_with_errors(
    objective: Objective, start: Floats, data: Data, box: Box, kinked: Mask
) -> tuple[Solution, Uncertainty, Evaluation]:
    """Minimise, and find the errors and the values at the minima.

    The errors mean nothing in a lane that did not converge. A lane in doubt starts again
    in other ways, and keeps its lowest minimum. `kinked` is what `kinked_at_start` finds.
    """
    solution = solve(objective, start, data, box)
    for lane in range(start.shape[1]) if kinked.any() else ():
        _try_other_sides(objective, solution, lane, data, box, kinked)
    minimum, every = solution.minimum, np.arange(start.shape[1])
    values = objective.evaluate(minimum.x, data)
    if solution.contacts:
        uncertainty = _errors(objective, solution, data, box, every)
    else:
        uncertainty = estimate(objective, minimum.x, data, box, values)
    # The kinds of attempt that no lane needs, by whether they nudge the start.
    needless: set[bool] = set()
    for attempt in _FURTHER_ATTEMPTS:
        if attempt.from_nudged_start in needless:
            continue
        sound = (minimum.status == Status.CONVERGED) & (uncertainty.flaw == Flaw.NONE)
        if attempt.from_nudged_start:
            doubtful = ~sound | may_be_caught(objective, minimum.x, start, data, box)
        else:
            doubtful = ~sound | may_be_local(objective, minimum.value, data)
            doubtful &= minimum.status != Status.INVALID_START
        lanes = np.flatnonzero(doubtful)
        if not lanes.size:
            needless.add(attempt.from_nudged_start)
            continue
        own = start.take(lanes, axis=1), take_lanes(data, lanes), box.take(lanes)
        if (again := attempt.solve(objective, *own)) is not None:
            for place, lane in enumerate(lanes.tolist()):
                solution.adopt(lane, again, place, sound[lane])
            uncertainty.put(lanes, _errors(objective, solution, data, box, lanes))
            values = objective.evaluate(minimum.x, data)
    return solution, uncertainty, values


def _try_other_sides(
    objective: Objective,
    solution: Solution,
    lane: int,
    data: Data,
    box: Box,
    kinked: Mask,
) -> None:
    """Mirror each variable in its kink, and go on from the best while that gains."""
    minimum, kinks = solution.minimum, objective.variables.node.start
    movable = np.flatnonzero(kinked & (box.lower < box.upper)[:, lane])
    copies = np.full(movable.size, lane)
    own_data, own_box = take_lanes(data, copies), box.take(copies)
    assert kinks is not None
    while movable.size and minimum.status[lane] == Status.CONVERGED:
        x, mirrored = minimum.x.take(copies, axis=1), (movable, np.arange(movable.size))
        x[mirrored] = 2 * kinks[movable] - x[mirrored]
        again = solve(
            objective, x.clip(own_box.lower, own_box.upper), own_data, own_box
        )
        found = again.minimum
        values = np.where(found.status == Status.CONVERGED, found.value, np.inf)
        if not values.min() < minimum.value[lane] - SAME_MINIMUM:
            break
        solution.adopt(lane, again, int(values.argmin()))


def _solve_nudged(
    sign: int, objective: Objective, start: Floats, data: Data, box: Box
) -> Solution:
    nudge = sign * (objective.variables.generic_point(start) - start)
    return solve(objective, (start + nudge).clip(box.lower, box.upper), data, box)


def _solve_linear_part_first(
    objective: Objective, start: Floats, data: Data, box: Box
) -> Solution | None:
    """Settle the yields before the shapes move, which else try to make up for them."""
    held = objective.nonlinear[:, None]
    if held.all() or not held.any():
        return None
    narrow = Box(np.where(held, start, box.lower), np.where(held, start, box.upper))
    return solve(objective, solve(objective, start, data, narrow).minimum.x, data, box)


class _Attempt(NamedTuple):
    solve: Callable[[Objective, Floats, Data, Box], Solution | None]
    from_nudged_start: bool


_FURTHER_ATTEMPTS = (
    _Attempt(partial(_solve_nudged, 1), from_nudged_start=True),
    _Attempt(partial(_solve_nudged, -1), from_nudged_start=True),
    _Attempt(_solve_linear_part_first, from_nudged_start=False),
    _Attempt(partial(solve, cautious=True), from_nudged_start=False),
)


def _errors(
    objective: Objective, solution: Solution, data: Data, box: Box, lanes: Indices
) -> Uncertainty:
    """The errors in some lanes."""
    x, groups = solution.minimum.x, defaultdict(list)
    for own, lane in enumerate(lanes.tolist()):
        contacts, place = solution.contacts.get(lane, (None, lane))
        groups[contacts].append((own, place))
    whole = Uncertainty.blank(objective.structure, lanes.size)
    for contacts, pairs in groups.items():
        members, places = np.transpose(pairs)
        at, within = x.take(lanes[members], axis=1), box.take(lanes[members])
        if contacts is None:
            part = estimate(objective, at, take_lanes(data, places), within)
        else:
            part = contacts.errors(places, at, within)
        whole.put(members, part)
    return whole
