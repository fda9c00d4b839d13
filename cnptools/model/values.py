"""The chi-square of an analysis at given values of its parameters."""

import numpy as np

from cnptools.engine.arrays import Floats, Indices
from cnptools.engine.batch import profile
from cnptools.engine.solver import Status
from cnptools.errors import InvalidValueError
from cnptools.model.problem import Problem
from cnptools.stats.covariances.checks import NO_MINIMUM


def chi_square_at(problem: Problem, x: Floats, lanes: Indices) -> Floats:
    """The chi-square of some lanes, minimised over any shifts for covariances."""
    values = problem.evaluate(x, lanes)
    terms = problem.covariance_terms
    if terms is not None and terms.needs_caution(values):
        problem = Problem(
            problem.trace, problem.covariance, problem.construction, cautious=True
        )
        values = problem.evaluate(x, lanes)
    totals = np.zeros(lanes.size)
    for node in problem.chi_square.contributions:
        totals += values[node].sum(axis=0)
    flaws = problem.covariance_flaws(values)
    for lane in sorted({*np.flatnonzero(~np.isfinite(totals)).tolist(), *flaws}):
        if lane in flaws:
            reason = flaws[lane].text if flaws[lane].fatal else None
        else:
            reason = problem.undefined_bin(values, lane, nan_only=True)
        if reason:
            raise InvalidValueError(f"There is no chi-square: {reason}.")
    if not problem.chi_square.latent.size:
        return np.where(np.isnan(totals), np.inf, totals)
    minimum = profile(problem.objective, x, problem.inputs(lanes))
    if ((minimum.status != Status.CONVERGED) & np.isfinite(minimum.value)).any():
        raise InvalidValueError(NO_MINIMUM)
    return minimum.value
