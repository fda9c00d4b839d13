"""Minima that lean on walls, and their errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.graph import Node
from cnptools.engine.objective import Objective, take_lanes
from cnptools.engine.steps import Box
from cnptools.engine.terms import Data
from cnptools.engine.uncertainty import Flaw, Uncertainty, estimate

# Two stiffnesses of a wall, per count. What the wall alone fixes shrinks between them.
_FIRM, _RIGID = 1e4, 1e6


class Holder(Protocol):
    """It holds the elements with `multipliers` at zero, in the term that has `used`."""

    @property
    def used(self) -> Node: ...

    @property
    def multipliers(self) -> Floats: ...

    def inputs(self, stiffness: float) -> dict[Node, Floats]:
        """Its inputs to the objective, for a stiffness per count."""


@dataclass(frozen=True, eq=False)
class Contacts:
    """An objective without slope at the minima of a batch, thanks to some holders."""

    _objective: Objective
    _data: Data
    _holders: Sequence[Holder]

    @property
    def touching(self) -> Mask:
        """The lanes in which something is held."""
        held = [each.multipliers.any(axis=0) for each in self._holders]
        return np.asarray(np.any(held, axis=0))

    def held(self, used: Node, lane: int) -> Indices:
        """The elements that hold one lane back, of the term with this input."""
        own = [each.multipliers[:, lane] for each in self._holders if each.used is used]
        return np.flatnonzero(np.any(own, axis=0))

    def errors(self, lanes: Indices, x: Floats, box: Box) -> Uncertainty:
        """Those of some lanes, on the condition that what is held stays at zero."""
        firm, rigid = (
            estimate(
                self._objective, x, take_lanes(self._inputs(stiffness), lanes), box
            )
            for stiffness in (_FIRM, _RIGID)
        )
        rigid.variances[rigid.variances < 0.1 * firm.variances] = np.nan
        flawed = np.flatnonzero(rigid.flaw != Flaw.NONE)
        rigid.put(flawed, firm, flawed)
        return rigid

    def _inputs(self, stiffness: float) -> Data:
        inputs = dict(self._data)
        for holder in self._holders:
            inputs |= holder.inputs(stiffness)
        return inputs
