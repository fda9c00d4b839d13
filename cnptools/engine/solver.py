"""Damped Newton iterations on a batch of problems, each lane at its own pace.

A lane starts on the scoring curvature, and changes to the exact Hessian once a step
gains less than a fifth of the objective (the rule of Fletcher and Xu). The damping is
Levenberg and Marquardt's. Every tolerance is in units of the objective, so the scale of
a variable never matters.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.graph import Evaluation
from cnptools.engine.objective import Objective, Quadratic, take_lanes
from cnptools.engine.steps import Box, Step, damping_scale, propose
from cnptools.engine.terms import Data

# The last step starts within 1e-4 of an error from the minimum, and squares that.
TOLERANCE = 1e-8
# What is accepted when rounding in the model, or a kink, allows no further gain.
_STALLED_TOLERANCE = 1e-5
_MOST_STEPS = 1000
_MOST_STALLS = 3
# A minimum this deep could not be told from its surroundings.
_BOTTOM = -1e20
_FAST_PROGRESS = 0.2
_FIRST_DAMPING = 1e-2
# A long step that gains less than this share of its promise may have left the basin.
_TRUST = 0.5
_NEGLIGIBLE_DAMPING = 1e-9
_SADDLE_LENGTHS = 0.25 ** np.arange(20)


class Status(IntEnum):
    """How the minimisation of a lane ended."""

    CONVERGED = 0
    INVALID_START = 1
    BLOCKED = 2
    STALLED = 3
    STEP_LIMIT = 4
    INVALID_DERIVATIVE = 5
    UNSETTLED = 6
    BOTTOMLESS = 7
    RUNNING = 8


# NumPy compares with a plain integer several times faster.
_RUNNING = int(Status.RUNNING)


class Patience(NamedTuple):
    """How many trial points of a lane may be undefined, or fail, before it is given up."""

    undefined: float
    failed: float


ENDLESS = Patience(np.inf, np.inf)


@dataclass(frozen=True)
class Minimum:
    """Where each lane ended. `status` holds values of `Status`."""

    x: Floats
    value: Floats
    status: Indices


@dataclass
class _Lanes:
    """The changing state. The last axis of each array is the lane."""

    x: Floats
    value: Floats
    status: Indices
    steps: Indices
    exact: Mask
    damping: Floats
    cautious: Mask
    distance: Floats
    rejections: Indices
    stalls: Indices
    undefined_trials: Indices
    failed_trials: Indices

    def take(self, lanes: Indices) -> "_Lanes":
        return _Lanes(*[each.take(lanes, -1) for each in vars(self).values()])

    def put(self, lanes: Indices, part: "_Lanes") -> None:
        for name, own in vars(self).items():
            own[..., lanes] = getattr(part, name)

    def stop(self, lanes: Mask, status: Status) -> None:
        if np.count_nonzero(lanes):
            self.status[lanes & (self.status == _RUNNING)] = status


def minimise(
    objective: Objective,
    start: Floats,
    data: Data,
    box: Box,
    *,
    patience: Patience = ENDLESS,
    cautious: bool = False,
    halvings: int = 0,
) -> Minimum:
    """Minimise every lane.

    A `cautious` lane starts damped, and never takes a long step that the quadratic
    foresaw badly: it is slower, but strays less. A step to where the objective is not
    defined gets some `halvings` before it is damped.
    """
    count = start.shape[1]
    values = objective.evaluate(start, data)
    every = _Lanes(
        x=start.copy(),
        value=objective.value(values),
        status=np.full(count, Status.RUNNING, dtype=np.int64),
        steps=np.zeros(count, dtype=np.int64),
        exact=np.zeros(count, dtype=bool),
        damping=np.full(count, float(cautious)),
        cautious=np.full(count, cautious),
        distance=np.full(count, np.inf),
        rejections=np.zeros(count, dtype=np.int64),
        stalls=np.zeros(count, dtype=np.int64),
        undefined_trials=np.zeros(count, dtype=np.int64),
        failed_trials=np.zeros(count, dtype=np.int64),
    )
    every.stop(np.isinf(every.value), Status.INVALID_START)
    while (running := np.flatnonzero(every.status == _RUNNING)).size:
        lanes, own_data = every.take(running), take_lanes(data, running)
        if running.size < count or every.steps.any():
            values = objective.evaluate(lanes.x, own_data)
        with np.errstate(all="ignore"):
            _iterate(
                objective,
                lanes,
                values,
                own_data,
                box.take(running),
                patience,
                halvings,
            )
        every.put(running, lanes)
    return Minimum(every.x, every.value, every.status)


def _iterate(
    objective: Objective,
    lanes: _Lanes,
    values: Evaluation,
    data: Data,
    box: Box,
    patience: Patience,
    halvings: int,
) -> None:
    """Take steps until some lane ends, so that the batch can shrink."""
    local = objective.expand(values, lanes.exact)
    while True:
        step = propose(objective.structure, local, lanes.x, box, lanes.damping)
        broken = ~np.isfinite(step.decrease)
        lanes.stop(broken & (lanes.stalls > 0), Status.INVALID_DERIVATIVE)
        trial = np.where(broken, lanes.x, step.trial)
        trial_values = objective.evaluate(trial, data)
        for _ in range(halvings):
            if not (undefined := np.isinf(objective.value(trial_values))).any():
                break
            trial = np.where(undefined, (lanes.x + trial) / 2, trial)
            trial_values = objective.evaluate(trial, data)
        before, was_exact = lanes.x, lanes.exact
        arrived = _judge(lanes, local, step, trial, objective.value(trial_values))
        for lane in np.flatnonzero(arrived & (step.damping > 0)).tolist():
            arrived[lane] = not _leave_saddle(objective, lanes, local, data, box, lane)

        lanes.stop(lanes.value < _BOTTOM, Status.BOTTOMLESS)
        lanes.stop(arrived, Status.CONVERGED)
        stuck = lanes.stalls >= _MOST_STALLS
        lanes.stop(
            stuck & (lanes.distance < _STALLED_TOLERANCE * local.unit), Status.CONVERGED
        )
        lanes.stop(stuck, Status.STALLED)
        lanes.stop(lanes.undefined_trials > patience.undefined, Status.BLOCKED)
        lanes.stop(lanes.failed_trials > patience.failed, Status.STALLED)
        lanes.stop(lanes.steps >= _MOST_STEPS, Status.STEP_LIMIT)
        if (lanes.status != _RUNNING).any():
            return
        moved = not np.array_equal(lanes.x, before)
        if moved:
            reusable = np.array_equal(lanes.x, trial)
            values = trial_values if reusable else objective.evaluate(lanes.x, data)
        if moved or (lanes.exact != was_exact).any():
            local = objective.expand(values, lanes.exact)


def _judge(
    lanes: _Lanes, local: Quadratic, step: Step, trial: Floats, trial_value: Floats
) -> Mask:
    """Accept or reject each trial, adapt the damping, and return who has arrived."""
    tolerance = np.maximum(TOLERANCE * local.unit, local.noise)
    broken = ~np.isfinite(step.decrease)
    gain = lanes.value - trial_value
    short = (step.distance < tolerance) & ~broken
    undamped = lanes.exact & (lanes.damping == 0) & ~broken
    arrived: Mask = short & undamped & np.isfinite(gain)
    # The scoring curvature can promise more than there is to gain.
    promise = np.minimum(
        step.decrease, np.where(lanes.cautious, np.inf, abs(lanes.value))
    )
    wary = (promise > local.unit) & (lanes.cautious | (lanes.damping > 0))
    enough = gain >= np.where(wary, _TRUST * promise, 0.0) - local.noise
    accepted = ~broken & np.where(arrived, gain >= -tolerance, enough)
    # A step too short to matter says that damping, not the minimum, is what stops us.
    idle = broken | (short & (np.abs(gain) <= tolerance))
    fast = gain > _FAST_PROGRESS * np.abs(lanes.value)

    lanes.steps += 1
    lanes.distance = np.where(undamped, step.distance, lanes.distance)
    lanes.distance[gain > _STALLED_TOLERANCE * local.unit] = np.inf
    lanes.undefined_trials += np.isinf(trial_value)
    lanes.failed_trials += ~accepted
    lanes.stalls = np.where(gain > tolerance, 0, lanes.stalls + (idle & lanes.exact))
    lanes.rejections = np.where(accepted | idle, 0, lanes.rejections + 1)
    lanes.damping = np.where(
        idle, 0.0, _next_damping(lanes, step, gain / promise, accepted)
    )
    lanes.exact = np.where(
        idle, ~(broken & lanes.exact), np.where(accepted, ~fast, lanes.exact)
    )
    lanes.x = np.where(accepted, trial, lanes.x)
    lanes.value = np.where(accepted, trial_value, lanes.value)
    return arrived


def _next_damping(lanes: _Lanes, step: Step, quality: Floats, accepted: Mask) -> Floats:
    if not np.count_nonzero(step.damping):
        return np.where(accepted, 0.0, _FIRST_DAMPING)
    eased = step.damping * np.where(
        quality > 0.75, 0.1, np.where(quality > 0.25, 0.5, 2)
    )
    eased = np.where(eased < _NEGLIGIBLE_DAMPING, 0.0, eased)
    raised = step.damping * np.where(lanes.rejections > 1, 10, 3)
    return np.where(accepted, eased, np.where(step.damping > 0, raised, _FIRST_DAMPING))


def _leave_saddle(
    objective: Objective,
    lanes: _Lanes,
    local: Quadratic,
    data: Data,
    box: Box,
    lane: int,
) -> bool:
    """Follow the downward curvature from a point without slope, if that gains anything."""
    only = np.array([lane])
    local, box, x = local.take(only), box.take(only), lanes.x[:, only]
    shift = np.sqrt(TOLERANCE) * damping_scale(objective.structure, local)
    direction = objective.structure.downward_direction(
        local.curvature, shift, box.pressed(x, local.gradient)
    )
    if not direction.any():
        return False
    lengths = np.sqrt(local.unit) * np.concatenate([_SADDLE_LENGTHS, -_SADDLE_LENGTHS])
    trials = (x + direction * lengths).clip(box.lower, box.upper)
    copies = take_lanes(data, only.repeat(lengths.size))
    values = objective.value(objective.evaluate(trials, copies))
    best = np.argmin(values)
    if not lanes.value[lane] - values[best] > max(TOLERANCE * local.unit, local.noise):
        return False
    lanes.x[:, lane], lanes.value[lane] = trials[:, best], values[best]
    lanes.exact[lane], lanes.damping[lane], lanes.stalls[lane] = False, 0.0, 0
    return True
