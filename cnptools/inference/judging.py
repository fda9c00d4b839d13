"""Judging a fit by the chi-square of another statistic."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.errors import InvalidValueError
from cnptools.inference.reports import Notes
from cnptools.model.analysis import Analysis
from cnptools.model.problem import Problem
from cnptools.stats.builtin import resolve
from cnptools.stats.statistic import Statistic

# Cochran's rule for trusting the chi-square distribution.
_FEW_COUNTS, _SHARE_WITH_FEW = 5, 0.2


def _judges(problem: Problem, statistic: str | Statistic) -> dict[str, Statistic]:
    """Data that are not counts keep their statistic."""
    judge, channels = resolve(statistic), problem.construction.channels
    chosen = {c.name: judge if c.statistic.counts else c.statistic for c in channels}
    plain = all(s.formula is None and not s._has_determinant for s in chosen.values())
    if problem.covariance.sources and not plain:
        raise InvalidValueError(
            "With a covariance, the goodness of fit is rᵀV⁻¹r, so it needs a statistic that "
            "is just a variance. Use 'pearson' or 'cnp'."
        )
    return chosen


def judging(analysis: Analysis, statistic: str | Statistic) -> Analysis:
    """The analysis whose chi-square judges. A log-determinant is left out."""
    chosen = _judges(analysis._problem, statistic)
    return analysis.replace(statistic=chosen, log_determinant=False)


def judging_problem(problem: Problem, statistic: str | Statistic) -> Problem:
    """The same for a problem, whose variables stay as they are."""
    chosen, old = _judges(problem, statistic), problem.construction
    channels = [replace(each, statistic=chosen[each.name]) for each in old.channels]
    new = replace(old, channels=channels, log_determinant=False)
    return Problem(problem.trace, problem.covariance, new)


def doubt_distribution(
    problem: Problem, expected: Sequence[Floats], notes: Notes, *, counted_ndf: bool
) -> None:
    """Say why the chi-square distribution may not hold. The predictions are by lane."""
    counts = [
        part[each.used]
        for each, part in zip(problem.comparisons, expected, strict=True)
        if each.channel.statistic.counts
    ]
    few = np.concatenate([np.zeros(0), *counts]) < _FEW_COUNTS
    if few.sum() > _SHARE_WITH_FEW * few.size:
        notes.add(
            f"{few.sum():,} of {few.size:,} bins expect fewer than {_FEW_COUNTS} counts, so "
            "the chi-square distribution is only a guide. Toys, by giving goodness_of_fit an "
            "`n`, are exact."
        )
    if counted_ndf and problem.trace.data_key is not None:
        notes.warn(
            "The prediction is built from the data, which may cost degrees of freedom that "
            "are not counted. Give goodness_of_fit the `ndf`, or an `n` for toys."
        )
    if counted_ndf and problem.penalties:
        notes.warn(
            "The degrees of freedom do not count any measurement that a penalty stands for. "
            "Give goodness_of_fit the `ndf`, with one more for each."
        )
