"""The term rᵀV⁻¹r, with or without ln det V, for a stack of blocks of one size.

With a = V⁻¹r and P = V⁻¹ held at their values, 2aᵀr − aᵀVa + tr(PV) has the term's
gradient. It has its Hessian too, but for what `block_curvature` adds. That expression is
recorded on the graph, so V may depend on the variables in any way.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from cnptools.engine.arrays import Floats, Indices
from cnptools.engine.cholesky import Factors
from cnptools.engine.graph import Constant, Evaluation, Node
from cnptools.engine.tracer import Traced, kept_apart, recorded, viewed


@dataclass(frozen=True)
class Piece:
    """A part of V: `weight × scaleᵢ × matrixᵢⱼ × scaleⱼ`. Each is plain or traced.

    A block of `size` bins may have several layers of that many rows, one for each
    component of the prediction. They are summed.
    """

    size: int
    matrix: Any  # (blocks, rows, rows)
    scale: Any = None  # (blocks, rows)
    weight: Any = None

    @property
    def arrays(self) -> tuple[Any, Any, Any]:
        return self.matrix, self.scale, self.weight

    @property
    def is_constant(self) -> bool:
        return not any(isinstance(each, Traced) for each in self.arrays)

    def entries(self) -> Any:
        """The matrices over the bins, with any leading axes that the arrays have."""
        matrix = self.matrix
        if self.scale is not None:
            matrix = matrix * self.scale[..., :, None] * self.scale[..., None, :]
        if (layers := matrix.shape[-1] // self.size) > 1:
            lead = matrix.shape[:-2]
            matrix = matrix.reshape(*lead, layers, self.size, layers, self.size)
            matrix = matrix.sum(axis=(len(lead), len(lead) + 2))
        return matrix if self.weight is None else matrix * self.weight

    def at(self, i: Indices, j: Indices) -> Any:
        """Some of the `entries` of each block, without forming the others."""
        total: Any = 0.0
        firsts = range(0, self.matrix.shape[-1], self.size)
        for rows, columns in ((i + a, j + b) for a in firsts for b in firsts):
            part = self.matrix[:, rows, columns]
            if self.scale is not None:
                part = part * self.scale[:, rows] * self.scale[:, columns]
            total = total + part
        return total if self.weight is None else total * self.weight

    def times(self, vector: Any) -> Any:
        """The product with (blocks, size), for which the matrices are never formed."""
        blocks, rows, _ = self.matrix.shape
        scale = 1.0 if self.scale is None else self.scale
        column = scale * vector[:, np.arange(rows) % self.size]
        product = scale * (self.matrix @ column[..., None])[..., 0]
        product = product.reshape(blocks, -1, self.size).sum(axis=1)
        return product if self.weight is None else product * self.weight


class _Factored(Node):
    """Its value is no array, but the `Factors` of V. An unchanged V is factored once."""

    def __init__(self, vectors: Sequence[Any], pieces: Sequence[Piece]) -> None:
        self._shape: tuple[int, int] = vectors[0].shape
        traced = [a for p in pieces for a in p.arrays if isinstance(a, Traced)]
        sources = [kept_apart(each) for each in vectors]
        sources += [each.recorded.node for each in traced]
        blocks, size = self._shape
        super().__init__(2 * blocks * size**2, sources)
        self.active, self.gaps = False, Constant(0)
        self._pieces = pieces
        self._latest: tuple[list[Floats], Factors] | None = None

    def compute(self, *values: Floats) -> Floats:
        inputs = list(values)
        if all((each == each[:, :1]).all() for each in values):
            inputs = [each[:, :1] for each in values]
        latest = self._latest
        if latest is None or not all(map(np.array_equal, inputs, latest[0])):
            latest = self._latest = inputs, Factors(self.matrices(*inputs))
        return cast(Floats, latest[1])

    def matrices(self, *values: Floats) -> Floats:
        """V, with the identity in the place of bins that are left out."""
        diagonal, used, idle = (by_block(each, self._shape) for each in values[:3])
        rest = iter(values[3:])

        def known(array: Any) -> Any:
            if not isinstance(array, Traced):
                return array
            return by_block(next(rest), array.shape or (1, 1, 1))

        lanes = max(each.shape[1] for each in values)
        total = np.zeros((lanes, *self._shape, self._shape[1]))
        for piece in self._pieces:
            total += Piece(piece.size, *map(known, piece.arrays)).entries()
        variances = np.einsum("...ii->...i", total)
        variances += diagonal
        left_out = np.broadcast_to(used == 0, variances.shape)
        if left_out.any():
            total[left_out] = total.swapaxes(-1, -2)[left_out] = 0.0
        if idle.any():
            left_out = left_out | ((idle != 0) & ~total.any(axis=-1))
        variances[left_out] = 1.0
        return total


class _Solved(Node):
    """Something that follows from the factors, through which no derivative passes."""

    def __init__(
        self, function: Callable[..., Floats], size: int, *sources: Node
    ) -> None:
        super().__init__(size, sources)
        self.active, self.gaps = False, Constant(0)
        self._function = function

    def compute(self, *values: Floats) -> Floats:
        result = self._function(*values)
        return np.ascontiguousarray(result.reshape(len(result), -1).T)


def by_block(values: Floats, shape: tuple[int, ...]) -> Floats:
    """View the values of a node as (lanes, *shape)."""
    return values.T.reshape(-1, *shape)


class BlockTerm:
    """The term for V = diag(diagonal) + pieces. The arrays are (blocks, size).

    `level` is the size of the numbers that the residual is a difference of. An `idle`
    bin, whose residual must be zero, is left out if it has no variance at all.
    """

    def __init__(
        self,
        residual: Any,
        diagonal: Any,
        pieces: Sequence[Piece],
        *,
        level: Any,
        used: Any,
        idle: Any,
        log_determinant: bool,
    ) -> None:
        self.shape: tuple[int, int] = residual.shape
        self.log_determinant = log_determinant
        self.residual, self.diagonal, self.level = (
            kept_apart(np.where(used, each, 0.0))
            for each in (residual, diagonal, level)
        )
        residual, diagonal = (
            viewed(node, self.shape) for node in (self.residual, self.diagonal)
        )
        varying = [piece for piece in pieces if not piece.is_constant]
        if fixed := [piece.entries() for piece in pieces if piece.is_constant]:
            pieces = [Piece(self.shape[1], sum(fixed[1:], fixed[0])), *varying]
        self.pieces, self.used, self.idle = pieces, used, idle
        self.factored = _Factored((diagonal, used, idle), pieces)

        whitened = self._solved(self._whiten, self.shape, self.residual)
        multipliers = self._solved(self._unwhiten, self.shape, whitened.recorded.node)
        self.multipliers = multipliers.recorded.node
        # Only its derivatives are used, so constant pieces are left out of Va.
        product = diagonal * multipliers
        for piece in varying:
            product = product + piece.times(multipliers)
        # The Jacobians of this node and of a differ by the factor V.
        self.imbalance = kept_apart(np.where(used, residual - product, 0.0))
        surrogates = [multipliers * (residual + viewed(self.imbalance, self.shape))]
        value = np.square(whitened)

        self.entries: Node = Constant(0)
        if log_determinant:
            value = value + self._solved(lambda f: np.log(f.pivots), self.shape)
            surrogates += self._traces(diagonal, varying, used)
        self.contribution = recorded(value).node
        self.surrogates = [recorded(each).node for each in surrogates]

    def _traces(self, diagonal: Any, varying: Sequence[Piece], used: Any) -> list[Any]:
        """The parts of tr(PV) that depend on the variables."""
        square = (*self.shape, self.shape[1])
        precision = self._solved(Factors.precision, square)
        self.precision = precision.recorded.node
        every = np.arange(self.shape[1])
        traces = [precision[:, every, every] * diagonal]
        if varying:
            parts = [piece.entries() for piece in varying]
            both_used = used[:, :, None] * used[:, None, :]
            self.entries = kept_apart(
                np.where(both_used, sum(parts[1:], parts[0]), 0.0)
            )
            traces.append(precision * viewed(self.entries, square))
        return traces

    def _solved(
        self, function: Callable[..., Floats], shape: tuple[int, ...], *sources: Node
    ) -> Any:
        size = int(np.prod(shape))
        return viewed(_Solved(function, size, self.factored, *sources), shape)

    def _whiten(self, factors: Factors, residual: Floats) -> Floats:
        return factors.solve(by_block(residual, (*self.shape, 1)))

    def _unwhiten(self, factors: Factors, whitened: Floats) -> Floats:
        return factors.solve(by_block(whitened, (*self.shape, 1)), transposed=True)

    def factors(self, values: Evaluation) -> Factors:
        return cast(Factors, values[self.factored])

    def matrices(self, values: Evaluation) -> Floats:
        """V itself, as (lanes, blocks, size, size)."""
        with np.errstate(all="ignore"):
            return self.factored.matrices(*(values[s] for s in self.factored.sources))

    @property
    def differentiated(self) -> list[Node]:
        """The nodes whose Jacobians the curvature is made from."""
        nodes = (self.residual, self.imbalance, self.diagonal, self.entries)
        return [node for node in nodes if node.active]
