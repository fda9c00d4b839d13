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
# Two stiffnesses of a wall, per count. What the wall alone fixes shrinks between them.
_FIRM, _RIGID = 1e4, 1e6


@dataclass(frozen=True)
class Solution:
    """The minima of a batch, with the lanes whose minimum leans on a wall."""

    objective: Objective
    data: Data
    box: Box
    minimum: Minimum
    walled: dict[int, WalledMinimum]

    def uncertainty(self) -> Uncertainty:
        """The errors of every lane. They mean nothing where it did not converge."""
        whole = estimate(self.objective, self.minimum.x, self.data, self.box)
        for lane, walled in self.walled.items():
            part = _along_walls(walled, self.box.take(np.array([lane])))
            for name in ("factors", "held", "variances", "flaw", "culprits"):
                getattr(whole, name)[..., [lane]] = getattr(part, name)
        return whole


def solve(objective: Objective, start: Floats, data: Data, box: Box) -> Solution:
    """Minimise every lane, and try those that fail again with their walls softened."""
    minimum = minimise(objective, start, data, box, patience=_PATIENCE_AT_WALLS)
    walled = {}
    failed = np.flatnonzero(minimum.status != Status.CONVERGED)
    wall_solver = WallSolver(objective) if failed.size else None
    for only in failed[:, None]:
        assert wall_solver is not None
        again = wall_solver.minimise(
            minimum.x[:, only], take_lanes(data, only), box.take(only)
        )
        better = replace(again.minimum, steps=again.minimum.steps + minimum.steps[only])
        converged = better.status[0] == Status.CONVERGED
        if converged or better.value[0] <= minimum.value[only[0]]:
            for field in fields(minimum):
                getattr(minimum, field.name)[..., only] = getattr(better, field.name)
        if converged and again.contacts:
            walled[int(only[0])] = again
    return Solution(objective, data, box, minimum, walled)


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
