"""One standard normal, by the ziggurat method.

Marsaglia and Tsang, J. Stat. Softw. 5(8) (2000). The area under exp(−x²/2) is covered by
layers of equal area, of which the lowest includes the tail. The layer and the position in
it come from separate uniforms, so they are independent.
"""

import math

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.engine.sampling.philox import GRID, inlined, uniforms

# Counts take turns from 0 on, so a stream's normals are independent of its counts.
FIRST_TURN = 2**31
# With the tail beginning here, the highest layer ends at the peak.
TAIL_START = 3.6541528853610088
_LAYERS = 256


def _layer_widths() -> Floats:
    """From the lowest layer, whose width stands for its tail too, to 0 at the peak."""
    height = math.exp(-0.5 * TAIL_START**2)
    tail = math.sqrt(math.pi / 2) * math.erfc(TAIL_START / math.sqrt(2))
    area = TAIL_START * height + tail
    widths = [area / height, TAIL_START]
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-0.5 * WIDTHS**2)


@inlined  # type: ignore[untyped-decorator]
def tail_trial(u: float, v: float) -> float:
    """A normal beyond `TAIL_START`, or NaN if the trial is rejected. It reaches 12σ."""
    excess = -math.log(1.0 - u) / TAIL_START
    accepted = excess * excess < -2.0 * math.log(v + 0.5 * GRID)
    return TAIL_START + excess if accepted else math.nan


@inlined  # type: ignore[untyped-decorator]
def normal(key: int, toy: int, element: int, u: float, v: float) -> float:
    """The normal that begins with the uniforms of `FIRST_TURN`."""
    turn = FIRST_TURN
    while True:
        layer = np.uint32(v * _LAYERS)
        x: float = (2.0 * u - 1.0 + GRID) * WIDTHS[layer]
        if abs(x) < WIDTHS[layer + 1]:
            return x
        while layer == 0:
            turn += 1
            u, v = uniforms(key, toy, element, turn)
            beyond = tail_trial(u, v)
            if not math.isnan(beyond):
                return math.copysign(beyond, x)
        u, v = uniforms(key, toy, element, turn + 1)
        bottom, top = _HEIGHTS[layer], _HEIGHTS[layer + 1]
        if bottom + u * (top - bottom) < math.exp(-0.5 * x * x):
            return x
        turn += 2
        u, v = uniforms(key, toy, element, turn)
