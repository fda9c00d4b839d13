"""The stages through which derivatives pass, one class for each kind of node.

Going forward, a stage turns the Jacobians of its leaves into its own. Going backward,
it hands the gradient of the objective to its leaves. A stage that is not linear also
adds to the Hessian, always in the form Aᵀ W B with W diagonal.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from cnptools.engine import kernels
from cnptools.engine.arrays import (
    Floats,
    Indices,
    chain,
    entry_rows,
    filled,
    row_entries,
)
from cnptools.engine.fusion import fused
from cnptools.engine.graph import (
    Contraction,
    Evaluation,
    Linear,
    Node,
    identity,
    stacked_product,
)
from cnptools.engine.pattern import Pattern, merge
from cnptools.engine.rules import partials
from cnptools.limits import check_coupling

# Variables that fill this share of a contracted axis are carried through it by BLAS.
_DENSE_SHARE = 0.25


@dataclass(frozen=True)
class Point:
    """The graph at given inputs: its values, and the Jacobians of its stages."""

    values: Evaluation
    jacobian: Callable[["Stage"], Floats]


@dataclass(frozen=True, eq=False)
class Product:
    """A contribution to the Hessian: the symmetric part of Aᵀ W B."""

    left: Pattern
    left_values: Floats
    weights: Floats
    right: Pattern
    right_values: Floats


class Stage(ABC):
    """A node whose Jacobian is stored, with the earlier stages that it is made from."""

    node: Node
    leaves: Mapping[Node, "Stage"]
    pattern: Pattern
    # The Jacobian's values, if they are the same everywhere.
    constant: Floats | None = None

    @abstractmethod
    def forward(self, point: Point) -> Floats:
        """The values of the Jacobian."""

    @abstractmethod
    def backward(self, point: Point, adjoint: Floats) -> Iterator[tuple[Node, Floats]]:
        """The share of each leaf in the gradient."""

    def curvature(self, point: Point, adjoint: Floats) -> Iterator[Product]:
        """What the stage's own second derivatives add to the Hessian."""
        return iter(())


class VariableStage(Stage):
    """Some of the `width` variables themselves, from the `first` on."""

    def __init__(self, node: Node, first: int, width: int) -> None:
        every = np.arange(node.size)
        self.node, self.leaves = node, {}
        self.pattern = Pattern(every, first + every, (node.size, width))
        self.constant = np.ones((node.size, 1))

    def forward(self, point: Point) -> Floats:
        return np.ones((self.node.size, 1))

    def backward(self, point: Point, adjoint: Floats) -> Iterator[tuple[Node, Floats]]:
        return iter(())


class LinearStage(Stage):
    """A sparse matrix acts on a Jacobian's entries as another sparse matrix."""

    node: Linear

    def __init__(self, node: Linear, leaves: Mapping[Node, Stage], width: int) -> None:
        self.node, self.leaves = node, leaves
        shape = (node.size, width)
        products = []
        varying = []
        for source, leaf in leaves.items():
            sizes = np.diff(leaf.pattern.starts)[node.matrices[source].indices]
            check_coupling(min(sizes.sum(), node.size * width))
            if leaf.constant is None:
                varying.append((leaf, *_lift(node.matrices[source], leaf.pattern)))
            elif isinstance(leaf, VariableStage) and source.size == width:
                products.append(node.matrices[source])
            else:
                values = leaf.pattern.matrix(leaf.constant[:, 0])
                products.append(node.matrices[source] @ values)
        fixed = sum(products[1:], products[0]) if products else csr_array(shape)
        known = fixed if fixed.has_sorted_indices else fixed.sorted_indices()
        parts = [(entry_rows(known.indptr), known.indices.astype(np.int64))]
        parts += [(rows, leaf.pattern.columns[at]) for leaf, rows, at, _ in varying]
        self.pattern, places = merge(parts, shape)
        self.base = np.zeros((self.pattern.size, 1))
        self.base[places[0], 0] = known.data
        self.lifted = {
            leaf: csr_array(
                (values, (place, at)), (self.pattern.size, leaf.pattern.size)
            )
            for (leaf, _, at, values), place in zip(varying, places[1:], strict=True)
        }
        self.constant = None if varying else self.base

    @cached_property
    def _transposes(self) -> dict[Node, csr_array]:
        return {source: self.node.matrices[source].T for source in self.leaves}

    def forward(self, point: Point) -> Floats:
        values = self.base
        for leaf, lifted in self.lifted.items():
            values = lifted @ point.jacobian(leaf) + values
        return values

    def backward(self, point: Point, adjoint: Floats) -> Iterator[tuple[Node, Floats]]:
        for source, transposed in self._transposes.items():
            yield source, transposed @ adjoint


def _lift(matrix: csr_array, pattern: Pattern) -> tuple[Indices, Indices, Floats]:
    """Each product of a coefficient and a Jacobian's entry: (row, entry, coefficient)."""
    terms = matrix.tocoo()
    owners, entries = row_entries(pattern.starts, terms.col.astype(np.int64))
    return terms.row.astype(np.int64)[owners], entries, terms.data[owners]


class ContractionStage(Stage):
    """Variables that touch most of the contracted axis become columns of a BLAS call.

    The leaf's `dense` entries go to `scatter` in a block with some `slots` for columns, and
    the product's `gather` to `places`. The matrix `lifted` carries the other entries.
    """

    node: Contraction

    def __init__(self, node: Contraction, leaves: Mapping[Node, Stage]) -> None:
        self.node, self.leaves = node, leaves
        (self._leaf,) = leaves.values()
        source = self._leaf.pattern
        stack, height, inner = node.matrices.shape
        repeats, width = node.repeats, source.shape[1]
        b, j, k = np.unravel_index(source.rows, (stack, inner, repeats))
        groups, group, counts = np.unique(
            (b * repeats + k) * width + source.columns,
            return_inverse=True,
            return_counts=True,
        )
        is_dense = counts >= _DENSE_SHARE * inner
        dense_b, dense_k, dense_column = np.unravel_index(
            groups[is_dense], (stack, repeats, width)
        )
        slots = np.arange(dense_b.size) - np.searchsorted(dense_b, dense_b)
        self.slots = int(slots.max(initial=0)) + 1
        self.dense = np.flatnonzero(is_dense[group])
        slot = slots[(np.cumsum(is_dense) - 1)[group[self.dense]]]
        self.scatter = (b * inner + j)[self.dense] * self.slots + slot

        touched = np.zeros((stack * inner * self.slots, 1))
        touched[self.scatter] = 1
        reached = stacked_product(np.abs(node.matrices), touched)
        g, i = np.nonzero(reached.reshape(stack, height, -1)[dense_b, :, slots])
        self.gather = (dense_b[g] * height + i) * self.slots + slots[g]
        dense_part = ((dense_b[g] * height + i) * repeats + dense_k[g], dense_column[g])

        sparse = np.flatnonzero(~is_dense[group])
        columns = csr_array(node.matrices.transpose(0, 2, 1).reshape(-1, height))
        owners, at = row_entries(
            columns.indptr.astype(np.int64), (b * inner + j)[sparse]
        )
        entries = sparse[owners]
        rows = (b[entries] * height + columns.indices[at]) * repeats + k[entries]

        parts = [dense_part, (rows, source.columns[entries])]
        self.pattern, (self.places, places) = merge(parts, (node.size, width))
        self.lifted = csr_array(
            (columns.data[at], (places, entries)), (self.pattern.size, source.size)
        )
        if self._leaf.constant is not None:
            self.constant = self._carry(self._leaf.constant)

    def _carry(self, values: Floats) -> Floats:
        stack, _, inner = self.node.matrices.shape
        block = np.zeros((stack * inner * self.slots, values.shape[1]))
        block[self.scatter] = values[self.dense]
        result: Floats = self.lifted @ values
        result[self.places] = stacked_product(self.node.matrices, block)[self.gather]
        return result

    def forward(self, point: Point) -> Floats:
        return self._carry(point.jacobian(self._leaf))

    def backward(self, point: Point, adjoint: Floats) -> Iterator[tuple[Node, Floats]]:
        transposed = self.node.matrices.transpose(0, 2, 1)
        yield self._leaf.node, stacked_product(transposed, adjoint)


class ElementwiseStage(Stage):
    """A run of elementwise functions, differentiated as one.

    `slopes` and `bends` are its derivatives by the leaves. `first` and `second` have the
    same values, but are computed together.
    """

    def __init__(self, node: Node, leaves: Mapping[Node, Stage], width: int) -> None:
        self.node, self.leaves = node, leaves
        self.slopes = slopes = partials(node, leaves)
        order = list(leaves)
        # Only those that are not zero, and each pair of leaves once.
        self.bends = bends = {
            (leaf, other): bend
            for leaf, slope in slopes.items()
            for other, bend in partials(slope, leaves).items()
            if order.index(other) >= order.index(leaf)
        }
        together = fused([*slopes.values(), *bends.values()], leaves)
        self.first = dict(zip(slopes, together, strict=False))
        self.second = dict(zip(bends, together[len(slopes) :], strict=True))
        patterns = [leaf.pattern for leaf in leaves.values()]
        if len(set(patterns)) == 1:
            self.pattern = patterns[0]
            places = [np.arange(self.pattern.size)] * len(patterns)
        else:
            parts = [(each.rows, each.columns) for each in patterns]
            self.pattern, places = merge(parts, (node.size, width))
        self.places = dict(zip(leaves, places, strict=True))
        self.copied: Stage | None = None
        if getattr(node, "function", None) is identity and node.sources[0] in leaves:
            self.copied = leaves[node.sources[0]]
            self.constant = self.copied.constant

    def forward(self, point: Point) -> Floats:
        if self.copied is not None:
            return point.jacobian(self.copied)
        lanes = point.values.lanes
        values = np.zeros((self.pattern.size, lanes))
        for source, slope in self.first.items():
            leaf = self.leaves[source]
            kernels.add_scaled(
                values,
                self.places[source],
                filled(point.values[slope], self.node.size, lanes),
                leaf.pattern.rows,
                point.jacobian(leaf),
            )
        return values

    def backward(self, point: Point, adjoint: Floats) -> Iterator[tuple[Node, Floats]]:
        for source, slope in self.first.items():
            yield source, chain(adjoint, point.values[slope])

    def curvature(self, point: Point, adjoint: Floats) -> Iterator[Product]:
        for (one, other), derivative in self.second.items():
            weights = chain(adjoint, point.values[derivative])
            left, right = self.leaves[one], self.leaves[other]
            yield Product(
                left.pattern,
                point.jacobian(left),
                weights if one is other else 2 * weights,
                right.pattern,
                point.jacobian(right),
            )
