"""The term that gives the chi-square of Asimov data its minimum at their truth.

Most of that is done by leaving out any log-determinant, which is the sum of a slope and
a negative curvature. Subtracting the slope alone would leave a maximum at few counts.
What remains is the slope of the penalties, and what the determinant knew of the free
parameters of a covariance.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from cnptools.engine.arrays import Floats, Indices, filled
from cnptools.engine.graph import Constant, Datum, Evaluation, Node
from cnptools.engine.terms import Data, Term
from cnptools.engine.tracer import Traced, kept_apart, recorded, viewed
from cnptools.stats.covariances.fluctuation import parts_at

if TYPE_CHECKING:
    from cnptools.model.problem import Problem

# The step of a finite difference, as a share of a nudge.
_STEP = 1e-3
# In units of chi-square: a minimum so far below the truth's is not rounding.
_LOWER = 1e-3
# The share of a parameter's information that may be lost with the determinant.
_LOST = 0.1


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

    def penalty_rises(self, values: Evaluation) -> Floats:
        """How far the penalties, less their slope, lie above their value at the truth."""
        variables = self._problem.trace.variables.node
        truth, slope = (values[node] for node in self._nodes[:2])
        at_truth = values.replace(variables, truth)
        rises = -((values[variables] - truth) * slope).sum(axis=0)
        for _, term in self._problem.penalty_terms.values():
            change = values[term.contribution] - at_truth[term.contribution]
            rises = rises + change.sum(axis=0)
        return np.asarray(rises)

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


def asimov_warnings(
    problem: "Problem", values: Evaluation
) -> Iterator[tuple[int, str]]:
    """Where Asimov data do not stand for the median experiment, with the lane of each fit."""
    if not problem.construction.is_asimov:
        return
    if problem.asimov_term is not None and problem.penalties:
        rises = problem.asimov_term.penalty_rises(values)
        for lane in np.flatnonzero(rises < -_LOWER).tolist():
            yield (
                lane,
                "A penalty curves downward, so without its slope at the truth it rewards "
                "other values. What Asimov data give is then not what to expect. Use toys.",
            )
    if (lost := _lost_information(problem, values)) > _LOST:
        text = (
            "A fractional covariance tells of the prediction through its determinant, which "
            "Asimov data leave out. Their errors and expected limits are too large by about "
            f"{np.sqrt(1 + lost) - 1:.0%}. Use toys."
        )
        yield from ((lane, text) for lane in range(values.lanes))


def _lost_information(problem: "Problem", values: Evaluation) -> float:
    """The determinant's information on a prediction μ over that of the residual: 2C² / Vμ².

    C is a bin's fractional variance and V its total one. This is the median of the bins, in
    the first lane.
    """
    terms = problem.covariance_terms
    if terms is None or not problem.construction.has_determinant:
        return 0.0
    if not any(each.fractional for each in problem.covariance.sources):
        return 0.0
    first = Evaluation({node: each[:, :1] for node, each in values.inputs.items()})
    parts = parts_at(terms.grid, terms.placed, first).parts
    total, used = (
        filled(first[recorded(each).node], terms.grid.bins.size, 1)[:, 0]
        for each in (terms.variances, terms.used)
    )
    expected = np.concatenate(
        [
            filled(first[each.record.expected], each.bins.size, 1)[:, 0]
            for each in problem.comparisons
        ]
    )
    fractional = sum(each.variances() for each in parts if each.source.fractional)
    known = (used != 0) & (total > 0) & (expected != 0)
    shares = (
        2 * np.square(np.asarray(fractional)[known] / expected[known]) / total[known]
    )
    return float(np.median(shares)) if known.any() else 0.0
