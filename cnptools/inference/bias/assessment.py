"""Whether the bias, or the scatter, of an estimate makes its intervals miss the truth."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from cnptools.engine.arrays import Floats, Mask
from cnptools.engine.graph import Evaluation
from cnptools.engine.objective import Objective
from cnptools.inference.bias.expansion import Expansion
from cnptools.inference.bias.scores import Scores
from cnptools.model.problem import Problem
from cnptools.phrases import counted, listing
from cnptools.stats.builtin import BUILTIN

# In errors. Such a bias lowers the coverage of a 68% interval to 66%.
LARGE_BIAS = 1 / 3
# A statistic is a remedy if it leaves less than this.
_SMALL = 0.2
_LEAST_COVERAGE = 0.625
# Errors are right enough if no bin's score has a variance that is larger by this share.
_EXCESS = 0.15
# The scatter is worked out for so many parameters of interest.
_MOST_SCATTERS = 10
# An array has a value in every bin if it has more elements than this, and this many bins
# to each or fewer.
_FEW = 4
# In counts: a prediction that is nearly nothing, and in errors: an excess over it.
_NEARLY_NOTHING, _EXCESS_ERRORS = 0.1, 4
_REMEDIES = ("poisson", "cnp", "gauss", "iterated")
_TOYS = "feldman_cousins, or toys by giving `n`"


def of_interest(problem: Problem) -> Mask:
    """The variables that have no pull, and are not one of many in every bin."""
    layout, found = problem.layout, ~problem.layout.pulled
    bins = sum(each.bins.size for each in problem.comparisons)
    binnings = [
        set(each.bins.dims) for each in problem.comparisons if each.bins.size > _FEW
    ]
    for name, parameter in layout.parameters.items():
        size, dims = parameter.value.size, set(parameter.value.dims)
        in_every_bin = size * _FEW >= bins or any(each <= dims for each in binnings)
        if problem.placements[name].own.shape[1] > _FEW and in_every_bin:
            found[layout.places[name]] = False
    return found[problem.trace.free]


def _coverage(sizes: Any, spreads: Any) -> Any:
    """That of a 68% interval, for a bias and a standard deviation in units of the error."""
    return ndtr((1 - sizes) / spreads) - ndtr((-1 - sizes) / spreads)


class Bias:
    """The bias of the `fitted` variables, at some `values` that are taken as true.

    Attributes:
        values: By variable and lane. It is 0 if that is held, and NaN if it is not known.
        errors: The errors that the expected Hessian gives.
    """

    def __init__(
        self, problem: Problem, objective: Objective, values: Evaluation, fitted: Mask
    ) -> None:
        if (
            ordinary := problem.for_toys()
        ) is not problem and problem.construction.is_asimov:
            values, objective = (
                ordinary.evaluated_like(problem, values),
                ordinary.objective,
            )
            problem = ordinary
        self._problem, self._size = problem, len(fitted)
        with np.errstate(all="ignore"):
            self._at = at = Expansion(problem, objective, values, fitted)
            self._scores = Scores(at, np.zeros_like(fitted))
            self._is_known = ~at.held[: self._size] & self._scores.scatter.is_definite
            self._of_data = self._moves(self._scores.mean())
            total = self._of_data
            if problem.penalties:
                total = total + self._moves(at.penalty_score())
            self.values: Floats = np.where(fitted, total, 0.0)
            self.errors: Floats = np.sqrt(self._scores.scatter.variances[: self._size])

    def _moves(self, scores: Floats) -> Floats:
        moves = self._scores.scatter.times(scores)[: self._size]
        return np.where(self._is_known, moves, np.nan)

    def warnings(
        self,
        interest: Mask,
        errors: Floats | None = None,
        corrected: Floats | float = 0.0,
    ) -> dict[int, str]:
        """What to tell of the variables of `interest`, for each lane that needs it.

        A bias that has been `corrected` for does not count. Nor does one from a penalty,
        which is meant, or from the choice of parameters of interest, such as a width or its
        square: that leaves intervals as they are.
        """
        errors = (
            self.errors if errors is None else np.where(errors > 0, errors, self.errors)
        )
        interest, found = interest & self._is_known, dict(self._collapses())
        with np.errstate(all="ignore"):
            sizes = np.where(interest, (self._of_data - corrected) / errors, 0.0)
            spreads = self._spreads(interest, sizes)
            is_doubtful = _coverage(sizes, spreads) < _coverage(LARGE_BIAS, 1.0)
            if not is_doubtful.any():
                return found
            remedies = _Remedies(self, interest, errors)
            profiled = np.where(
                interest, remedies.sizes(None) - corrected / errors, 0.0
            )
            is_biased = np.minimum(abs(sizes), abs(profiled)) > LARGE_BIAS
            coverages = _coverage(profiled, spreads)
            is_wrong = is_biased | ((coverages < _LEAST_COVERAGE) & (spreads > 1))
            for lane in np.flatnonzero(is_wrong.any(axis=0)).tolist():
                chosen = np.where(is_biased.any(axis=0), is_biased, is_wrong)[:, lane]
                worst = int(np.where(chosen, coverages[:, lane], np.inf).argmin())
                name = self._problem.names_of(np.array([worst]))
                if is_biased[worst, lane]:
                    size, error = sizes[worst, lane], errors[worst, lane]
                    text = (
                        f"The estimate of {name} is biased by about {size * error:+.2g}, "
                        f"which is {size:+.2g} times its error."
                    )
                else:
                    text = (
                        f"The estimate of {name} scatters {spreads[worst, lane]:.2f} times "
                        "as widely as its error says, as the bins have few counts."
                    )
                chosen[worst] = False
                if chosen.any():
                    text += (
                        f" The like holds for {self._problem.names_of(chosen, most=3)}."
                    )
                found.setdefault(lane, f"{text} {remedies.advice(lane)}")
        return found

    def _spreads(self, interest: Mask, sizes: Floats) -> Floats:
        """The true standard deviation over the error, by the sandwich formula."""
        at, spreads = self._at, np.ones(interest.shape)
        own = at.moments
        excess = np.nan_to_num(own.score_variance / own.information - 1)
        if not (excess > _EXCESS).any():
            return spreads
        weights = np.nan_to_num(
            excess * self._scores.remaining / np.square(at.precision)
        )
        order = np.argsort(
            np.where(interest, -abs(sizes), np.inf), axis=0, kind="stable"
        )
        lanes = np.arange(interest.shape[1])
        for variables in order[: min(interest.sum(axis=0).max(), _MOST_SCATTERS)]:
            unit = np.zeros(at.held.shape)
            unit[variables, lanes] = 1.0
            influence = at.influence(self._scores.scatter.times(unit))
            added = (weights * np.square(influence)).sum(axis=0)
            spreads[variables, lanes] = np.sqrt(
                1 + added / self.errors[variables, lanes] ** 2
            )
        return np.where(interest & (spreads > 0), spreads, 1.0)

    def _collapses(self) -> Iterator[tuple[int, str]]:
        """A fit that predicts nothing has no bias were that true, but the data deny it."""
        at = self._at
        for record, _, place in at.channels:
            statistic = record.channel.statistic
            low = at.used[place] & (at.expected[place] < _NEARLY_NOTHING)
            if not (statistic.counts and low.any() and statistic._allows_no_prediction):
                continue
            observed = np.where(low, at.values[record.observed], 0).sum(axis=0)
            expected = np.where(low, at.expected[place].clip(min=0), 0).sum(axis=0)
            excess = (observed - expected) / np.sqrt(expected + _NEARLY_NOTHING**2)
            for lane in np.flatnonzero(
                (excess > _EXCESS_ERRORS) & (observed >= 1)
            ).tolist():
                yield (
                    lane,
                    f"The fit is biased low: it predicts {expected[lane]:.2g} counts in "
                    f"{counted(low[:, lane].sum(), 'bin')} of {record.channel.name} that hold "
                    f"{observed[lane]:.6g}. The statistic 'poisson' would avoid that.",
                )


class _Remedies:
    """The bias that matters to intervals: that of the profiled chi-square's slope."""

    def __init__(self, bias: Bias, interest: Mask, errors: Floats) -> None:
        self._bias, self._interest, self._errors = bias, interest, errors
        self._scores = Scores(bias._at, interest)
        self._largest: dict[str, Floats] = {}

    def sizes(self, name: str | None) -> Floats:
        """In errors, for the analysis's own statistics or for another."""
        scores = self._scores.mean(None if name is None else BUILTIN[name])
        return np.where(self._interest, self._bias._moves(scores) / self._errors, 0.0)

    def _avoids(self, name: str, lane: int) -> bool:
        if name not in self._largest:
            self._largest[name] = abs(self.sizes(name)).max(axis=0)
        return bool(self._largest[name][lane] < _SMALL)

    @cached_property
    def _statistics(self) -> set[str]:
        channels = self._bias._problem.construction.channels
        return {each.statistic.name for each in channels if each.statistic.counts}

    def advice(self, lane: int) -> str:
        construction = self._bias._problem.construction
        if construction.skip_empty and self._statistics:
            return "Keep the empty bins, and use the statistic 'poisson'."
        may_add_determinant = not (self._statistics or construction.log_determinant)
        if may_add_determinant and self._avoids("gauss", lane):
            return "Give log_determinant=True, or a covariance that is constant."
        for name in _REMEDIES if self._statistics else ():
            if self._statistics != {name} and self._avoids(name, lane):
                text = f"The statistic {name!r} would avoid that"
                if construction.log_determinant:
                    text += ", without log_determinant"
                if BUILTIN[name].iterated:
                    text += f" in a fit. For intervals and tests, use {_TOYS}"
                return f"{text}."
        return (
            f"None of {listing(_REMEDIES, repr)} would avoid that. Merge bins, constrain "
            f"the nuisance parameters, or use {_TOYS}."
        )
