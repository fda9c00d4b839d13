"""A chi-square as a sum of terms on a graph, with its gradient and curvature."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any, TypeVar, cast

import numpy as np

from cnptools.engine import kernels
from cnptools.engine.arrays import EPSILON, Floats, Indices, Mask, filled
from cnptools.engine.assembly import Assembler
from cnptools.engine.block_curvature import BlockCurvature
from cnptools.engine.derivatives import adjoints, plan_stages, point_at
from cnptools.engine.differences import (
    DifferenceStage,
    Variables,
    probe,
    probe_near_start,
)
from cnptools.engine.fusion import fused
from cnptools.engine.graph import (
    STEPWISE,
    Elementwise,
    Evaluation,
    Node,
    Opaque,
    ordered,
)
from cnptools.engine.pattern import Pattern
from cnptools.engine.piecewise import Piecewise
from cnptools.engine.stages import ElementwiseStage, Point, Product, Stage
from cnptools.engine.structure import Structure
from cnptools.engine.terms import ChiSquare, Data, Term

_BRANCHING = STEPWISE | {np.absolute, np.fabs, np.maximum, np.minimum, np.fmax, np.fmin}
_Made = TypeVar("_Made")


@dataclass(frozen=True)
class Quadratic:
    """The objective around a point, to second order.

    `scale` is the diagonal of the scoring curvature, which is never negative. `unit`
    is the change of the objective that matters, and `noise` its rounding error.
    """

    gradient: Floats
    curvature: Floats
    scale: Floats
    unit: Floats
    noise: Floats

    def take(self, lanes: Indices) -> "Quadratic":
        return Quadratic(*(getattr(self, f.name).take(lanes, -1) for f in fields(self)))


def take_lanes(data: Data, lanes: Indices) -> dict[Node, Floats]:
    """Select lanes of the inputs."""
    return {node: values.take(lanes, axis=1) for node, values in data.items()}


class Objective:
    """The function to minimise. It holds no values: those come with each call.

    `probed` has the patterns found so far for the opaque nodes, and `stretch` scales
    their finite differences.
    """

    def __init__(
        self,
        variables: Variables,
        chi_square: ChiSquare,
        probed: Mapping[Node, Sequence[Pattern]] | None = None,
        stretch: float = 1.0,
    ) -> None:
        self.variables = variables
        self.chi_square, self.terms = chi_square, chi_square.terms
        self.size = variables.node.size + chi_square.latent.size
        self.probed = dict(probed or {})
        self._stretch = stretch
        self._kept: dict[object, Any] = {}
        self._values = [fused([node])[0] for node in chi_square.contributions]
        simple = [t.contribution for t in self.terms if t.contribution.active]
        blocks = [block for block in chi_square.blocks if block.differentiated]
        self.seeded = simple + [n for b in blocks for n in b.surrogates if n.active]
        self.unscored = [t.contribution for t in self.terms if not t.scored]
        roots = self.seeded + [node for b in blocks for node in b.differentiated]
        roots += [t.influence for t in self.terms if t.influence and t.influence.active]
        self.stages = plan_stages(
            roots, variables.node, chi_square.latent, self._difference_stage
        )
        self.blocks = [BlockCurvature(b, self.stages, self.size) for b in blocks]
        patterns = [self.stages[node].pattern for node in simple]
        patterns += [block.pattern for block in self.blocks]
        self.structure = Structure(patterns, self.size)
        self.assembler = Assembler(self.structure)

    def _difference_stage(self, node: Opaque, leaf: Stage) -> Stage:
        if node not in self.probed:
            self.probed[node] = [probe_near_start(node, self.variables)]
        return DifferenceStage(
            node, leaf, self.variables, self.probed[node], self._stretch
        )

    def kept(self, make: Callable[["Objective"], _Made]) -> _Made:
        """Something that follows from the objective alone, and so is made only once."""
        if make not in self._kept:
            self._kept[make] = make(self)
        return cast(_Made, self._kept[make])

    def of(self, chi_square: ChiSquare) -> "Objective":
        """The objective of another chi-square in the same variables."""
        return Objective(self.variables, chi_square, self.probed, self._stretch)

    def stretched(self, stretch: float) -> "Objective":
        return Objective(self.variables, self.chi_square, self.probed, stretch)

    def probed_at(self, values: Evaluation) -> "Objective | None":
        """Widen the patterns of the opaque nodes, if at a point they prove too narrow."""
        probed = {
            node: [*patterns, probe(node, self.variables, values)]
            for node, patterns in self.probed.items()
        }
        for node, (*_, latest) in probed.items():
            known = self.stages[node].pattern.matrix()[:, : latest.shape[1]]
            if (known + latest.matrix()).nnz > known.nnz:
                return Objective(self.variables, self.chi_square, probed, self._stretch)
        return None

    @property
    def lane_size(self) -> int:
        """Roughly how many numbers the work on one lane holds at a time."""
        jacobians = sum(stage.pattern.size for stage in self.stages.values())
        jacobians += sum(block.lane_size for block in self.blocks)
        return 3 * self.chi_square.lane_size + jacobians + 4 * self.structure.entries

    @cached_property
    def _in_predictions(self) -> list[Node]:
        """The nodes that the predictions, and any covariances, are computed from."""
        ends = [(t.prediction, t.nominal, t.influence) for t in self.terms]
        return ordered(
            (node for nodes in ends for node in nodes if node),
            lambda node: not any(source.active for source in node.sources),
        )

    @cached_property
    def nonlinear(self) -> Mask:
        """The variables on which some prediction depends other than as a factor."""
        found = np.zeros(self.size, dtype=bool)
        for node in self._in_predictions:
            stage = self.stages.get(node)
            if isinstance(stage, DifferenceStage):
                found[stage.pattern.columns] = True
            elif isinstance(stage, ElementwiseStage):
                for leaf, other in stage.second:
                    found[stage.leaves[leaf].pattern.columns] |= leaf is other
        return found

    @cached_property
    def has_branches(self) -> bool:
        """Whether some prediction chooses between formulas by the variables."""
        return any(
            isinstance(node, Elementwise)
            and (node.function in _BRANCHING or isinstance(node.function, Piecewise))
            and any(source.active for source in node.sources)
            for node in ordered(term.prediction for term in self.terms)
        )

    def reach(self, term: int, elements: Mask) -> Mask:
        """Which parameters act on any of some elements of a term, in each lane."""
        own = self.terms[term]
        stage = self.stages.get(own.influence or own.contribution)
        if stage is None:
            return np.zeros((self.variables.node.size, elements.shape[1]), dtype=bool)
        pattern = stage.pattern
        counts = np.zeros((pattern.shape[1], elements.shape[1]))
        ones, chosen = np.ones((pattern.size, 1)), filled(elements, *elements.shape)
        kernels.add_scaled(counts, pattern.columns, chosen, pattern.rows, ones)
        return counts[: self.variables.node.size] > 0

    def evaluate(self, x: Floats, data: Data) -> Evaluation:
        node, latent = self.variables.node, self.chi_square.latent
        return Evaluation({**data, node: x[: node.size], latent: x[node.size :]})

    def value(self, values: Evaluation) -> Floats:
        """The objective in each lane, or infinity where it is not defined."""
        with np.errstate(all="ignore"):
            total = sum(
                (values[node].sum(axis=0) for node in self._values), np.zeros(1)
            )
        return np.where(np.isfinite(total), total, np.inf)

    def expand(self, values: Evaluation, exact: Mask) -> Quadratic:
        """Expand around a point, with the exact Hessian in the lanes that ask for it.

        The others get the scoring curvature JᵀWJ, which copes better with a poor start,
        and the exact one of only the terms that have no other.
        """
        lanes, size, is_all_exact = values.lanes, self.size, exact.all()
        point = point_at(values)
        curvature = np.zeros((self.structure.entries, lanes))
        scale = np.zeros((size, lanes))
        sums = np.zeros((2, lanes))
        seeds = {n: np.ones((n.size, lanes)) for n in self.seeded}
        with np.errstate(all="ignore"):
            found = adjoints(self.stages, point, seeds)
            scoring = list(self._scoring(point, sums))
            rough = [each for b in self.blocks for each in b.rough(point, sums)]
            for product in scoring + rough:
                pattern, squares = product.left, np.square(product.left_values)
                kernels.add_scaled(
                    scale, pattern.columns, product.weights, pattern.rows, squares
                )
            for product in () if is_all_exact else scoring:
                own = product
                if np.count_nonzero(exact):
                    own = replace(
                        product, weights=np.where(exact, 0.0, product.weights)
                    )
                self.assembler.add(curvature, own)
            for block in self.blocks:
                self.assembler.add(curvature, block.product(point, exact))
            always = {n: seeds[n] for n in self.unscored if n in seeds}
            always = adjoints(self.stages, point, always) if always else {}
            curved = found if exact.any() else always
            for node, stage in self.stages.items():
                if node in curved and stage.constant is None:
                    adjoint = found[node]
                    if not is_all_exact:
                        adjoint = np.where(exact, adjoint, always.get(node, 0.0))
                    for product in stage.curvature(point, adjoint):
                        self.assembler.add(curvature, product)
        inputs = self.variables.node, self.chi_square.latent
        gradient = np.concatenate(
            [filled(found.get(node, 0.0), node.size, lanes) for node in inputs]
        )
        weight, noise = sums
        magnitude = np.abs(self.value(values))
        # One unit of chi-square, unless the data are so slight that they never reach it.
        unit = np.where(weight > 0, np.minimum(weight + magnitude, 1.0), 1.0)
        return Quadratic(
            gradient, curvature, scale, unit, 4 * EPSILON * (noise + magnitude)
        )

    def scored_terms(self) -> Iterator[tuple[Term, ElementwiseStage]]:
        """The terms that vary with their prediction, each with its stage."""
        for term in self.terms:
            stage = self.stages.get(term.contribution) if term.scored else None
            if isinstance(stage, ElementwiseStage) and term.prediction in stage.first:
                yield term, stage

    def _scoring(self, point: Point, sums: Floats) -> Iterator[Product]:
        """The scoring curvature of each term. See `kernels.weigh`, also for `sums`."""
        values = point.values
        for term, stage in self.scored_terms():
            levels = dict.fromkeys((term.prediction, term.nominal))
            slopes = [values[stage.first[n]] for n in levels if n in stage.first]
            slope = reduce(np.add, slopes)
            bend = stage.second.get((term.prediction, term.prediction))
            given = (
                slope,
                0.0 if bend is None else values[bend],
                values[term.prediction],
                values[term.target],
            )
            weights = np.empty((stage.node.size, values.lanes))
            arrays = [filled(each, *weights.shape) for each in given]
            kernels.weigh(weights, sums, *arrays, int(bend is None or bend.active))
            leaf = stage.leaves[term.prediction]
            jacobian = point.jacobian(leaf)
            yield Product(leaf.pattern, jacobian, weights, leaf.pattern, jacobian)
