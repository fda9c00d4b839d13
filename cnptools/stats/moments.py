"""The mean derivatives of one bin's term, over the data that its prediction would give.

A score is minus half a derivative of the chi-square, so its mean is zero for a likelihood.
For counts the means are sums over the Poisson distribution, and hold at any number of
counts. They are worked out on a lattice, and interpolated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from cnptools.engine.arrays import Floats
from cnptools.stats.builtin import BUILTIN
from cnptools.stats.statistic import Statistic

# The lattice's steps in ln μ, and in ln(1 + c/μ) for the variance c of a covariance.
_MEAN_STEP, _COVARIANCE_STEP = 0.1, 0.2
# A statistic keeps what has been worked out, in pieces of so many values of μ.
_PIECE = 16
# So many counts stand for a Poisson distribution. They span about five errors each way.
_COUNTS = np.arange(40.0)
# Beyond this mean a Gaussian is more precise than the logarithm of a factorial.
_GAUSSIAN_FROM = 1e5
# Gauss–Hermite quadrature with three points.
_NORMALS, _NORMAL_WEIGHTS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6
# The step of finite differences, as a share of a bin's error.
_STEP = 1e-3


class Moments(NamedTuple):
    """Each is an array over bins, or a number.

    The first three scores come from the bin's residual, and shrink as far as the fit
    follows that bin. The `steady` ones come from a determinant or an offset, and do not.

    Attributes:
        information: Half the mean curvature in the prediction.
        weight: The same if the statistic's variance is held.
        score_variance: It equals the `information` if the errors are right.
        by_prediction: The mean score in the prediction, with the variance held.
        by_nominal: That in the prediction from which the variance is taken.
        by_covariance: That in the variance which a covariance adds.
    """

    information: Any
    weight: Any
    score_variance: Any
    by_prediction: Any = 0.0
    by_nominal: Any = 0.0
    by_covariance: Any = 0.0
    steady_by_prediction: Any = 0.0
    steady_by_nominal: Any = 0.0
    steady_by_covariance: Any = 0.0


def gaussian_moments(variance: Floats, log_determinant: bool = False) -> Moments:
    """Those of (M − μ)² / V, if V is the true variance and does not depend on either."""
    weight = 1 / variance
    return Moments(
        *(weight, weight, weight),
        by_covariance=weight / 2,
        steady_by_covariance=-weight / 2 * log_determinant,
    )


def moments(
    statistic: Statistic,
    mean: Floats,
    given: Any,
    added: Floats,
    *,
    log_determinant: bool = False,
    skip_empty: bool = False,
) -> Moments:
    """For bins that expect `mean`, and to whose variance a covariance has `added`."""
    if statistic._allows_no_variance:
        variance = statistic._variance(mean, mean, given) + added
        return gaussian_moments(variance, log_determinant)
    if statistic is BUILTIN["poisson"] and not skip_empty:
        # A shift changes the variance that the likelihood assumes, as it does the counts.
        shifted = -added / np.square(mean + added)
        return gaussian_moments(mean + added)._replace(by_prediction=shifted)
    if not statistic.counts:
        return _of_measurements(statistic, mean, added, log_determinant)

    def table(row: int, piece: int) -> Floats:
        key = row, piece, log_determinant, skip_empty
        if key not in statistic._moment_tables:
            statistic._moment_tables[key] = _table(statistic, *key)
        return statistic._moment_tables[key]

    return Moments(*(_interpolated(table, mean, added) / (mean + added)))


def _table(
    statistic: Statistic, row: int, piece: int, log_determinant: bool, skip_empty: bool
) -> Floats:
    """The moments times the variance, along one piece of a row of the lattice."""
    mean = np.exp((piece * _PIECE + np.arange(_PIECE)) * _MEAN_STEP)
    added = mean * np.expm1(row * _COVARIANCE_STEP)
    counts, chances = _distribution(mean, added, skip_empty)
    mean, added = mean[:, None], added[:, None]
    step = _STEP * np.minimum(mean, np.sqrt(mean))
    found = _summed(statistic, counts, chances, mean, added, step, log_determinant)
    return np.asarray(np.array(found) * (mean + added)[:, 0])


def _of_measurements(
    statistic: Statistic, mean: Floats, added: Floats, log_determinant: bool
) -> Moments:
    """For a user's statistic of Gaussian data. A formula's curvature gives their variance."""
    mean, added = mean[..., None], added[..., None]
    if (formula := statistic.formula) is None:
        variance = statistic._variance(mean, mean, None) + 0 * mean
    else:
        step = _STEP * np.where(mean == 0, np.abs(mean).max() or 1, np.abs(mean))
        sides = formula(mean, mean + step) + formula(mean, mean - step)
        variance = 2 * step * step / (sides - 2 * formula(mean, mean))
    error = np.sqrt(variance + added)
    values = mean + error * _NORMALS
    return _summed(
        statistic, values, _NORMAL_WEIGHTS, mean, added, _STEP * error, log_determinant
    )


def _distribution(
    mean: Floats, added: Floats, skip_empty: bool
) -> tuple[Floats, Floats]:
    """Counts and their chances, as toys draw them around a shifted mean: (bins, counts)."""
    shifts, weights = (
        (_NORMALS, _NORMAL_WEIGHTS) if added.any() else ([0.0], np.ones(1))
    )
    means = (mean[:, None] + np.sqrt(added)[:, None] * shifts).clip(min=0)[..., None]
    stride = np.ceil(10 * np.sqrt(means) / _COUNTS.size).clip(min=1)
    first = (np.rint(means) - stride * (_COUNTS.size // 2 - 1)).clip(min=0)
    counts = first + stride * _COUNTS
    logarithms = np.where(
        means < _GAUSSIAN_FROM,
        xlogy(counts, means) - means - gammaln(counts + 1),
        -np.square(counts - means) / (2 * means),
    )
    chances = np.exp(logarithms)
    chances *= weights[:, None] / chances.sum(axis=-1, keepdims=True)
    counts, chances = (each.reshape(mean.size, -1) for each in (counts, chances))
    if skip_empty:
        chances = np.where(counts > 0, chances, 0.0)
        chances /= chances.sum(axis=-1, keepdims=True)
    return counts, chances


def _summed(
    statistic: Statistic,
    observed: Floats,
    chances: Floats,
    mean: Floats,
    added: Floats,
    step: Floats,
    log_determinant: bool,
) -> Moments:
    """The moments over the last axis, by finite differences."""
    core, follows = statistic._for_asimov, float(not statistic.iterated)
    logged: Any = observed > 0 if statistic._has_determinant else log_determinant
    # The prediction moves alone, and then together with the nominal one.
    moves = np.array([[0, 0], [1, 0], [-1, 0], [1, follows], [-1, follows * -1]])
    moves = moves.T.reshape(2, -1, *[1] * observed.ndim)

    def average(values: Any) -> Any:
        return (chances * values).sum(axis=-1)

    def variance(nominal: Any) -> Any:
        return statistic._variance(observed, nominal, None) + added

    def halves(own: Statistic, at: Any, moves: Any) -> Any:
        expected, nominal = at + step * moves
        if own.formula is not None:
            return own.formula(observed, expected) / 2
        return np.square(own._centre(observed) - expected) / variance(nominal) / 2

    def whole_halves(at: Any, moves: Any) -> Any:
        terms = halves(statistic, at, moves)
        if np.any(logged):
            logarithm = np.log(variance(at + step * moves[1]) / variance(mean))
            terms = terms + logged * logarithm / 2
        return terms

    def scores(terms: Any) -> tuple[Any, Any]:
        alone, together = (terms[2::2] - terms[1::2]) / (2 * step)
        return alone, together

    def curvature(terms: Any) -> Any:
        return average((terms[-1] + terms[-2] - 2 * terms[0]) / step / step)

    own = halves(core, mean, moves)
    whole = (
        own if core is statistic and not log_determinant else whole_halves(mean, moves)
    )
    alone, together = map(average, scores(own))
    each_alone, each_together = scores(whole)
    steady_alone, score = average(each_alone) - alone, average(each_together)
    information = curvature(whole)
    if statistic.counts:
        # The curvature halfway to the biased estimate makes the one step a secant.
        offset = np.nan_to_num(score / information)[..., None].clip(-mean / 2, mean / 2)
        information = curvature(whole_halves(mean + offset / 2, moves[:, [0, 3, 4]]))
    by_covariance = steady_by_covariance = 0 * score
    if statistic.formula is None:
        by_covariance = average(own[0] / variance(mean))
        steady_by_covariance = -average(logged / variance(mean) + 0 * observed) / 2
    score_variance = average(np.square(each_together - score[..., None]))
    return Moments(
        information=np.where(information > 0, information, score_variance),
        weight=curvature(own[:3]),
        score_variance=score_variance,
        by_prediction=alone,
        by_nominal=together - alone,
        by_covariance=by_covariance,
        steady_by_prediction=steady_alone,
        steady_by_nominal=score - together - steady_alone,
        steady_by_covariance=steady_by_covariance,
    )


def _interpolated(
    table: Callable[[int, int], Floats], mean: Floats, added: Floats
) -> Floats:
    """From the nearest points of the lattice, which a `table` gives piece by piece."""
    across = np.log(mean) / _MEAN_STEP
    column = np.floor(across)
    first, last = int(column.min() // _PIECE), int((column.max() + 1) // _PIECE)
    width, right = (last - first + 1) * _PIECE, across - column
    places = (column - first * _PIECE).astype(np.int64)
    corners = [(places, 1 - right), (places + 1, right)]
    if added.any():
        up = np.log1p(added / mean) / _COVARIANCE_STEP
        row = up.astype(np.int64)
        rows = ((row, 1 - (up - row)), (row + 1, up - row))
        corners = [
            (at + width * r, share * s) for at, share in corners for r, s in rows
        ]
    is_needed = np.zeros(corners[-1][0].max() // _PIECE + 1, dtype=bool)
    for at, _ in corners:
        is_needed[at // _PIECE] = True
    lattice = np.zeros((len(Moments._fields), is_needed.size, _PIECE))
    for number in np.flatnonzero(is_needed).tolist():
        own_row, piece = divmod(number, last - first + 1)
        lattice[:, number] = table(own_row, first + piece)
    flat, total = (
        lattice.reshape(len(lattice), -1),
        np.zeros((len(lattice), *mean.shape)),
    )
    for at, share in corners:
        total += flat.take(at, axis=1) * share
    return total
