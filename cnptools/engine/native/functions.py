"""The elementwise functions that have vector code. The others are left to NumPy.

The processor has no instruction for a logarithm or a sine, and the C library takes one
lane at a time. So these are series here, good to a few units in the last place.
"""

import math
import operator
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from cnptools.engine.arrays import chain
from cnptools.engine.graph import Function
from cnptools.engine.native.emitter import Value

_FRACTION_BITS = 52
# Adding this rounds a number to an integer, and leaves that in the lowest bits.
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS
# In parts, of which each is what the ones before leave out.
_LN_2 = (float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33"))
_HALF_PI = (math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33)
# Beyond this the result is NaN, which leaves the fit to the general solver.
_LARGEST_ANGLE = 1e14


def _polynomial(coefficients: Sequence[float], x: Value) -> Value:
    """Horner's rule in x², on the even and the odd terms side by side."""
    square = x * x
    halves = []
    for own in (coefficients[0::2], coefficients[1::2]):
        total = x.emitter.constant(own[-1])
        for coefficient in own[-2::-1]:
            total = total * square + coefficient
        halves.append(total)
    return halves[0] + x * halves[1]


def _bits(number: float) -> int:
    return int(np.float64(number).view(np.int64))


def _log(x: Value) -> Value:
    """With x = 2ᵏ m and m near one, ln m = 2 artanh((m − 1) / (m + 1)).

    A number below 1e-308 counts as zero.
    """
    bits = x.reinterpreted()
    exponent = (bits - _bits(math.sqrt(0.5))) >> _FRACTION_BITS
    m = (bits - (exponent << _FRACTION_BITS)).reinterpreted()
    k = (exponent + _bits(_ROUNDER)).reinterpreted() - _ROUNDER
    s = (m - 1.0) / (m + 1.0)
    series = _polynomial([2 / (2 * n + 1) for n in range(10)], s * s)
    result = (x < math.inf).choose(k * math.log(2) + s * series, x)
    return (x < sys.float_info.min).choose(
        (x < 0.0).choose(math.nan, -math.inf), result
    )


def _reduced(x: Value, period: Sequence[float]) -> tuple[Value, Value]:
    """The nearest multiple of a period, as an integer, and the remainder."""
    shifted = x * (1 / sum(period)) + _ROUNDER
    multiple = shifted - _ROUNDER
    for part in period:
        x = multiple.intrinsic("fma", -part, x)
    return shifted.reinterpreted() - _bits(_ROUNDER), x


def _exp(x: Value) -> Value:
    k, rest = _reduced((x > 750.0).choose(750.0, (x < -750.0).choose(-750.0, x)), _LN_2)
    result = _polynomial([1 / math.factorial(n) for n in range(14)], rest)
    # In two factors, since 2ᵏ itself may be out of range where the result is not.
    for half in (k >> 1, k - (k >> 1)):
        result *= ((half << _FRACTION_BITS) + _bits(1.0)).reinterpreted()
    return result


def _wave(quarters: int, x: Value) -> Value:
    """The sine, advanced by some quarters of a turn."""
    k, rest = _reduced(x, _HALF_PI)
    k, square = k + quarters, rest * rest
    cosine, sine = (
        _polynomial([(-1) ** n / math.factorial(2 * n + odd) for n in range(9)], square)
        for odd in (0, 1)
    )
    unsigned = (k & 1).equals(0).choose(rest * sine, cosine)
    result = (k & 2).equals(0).choose(unsigned, -unsigned)
    return (abs(x) > _LARGEST_ANGLE).choose(math.nan, result)


def chained(a: Value, b: Value) -> Value:
    """As `arrays.chain`."""
    return (a.truth() & b.truth()).choose(a * b, 0.0)


def _intrinsic(name: str) -> Callable[[Value], Value]:
    return lambda a: a.intrinsic(name)


_OF_NUMBERS: Mapping[Function, Callable[..., Value]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
    np.absolute: abs,
    np.fabs: abs,
    chain: chained,
    np.square: lambda a: a * a,
    np.reciprocal: lambda a: 1.0 / a,
    np.sqrt: _intrinsic("sqrt"),
    np.floor: _intrinsic("floor"),
    np.ceil: _intrinsic("ceil"),
    np.maximum: lambda a, b: ((a > b) | a.differs(a)).choose(a, b),
    np.minimum: lambda a, b: ((a < b) | a.differs(a)).choose(a, b),
    np.fmax: lambda a, b: ((a > b) | b.differs(b)).choose(a, b),
    np.fmin: lambda a, b: ((a < b) | b.differs(b)).choose(a, b),
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.equal: Value.equals,
    np.not_equal: Value.differs,
    np.isnan: lambda a: a.differs(a),
    np.isfinite: lambda a: abs(a) < math.inf,
    np.log: _log,
    np.exp: _exp,
    np.sin: partial(_wave, 0),
    np.cos: partial(_wave, 1),
}
_OF_TRUTHS: Mapping[Function, Callable[..., Value]] = {
    np.logical_and: operator.and_,
    np.logical_or: operator.or_,
    np.logical_xor: operator.xor,
    np.logical_not: operator.invert,
}
EMITTED = frozenset({*_OF_NUMBERS, *_OF_TRUTHS, np.where})
# These are worth storing, rather than computing again in a later loop.
COSTLY = frozenset({np.log, np.exp, np.sin, np.cos})


def emit(function: Function, arguments: Sequence[Value]) -> Value:
    """Emit one of the functions in `EMITTED`."""
    if function is np.where:
        condition, chosen, other = arguments
        return condition.truth().choose(chosen.number(), other.number())
    if function in _OF_TRUTHS:
        return _OF_TRUTHS[function](*(each.truth() for each in arguments))
    return _OF_NUMBERS[function](*(each.number() for each in arguments))
