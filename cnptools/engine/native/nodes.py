"""The kinds of node that a compiled program has, besides inputs and elementwise ones."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import sparray

from cnptools.engine.arrays import Floats, Indices, Mask, chain, filled
from cnptools.engine.graph import Constant, Elementwise, Node

# Beyond this many entries in a table, reading it costs what compiling would gain.
_MOST_ENTRIES = 5_000_000
# An element is scattered to at most so many rows, as each takes code of its own.
_MOST_USES = 16
# A matrix is multiplied as a dense one if it is this large and this full.
_DENSE_SIDE, _FULL = 16, 0.8


class NotCompilableError(Exception):
    """The objective is left to the general solver."""


def require_modest(entries: float) -> None:
    if entries > _MOST_ENTRIES:
        raise NotCompilableError("its tables would be too large")


@dataclass(frozen=True)
class Entries:
    """What some rows gain: a factor times elements of no, one or two nodes.

    Zero times anything is zero in a product of two nodes, as in `arrays.chain`.
    """

    rows: Indices
    factors: Floats
    operands: tuple[tuple[Node, Indices], ...] = ()

    @classmethod
    def of(
        cls,
        rows: Indices,
        *operands: tuple[Node, Indices],
        factors: Floats | float = 1.0,
    ) -> "Entries":
        return cls(rows, np.broadcast_to(factors, rows.shape), operands)

    @classmethod
    def of_matrix(cls, matrix: sparray, node: Node) -> "Entries":
        """The product of a sparse matrix and a node."""
        listed = matrix.tocoo()
        rows, columns = (each.astype(np.int64) for each in listed.coords)
        return cls(rows, listed.data, ((node, columns),))

    def take(self, chosen: Mask) -> "Entries":
        if chosen.all():
            return self
        operands = tuple((node, at[chosen]) for node, at in self.operands)
        return Entries(self.rows[chosen], self.factors[chosen], operands)


class Sums(Node):
    """An offset plus some entries in each row. `summed` makes it in its simplest form."""

    def __init__(self, size: int, entries: Iterable[Entries]) -> None:
        self.offset: Floats = np.zeros(size)
        self.entries: list[Entries] = []
        for each in (part for whole in entries for part in _folded(whole)):
            if not each.operands:
                self.offset += np.bincount(each.rows, each.factors, size)
            elif each.rows.size:
                self.entries.append(each)
        require_modest(sum(each.rows.size for each in self.entries))
        super().__init__(size, _operands(self.entries))

    @cached_property
    def lengths(self) -> Indices:
        """How many entries each row has."""
        none = np.zeros(self.size, dtype=np.int64)
        return sum(
            (np.bincount(e.rows, minlength=self.size) for e in self.entries), none
        )

    @property
    def is_linear(self) -> bool:
        return all(len(each.operands) == 1 for each in self.entries)

    @cached_property
    def picks(self) -> Indices | None:
        """If it only picks elements of one node, which they are."""
        if len(self.entries) != 1 or not self.is_linear or self.offset.any():
            return None
        (only,) = self.entries
        if (self.lengths != 1).any() or (only.factors != 1).any():
            return None
        return only.operands[0][1][np.argsort(only.rows)]


def _operands(entries: Iterable[Entries]) -> list[Node]:
    return list({node: None for each in entries for node, _ in each.operands})


def _folded(entries: Entries) -> Iterator[Entries]:
    """Look through operands that only pick, and move constant ones into the factors."""
    factors = entries.factors
    varying: list[tuple[Node, Indices]] = []
    fixed: list[tuple[Node, Indices]] = []
    for node, at in entries.operands:
        if isinstance(node, Constant):
            fixed.append((node, at * (node.size > 1)))
            factors = chain(factors, node.values[fixed[-1][1], 0])
        elif isinstance(node, Sums) and node.picks is not None:
            varying.append((node.sources[0], node.picks[at]))
        else:
            varying.append((node, at))
    # As a factor, a constant that is not finite could no longer be hidden by a zero.
    apart = ~np.isfinite(factors) & bool(fixed and varying)
    yield Entries(entries.rows, factors, tuple(varying)).take(~apart & (factors != 0))
    if apart.any():
        yield Entries(entries.rows, entries.factors, (*varying, *fixed)).take(apart)


def summed(size: int, entries: Iterable[Entries]) -> Node:
    sums = Sums(size, entries)
    if not sums.entries:
        return Constant(sums.offset)
    whole = sums.sources[0].size == size
    if whole and sums.picks is not None and (sums.picks == np.arange(size)).all():
        return sums.sources[0]
    return sums


def picked(node: Node, positions: Indices) -> Node:
    """The node of `node[positions]`."""
    every = np.arange(positions.size)
    return summed(positions.size, [Entries.of(every, (node, positions.ravel()))])


class Copy(Node):
    """The values of a node at full size, in a place that may be overwritten."""

    def __init__(self, source: Node, size: int) -> None:
        super().__init__(size, [source])


def _whole(node: Node, size: int) -> Node:
    """A constant that stands for a vector is given its size."""
    return node if node.size == size else Copy(node, size)


class Scatter(Node):
    """Adds multiples of a node's elements to a `Result`, which spares storing the node."""

    def __init__(
        self, target: "Result", source: Node, entries: Sequence[Entries]
    ) -> None:
        super().__init__(source.size, [source])
        self.target, self.entries = target, entries


class Result(Sums):
    """Sums that are worked out anew in each step, since the solver overwrites them.

    They start from their offset, and gain their `Scatter` sources and then their entries.
    """

    def __init__(self, size: int, entries: Iterable[Entries]) -> None:
        super().__init__(size, entries)
        groups: dict[Node | None, list[Entries]] = defaultdict(list)
        for each in self.entries:
            only = each.operands[0][0] if len(each.operands) == 1 else None
            groups[only].append(each)
        self.entries, scatters = [], []
        for node, own in groups.items():
            uses = np.bincount(np.concatenate([each.operands[0][1] for each in own]))
            if isinstance(node, Elementwise) and uses.max() <= _MOST_USES:
                scatters.append(Scatter(self, node, own))
            else:
                self.entries += own
        self.sources = (*scatters, *_operands(self.entries))


class Contracted(Node):
    """A stack of dense matrices (b, i, j) times a source laid out (b, j, `repeats`)."""

    def __init__(self, matrices: Floats, source: Node, repeats: int) -> None:
        stack, rows, columns = matrices.shape
        super().__init__(
            stack * rows * repeats, [_whole(source, stack * columns * repeats)]
        )
        self.matrices, self.repeats = matrices, repeats


def multiplied(matrix: sparray, node: Node) -> Entries:
    """The product of a matrix and a node, as a dense one if hardly any entry is zero."""
    if isinstance(node, Constant):
        return Entries.of_matrix(matrix, node)
    listed = matrix.tocoo()
    rows, columns = (np.unique(each).astype(np.int64) for each in listed.coords)
    if (
        min(rows.size, columns.size) < _DENSE_SIDE
        or listed.nnz < _FULL * rows.size * columns.size
    ):
        return Entries.of_matrix(matrix, node)
    dense = matrix.tocsr()[rows][:, columns].toarray()
    product = Contracted(dense[None], picked(node, columns), 1)
    return Entries.of(rows, (product, np.arange(rows.size)))


class Called(Node):
    """The result of a Python function, for which the program pauses."""

    def __init__(
        self, function: Callable[..., Floats], size: int, sources: Sequence[Node]
    ) -> None:
        super().__init__(size, sources)
        self.compute = function  # type: ignore[method-assign]


def called(function: Callable[..., Floats], size: int, sources: Sequence[Node]) -> Node:
    """A `Called`, or its value if that never changes."""
    values = [each.values for each in sources if isinstance(each, Constant)]
    if len(values) == len(sources):
        return Constant(filled(function(*values), size, 1))
    return Called(function, size, sources)


class Factored(Node):
    """The inverse of D in L D Lᵀ for a stack of matrices, of `shape` (blocks, size).

    The first source holds their lower triangles by column, but for the diagonals, which
    the second has. It becomes L.
    """

    def __init__(
        self, triangles: Node, diagonals: Node, *, shape: tuple[int, int]
    ) -> None:
        blocks, size = self.shape = shape
        own = Copy(triangles, blocks * size * (size + 1) // 2)
        super().__init__(blocks * size, [own, _whole(diagonals, blocks * size)])


class Substituted(Node):
    """The inverse of L, or of Lᵀ, applied to a node laid out (blocks, columns, size)."""

    def __init__(
        self,
        factored: Factored,
        node: Node,
        columns: int = 1,
        *,
        transposed: bool = False,
    ) -> None:
        size = factored.size * columns
        super().__init__(size, [factored, _whole(node, size)])
        self.factored, self.columns, self.transposed = factored, columns, transposed
