"""The NumPy functions that can be traced, written on recorded arrays."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import prod
from string import ascii_letters
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from numpy.lib.stride_tricks import sliding_window_view

from cnptools.engine import operations
from cnptools.engine.einsum import einsum
from cnptools.engine.gaps import gaps_of, mark_skipped
from cnptools.engine.operations import EscapeError, Shaped, constant, elementwise

_Axes = int | Sequence[int] | None


def lift(value: Any) -> Shaped:
    """Record a constant, or pass on what is recorded already."""
    return value if isinstance(value, Shaped) else constant(value)


def _is_absent(array: Shaped) -> Shaped:
    return Shaped(gaps_of(array.node), array.shape)


def _fill(array: Shaped, value: float) -> Shaped:
    """Fill the gaps that a reduction skips."""
    filled = operations.where(_is_absent(array), constant(value), array)
    return Shaped(mark_skipped(filled.node, array.node, array.size), array.shape)


def _joining(function: Callable[..., Any]) -> Callable[..., Shaped]:
    def record(arrays: Sequence[Any], *arguments: Any, **options: Any) -> Shaped:
        return operations.rearrange(
            lambda *parts: function(parts, *arguments, **options), *map(lift, arrays)
        )

    return record


def _pad(
    array: Shaped, pad_width: Any, mode: Any = "constant", constant_values: Any = 0
) -> Shaped:
    if mode in ("edge", "wrap", "reflect", "symmetric"):
        return array.take(np.pad(array.numbered(), pad_width, mode))
    if mode != "constant":
        raise EscapeError(f"it pads in mode {mode!r}")
    return operations.rearrange(
        lambda inner, fill: np.pad(inner, pad_width, constant_values=fill),
        array,
        lift(constant_values),
    )


def _axes(array: Shaped, axis: _Axes) -> tuple[int, ...]:
    rank = len(array.shape)
    return tuple(range(rank)) if axis is None else normalize_axis_tuple(axis, rank)


def _reduction(
    reduce: Callable[..., Shaped], fill: float | None = None
) -> Callable[..., Shaped]:
    """Give a reduction NumPy's arguments. With `fill`, it skips absent elements."""

    def record(
        array: Shaped,
        axis: _Axes = None,
        dtype: Any = None,
        out: None = None,
        keepdims: bool = False,
        **options: Any,
    ) -> Shaped:
        _require_double(dtype, out)
        axes = _axes(array, axis)
        result = reduce(array if fill is None else _fill(array, fill), axes, **options)
        if keepdims:
            shape = tuple(1 if i in axes else n for i, n in enumerate(array.shape))
            return Shaped(result.node, shape)
        return result

    return record


def _require_double(dtype: Any, out: None) -> None:
    if out is not None or (dtype is not None and np.dtype(dtype) == np.float32):
        raise EscapeError("it asks for an output array or for single precision")


def _count(array: Shaped, axes: Sequence[int], skip: bool) -> Shaped:
    if skip:
        return operations.total(elementwise(np.logical_not, _is_absent(array)), axes)
    return constant(prod(array.shape[axis] for axis in axes))


def _mean(array: Shaped, axes: Sequence[int], *, skip: bool = False) -> Shaped:
    summed = operations.total(_fill(array, 0) if skip else array, axes)
    return elementwise(np.divide, summed, _count(array, axes, skip))


def _variance(
    array: Shaped, axes: Sequence[int], *, skip: bool = False, ddof: int = 0
) -> Shaped:
    mean = _reduction(partial(_mean, skip=skip))(array, axes, keepdims=True)
    squares = elementwise(np.square, elementwise(np.subtract, array, mean))
    summed = operations.total(_fill(squares, 0) if skip else squares, axes)
    freedom = elementwise(np.subtract, _count(array, axes, skip), constant(ddof))
    return elementwise(np.divide, summed, freedom)


def _deviation(array: Shaped, axes: Sequence[int], **options: Any) -> Shaped:
    return elementwise(np.sqrt, _variance(array, axes, **options))


def _extreme(function: np.ufunc, ignored: float) -> Callable[..., Shaped]:
    """Skip absent elements, where `fmax` would skip undefined ones too."""

    def reduce(array: Shaped, axes: Sequence[int]) -> Shaped:
        extreme = operations.reduce(function, _fill(array, ignored), axes)
        return operations.where(_count(array, axes, True), extreme, constant(np.nan))

    return _reduction(reduce)


def _running(function: np.ufunc, *, skip: bool = False) -> Callable[..., Shaped]:
    def record(
        array: Shaped, axis: int | None = None, dtype: Any = None, out: None = None
    ) -> Shaped:
        _require_double(dtype, out)
        if axis is None:
            array, axis = Shaped(array.node, (array.size,)), 0
        array = _fill(array, function.identity) if skip else array
        axis = normalize_axis_index(axis, len(array.shape))
        return operations.accumulate(function, array, axis)

    return record


def _diff(array: Shaped, n: int = 1, axis: int = -1) -> Shaped:
    for _ in range(n):
        later, earlier = (np.delete(array.numbered(), end, axis) for end in (0, -1))
        array = elementwise(np.subtract, array.take(later), array.take(earlier))
    return array


def _clip(array: Any, min: Any = None, max: Any = None) -> Shaped:
    result = lift(array)
    for limit, function in ((min, np.maximum), (max, np.minimum)):
        if limit is not None:
            result = elementwise(function, result, lift(limit))
    return result


def _sinc(array: Shaped) -> Shaped:
    angle = elementwise(np.multiply, array, constant(np.pi))
    square = elementwise(np.square, angle)
    # Near zero the quotient's derivatives cancel, so its series takes over.
    series = constant(1.0)
    for divisor in (110, 72, 42, 20, 6):
        term = elementwise(np.divide, square, constant(divisor))
        term = elementwise(np.multiply, term, series)
        series = elementwise(np.subtract, constant(1.0), term)
    quotient = elementwise(np.divide, elementwise(np.sin, angle), angle)
    return operations.where(
        elementwise(np.less, square, constant(0.01)), series, quotient
    )


def _einsum(subscripts: str, *arrays: Any, optimize: Any = False) -> Shaped:
    return einsum(subscripts, [lift(array) for array in arrays])


def matmul(first: Any, second: Any) -> Shaped:
    """Record `first @ second`."""
    first, second = lift(first), lift(second)
    row, column = "i" * (len(first.shape) > 1), "k" * (len(second.shape) > 1)
    return einsum(f"...{row}j,...j{column}->...{row}{column}", [first, second])


def _tensordot(first: Any, second: Any, axes: Any = 2) -> Shaped:
    first, second = lift(first), lift(second)
    if isinstance(axes, int):
        axes = (range(-axes, 0), range(axes))
    left = list(ascii_letters[: len(first.shape)])
    right = list(ascii_letters[len(left) : len(left) + len(second.shape)])
    for own, other in zip(*(np.atleast_1d(each) for each in axes), strict=True):
        right[other] = left[own]
    output = [letter for letter in left + right if (left + right).count(letter) == 1]
    inputs = f"{''.join(left)},{''.join(right)}"
    return einsum(f"{inputs}->{''.join(output)}", [first, second])


def _dot(first: Any, second: Any) -> Shaped:
    first, second = lift(first), lift(second)
    if not first.shape or not second.shape:
        return elementwise(np.multiply, first, second)
    return _tensordot(first, second, (-1, -min(len(second.shape), 2)))


def _like(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda array, *rest, **options: function(
        np.zeros(array.shape), *rest, **options
    )


# These only move the elements of one array, and some return a view of it.
REARRANGEMENTS = (
    *(np.broadcast_to, np.copy, np.diagonal, np.expand_dims, np.flip, np.moveaxis),
    *(np.ravel, np.repeat, np.reshape, np.roll, np.squeeze, np.swapaxes, np.take),
    *(np.tile, np.transpose, np.real, sliding_window_view),
)
_SHAPE_ONLY = (
    *(np.empty_like, np.full_like, np.ones_like, np.zeros_like),
    *(np.imag, np.iscomplexobj, np.ndim, np.shape, np.size),
)

FUNCTIONS: Mapping[Callable[..., Any], Callable[..., Any]] = {
    **{function: _like(function) for function in _SHAPE_ONLY},
    **{f: _joining(f) for f in (np.concatenate, np.stack, np.hstack, np.vstack)},
    np.pad: _pad,
    np.where: lambda *arrays: operations.where(*map(lift, arrays)),
    np.clip: _clip,
    np.sinc: _sinc,
    np.diff: _diff,
    np.sum: _reduction(operations.total),
    np.nansum: _reduction(operations.total, fill=0),
    np.prod: _reduction(partial(operations.reduce, np.multiply)),
    np.nanprod: _reduction(partial(operations.reduce, np.multiply), fill=1),
    np.mean: _reduction(_mean),
    np.nanmean: _reduction(partial(_mean, skip=True)),
    np.var: _reduction(_variance),
    np.nanvar: _reduction(partial(_variance, skip=True)),
    np.std: _reduction(_deviation),
    np.nanstd: _reduction(partial(_deviation, skip=True)),
    np.max: _reduction(partial(operations.reduce, np.maximum)),
    np.min: _reduction(partial(operations.reduce, np.minimum)),
    np.nanmax: _extreme(np.maximum, -np.inf),
    np.nanmin: _extreme(np.minimum, np.inf),
    np.cumsum: _running(np.add),
    np.nancumsum: _running(np.add, skip=True),
    np.cumprod: _running(np.multiply),
    np.nancumprod: _running(np.multiply, skip=True),
    np.einsum: _einsum,
    np.tensordot: _tensordot,
    np.dot: _dot,
}
