"""Poisson counts for small means, by summing probabilities until they pass a uniform."""

import math

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.engine.sampling.philox import inlined

# A sum from 0 upwards has too few digits left for the tail above this uniform.
_FAR_TAIL = 1.0 - 2.0**-16
_NEGLIGIBLE = 2.0**-80
_EXP_SERIES = np.array([1 / math.factorial(power) for power in range(20, -1, -1)])


@inlined  # type: ignore[untyped-decorator]
def _probability_of_zero(mean: float) -> float:
    """exp(−mean) up to a mean of 10. A call of libm's would not be vectorised."""
    root = 0.0
    for term in range(len(_EXP_SERIES)):
        root = root * (mean / 8) + _EXP_SERIES[term]
    for _ in range(3):
        root *= root
    return 1.0 / root


@inlined  # type: ignore[untyped-decorator]
def _search_from_above(mean: float, u: float) -> float:
    count, probability = 0.0, math.exp(-mean)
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
def search(
    size: int, means: Floats, rests: Floats, terms: Floats, counts: Floats
) -> None:
    """Find the lowest counts whose cumulative probabilities are above the uniforms.

    The uniforms come in `rests`, and are used up. `terms` is room to work in. All searches
    step together, which is vectorised and leaves no branch to mispredict.
    """
    for slot in range(size):
        counts[slot], terms[slot] = 0.0, _probability_of_zero(means[slot])
    for slot in range(size):
        if rests[slot] >= _FAR_TAIL:
            counts[slot] = _search_from_above(means[slot], rests[slot])
            rests[slot] = -1.0
    step, searching = 0, 1
    while searching:
        step += 1
        inverse, searching = 1.0 / step, 0
        for slot in range(size):
            term = terms[slot]
            rest = rests[slot] - term
            rests[slot], terms[slot] = rest, term * (means[slot] * inverse)
            counts[slot] += 1.0 if rest >= 0.0 else 0.0
            searching += rest >= 0.0
