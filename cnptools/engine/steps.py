"""One damped Newton step that stays within the bounds."""

from dataclasses import dataclass, fields

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.objective import Quadratic
from cnptools.engine.structure import Structure

# Keeps a singular curvature solvable. It is relative to each diagonal element.
_REGULARISATION = 1e-13
_FIRST_DAMPING = 1e-7
_DAMPING_SEARCHES = 40
_PINNING_ROUNDS = 8


@dataclass(frozen=True)
class Box:
    """The bounds in each lane. A variable whose bounds are equal is held there."""

    lower: Floats
    upper: Floats

    def take(self, lanes: Indices) -> "Box":
        return Box(self.lower.take(lanes, axis=1), self.upper.take(lanes, axis=1))

    def pressed(self, x: Floats, gradient: Floats) -> Mask:
        """The variables that are held, or that the gradient pushes against a bound."""
        below, above = x <= self.lower, x >= self.upper
        return (below & above) | (below & (gradient > 0)) | (above & (gradient < 0))


@dataclass(frozen=True)
class Step:
    """A trial point, and for each lane what the quadratic expects of it.

    `distance` estimates how far the objective is above its minimum, and `damping` is
    what it took to make the curvature positive.
    """

    trial: Floats
    decrease: Floats
    distance: Floats
    damping: Floats


def damping_scale(structure: Structure, local: Quadratic) -> Floats:
    """A positive curvature for each variable, so that damping knows no units."""
    scale = np.fmax(local.scale, np.abs(structure.diagonal(local.curvature)))
    scale = np.where(scale > 0, scale, np.square(local.gradient) / local.unit)
    return np.where(scale > 0, scale, 1.0)


def propose(
    structure: Structure, local: Quadratic, x: Floats, box: Box, damping: Floats
) -> Step:
    """Take a step with at least the given damping. A lane with none to offer gets NaN."""
    step = _bounded_step(structure, local, x, box, damping.copy())
    for _ in range(_DAMPING_SEARCHES):
        failed = np.flatnonzero(np.isnan(step.decrease))
        if not failed.size:
            break
        stronger = np.maximum(10 * step.damping[failed], _FIRST_DAMPING)
        again = _bounded_step(
            structure, local.take(failed), x[:, failed], box.take(failed), stronger
        )
        for field in fields(step):
            getattr(step, field.name)[..., failed] = getattr(again, field.name)
    return step


def _bounded_step(
    structure: Structure, local: Quadratic, x: Floats, box: Box, damping: Floats
) -> Step:
    """Solve for the step, pin what crosses a bound there, and solve for the rest again."""
    diagonal = np.abs(structure.diagonal(local.curvature))
    shift = _REGULARISATION * diagonal
    if np.count_nonzero(damping) or not diagonal.min(initial=np.inf) > 0:
        scale = damping_scale(structure, local)
        shift = damping * scale + np.where(diagonal > 0, shift, _REGULARISATION * scale)
    held = pressed = box.pressed(x, local.gradient)
    gradient = np.where(pressed, 0.0, local.gradient)
    definite = np.ones(x.shape[1], dtype=bool)
    trial, force = x, gradient
    for _ in range(_PINNING_ROUNDS):
        factors = structure.factor(local.curvature, shift, held)
        definite &= structure.is_definite(factors)
        wanted = x - structure.solve(factors, np.where(held, 0.0, force))
        trial = np.where(held, trial, wanted.clip(box.lower, box.upper))
        crossed = ~held & (trial != wanted) & definite
        if not crossed.any():
            break
        held = held | crossed
        force = gradient + structure.multiply(
            local.curvature, np.where(held, trial - x, 0)
        )

    move = trial - x
    bent = np.where(pressed, 0.0, structure.multiply(local.curvature, move))
    slope, bend = (gradient * move).sum(axis=0), (bent * move).sum(axis=0)
    distance = np.maximum(np.abs(slope), np.abs(bend)) / 2
    if held is not pressed:
        # A variable that was pinned but would rather come back is not at its minimum.
        force = gradient + bent
        restless = held & ~pressed & ~box.pressed(trial, force)
        regret = np.where(restless, np.square(force) / (diagonal + shift), 0.0)
        distance += regret.sum(axis=0) / 2
    return Step(trial, np.where(definite, -slope - bend / 2, np.nan), distance, damping)
