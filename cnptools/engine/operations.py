"""Recording shaped array operations as nodes on flat vectors.

Every operation is elementwise, a rearrangement, or a reduction or contraction.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from cnptools.engine import linear
from cnptools.engine.arrays import Floats, Indices
from cnptools.engine.gaps import nan_at_gaps
from cnptools.engine.graph import Constant, Contraction, Function, Linear, Node, apply
from cnptools.engine.rules import is_differentiable

# A contraction goes to BLAS when its matrix is this large and this full.
_DENSE_SIDE = 8
_DENSE_PRODUCTS = 20_000
_DENSE_SHARE = 0.1


class EscapeError(Exception):
    """The traced function did something that cannot be recorded."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        if (raised := _ESCAPES.get(None)) is not None:
            raised.append(self)


_ESCAPES: ContextVar[list[EscapeError]] = ContextVar("escapes")


@contextmanager
def uncatchable_escapes() -> Iterator[None]:
    """Raise an escape again if it was caught, since real values would not go that way."""
    raised: list[EscapeError] = []
    token = _ESCAPES.set(raised)
    try:
        yield
    finally:
        _ESCAPES.reset(token)
    if raised:
        raise raised[0]


@dataclass(frozen=True)
class Shaped:
    """A node seen as an array in C order."""

    node: Node
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return prod(self.shape)

    def numbered(self, first: int = 0) -> Indices:
        """An array of this shape that holds the position of each element."""
        return np.arange(first, first + self.size).reshape(self.shape)

    def take(self, positions: Indices) -> "Shaped":
        """Rearrange as `numbered()` was rearranged into `positions`."""
        positions = np.asarray(positions)
        return Shaped(linear.gather(self.node, positions.ravel()), positions.shape)

    def broadcast(self, shape: tuple[int, ...]) -> "Shaped":
        if shape == self.shape:
            return self
        if isinstance(self.node, Constant) and self.node.size == 1:
            return Shaped(self.node, shape)
        return self.take(np.broadcast_to(self.numbered(), shape))


def constant(values: Any) -> Shaped:
    """Wrap a copy of an array of real numbers."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise EscapeError(f"it computes with values of type {array.dtype}")
    return Shaped(Constant(array), array.shape)


def rearrange(move: Callable[..., Any], *arrays: Shaped) -> Shaped:
    """Record a function that only moves elements, by running it on their positions."""
    firsts = np.cumsum([0, *(array.size for array in arrays)])
    positions = np.asarray(move(*map(Shaped.numbered, arrays, firsts)))
    if len(arrays) == 1:
        return arrays[0].take(positions)
    parts = [(array.node, array.size) for array in arrays]
    return Shaped(linear.gather_many(parts, positions.ravel()), positions.shape)


def elementwise(function: Function, *arrays: Shaped) -> Shaped:
    """Record a function of arrays that broadcast together."""
    shapes = {array.shape for array in arrays if array.shape}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    nodes = [array.broadcast(shape).node for array in arrays]
    if function in (np.multiply, np.maximum, np.minimum, np.fmax, np.fmin):
        # Ties go to the first argument, which must be the one that can move.
        nodes.sort(key=lambda node: isinstance(node, Constant))
    if function is np.power and _equals(nodes[1], 2):
        function, nodes = np.square, nodes[:1]
    if not is_differentiable(function, *nodes):
        raise EscapeError(f"{function.__name__} has no known derivative")
    folded = _as_linear(function, nodes, prod(shape))
    return Shaped(folded or apply(function, *nodes), shape)


def _equals(node: Node, value: float) -> bool:
    return isinstance(node, Constant) and bool((node.values == value).all())


def _as_linear(function: Function, nodes: list[Node], size: int) -> Node | None:
    """Fold an arithmetic operation into the linear node that it acts on, if it can be."""
    first, last = nodes[0], nodes[-1]
    if function in (np.add, np.subtract, np.negative):
        if not all(isinstance(node, Linear | Constant) for node in nodes):
            return None
        sign = None if function is np.add else linear.diagonal(np.full(size, -1.0))
        terms = [*((None, node) for node in nodes[:-1]), (sign, last)]
        return linear.combine(terms, np.zeros(size))
    if function in (np.multiply, np.divide) and isinstance(last, Constant):
        with np.errstate(all="ignore"):
            factors = function(1.0, linear.spread(last, size))
        # Zeros are worth a node of their own: they say which bins a parameter misses.
        if not np.isinf(factors).any() and (isinstance(first, Linear) or 0 in factors):
            offset = nan_at_gaps(first, size) if 0 in factors else np.zeros(size)
            return linear.transform(linear.diagonal(factors), first, offset)
    return None


def where(condition: Shaped, chosen: Shaped, other: Shaped) -> Shaped:
    """Record a choice, which is a mere rearrangement if the condition cannot change."""
    if isinstance(condition.node, Constant):
        mask = linear.spread(condition.node, condition.size).reshape(condition.shape)
        shape = np.broadcast_shapes(condition.shape, chosen.shape, other.shape)
        if mask.all() or not mask.any():
            return (chosen if mask.all() else other).broadcast(shape)
        return rearrange(lambda a, b: np.where(mask, a, b), chosen, other)
    if condition.node.active:
        condition = elementwise(np.not_equal, condition, constant(0))
    return elementwise(np.where, condition, chosen, other)


def _grouped(array: Shaped, axes: Sequence[int]) -> tuple[Indices, tuple[int, ...]]:
    """Positions as (results, elements of each), and the shape of the results."""
    kept = [axis for axis in range(len(array.shape)) if axis not in axes]
    shape = tuple(array.shape[axis] for axis in kept)
    width = prod(array.shape[axis] for axis in axes)
    return array.numbered().transpose(*kept, *axes).reshape(prod(shape), width), shape


def total(array: Shaped, axes: Sequence[int]) -> Shaped:
    """Record a sum over axes."""
    if not axes:
        return array
    groups, shape = _grouped(array, axes)
    rows = np.repeat(np.arange(len(groups)), groups.shape[1])
    matrix = linear.sparse_matrix(
        rows, groups.ravel(), np.ones(rows.size), (len(groups), array.size)
    )
    return Shaped(linear.combine([(matrix, array.node)], np.zeros(len(groups))), shape)


def reduce(function: np.ufunc, array: Shaped, axes: Sequence[int]) -> Shaped:
    """Record a product or an extreme, pair by pair so that zeros do no harm."""
    groups, shape = _grouped(array, axes)
    rest = array.take(groups)
    if not groups.shape[1]:
        return constant(function.reduce(groups, axis=1).reshape(shape))
    while (width := rest.shape[1]) > 1:
        half = width // 2
        positions = rest.numbered()
        left, right = positions[:, :half], positions[:, half : 2 * half]
        paired = elementwise(function, rest.take(left), rest.take(right))
        if width % 2:
            paired = rearrange(lambda a, b: np.hstack([a, b[:, -1:]]), paired, rest)
        rest = paired
    return Shaped(rest.node, shape)


def accumulate(function: np.ufunc, array: Shaped, axis: int) -> Shaped:
    """Record a running sum or product, in steps that double their reach."""
    length = array.shape[axis]
    place = np.arange(length).reshape(-1, *[1] * (len(array.shape) - axis - 1))
    reach = 1
    while reach < length:
        earlier = array.take(np.roll(array.numbered(), reach, axis))
        earlier = where(constant(place >= reach), earlier, constant(function.identity))
        array = elementwise(function, array, earlier)
        reach *= 2
    return array


def contract(first: Shaped, second: Shaped) -> Shaped:
    """Record the stacked matrix product (b, i, j) @ (b, j, k)."""
    stack, rows, inner = first.shape
    columns = second.shape[2]
    if isinstance(first.node, Constant):
        matrices = linear.spread(first.node, first.size).reshape(first.shape)
        if not np.isinf(matrices).any():
            return Shaped(_apply_matrices(matrices, second), (stack, rows, columns))
    left = Shaped(first.node, (stack, rows, inner, 1))
    right = Shaped(second.node, (stack, 1, inner, columns))
    return total(elementwise(np.multiply, left, right), [2])


def _apply_matrices(matrices: Floats, array: Shaped) -> Node:
    stack, rows, inner = matrices.shape
    columns = array.shape[2]
    nonzero = np.count_nonzero(matrices)
    if (
        not isinstance(array.node, Constant)
        and min(rows, inner) >= _DENSE_SIDE
        and nonzero * columns >= _DENSE_PRODUCTS
        and nonzero >= _DENSE_SHARE * matrices.size
        and not np.isnan(matrices).any()
    ):
        return Contraction(np.ascontiguousarray(matrices), array.node)
    b, i, j = (index[:, None] for index in np.nonzero(matrices))
    k = np.arange(columns)
    targets = ((b * rows + i) * columns + k).ravel()
    sources = ((b * inner + j) * columns + k).ravel()
    values = np.repeat(matrices[b, i, j], columns)
    order = np.argsort(targets, kind="stable")
    size = stack * rows * columns
    matrix = linear.sparse_matrix(
        targets[order], sources[order], values[order], (size, array.size)
    )
    # Zero times an absent element is absent, as it is in NumPy.
    absent = nan_at_gaps(array.node, array.size).reshape(array.shape).sum(axis=1)
    offset = np.broadcast_to(absent[:, None, :], (stack, rows, columns)).flatten()
    return linear.transform(matrix, array.node, offset)
