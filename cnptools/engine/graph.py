"""The tape: a graph of operations on flat vectors, and its evaluation.

Shapes are gone by the time an operation is recorded. Indexing, broadcasting, sums and
products with constants are all `Linear`, so few kinds of operation remain.
"""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from cnptools.engine.arrays import Floats, filled

Function = Callable[..., Any]

# Their results are piecewise constant, so no derivative passes through them.
STEPWISE: frozenset[Function] = frozenset(
    {
        *(np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal),
        *(np.logical_and, np.logical_or, np.logical_xor, np.logical_not),
        *(np.isfinite, np.isinf, np.isnan, np.signbit),
        *(np.sign, np.heaviside, np.floor, np.ceil, np.trunc, np.rint),
        np.floor_divide,
    }
)


class Node:
    """A vector of `size` elements. It is `active` if derivatives pass through it."""

    def __init__(self, size: int, sources: Sequence["Node"] = ()) -> None:
        self.size = size
        self.sources = tuple(sources)
        self.active: bool = False
        # Whether the model itself put NaN in, as `where` and `shift` do.
        self.masked: bool = False
        for source in sources:
            self.active |= source.active
            self.masked |= source.masked
        # Where the elements are absent: filled in on demand by `gaps.gaps_of`.
        self.gaps: Node | None = None

    def compute(self, *values: Floats) -> Floats:
        """Compute the node from the values of its sources."""
        raise LookupError("no value was given for an input of the graph")

    def on(self, sources: Sequence["Node"]) -> "Node":
        """The same operation on other sources."""
        other = copy.copy(self)
        other.sources = tuple(sources)
        return other


class Input(Node):
    """Values that each lane brings: the parameters, or data.

    The variables are the inputs with a `start`, at which tracing takes place.
    """

    def __init__(self, size: int, start: Floats | None = None) -> None:
        super().__init__(size)
        self.start = start
        self.active = start is not None


class Constant(Node):
    """Values that never change. A single value stands for a vector of any size."""

    def __init__(self, values: ArrayLike) -> None:
        self.values: Floats = np.array(values, dtype=np.float64).reshape(-1, 1)
        super().__init__(len(self.values))
        self.masked = self.size == 1 and math.isnan(self.values[0, 0])

    def compute(self, *values: Floats) -> Floats:
        return self.values


class Datum(Node):
    """Data with values of their own, for which the lanes of toys bring others."""

    def __init__(self, values: ArrayLike) -> None:
        self.values: Floats = np.array(values, dtype=np.float64).reshape(-1, 1)
        super().__init__(len(self.values))

    def compute(self, *values: Floats) -> Floats:
        return self.values


class Elementwise(Node):
    """A function applied element by element."""

    def __init__(self, function: Function, sources: Sequence[Node]) -> None:
        for source in sources:
            if not isinstance(source, Constant):
                break
        else:
            raise ValueError("a function of constants alone is a constant")
        super().__init__(source.size, sources)
        self.function = function
        self.active = self.active and function not in STEPWISE

    def compute(self, *values: Floats) -> Floats:
        return np.asarray(self.function(*values), dtype=np.float64)


class Frozen(Node):
    """The values of another node, through which no derivative passes."""

    def __init__(self, source: Node) -> None:
        super().__init__(source.size, [source])
        self.active = False

    def compute(self, *values: Floats) -> Floats:
        return values[0]


class Linear(Node):
    """An offset plus a constant sparse matrix times each source."""

    def __init__(self, matrices: Mapping[Node, csr_array], offset: Floats) -> None:
        super().__init__(offset.size, list(matrices))
        self.matrices = dict(matrices)
        self.offset = offset

    def compute(self, *values: Floats) -> Floats:
        total = self.offset[:, None]
        for matrix, value in zip(self.matrices.values(), values, strict=True):
            total = matrix @ value + total
        return total

    def on(self, sources: Sequence[Node]) -> Node:
        matrices = zip(sources, self.matrices.values(), strict=True)
        return Linear(dict(matrices), self.offset)


class Contraction(Node):
    """A stack of constant dense matrices (b, i, j) times a source laid out (b, j, k)."""

    def __init__(self, matrices: Floats, source: Node) -> None:
        stack, rows, columns = matrices.shape
        self.repeats = source.size // (stack * columns)
        super().__init__(stack * rows * self.repeats, [source])
        self.matrices = matrices

    def compute(self, *values: Floats) -> Floats:
        return stacked_product(self.matrices, values[0])


class Opaque(Node):
    """A function of whole vectors that can only be called, one lane at a time.

    `precision` is the relative rounding error of its results.
    """

    def __init__(
        self, function: Function, sources: Sequence[Node], size: int, precision: float
    ) -> None:
        super().__init__(size, sources)
        self.function = function
        self.precision = precision

    def compute(self, *values: Floats) -> Floats:
        lanes = max(value.shape[1] for value in values)
        arguments = [filled(value, len(value), lanes) for value in values]
        result = np.empty((self.size, lanes))
        for lane in range(lanes):
            result[:, lane] = self.function(*(each[:, lane] for each in arguments))
        return result


def stacked_product(matrices: Floats, values: Floats) -> Floats:
    """Multiply in BLAS, which takes the lanes as further columns."""
    stack, _, columns = matrices.shape
    product: Floats = matrices @ values.reshape(stack, columns, -1)
    return product.reshape(-1, values.shape[1])


def identity(values: Floats) -> Floats:
    """Mark a node that is kept as it is: neither folded nor fused with its users."""
    return values


def apply(function: Function, *sources: Node) -> Node:
    """Record an elementwise function, or compute it now if nothing in it can change."""
    constants = []
    for source in sources:
        if not isinstance(source, Constant):
            return Elementwise(function, sources)
        constants.append(source.values)
    with np.errstate(all="ignore"):
        return Constant(function(*constants))


def ordered(
    roots: Iterable[Node], stop: Callable[[Node], bool] = lambda node: False
) -> list[Node]:
    """List what the roots need, sources first, leaving out where `stop` holds."""
    order: list[Node] = []
    seen: set[Node] = set()
    # A loop, since a model written with a Python loop is deeper than the call stack.
    pending: list[Node | None] = list(roots)
    unfinished: list[Node] = []
    while pending:
        if (node := pending.pop()) is None:
            order.append(unfinished.pop())
        elif node not in seen and not stop(node):
            seen.add(node)
            unfinished.append(node)
            pending.append(None)
            pending += node.sources
    return order


class Evaluation:
    """The values of nodes for given inputs, each computed once and only if asked for."""

    def __init__(self, inputs: Mapping[Node, Floats]) -> None:
        self.inputs = dict(inputs)
        self.lanes = max((value.shape[1] for value in inputs.values()), default=1)
        self._values = dict(inputs)
        # Filled in on demand by `derivatives.point_at`.
        self.jacobians: dict[Any, Floats] = {}

    def __getitem__(self, node: Node) -> Floats:
        values = self._values
        if node in values:
            return values[node]
        pending = [node]
        with np.errstate(all="ignore"):
            while pending:
                step = pending[-1]
                for source in step.sources:
                    if source not in values:
                        pending.append(source)
                        break
                else:
                    values[pending.pop()] = step.compute(
                        *[values[s] for s in step.sources]
                    )
        return values[node]

    def replace(self, node: Node, values: Floats) -> "Evaluation":
        """Start again with other values for one input."""
        return Evaluation({**self.inputs, node: values})


def starts_of(node: Node) -> dict[Node, Floats]:
    """The variables that a node depends on, each at its start."""
    return {
        each: each.start[:, None]
        for each in ordered([node])
        if isinstance(each, Input) and each.start is not None
    }


def value_at_start(node: Node, others: Mapping[Node, Floats] | None = None) -> Floats:
    """Evaluate a node that depends on the parameters alone, at their start."""
    return Evaluation({**starts_of(node), **(others or {})})[node][:, 0]
