"""The bias from a covariance that is built from the fitted data, as in Peelle's puzzle.

A change δM of the data changes V by δV and the weighted residuals by R δM, which offsets
the data by the mean of −δV R δM. That is a trace, which a few patterns of signs estimate.
"""

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.engine.graph import Evaluation
from cnptools.engine.sampling.streams import Stream
from cnptools.engine.scatter import Scatter
from cnptools.inference.bias.expansion import Expansion
from cnptools.model.problem import Problem
from cnptools.spectra.labels import spread_over
from cnptools.stats.covariances.fluctuation import parts_at

_PATTERNS = 4
# The step of a finite difference, as a share of a bin's content.
_STEP = 1e-4


def data_offsets(at: Expansion, scatter: Scatter) -> Floats:
    """By bin and lane."""
    problem, found = at.with_varying_data, np.zeros(at.used.shape)
    assert problem is not None
    inputs = problem.evaluated_like(at.problem, at.values).inputs
    observed = at.of_bins(lambda each: at.values[each.record.observed])
    sizes = np.where(at.used, np.fmax(abs(observed), abs(at.expected)), 0.0)
    for signs in np.sign(Stream(0, "bias").normals(len(found), 0, _PATTERNS)).T:
        probe = np.divide(signs[:, None], sizes, out=0 * sizes, where=sizes > 0)
        score = at.gradient(
            (each.term.prediction, probe[each.place]) for each in at.channels
        )
        fitted = scatter.times(score)
        fitted[at.objective.variables.node.size :] = 0  # The shifts are part of V.
        kept = probe - at.influence(fitted)
        for lane in range(found.shape[1]):
            values = Evaluation(
                {n: v[:, [lane % v.shape[1]]] for n, v in inputs.items()}
            )
            moved = _moved(at, problem, values, _STEP * signs * sizes[:, lane])
            change = _times(problem, moved, kept[:, lane]) - _times(
                problem, values, kept[:, lane]
            )
            found[:, lane] -= change / _STEP / _PATTERNS
    return np.nan_to_num(found)


def _moved(
    at: Expansion, problem: Problem, values: Evaluation, changes: Floats
) -> Evaluation:
    observed = problem.trace.observed
    for each, (_, _, place) in zip(problem.comparisons, at.channels, strict=True):
        name = each.channel.name
        own = each.bins.copy(deep=False, data=changes[place].reshape(each.bins.shape))
        spread = spread_over(own, observed.arrays[name], (repr(name), "the data"))
        node = observed.nodes[name]
        values = values.replace(node, node.values + np.reshape(spread, (-1, 1)))
    return values


def _times(problem: Problem, values: Evaluation, vector: Floats) -> Floats:
    """The covariances times a vector over the bins."""
    terms, product = problem.covariance_terms, np.zeros(vector.size)
    assert terms is not None
    placed = parts_at(terms.grid, terms.placed, values)
    for members in placed.stacks():
        product[members] = (placed.matrices(members) @ vector[members][..., None])[
            ..., 0
        ]
    return product
