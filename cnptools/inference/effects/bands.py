"""Error bands on the prediction, by linear propagation."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.sparse import csr_array, vstack

from cnptools.engine.arrays import Floats, Indices, Mask, batches, filled
from cnptools.engine.derivatives import jacobian_at
from cnptools.engine.graph import Evaluation
from cnptools.engine.uncertainty import Uncertainty
from cnptools.inference.outcome import Outcome
from cnptools.inference.residuals import Residuals
from cnptools.model.problem import Problem
from cnptools.spectra.axes import variance_name
from cnptools.spectra.labels import gathered
from cnptools.stats.builtin import NONE
from cnptools.stats.covariances.fluctuation import parts_at


def prediction_slopes(problem: Problem, x: Floats, lane: int = 0) -> csr_array:
    """The derivatives of the bins of all channels by the variables."""
    variables = problem.trace.variables
    parts = [jacobian_at(c.record.expected, variables, x) for c in problem.comparisons]
    slopes = csr_array(vstack(parts))
    unused = ~np.repeat(_used(problem, lane), np.diff(slopes.indptr))
    slopes.data[np.isnan(slopes.data) & unused] = 0
    return slopes


def _used(problem: Problem, lane: int) -> Mask:
    lanes = np.array([lane])
    parts = [c.placement.scatter(c.used, lanes, False) for c in problem.comparisons]
    return np.concatenate(parts)[:, 0]


def covariance_diagonal(problem: Problem, x: Floats, lane: int) -> Floats:
    """What the covariances at x add to the variance of each bin."""
    variances = np.zeros(sum(each.bins.size for each in problem.comparisons))
    if (terms := problem.covariance_terms) is not None:
        values = problem.evaluate(x, np.array([lane]))
        for part in parts_at(terms.grid, terms.placed, values).parts:
            variances += part.variances()
    return variances


def _spreads(
    slopes: csr_array, varied: Indices, uncertainty: Uncertainty, lane: int
) -> Iterator[tuple[Floats, Floats]]:
    """Some columns at a time of J Σ and of J, with Σ the covariance of what `varied`."""
    own_slopes = slopes[:, varied].tocsc()
    for own in batches(varied.size, slopes.shape[0] + uncertainty.structure.size):
        columns = uncertainty.columns(lane, varied[own])[varied]
        yield own_slopes @ columns, own_slopes[:, own].toarray()


def _expected(problem: Problem, values: Evaluation) -> Floats:
    parts = [
        filled(values[c.record.expected], c.bins.size, 1) for c in problem.comparisons
    ]
    return np.concatenate(parts)[:, 0]


def _is_systematic(problem: Problem) -> Mask:
    """The bins whose covariance is not the total one, which has the data's own variance."""
    flags = [each.channel.statistic is not NONE for each in problem.comparisons]
    return np.repeat(flags, [each.bins.size for each in problem.comparisons])


def _labelled(problem: Problem, expected: Floats, variances: Floats) -> xr.Dataset:
    arrays, first = {}, 0
    for each in problem.comparisons:
        own, name = slice(first, first := first + each.bins.size), each.channel.name
        for key, values in (
            (name, expected),
            (variance_name(name), variances.clip(min=0)),
        ):
            arrays[key] = each.placement.labelled(
                np.where(each.used[0], values[own], np.nan)
            )
    return gathered(arrays)


def before_fit(problem: Problem, x: Floats, varied: Mask) -> xr.Dataset:
    """The prediction at x, with the variance from the covariances and the `varied` pulls."""
    layout, values = problem.layout, problem.evaluate(x, np.array([0]))
    slopes, variances = (
        prediction_slopes(problem, x),
        covariance_diagonal(problem, x, 0),
    )
    variances[~_is_systematic(problem)] = 0
    for name, place in layout.places.items():
        elements = problem.trace.elements
        own = np.flatnonzero(
            varied & (elements >= place.start) & (elements < place.stop)
        )
        if own.size:
            root = layout.pulls[name].of(elements[own] - place.start).root
            shifts = slopes[:, own] @ root
            variances += shifts.power(2).sum(axis=1)
    return _labelled(problem, _expected(problem, values), variances)


def after_fit(
    problem: Problem, outcome: Outcome, total: Residuals | None
) -> xr.Dataset:
    """The prediction at the best fit, with the variance from all that was fitted.

    A covariance C is constrained by the data, as the pulls that it stands for would be. It
    shifts the prediction by C V⁻¹ r, and leaves the variance D − D V⁻¹ D.
    """
    expected, slopes = (
        _expected(problem, outcome.values),
        prediction_slopes(problem, outcome.x),
    )
    variances, systematic = np.zeros(expected.size), _is_systematic(problem)

    def constrained(changes: Floats) -> Floats:
        """What is left of changes of the prediction once the covariances have followed."""
        if total is None:
            return changes
        left = total.statistical[:, None] * total.solve(changes)
        return np.where(systematic[:, None], left, changes)

    if total is not None:
        residual, variance = total.residual[:, None], total.statistical
        expected = expected + (residual - constrained(residual))[:, 0]
        unexplained = variance * (1 - variance * total.inverse_diagonal())
        variances += np.where(systematic, unexplained, 0.0)
    varied = np.flatnonzero(outcome.errors[:, 0] > 0)
    for spread, own in _spreads(slopes, varied, outcome.uncertainty, 0):
        variances += (constrained(spread) * constrained(own)).sum(axis=1)
    return _labelled(problem, expected, variances)


def of_best_fit(
    problem: Problem,
    x: Floats,
    lane: int,
    varied: Indices,
    hessian: tuple[Uncertainty, int],
) -> Floats:
    """The diagonal of J Σ Jᵀ, with no shifts for covariances. `hessian` ends in its lane."""
    slopes = prediction_slopes(problem, x, lane)
    variances = np.zeros(slopes.shape[0])
    for spread, own in _spreads(slopes, varied, *hessian):
        variances += (spread * own).sum(axis=1)
    return variances
