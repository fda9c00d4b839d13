"""One Poisson count without a table: by a search, or by rejection for larger means.

The rejection method is PTRS of Hörmann, Insur. Math. Econ. 12 (1993) 39. Its probabilities
take the form of Loader, "Fast and accurate computation of binomial probabilities" (2000),
in which no large terms cancel.
"""

import math

import numpy as np

from cnptools.engine.sampling.philox import GRID, inlined, uniforms

SMALLEST_REJECTED_MEAN = 10.0
# Counts stay well below 2**53, above which floats skip integers.
LARGEST_MEAN = 1e15

# A sum from 0 upwards has too few digits left for a tail as small as this.
_FAR_TAIL = 2.0**-16
_NEGLIGIBLE = 2.0**-80
# log(k!) − k log k + k, for the counts at which Stirling's series is not yet exact.
_FACTORIAL_RESTS = np.array(
    [math.lgamma(k + 1) - k * math.log(max(k, 1)) + k for k in range(128)]
)


@inlined  # type: ignore[untyped-decorator]
def search(mean: float, u: float) -> float:
    """The lowest count whose cumulative probability is above `u`."""
    count = 0.0
    probability = math.exp(-mean)
    if u < 1.0 - _FAR_TAIL:
        while u >= probability:
            u -= probability
            count += 1.0
            probability *= mean / count
        return count
    while probability * mean > _NEGLIGIBLE:
        count += 1.0
        probability *= mean / count
    tail = probability
    while tail < 1.0 - u and count > 0.0:
        probability *= count / mean
        count -= 1.0
        tail += probability
    return count


@inlined  # type: ignore[untyped-decorator]
def log_probability(count: float, mean: float) -> float:
    """The logarithm of a count's probability, for a positive mean."""
    if count == 0.0:
        return -mean
    excess = count - mean
    ratio = excess / (count + mean)
    if abs(ratio) < 0.02:
        # log(count / mean) is 2 artanh(ratio), whose first term cancels most of the excess.
        square = ratio * ratio
        series = 1 / 3 + square * (1 / 5 + square * (1 / 7 + square * (1 / 9)))
        half_deviance = ratio * (excess + 2.0 * count * square * series)
    else:
        half_deviance = count * math.log(count / mean) - excess
    if count < len(_FACTORIAL_RESTS):
        rest: float = _FACTORIAL_RESTS[np.uint32(count)]
    else:
        inverse = 1.0 / count
        square = inverse * inverse
        stirling = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))
        rest = 0.5 * math.log(2.0 * math.pi * count) + stirling
    return -half_deviance - rest


@inlined  # type: ignore[untyped-decorator]
def propose(mean: float, u: float) -> tuple[float, float, float]:
    """A count, the height of the hat over it, and a lower bound of its acceptance."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    centred = u - 0.5 + 0.5 * GRID
    margin = 0.5 - abs(centred)
    # The whole part is added last, or a large mean would round the edges between counts.
    whole = np.floor(mean)
    offset = (2.0 * a / margin + b) * centred + (mean - whole + 0.43)
    hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b)
    squeeze = 0.9277 - 3.6224 / (b - 2.0) if margin >= 0.07 else 0.0
    return whole + np.floor(offset), hat, squeeze


@inlined  # type: ignore[untyped-decorator]
def poisson(key: int, toy: int, element: int, mean: float, u: float, v: float) -> float:
    """The count that begins with the uniforms of turn 0, or NaN if the mean has none."""
    if not 0.0 <= mean <= LARGEST_MEAN:
        return math.nan
    count: float
    if mean < SMALLEST_REJECTED_MEAN:
        count = search(mean, u)
        return count
    turn = 0
    while True:
        count, hat, squeeze = propose(mean, u)
        if v < squeeze:
            return count
        if count >= 0.0 and math.log((v + GRID) * hat) <= log_probability(count, mean):
            return count
        turn += 1
        u, v = uniforms(key, toy, element, turn)
