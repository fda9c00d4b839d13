"""The counter-based generator Philox4x32-10, and how toys use its counter.

Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3", SC11 (2011).
"""

from typing import Any

from numba.extending import register_jitable
from numpy import int64, uint64

# Inlined by LLVM, which compiles faster than by numba. A loop with a call is not vectorised.
inlined = register_jitable(
    forceinline=True, error_model="numpy", no_cpython_wrapper=True
)

# The spacing of the uniforms.
GRID = 2.0**-53

_WORD_BITS = uint64(32)
_WORD = uint64(0xFFFFFFFF)
_SPARE_BITS = uint64(64 - 53)
_MULTIPLIERS = uint64(0xD2511F53), uint64(0xCD9E8D57)
_KEY_STEPS = uint64(0x9E3779B9), uint64(0xBB67AE85)


@inlined  # type: ignore[untyped-decorator]
def philox(key: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """Turn the two halves of a counter into two random halves, all of them uint64.

    The 32-bit words are held in 64 bits, the form in which vector units multiply them.
    """
    key0, key1 = key & _WORD, key >> _WORD_BITS
    word0, word1 = low & _WORD, low >> _WORD_BITS
    word2, word3 = high & _WORD, high >> _WORD_BITS
    for _ in range(10):
        product0, product2 = word0 * _MULTIPLIERS[0], word2 * _MULTIPLIERS[1]
        word0 = (product2 >> _WORD_BITS) ^ word1 ^ key0
        word2 = (product0 >> _WORD_BITS) ^ word3 ^ key1
        word1, word3 = product2 & _WORD, product0 & _WORD
        key0, key1 = (key0 + _KEY_STEPS[0]) & _WORD, (key1 + _KEY_STEPS[1]) & _WORD
    return word0 | word1 << _WORD_BITS, word2 | word3 << _WORD_BITS


@inlined  # type: ignore[untyped-decorator]
def uniforms(key: int, toy: int, element: int, turn: int) -> tuple[float, float]:
    """Two multiples of `GRID` in [0, 1). A value that needs more takes further turns.

    The toy has 64 bits of the counter, and the element and the turn have 32 each.
    """
    place = uint64(element) | uint64(turn) << _WORD_BITS
    low, high = philox(uint64(key), uint64(toy), place)
    return int64(low >> _SPARE_BITS) * GRID, int64(high >> _SPARE_BITS) * GRID
