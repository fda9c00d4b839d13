"""Errors from the exact Hessian at a minimum, and the reasons that there may be none."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask, batches
from cnptools.engine.graph import Evaluation
from cnptools.engine.objective import Objective, Quadratic
from cnptools.engine.solver import TOLERANCE
from cnptools.engine.steps import Box, damping_scale
from cnptools.engine.structure import Structure
from cnptools.engine.terms import Data

# Limits on how much correlations may inflate a variance. Past the first, rounding
# decides it. Past the second, so may the distance that is left to the minimum.
_SINGULAR = 1e12
_SUSPECT = 1e6
# A curvature is fading if each further Newton step leaves less than this share of it.
_FADED = 0.8
# Steps of finite differences this much longer may change a variance by this share.
_STRETCH = 5.0
_STEP_SENSITIVITY = 0.02


class Flaw(IntEnum):
    """Why a Hessian gives no errors."""

    NONE = 0
    DEGENERATE = 1
    NOT_FINITE = 2
    NOISY = 3
    FADING = 4


@dataclass(frozen=True)
class Uncertainty:
    """The factored Hessian of each lane, and the variances from it.

    A variable that is fixed or pressed against a bound has no variance, and those of
    the others are for it staying there. `culprits` marks the variables behind a flaw.
    """

    structure: Structure
    factors: Floats
    variances: Floats
    flaw: Indices
    culprits: Mask

    @classmethod
    def blank(cls, structure: Structure, lanes: int) -> "Uncertainty":
        factors, shape = np.empty((structure.entries, lanes)), (structure.size, lanes)
        flaw, culprits = np.empty(lanes, dtype=np.int64), np.empty(shape, dtype=bool)
        return cls(structure, factors, np.empty(shape), flaw, culprits)

    def put(
        self,
        lanes: Indices,
        other: "Uncertainty",
        places: Indices | slice = slice(None),
    ) -> None:
        """Replace some lanes by those of another, or by some of them."""
        for name in ("factors", "variances", "flaw", "culprits"):
            getattr(self, name)[..., lanes] = getattr(other, name)[..., places]

    def columns(self, lane: int, chosen: Indices) -> Floats:
        """The covariance of all variables with some: a solve for each, and no inverse."""
        factors = self.factors[:, [lane]]
        columns = np.empty((self.structure.size, chosen.size))
        for place, variable in enumerate(chosen):
            unit = np.zeros((self.structure.size, 1))
            unit[variable] = 2.0
            columns[:, place] = self.structure.solve(factors, unit)[:, 0]
        return columns

    def covariance(self, lane: int, chosen: Indices) -> Floats:
        matrix = np.empty((chosen.size, chosen.size))
        for own in batches(chosen.size, self.structure.size + 1):
            matrix[:, own] = self.columns(lane, chosen[own])[chosen]
        return (matrix + matrix.T) / 2


def estimate(
    objective: Objective,
    x: Floats,
    data: Data,
    box: Box,
    values: Evaluation | None = None,
) -> Uncertainty:
    """Factor the exact Hessian at x, and check that its inverse means something.

    A caller that needs the `values` there too gives them, so they are computed once.
    """
    structure, lanes = objective.structure, x.shape[1]
    values = objective.evaluate(x, data) if values is None else values
    exact = np.ones(lanes, dtype=bool)
    local = objective.expand(values, exact)
    with np.errstate(all="ignore"):
        diagonal = structure.diagonal(local.curvature)
        # A minimum that merely touches a bound has the errors that it would have without.
        touching = np.square(local.gradient) < TOLERANCE * local.unit * diagonal
        held = box.pressed(x, np.where(touching, 0.0, local.gradient))
        factors, variances, inflation = _invert(structure, local, held)
        culprits = ~held & ~(np.isfinite(diagonal) & np.isfinite(local.gradient))
        flaw = np.where(culprits.any(axis=0), Flaw.NOT_FINITE, Flaw.NONE)

        suspect = np.flatnonzero((flaw == Flaw.NONE) & (inflation > _SUSPECT))
        scoring = objective.expand(values, ~exact) if suspect.size else local
        for lane in suspect:
            only = np.array([lane])
            rank_lost = (
                _invert(structure, scoring.take(only), held[:, only])[2] > _SINGULAR
            )
            if rank_lost or inflation[lane] > _SINGULAR:
                source = (scoring if rank_lost else local).take(only)
                flaw[lane] = Flaw.DEGENERATE
                culprits[:, only] = _undetermined(structure, source, held[:, only])

        if objective.nonlinear.any():
            fading = _fading(objective, local, factors, x, data, box, held)
            fading &= flaw == Flaw.NONE
            flaw[fading.any(axis=0)] = Flaw.FADING
            culprits |= fading

        if objective.probed:
            coarse = objective.stretched(_STRETCH)
            other = _invert(structure, coarse.expand(values, exact), held)[1]
            steady = np.abs(other / variances - 1) < _STEP_SENSITIVITY
            noisy = ~steady & (flaw == Flaw.NONE)
            flaw[noisy.any(axis=0)] = Flaw.NOISY
            culprits |= noisy
    variances = np.where(held | (flaw != Flaw.NONE), np.nan, variances)
    return Uncertainty(structure, factors, variances, flaw, culprits)


def _fading(
    objective: Objective,
    local: Quadratic,
    factors: Floats,
    x: Floats,
    data: Data,
    box: Box,
    held: Mask,
) -> Mask:
    """The variables whose curvature keeps falling under further Newton steps.

    At a true minimum those steps are nothing. But a chi-square that levels off, as
    exp(−x) does, also passes the test for convergence, with an error that means nothing.
    """
    structure, exact = objective.structure, np.ones(x.shape[1], dtype=bool)
    fading = ~held
    for _ in range(2):
        step = structure.solve(factors, np.where(held, 0.0, local.gradient))
        x = np.where(np.isfinite(step), x - step, x).clip(box.lower, box.upper)
        before = structure.diagonal(local.curvature)
        local = objective.expand(objective.evaluate(x, data), exact)
        fading &= structure.diagonal(local.curvature) < _FADED * before
        if not fading.any():
            break
        factors = structure.factor(local.curvature, 0.0, held)
    return fading


def _invert(
    structure: Structure, local: Quadratic, held: Mask, shift: Floats | float = 0.0
) -> tuple[Floats, Floats, Floats]:
    """The factors, the variances, and for each lane the largest inflation of one."""
    factors = structure.factor(local.curvature, shift, held)
    inverse = structure.diagonal(structure.selected_inverse(factors))
    inflation = np.where(held, 1.0, inverse * structure.diagonal(local.curvature))
    largest = inflation.max(axis=0, initial=1.0)
    usable = structure.is_definite(factors) & np.isfinite(largest)
    return factors, 2 * inverse, np.where(usable, largest, np.inf)


def _undetermined(structure: Structure, local: Quadratic, held: Mask) -> Mask:
    """The variables of one lane whose variance only a small added curvature limits."""
    scale = damping_scale(structure, local)
    _, loose, inflation = _invert(structure, local, held, 1e-11 * scale)
    if np.isinf(inflation):
        direction = structure.downward_direction(local.curvature, 1e-11 * scale, held)
        shares = np.abs(direction) * np.sqrt(scale)
        return np.asarray(shares > 0.05 * shares.max())
    tight = _invert(structure, local, held, 1e-9 * scale)[1]
    return ~held & (loose > 2 * tight)
