"""Newton's method on tiles of lanes, from loading their data to their minima.

It is the easy half of `solver`: one scoring step, then exact ones, which are shortened
if they fail. It accepts only a minimum that it approached quadratically, with a clearly
positive Hessian. Any other lane is given up, for the general solver to start afresh.
"""

from enum import IntEnum

import numpy as np

from cnptools.engine.arrays import EPSILON, Floats
from cnptools.engine.native.emitter import (
    Emitter,
    Integers,
    Numbers,
    Value,
    Vectors,
)
from cnptools.engine.native.factors import LEAST_PIVOT

_MOST_STEPS = 40
_SHORTENING = 0.3
_SHORTEST = 1e-3
# What rounding leaves of the distance if the start is the minimum already.
_NO_DISTANCE = 1e-20
# A step to a bound is this much too long, so that rounding cannot stop it short.
_OVERSHOOT = 1.000001
_ROWS_AHEAD = 24
# A lane with a ceiling goes on while this many times its foreseen gain would get it below.
_HOPE = 2.0

# The distance from which the last step starts, and its largest share of the one before.
# Where an objective only levels off, the share is larger. Either way the last step ends
# within about 1e-4 of an error from the minimum.
QUADRATIC = (1e-4, 0.01)
LINEAR = (1e-8, 0.5)
# One more step, for a model in which that costs next to nothing.
THOROUGH = (1e-8, 0.01)


class State(IntEnum):
    """The slots of what each lane remembers."""

    RUNNING, ACCEPTED, STEPPING, STEPS = range(4)
    BEST, MINIMUM, DISTANCE, LENGTH, FORESEEN, SCALE, ROUNDING, CEILING = range(4, 12)


class Counter(IntEnum):
    """The places in a table of what all lanes share."""

    TILE, TILES = range(2)


def first_state() -> Floats:
    state = np.zeros(len(State))
    state[State.RUNNING] = 1.0
    state[[State.BEST, State.MINIMUM, State.DISTANCE, State.CEILING]] = np.inf
    return state


def load(
    e: Emitter, out: Vectors, size: Value, values: Numbers, counters: Integers
) -> None:
    """Copy the current tile of a table with `size` rows into the workspace."""
    tile, tiles = counters[Counter.TILE], counters[Counter.TILES]
    given = values.as_vectors()
    for row in e.range(0, size):
        given.prefetch((row + _ROWS_AHEAD) * tiles + tile)
        out[row] = given[row * tiles + tile]


def _noise(state: Vectors, value: Value) -> Value:
    return 4 * EPSILON * (state[State.ROUNDING] + abs(value))


def accept(
    e: Emitter,
    state: Vectors,
    exact: Vectors,
    totals: Vectors,
    trial: Vectors,
    base: Vectors,
    step: Vectors,
    gradient: Vectors,
    matrix: Vectors,
    size: Value,
    starts: Integers,
    lower: Numbers,
    upper: Numbers,
) -> None:
    """Take or refuse the trial point, and hold the variables that belong on a bound.

    Those are the ones that a Newton step of their own would take across it. A variable
    whose bounds are NaN is held where it is.
    """
    value, best, running = totals[0], state[State.BEST], state[State.RUNNING].truth()
    for row, kept in enumerate((State.SCALE, State.ROUNDING), start=1):
        state[kept] = exact[0].truth().choose(state[kept], totals[row])
    noise = _noise(state, value)
    accepted = running & (value <= best + noise) & (noise < np.inf)
    state[State.ACCEPTED], state[State.BEST] = accepted, accepted.choose(value, best)
    gain = e.variable(0.0)
    for j in e.range(0, size):
        x, slope, bend = trial[j], gradient[j], matrix[starts[j]]
        gap = x - (slope > 0.0).choose(lower[j], upper[j])
        pressed = (abs(slope) >= abs(bend * gap)) & slope.differs(0.0)
        held = pressed | ~(lower[j] < upper[j])
        gain.value += pressed.choose(slope * gap, 0.0)
        base[j] = accepted.choose(x, base[j])
        step[j] = accepted.choose(pressed.choose(_OVERSHOOT * gap, 0.0), step[j])
        gradient[j] = held.choose(0.0, slope)
        # With this lowering, a pivot that is merely positive is not lost in rounding.
        lowered = (bend < np.inf).choose((1 - LEAST_PIVOT) * bend, np.nan)
        matrix[starts[j]] = held.choose(np.inf, lowered)
    state[State.FORESEEN] = gain.value


def judge(
    e: Emitter, state: Vectors, exact: Vectors, totals: Vectors, limits: Numbers
) -> None:
    """Decide on each lane by the gain that its step foresees, the distance to the minimum."""
    distance = state[State.FORESEEN]
    value, scale = totals[0], state[State.SCALE] + abs(totals[0])
    running, accepted, was_exact = (
        each.truth() for each in (state[State.RUNNING], state[State.ACCEPTED], exact[0])
    )
    stepping = accepted & (distance < np.inf)
    unit = (scale < 1.0).choose(scale, 1.0)
    short = (distance <= limits[0] * unit) | (distance <= _noise(state, value))
    falling = distance <= limits[1] * state[State.DISTANCE] + _NO_DISTANCE * unit
    arrived = stepping & was_exact & short & falling
    minimum = value - distance
    minimum = ((minimum < 0.0) & (value >= 0.0)).choose(0.0, minimum)
    length = accepted.choose(1.0, _SHORTENING * state[State.LENGTH])
    lost = (accepted & ~stepping & ~was_exact) | (length < _SHORTEST)
    lost |= stepping & (value - _HOPE * distance > state[State.CEILING])
    state[State.STEPS] += 1.0
    lost |= state[State.BEST].equals(np.inf) | (state[State.STEPS] >= _MOST_STEPS)
    state[State.MINIMUM] = arrived.choose(minimum, state[State.MINIMUM])
    state[State.DISTANCE] = stepping.choose(distance, state[State.DISTANCE])
    state[State.LENGTH] = running.choose(length, state[State.LENGTH])
    state[State.RUNNING] = running & ~arrived & ~lost
    state[State.STEPPING], exact[0] = stepping, stepping | ~accepted


def advance(
    e: Emitter,
    state: Vectors,
    trial: Vectors,
    base: Vectors,
    step: Vectors,
    solution: Vectors,
    size: Value,
    lower: Numbers,
    upper: Numbers,
    few: Value,
) -> Value:
    """Set the next trial point, and say whether more than a few lanes go on."""
    accepted, stepping = (state[k].truth() for k in (State.ACCEPTED, State.STEPPING))
    length = state[State.LENGTH]
    for j in e.range(0, size):
        own = stepping.choose(step[j] + solution[j], accepted.choose(0.0, step[j]))
        x, low, high = base[j] - length * own, lower[j], upper[j]
        step[j], trial[j] = own, (x < low).choose(low, (x > high).choose(high, x))
    return state[State.RUNNING].truth().count() > few


def store(
    e: Emitter, count: Value, slots: Integers, results: Numbers, counters: Integers
) -> Value:
    """Write some slots, and say whether tiles are left."""
    tile, tiles = counters[Counter.TILE], counters[Counter.TILES]
    for row in e.range(0, count):
        results.as_vectors()[row * tiles + tile] = e.work[slots[row]]
    counters[Counter.TILE] = tile + 1
    return tile + 1 < tiles


ROUTINES = (load, accept, judge, advance, store)
