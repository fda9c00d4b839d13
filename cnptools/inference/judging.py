"""Judging a fit by the chi-square of another statistic."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cnptools.engine.arrays import Floats, Mask
from cnptools.errors import InvalidValueError
from cnptools.inference.reports import Notes
from cnptools.model.analysis import Analysis
from cnptools.model.problem import Problem
from cnptools.stats.builtin import resolve
from cnptools.stats.statistic import Statistic

# Cochran's rule for trusting the chi-square distribution.
_FEW_COUNTS, _SHARE_WITH_FEW = 5, 0.2
# In counts, for several bins together. They matter if they move the distribution of the
# chi-square by this share of its width.
_HARDLY_ANY, _SHARE_OF_WIDTH = 0.05, 1 / 3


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
    problem: Problem,
    expected: Sequence[Floats],
    constant: Mask,
    notes: Notes,
    *,
    counted_ndf: bool,
) -> None:
    """Say why the chi-square distribution may not hold.

    The predictions are by lane. `constant` is the `constant_bins` of the fits.
    """
    lanes, first, counts = np.arange(problem.slices.count), 0, [np.zeros(0)]
    for each, part in zip(problem.comparisons, expected, strict=True):
        own = constant[first : (first := first + each.bins.size)]
        if each.channel.statistic.counts:
            counts.append(part[each.used & ~each.placement.pick(own, lanes)])
    means = np.concatenate(counts)
    few = means < _FEW_COUNTS
    # Each adds a degree of freedom, but in nearly all toys nothing to the chi-square.
    idle = int((np.sort(means).cumsum() < _HARDLY_ANY * lanes.size).sum())
    if counted_ndf and idle > _SHARE_OF_WIDTH * np.sqrt(2 * means.size * lanes.size):
        notes.warn(
            f"{idle:,} of {means.size:,} bins expect next to nothing at the best fit, but "
            "count as degrees of freedom, so the p-value is too large. Leave them out, or "
            "give goodness_of_fit an `n` for toys."
        )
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
