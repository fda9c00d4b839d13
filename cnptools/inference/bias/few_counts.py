"""Biases that the leading order misses, since they come from bins with few events.

Each check gives its warnings with their lanes.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, vstack

from cnptools.engine.arrays import Floats, Mask
from cnptools.inference.bias.estimate import Bias
from cnptools.inference.bias.expansion import Expansion
from cnptools.inference.bias.spread import columns_of
from cnptools.inference.interest import by_bin, free_by_bin
from cnptools.model.pulls import PoissonPull
from cnptools.phrases import counted

# In errors. Such a bias lowers the coverage of a 68% interval to 66%.
LARGE_BIAS = 1 / 3
TOYS = "feldman_cousins, or toys by giving `n`"

# The leading order fails with fewer counts than the one if a statistic lets a prediction fall
# to zero, and than the other if each bin has a free value.
_FEW_TO_FALL, _FEW_FOR_VALUES = 2.5, 1.0
# Such bins matter if they hold this share of the information, or if their errors on the
# estimate, added linearly, come to this share of its error.
_SHARE_OF_INFORMATION, _SHARE_OF_ERROR = 0.1, 0.8
# In counts: a prediction that is nearly nothing, and in errors: an excess over it.
_NEARLY_NOTHING, _EXCESS_ERRORS = 0.1, 4
# Variances come from the data if they scatter so much less around the data than around the
# prediction, and if twice the log-likelihood ratio of the two is so large.
_CLOSER, _EVIDENCE = 1.3, 6
# Before that, this share of the bins must be able to be sums of weights.
_SHARE_OF_SUMS = 0.8


def collapses(bias: Bias) -> Iterator[tuple[int, str]]:
    """A fit that predicts nothing has no bias were that true, but the data deny it."""
    at = bias.expansion
    for record, _, place in at.channels:
        statistic = record.channel.statistic
        if not (statistic.counts and statistic._allows_no_prediction):
            continue
        low = at.used[place] & (at.expected[place] < _NEARLY_NOTHING)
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


def _information_shares(at: Expansion, column: Floats) -> Floats:
    """What each bin contributes to the variance of one variable in each lane."""
    information = np.nan_to_num(np.square(at.influence(column)) / at.precision)
    return np.asarray(information / information.sum(axis=0))


def with_falling_predictions(bias: Bias, interest: Mask) -> Iterator[tuple[int, str]]:
    """The fitted values may then be too far from the truth to judge the bias by."""
    at = bias.expansion
    may_fall = at.of_bins(lambda c: c.record.channel.statistic._allows_no_prediction)
    has_few = at.is_count & (at.expected < _FEW_TO_FALL) & (may_fall != 0)
    for own, column in columns_of(bias, interest) if has_few.any() else ():
        share = (_information_shares(at, column) * has_few).sum(axis=0)
        for lane in np.flatnonzero((share > 1 / 3) & interest[own]).tolist():
            yield (
                lane,
                f"The estimate of {at.problem.names_of(own[0][[lane]])} rests on bins that "
                f"expect fewer than {_FEW_TO_FALL} counts, where this statistic can be "
                "biased by more than `bias` says. The statistic 'poisson' would avoid that.",
            )


def beside_free_values(bias: Bias, interest: Mask) -> Iterator[tuple[int, str]]:
    """A free value in each bin often ends at zero if a count that measures it is small.

    The count of a Poisson pull is like that of one more bin.
    """
    at, problem = bias.expansion, bias.expansion.problem
    has_pull, has_few_in_pull = _poisson_pulls(at)
    has_few = at.is_count & (at.expected < _FEW_FOR_VALUES)
    if not ((has_few.any() or has_few_in_pull.any()) and interest.any()):
        return
    is_local = (free_by_bin(problem)[:, None] | has_pull) & ~at.held[: len(interest)]
    is_local &= ~interest
    if not is_local.any():
        return
    touches = _touches(at, len(interest))
    sizes = is_local * (touches.T @ at.is_count + has_pull)
    few = is_local * (touches.T @ has_few + has_few_in_pull)
    sharing = np.maximum(touches @ is_local, 1)
    for own, column in columns_of(bias, interest):
        shares = (
            touches.T @ (_information_shares(at, column) / sharing) / sizes.clip(min=1)
        )
        matters = ((few * shares).sum(axis=0) > _SHARE_OF_INFORMATION) | (
            (few * np.sqrt(shares)).sum(axis=0) > _SHARE_OF_ERROR
        )
        for lane in np.flatnonzero(matters & interest[own]).tolist():
            yield (
                lane,
                f"Of {sizes[:, lane].sum():,.0f} bins with a free value each, "
                f"{few[:, lane].sum():,.0f} expect less than one count. The error and bias "
                f"of {problem.names_of(own[0][[lane]])} are then unreliable with any "
                f"statistic. Merge bins, or use {TOYS}.",
            )


def _poisson_pulls(at: Expansion) -> tuple[Mask, Mask]:
    """The variables in every bin that have one, and those whose pull expects few counts."""
    layout, free = at.problem.layout, at.problem.trace.free
    means = np.full((free.size, at.values.lanes), np.inf)
    for name, (_, information, _) in zip(at.problem.pulls, at.pulls, strict=True):
        if isinstance(layout.pulls[name], PoissonPull):
            means[layout.places[name]] = 1 / information
    has_pull = by_bin(at.problem, np.asarray(np.isfinite(means).any(axis=1)))[:, None]
    return has_pull, has_pull & (means[free] < _FEW_FOR_VALUES)


def _touches(at: Expansion, variables: int) -> csr_array:
    """Ones where a bin depends on a variable."""
    stages = at.objective.stages
    return vstack(
        [
            stages[each.term.prediction].pattern.matrix()[:, :variables]
            if each.term.prediction in stages
            else csr_array((each.record.bins.size, variables))
            for each in at.channels
        ],
        format="csr",
    )


def of_own_variances(bias: Bias, interest: Mask) -> Iterator[tuple[int, str]]:
    """Given variances that are the data's own Sumw2 favour low bins, as Neyman's do."""
    at = bias.expansion
    offsets = np.zeros(at.used.shape)
    for record, _, place in at.channels:
        if (given := at.values.inputs.get(record.given)) is not None:
            observed, expected = at.values[record.observed], at.expected[place]
            # A sum of positive weights is never less than its error.
            known = at.used[place] & (expected > 0) & (given > 0)
            known &= 2 * observed > np.sqrt(given)
            is_own = known.sum(axis=0) > _SHARE_OF_SUMS * at.used[place].sum(axis=0)
            is_own &= _follow_the_data(given / observed, given / expected, known)
            offsets[place] = np.where(known & is_own, -given / observed, 0.0)
    if not offsets.any():
        return
    weighted = at.weighted(offsets * (1 - bias.scores.leverages[0]))
    scores = at.gradient((c.term.prediction, weighted[c.place]) for c in at.channels)
    sizes = np.where(interest, bias.moves(scores) / bias.errors, 0.0)
    for lane in np.flatnonzero((abs(sizes) > LARGE_BIAS).any(axis=0)).tolist():
        worst = np.nan_to_num(abs(sizes[:, lane])).argmax(keepdims=True)
        yield (
            lane,
            f"The estimate of {at.problem.names_of(worst)} is biased by about "
            f"{sizes[worst[0], lane]:+.2g} times its error, which `bias` leaves out: the given "
            "variances rise and fall with the data, as a Sumw2 does. Give variances that "
            "are scaled by the prediction over the data, and fit again, or merge bins.",
        )


def _follow_the_data(over_data: Floats, over_prediction: Floats, known: Mask) -> Mask:
    """In each lane, whether variances over the data are smoother than over the prediction."""
    pairs = known[1:] & known[:-1]
    by_data, by_prediction = (
        np.square(np.diff(np.log(each), axis=0)).sum(axis=0, where=pairs)
        for each in (over_data, over_prediction)
    )
    ratio = by_prediction / by_data
    is_evident = pairs.sum(axis=0) * np.log(ratio) > _EVIDENCE
    return np.asarray(is_evident & (ratio > _CLOSER))
