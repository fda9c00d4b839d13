"""Fitting one batch of lanes, and judging each."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask, filled
from cnptools.engine.batch import Solution, solve_with_errors
from cnptools.engine.graph import Evaluation, Node
from cnptools.engine.objective import Objective
from cnptools.engine.solver import Status
from cnptools.engine.terms import Data
from cnptools.engine.tracer import recorded
from cnptools.engine.uncertainty import Flaw, Uncertainty
from cnptools.inference.roles import Roles, assign_roles
from cnptools.model.comparison import Comparison
from cnptools.model.problem import Problem
from cnptools.phrases import listing
from cnptools.stats.covariances.checks import MatrixFlaw

NO_BINS = "There are no bins to fit: all are NaN, or empty and skipped."
# The share of its error within which a value counts as on a kink.
_ON_A_KINK = 1e-3
_FAILURES = {
    Status.BLOCKED: (
        "The fit ran into values at which the prediction or the statistic is not "
        "defined. Give the parameters bounds that keep it defined."
    ),
    Status.STALLED: (
        "No step lowers the chi-square, yet its slope is not zero. The prediction may "
        "have a kink, a jump or numerical noise there, or stop being defined. Make it "
        "smooth, or use bounds."
    ),
    Status.UNSETTLED: (
        "The weights of the iterated least squares did not settle. Use the statistic "
        "'poisson', whose minimum they aim at."
    ),
    Status.BOTTOMLESS: (
        "The chi-square falls without limit, as 'cubic_neyman' does with few counts. Use "
        "another statistic, or check the sign of a formula or penalty of your own."
    ),
    Status.STEP_LIMIT: (
        "The fit did not converge within its limit of steps. Try a better start, and "
        "check that no parameter can run off to infinity."
    ),
}
_FLAWS = {
    Flaw.DEGENERATE: (
        "The errors are unusable: the data do not determine {names}, as the Hessian is "
        "singular or not positive. Fix a parameter, or give it a pull."
    ),
    Flaw.FADING: (
        "The errors are unusable: the data do not determine {names}, in which the "
        "chi-square levels off. If it runs off to infinity, give it a bound or a pull."
    ),
    Flaw.NOT_FINITE: (
        "The errors are unusable: the derivatives for {names} are not finite here. Try "
        "another start, or write the prediction so that it is smooth at this point."
    ),
    Flaw.NOISY: (
        "The errors are unusable: those of {names} depend on the step of the finite "
        "differences. The function that is not traced must be smooth and precise."
    ),
}


class Verdict(IntEnum):
    """How a fit ended. Results store these numbers."""

    CONVERGED = 0
    NOT_CONVERGED = 1
    NO_FINITE_CHI2 = 2
    UNDETERMINED = 3
    BAD_COVARIANCE = 4
    BAD_DATA = 5


def in_words(verdict: int) -> str:
    return Verdict(verdict).name.lower().replace("_", " ")


MEANINGS = ", ".join(f"{each.value} {in_words(each)}" for each in Verdict)


class Fault(NamedTuple):
    """Why a fit is not valid. If it is `UNDETERMINED`, the `culprits` say which variables.

    It `is_impossible` if the prediction is defined, but could not have given the data.
    """

    verdict: Verdict
    text: str
    culprits: Mask | None = None
    is_impossible: bool = False

    @property
    def is_minimum(self) -> bool:
        """Whether its chi-square can be used all the same."""
        return self.verdict == Verdict.UNDETERMINED or self.is_impossible


@dataclass(frozen=True)
class Outcome:
    """A fitted batch. The arrays are (variables, lanes) or (lanes,)."""

    objective: Objective
    lanes: Indices
    x: Floats
    values: Evaluation
    # The same with the absent variables moved, if there are any.
    moved: Evaluation | None
    chi2: Floats
    # The bins that are used, less the fitted values that have no pull.
    _freedom: Indices
    roles: Roles
    at_bound: Mask
    uncertainty: Uncertainty
    faults: Mapping[int, Fault]
    _judge: "_Judge"

    @cached_property
    def valid(self) -> Mask:
        return ~np.isin(np.arange(self.lanes.size), list(self.faults))

    def beside(self) -> Evaluation:
        """The values with every fitted variable moved a little, to see what follows them."""
        variables = self._judge.problem.trace.variables
        x = np.where(self.roles.fitted, variables.generic_point(self.x), self.x)
        return self.values.replace(variables.node, x)

    @cached_property
    def constant_bins(self) -> Mask:
        """The bins of all channels that cannot fluctuate: they expect and hold nothing."""
        problem, values, lanes = self._judge.problem, self.values, self.lanes.size
        records = [each.record for each in problem.comparisons]

        def zeros(at: Evaluation, nodes: Iterable[Node]) -> Mask:
            return np.concatenate([filled(at[n], n.size, lanes) == 0 for n in nodes])

        found = zeros(values, (each.observed for each in records))
        if found.any():
            found &= ~zeros(values, (each.used for each in records))
            found &= zeros(values, (each.expected for each in records))
        if not found.any():
            return found
        moved = self.beside()
        found &= zeros(moved, (each.expected for each in records))
        if (terms := problem.covariance_terms) is None:
            ends = np.cumsum([each.bins.size for each in records])
            for each, part in zip(records, np.split(found, ends), strict=False):
                part &= each.channel.statistic.counts
            return found
        variances = filled(moved[recorded(terms.variances).node], len(found), lanes)
        return np.asarray(found & (variances == 0))

    @cached_property
    def ndf(self) -> Indices:
        return np.asarray(self._freedom - self.constant_bins.sum(axis=0))

    @cached_property
    def message(self) -> list[str]:
        return [
            self.faults[lane].text
            if lane in self.faults
            else self._judge.success(lane, self.at_bound[:, lane])
            for lane in range(self.lanes.size)
        ]

    def one_sided(self, lane: int) -> list[str]:
        return list(self._judge.one_sided(lane))

    @property
    def best(self) -> Floats:
        """The variables at the best fit, with NaN for those that were left out."""
        best = np.where(self.roles.absent, np.nan, self.x)
        for lane, fault in self.faults.items():
            if fault.verdict == Verdict.BAD_DATA:
                best[(self.roles.fitted | self.roles.unused)[:, lane], lane] = np.nan
        return best

    @property
    def errors(self) -> Floats:
        variances = self.uncertainty.variances[: len(self.x)]
        return self.roles.errors(np.where(self.valid, variances, np.nan))

    def evaluate(self, node: Node) -> Floats:
        """A node at the best fit, with NaN where it depends on an absent variable."""
        values = self.values[node]
        return (
            values
            if self.moved is None
            else np.where(values == self.moved[node], values, np.nan)
        )


def fit_batch(
    problem: Problem, x: Floats, fixed: Mask, lanes: Indices, data: Data
) -> Outcome:
    """Fit some lanes to their data, from x, where the `fixed` variables stay."""
    variables, layout = problem.trace.variables, problem.layout
    objective = problem.objective
    while True:
        roles = assign_roles(problem, objective, fixed, lanes, data)
        begin, box = roles.boxed(objective, x)
        solution, uncertainty, values = solve_with_errors(
            objective, begin, data, box, problem.kinked
        )
        x = solution.minimum.x[: len(x)]
        # What cannot be traced may depend on more here than it did near the start.
        wider = objective.probed_at(values)
        if wider is None:
            break
        objective = wider

    bins = np.sum(
        [np.count_nonzero(data[c.record.used], axis=0) for c in problem.comparisons],
        axis=0,
    )
    unpulled = roles.fitted & ~layout.pulled[problem.trace.free, None]
    moved = None
    if roles.absent.any():
        moved = values.replace(
            variables.node, np.where(roles.absent, variables.generic_point(x), x)
        )
    at_bound = (x <= variables.lower[:, None]) | (x >= variables.upper[:, None])
    judge = _Judge(problem, solution, uncertainty, roles, values)
    return Outcome(
        objective=objective,
        lanes=lanes,
        x=x,
        values=values,
        moved=moved,
        chi2=solution.minimum.value,
        _freedom=np.where(bins, bins - unpulled.sum(axis=0), 0),
        roles=roles,
        at_bound=at_bound & roles.fitted,
        uncertainty=uncertainty,
        faults=judge.faults(bins),
        _judge=judge,
    )


@dataclass(frozen=True)
class _Judge:
    """Puts the state of a lane into words."""

    problem: Problem
    solution: Solution
    uncertainty: Uncertainty
    roles: Roles
    values: Evaluation

    def faults(self, bins: Indices) -> dict[int, Fault]:
        """Why each lane that is not valid is not."""
        wrong = (bins == 0) | self.roles.unused.any(axis=0)
        wrong |= self.solution.minimum.status != Status.CONVERGED
        wrong |= self.uncertainty.flaw != Flaw.NONE
        wrong[list(self._covariance_flaws)] = True
        return {k: self._fault(k, bins[k]) for k in np.flatnonzero(wrong).tolist()}

    def _fault(self, lane: int, bins: int) -> Fault:
        status = Status(self.solution.minimum.status[lane])
        flaw = Flaw(self.uncertainty.flaw[lane])
        if not bins:
            return Fault(Verdict.BAD_DATA, NO_BINS)
        if status == Status.INVALID_START:
            if lane in self._covariance_flaws:
                reason: str | None = self._covariance_flaws[lane].text
                undefined = self._covariance_flaws[lane].fatal
            else:
                reason = self.problem.undefined_bin(self.values, lane, nan_only=False)
                undefined = bool(
                    self.problem.undefined_bin(self.values, lane, nan_only=True)
                )
            return Fault(
                Verdict.NO_FINITE_CHI2,
                f"No point with a finite chi-square was found: {reason or 'it overflows'}. "
                "Check the prediction and the start, or leave the bin out with NaN data.",
                is_impossible=not undefined,
            )
        fitted, unused = self.roles.fitted[:, lane], self.roles.unused[:, lane]
        culprits = self.uncertainty.culprits[: fitted.size, lane]
        if not culprits.any() and (flaw != Flaw.NONE or status != Status.CONVERGED):
            culprits = fitted
        verdict = (
            Verdict.UNDETERMINED
            if status == Status.CONVERGED
            else Verdict.NOT_CONVERGED
        )
        if lane in self._covariance_flaws:
            verdict = Verdict.BAD_COVARIANCE
        if unused.any():
            text = (
                f"The errors are unusable: no fitted bin varies smoothly with "
                f"{self.problem.names_of(unused)}. Use it in the prediction, fix it, or "
                "remove it."
            )
        elif lane in self._covariance_flaws:
            text = f"Where the fit ended, {self._covariance_flaws[lane].text}."
        elif status in _FAILURES:
            text = _FAILURES[status]
        else:
            flaw = Flaw.NOT_FINITE if status == Status.INVALID_DERIVATIVE else flaw
            text = _FLAWS[flaw].format(names=self.problem.names_of(culprits))
            if lane in self.solution.kinked:
                text += " A kink may be what holds them: interpolate smoothly."
        if self._has_no_counts[lane]:
            text = f"Every bin is empty. {text}"
        return Fault(verdict, text, culprits | unused)

    def success(self, lane: int, at_bound: Mask) -> str:
        """What a reader of a valid result should know."""
        text = "Converged."
        if at_bound.any():
            text += f" At a bound: {self.problem.names_of(at_bound, most=3)}."
        text = " ".join([text, *self.one_sided(lane)])
        if held := self._held_at_zero(lane):
            text += (
                f" The prediction is held at zero in {held}, and the errors assume that "
                "it stays there."
            )
        if (terms := self.problem.covariance_terms) is not None:
            text = " ".join([text, *terms.caveats(self.values, lane)])
        for comparison, negative in self._negative_counts:
            if places := np.flatnonzero(negative[:, lane]).tolist():
                bins = listing(places, comparison.record.name_of, most=3)
                text += f" The predicted counts are negative in {bins}."
        return text

    def _held_at_zero(self, lane: int) -> str:
        if lane not in self.solution.contacts:
            return ""
        contacts, place = self.solution.contacts[lane]
        bins = [
            (each.record, position)
            for each in self.problem.comparisons
            for position in contacts.held(each.record.used, place).tolist()
        ]
        if not bins:
            return ""
        return listing(bins, lambda each: each[0].name_of(each[1]), most=3)

    def one_sided(self, lane: int) -> Iterator[str]:
        """Why the curvature at the minimum may differ from that just beside it."""
        for what, variables in self._one_sided.items():
            if (own := variables[:, lane]).any():
                yield (
                    f"{what}: {self.problem.names_of(own, most=3)}. The curvature differs "
                    "from side to side, so prefer intervals to the errors."
                )

    @cached_property
    def _one_sided(self) -> dict[str, Mask]:
        """By cause, the variables of each lane whose curvature is that of one side."""
        problem, fitted = self.problem, self.roles.fitted
        size, free, layout = len(fitted), problem.trace.free, problem.layout
        distance = abs(self.solution.minimum.x[:size] - layout.centre[free, None])
        near = distance <= _ON_A_KINK * np.sqrt(self.uncertainty.variances[:size])
        kinked = problem.kinked[:size, None] & near
        for lane, leaning in self.solution.kinked.items():
            kinked[:, lane] |= leaning[:size]
        asymmetric = layout.pulled & (layout.sigma_down != layout.sigma_up)
        return {
            "On a kink": kinked & fitted,
            "Asymmetric pulls": asymmetric[free, None] & fitted,
        }

    @cached_property
    def _has_no_counts(self) -> Mask:
        records = (each.record for each in self.problem.comparisons)
        counts = (self.values[r.observed] * self.values[r.used] for r in records)
        totals = sum(abs(each).sum(axis=0) for each in counts)
        are_counts = all(c.channel.statistic.counts for c in self.problem.comparisons)
        return np.broadcast_to(are_counts and totals == 0, self.values.lanes)

    @cached_property
    def _covariance_flaws(self) -> Mapping[int, MatrixFlaw]:
        return self.problem.covariance_flaws(self.values)

    @cached_property
    def _negative_counts(self) -> list[tuple[Comparison, Mask]]:
        """The used bins of each lane in which counts are predicted to be negative."""
        return [
            (
                each,
                (self.values[each.record.expected] < 0)
                & (self.values[each.record.used] != 0),
            )
            for each in self.problem.comparisons
            if each.channel.statistic.counts
        ]
