"""How the scatter of fitted variables passes through a graph, to second order.

This is what the bias of an estimate is made from. Everything stays on the pattern of
the Hessian, so it costs about as much as one step of a fit.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from cnptools.engine import kernels
from cnptools.engine.arrays import Floats, Indices, Mask, chain, filled
from cnptools.engine.derivatives import adjoints
from cnptools.engine.graph import (
    STEPWISE,
    Contraction,
    Elementwise,
    Evaluation,
    Linear,
    Node,
    ordered,
    stacked_product,
)
from cnptools.engine.objective import Objective
from cnptools.engine.pattern import Pattern
from cnptools.engine.rules import partials
from cnptools.engine.stages import ElementwiseStage, Point, Stage

_QUADRATURE_POINTS = 4


class Scatter:
    """The covariance Σ = 2H⁻¹ of the variables that are not `held`, for a Hessian H."""

    def __init__(
        self, objective: Objective, point: Point, hessian: Floats, held: Mask
    ) -> None:
        self._objective, self._point, self._held = objective, point, held
        structure = objective.structure
        self._factors = structure.factor(hessian, 0.0, held)
        self.is_definite = structure.is_definite(self._factors)
        self._entries = 2 * structure.selected_inverse(self._factors)
        variances = structure.diagonal(self._entries)
        self.variances: Floats = np.where(held, 0.0, variances)
        self._entries[structure.starts[structure.rank]] = self.variances

    def times(self, vectors: Floats) -> Floats:
        """Σ times a vector in each lane."""
        doubled = np.where(self._held, 0.0, 2 * vectors)
        return self._objective.structure.solve(self._factors, doubled)

    def between(self, first: Indices, second: Indices) -> Floats:
        """The covariances of some pairs of variables that the Hessian joins."""
        return self._entries[self._objective.structure.locate(first, second)]

    def with_variables(self, stage: Stage, jacobian: Floats | None = None) -> Floats:
        """J Σ on the pattern of a stage, whose own Jacobian J is by default."""
        pattern = stage.pattern
        jacobian = self._point.jacobian(stage) if jacobian is None else jacobian
        return self._objective.assembler.times(
            jacobian, pattern, self._entries, pattern
        )

    def mean_shifts(self, nodes: Iterable[Node]) -> dict[Node, Floats]:
        """How far the mean of each element lies from its value: ½ tr(Σ ∂²).

        A node that is linear in the variables is left out. The curvature of a piecewise
        function, such as an interpolation of templates, may change within an error. So if
        each of its elements has one variable, its mean is found by quadrature.
        """
        stages, shifts = self._objective.stages, dict[Node, Floats]()
        needed = set(nodes) & set(stages)
        for node, stage in reversed(stages.items()):
            if node in needed and stage.constant is None:
                needed.update(stage.leaves)
        for node, stage in stages.items():
            if node in needed and stage.constant is None:
                parts = [*self._carried(stage, shifts), *self._own_shifts(stage)]
                if parts:
                    shifts[node] = sum(parts[1:], parts[0])
                if self._is_piecewise_in_one_variable(stage):
                    mean = sum(
                        weight * values[node] for weight, values in self._scattered
                    )
                    shift = mean - self._point.values[node]
                    shifts[node] = np.where(
                        np.isfinite(shift), shift, shifts.get(node, 0)
                    )
        return shifts

    def _is_piecewise_in_one_variable(self, stage: Stage) -> bool:
        pattern = stage.pattern
        return (
            isinstance(stage, ElementwiseStage)
            and np.diff(pattern.starts).max(initial=0) == 1
            and pattern.columns.max() < self._objective.variables.node.size
            and any(map(_switches, ordered([stage.node], stage.leaves.__contains__)))
        )

    @cached_property
    def _scattered(self) -> list[tuple[float, Evaluation]]:
        """The weights of a Gauss–Hermite rule, with all variables moved to its points."""
        values, node = self._point.values, self._objective.variables.node
        errors = np.sqrt(self.variances[: node.size])
        points, weights = hermegauss(_QUADRATURE_POINTS)
        return [
            (weight, values.replace(node, values[node] + point * errors))
            for point, weight in zip(points, weights / weights.sum(), strict=True)
        ]

    def _carried(self, stage: Stage, shifts: Mapping[Node, Floats]) -> Iterable[Floats]:
        node = stage.node
        for leaf in (each for each in stage.leaves if each in shifts):
            if isinstance(node, Linear):
                yield node.matrices[leaf] @ shifts[leaf]
            elif isinstance(node, Contraction):
                yield stacked_product(node.matrices, shifts[leaf])
            elif isinstance(stage, ElementwiseStage) and leaf in stage.first:
                yield chain(shifts[leaf], self._point.values[stage.first[leaf]])

    def _own_shifts(self, stage: Stage) -> Iterable[Floats]:
        halves = np.full((stage.node.size, self._entries.shape[1]), 0.5)
        for each in stage.curvature(self._point, halves):
            spread = self._objective.assembler.times(
                each.right_values, each.right, self._entries, each.left
            )
            yield chain(row_sums(each.left, each.left_values, spread), each.weights)


def _switches(node: Node) -> bool:
    """Whether a node chooses between pieces by the values of the variables."""
    function = getattr(node, "function", None)
    is_choice = function in STEPWISE or function in (np.abs, np.maximum, np.minimum)
    return is_choice and any(source.active for source in node.sources)


def row_sums(pattern: Pattern, jacobian: Floats, factors: Floats) -> Floats:
    """For each row, the sum of a Jacobian's entries times a factor for each."""
    sums = np.zeros((pattern.shape[0], factors.shape[1]))
    every, values = np.arange(pattern.size), np.ascontiguousarray(jacobian)
    kernels.add_scaled(sums, pattern.rows, np.ascontiguousarray(factors), every, values)
    return sums


def gradient(
    objective: Objective, point: Point, seeds: Iterable[tuple[Node, Floats]]
) -> Floats:
    """The gradient of a weighted sum of the elements of any nodes."""
    stages, values, found = objective.stages, point.values, dict[Node, Floats]()

    def add(node: Node, share: Floats) -> None:
        if node.active:
            share = filled(share, node.size, values.lanes)
            found[node] = found[node] + share if node in found else share

    for node, seed in seeds:
        add(node, seed)
    # A node without a stage hands its share down, until it reaches some that have one.
    for node in reversed(ordered(list(found), lambda n: n in stages or not n.active)):
        if (adjoint := found.pop(node, None)) is None:
            continue
        if isinstance(node, Linear):
            for source, matrix in node.matrices.items():
                add(source, matrix.T @ adjoint)
        elif isinstance(node, Contraction):
            transposed = node.matrices.transpose(0, 2, 1)
            add(node.sources[0], stacked_product(transposed, adjoint))
        elif isinstance(node, Elementwise):
            for source, slope in partials(node, set(node.sources)).items():
                add(source, chain(adjoint, values[slope]))
    found = adjoints(stages, point, found)
    inputs = objective.variables.node, objective.chi_square.latent
    return np.concatenate(
        [filled(found.get(node, 0.0), node.size, values.lanes) for node in inputs]
    )
