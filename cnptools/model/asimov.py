"""The term that gives the chi-square of Asimov data its minimum at their truth.

Most of that is done by leaving out any log-determinant, which is the sum of a slope and
a negative curvature. Subtracting the slope alone would leave a maximum at few counts.
What remains is the slope of the penalties, and what the determinant knew of the free
parameters of a covariance.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from cnptools.engine.arrays import Floats, Indices, filled
from cnptools.engine.graph import Constant, Datum, Node
from cnptools.engine.terms import Data, Term
from cnptools.engine.tracer import Traced, kept_apart, recorded, viewed
from cnptools.stats.covariances.fluctuation import parts_at

if TYPE_CHECKING:
    from cnptools.model.problem import Problem

# The step of a finite difference, as a share of a nudge.
_STEP = 1e-3


class AsimovTerm:
    """d × (curvature × d − slope) for each variable, with d its distance from the truth."""

    def __init__(self, problem: "Problem", of_covariance: Indices) -> None:
        self._problem, self._of_covariance = problem, of_covariance
        variables = problem.trace.variables.node
        self._nodes = [Datum(np.zeros(variables.size)) for _ in range(3)]
        node, every = kept_apart(viewed(variables)), Constant(np.ones(variables.size))
        self.term = Term(
            self._formula, node, node, Constant(0), every, scored=False, is_pull=True
        )

    @classmethod
    def if_needed(cls, problem: "Problem") -> "AsimovTerm | None":
        layout, taken = problem.layout, np.zeros_like(problem.layout.free)
        for name in (
            problem.covariance.takes if problem.construction.has_determinant else ()
        ):
            taken[layout.places[name]] = True
        of_covariance = np.flatnonzero((taken & ~layout.pulled)[problem.trace.free])
        has_penalty = problem.penalties and problem.trace.free.any()
        return (
            cls(problem, of_covariance) if has_penalty or of_covariance.size else None
        )

    def _formula(self, x: Any, _: Any) -> Any:
        truth, slope, curvature = map(Traced.flat, self._nodes)
        return (x - truth) * (curvature * (x - truth) - slope)

    def inputs(self, truths: Floats, data: Data) -> dict[Node, Floats]:
        """For some truths, each with its own lane of the Asimov data."""
        curvatures = np.zeros(truths.shape)
        for lane in range(truths.shape[1]) if self._of_covariance.size else ():
            own = {n: each[:, [lane % each.shape[1]]] for n, each in data.items()}
            for variable in self._of_covariance.tolist():
                curvatures[variable, lane] = self._information(
                    truths[:, [lane]], variable, own
                )
        values = truths.copy(), self._problem.penalty_slopes(truths, data), curvatures
        return dict(zip(self._nodes, values, strict=True))

    def _information(self, x: Floats, variable: int, data: Data) -> float:
        """Fisher's information from the covariance V alone: ½ tr(V⁻¹ V′ V⁻¹ V′)."""
        problem, terms = self._problem, self._problem.covariance_terms
        assert terms is not None
        variables, moved = problem.trace.variables, x.copy()
        moved[variable] = variables.nudged(x, _STEP)[variable]
        if not (step := (moved - x)[variable, 0]):
            return 0.0
        values = problem.chi_square.unshifted({**data, variables.node: x})
        here, there = (
            parts_at(terms.grid, terms.placed, each)
            for each in (values, values.replace(variables.node, moved))
        )
        statistical, used = (
            filled(values[recorded(each).node], terms.grid.bins.size, 1)[:, 0]
            for each in (terms.statistical, terms.used)
        )
        total = 0.0
        for members in there.stacks():
            matrices, diagonal = here.matrices(members), np.arange(members.shape[1])
            change = (there.matrices(members) - matrices) / step
            matrices[:, diagonal, diagonal] += statistical[members]
            kept = (used[members] != 0) & (matrices[:, diagonal, diagonal] > 0)
            both = kept[:, :, None] & kept[:, None, :]
            ratio = np.linalg.solve(
                np.where(both, matrices, np.eye(diagonal.size)),
                np.where(both, change, 0),
            )
            total += np.einsum("bij,bji", ratio, ratio) / 2
        return float(total)
