"""One trial of a rejection method for Poisson counts, in a form that LLVM vectorises.

The method is PTRS of Hörmann, Insur. Math. Econ. 12 (1993) 39, without its squeeze, which
saves nothing in a vector. Probabilities are split as by Loader, "Fast and accurate
computation of binomial probabilities" (2000), so that no large terms cancel.
"""

import math

import numpy as np

from cnptools.engine.sampling.philox import GRID, inlined

SMALLEST_MEAN = 10.0
# Counts stay well below 2**53, above which floats skip integers.
LARGEST_MEAN = 1e15

# The published hat lies up to 0.6 % below the distribution, for means up to about 1,000.
_HAT_SAFETY = 1.01
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
_LOG_TWO = math.log(2.0)
# Series have their highest power first.
_ARTANH_SERIES = np.array([1 / power for power in range(21, 1, -2)])
_STIRLING_SERIES = np.array(
    [1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12]
)
# The corrections to Stirling's formula for 1 to 7, where its series is not exact enough.
_STIRLING_CORRECTIONS = np.array(
    [
        math.log(math.factorial(k) * (math.e / k) ** k / math.sqrt(math.tau * k))
        for k in range(1, 8)
    ]
)


@inlined  # type: ignore[untyped-decorator]
def _artanh_rest(x: float) -> float:
    """artanh(x) − x, for |x| up to 0.172."""
    square, series = x * x, 0.0
    for term in range(len(_ARTANH_SERIES)):
        series = series * square + _ARTANH_SERIES[term]
    return x * square * series


@inlined  # type: ignore[untyped-decorator]
def _log(x: float) -> float:
    """The logarithm of a positive normal float. A call of libm's would not be vectorised."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    near_one = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    logarithm: float = exponent * _LOG_TWO + 2.0 * (ratio + _artanh_rest(ratio))
    return logarithm


@inlined  # type: ignore[untyped-decorator]
def is_below_probability(height: float, count: float, mean: float) -> bool:
    """Whether a positive height is at most the Poisson probability of a count."""
    excess = count - mean
    ratio = excess / (count + mean)
    # log(count / mean) is 2 artanh(ratio), whose first term cancels most of the excess.
    near = ratio * excess + 2.0 * count * _artanh_rest(ratio)
    far = count * _log(count / mean) - excess
    half_deviance = near if abs(ratio) < 0.17 else far

    inverse, correction = 1.0 / count, 0.0
    for term in range(len(_STIRLING_SERIES)):
        correction = correction * (inverse * inverse) + _STIRLING_SERIES[term]
    correction *= inverse
    for entry in range(len(_STIRLING_CORRECTIONS)):
        correction = _STIRLING_CORRECTIONS[entry] if count == entry + 1 else correction

    exponent = half_deviance + correction if count > 0.0 else mean
    square_scale = math.tau * count if count > 0.0 else 1.0
    below: bool = 0.5 * _log(height * height * square_scale) <= -exponent
    return below


@inlined  # type: ignore[untyped-decorator]
def propose(mean: float, u: float) -> tuple[float, float]:
    """A count, which may be negative, and the height of the hat over it."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    centred = u - 0.5 + 0.5 * GRID
    steepness = 1.0 / (0.5 - abs(centred))
    # The whole part is added last, or a large mean would round the edges between counts.
    whole = np.floor(mean)
    offset = (2.0 * a * steepness + b) * centred + (mean - whole + 0.43)
    area = _HAT_SAFETY * (1.1239 + 1.1328 / (b - 3.4))
    return whole + np.floor(offset), area / (a * steepness * steepness + b)


@inlined  # type: ignore[untyped-decorator]
def trial(mean: float, u: float, v: float) -> float:
    """A count, or a negative number if the trial is rejected."""
    count, hat = propose(mean, u)
    return count if is_below_probability((v + GRID) * hat, count, mean) else -1.0
