"""Fitting a batch from start to errors. A single fit is a batch of one lane."""

from dataclasses import dataclass, fields, replace

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.engine.objective import Data, Objective, take_lanes
from cnptools.engine.solver import Minimum, Status, minimise
from cnptools.engine.steps import Box
from cnptools.engine.uncertainty import Flaw, Uncertainty, estimate
from cnptools.engine.walls import WalledMinimum, WallSolver

_PATIENCE_AT_WALLS = 12
# The chi-square that keeping clear of the walls may cost.
_WALL_COST = 1e-3
# Two stiffnesses of a wall, per count. What the wall alone fixes shrinks between them.
_FIRM, _RIGID = 1e4, 1e6


@dataclass(frozen=True)
class Solution:
    """The minima of a batch, with the lanes whose minimum leans on a wall."""

    minimum: Minimum
    walled: dict[int, WalledMinimum]

    def adopt(self, lane: int, minimum: Minimum, walled: WalledMinimum | None) -> None:
        """Take a second attempt at one lane, unless it is worse than the first."""
        converged = minimum.status[0] == Status.CONVERGED
        if minimum.value[0] <= self.minimum.value[lane] + converged * _WALL_COST:
            for field in fields(minimum):
                getattr(self.minimum, field.name)[..., [lane]] = getattr(
                    minimum, field.name
                )
            self.walled.pop(lane, None)
            if converged and walled is not None and walled.contacts:
                self.walled[lane] = walled


def solve(
    objective: Objective, start: Floats, data: Data, box: Box, *, cautious: bool = False
) -> Solution:
    """Minimise every lane, and go on with those that get stuck, with softened walls."""
    patience = np.inf if cautious else _PATIENCE_AT_WALLS
    minimum = minimise(
        objective, start, data, box, patience=patience, cautious=cautious
    )
    solution = Solution(minimum, {})
    stuck = np.flatnonzero(
        ~np.isin(minimum.status, (Status.CONVERGED, Status.STEP_LIMIT))
    )
    if stuck.size:
        wall_solver = WallSolver(objective)
        for only in stuck[:, None]:
            own = take_lanes(data, only), box.take(only)
            walled = wall_solver.minimise(minimum.x[:, only], *own)
            solution.adopt(int(only[0]), walled.minimum, walled)
    return solution


def solve_with_errors(
    objective: Objective, start: Floats, data: Data, box: Box
) -> tuple[Solution, Uncertainty]:
    """Minimise and find the errors. A lane that fails at either starts again, cautiously.

    The errors mean nothing in a lane that did not converge.
    """
    solution = solve(objective, start, data, box)
    uncertainty = _errors(objective, solution, data, box)
    minimum = solution.minimum
    failed = (minimum.status != Status.CONVERGED) | (uncertainty.flaw != Flaw.NONE)
    lanes = np.flatnonzero(failed & (minimum.status != Status.INVALID_START))
    if not lanes.size:
        return solution, uncertainty
    own = take_lanes(data, lanes), box.take(lanes)
    again = solve(objective, start.take(lanes, axis=1), *own, cautious=True)
    for place, lane in enumerate(lanes):
        parts = (getattr(again.minimum, f.name)[..., [place]] for f in fields(minimum))
        solution.adopt(int(lane), Minimum(*parts), again.walled.get(place))
    return solution, _errors(objective, solution, data, box)


def _errors(
    objective: Objective, solution: Solution, data: Data, box: Box
) -> Uncertainty:
    whole = estimate(objective, solution.minimum.x, data, box)
    for lane, walled in solution.walled.items():
        part = _along_walls(walled, box.take(np.array([lane])))
        for name in ("factors", "held", "variances", "flaw", "culprits"):
            getattr(whole, name)[..., [lane]] = getattr(part, name)
    return whole


def _along_walls(walled: WalledMinimum, box: Box) -> Uncertainty:
    """Errors on the condition that the empty bins on a wall stay at zero."""
    firm, rigid = (
        estimate(walled.objective, walled.minimum.x, walled.data(stiffness), box)
        for stiffness in (_FIRM, _RIGID)
    )
    if rigid.flaw[0] != Flaw.NONE:
        return firm
    pinned = rigid.variances < 0.1 * firm.variances
    return replace(
        rigid,
        held=rigid.held | pinned,
        variances=np.where(pinned, np.nan, rigid.variances),
    )
