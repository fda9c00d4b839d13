"""What each variable does to the prediction, wherever the held ones are."""

from collections.abc import Iterator

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask, filled
from cnptools.engine.derivatives import point_at
from cnptools.engine.terms import Data
from cnptools.model.problem import Problem


def _slopes(
    problem: Problem, data: Data, x: Floats, held: Mask
) -> Iterator[tuple[Indices, Floats]]:
    """Each channel's derivatives, by variable and as (entries, points).

    The free variables are moved a little, since at a special value many effects vanish.
    """
    objective, lanes = problem.objective, x.shape[1]
    generic = np.where(held, x, objective.variables.generic_point(x))
    latent = np.zeros((objective.size - len(x), lanes))
    point = point_at(objective.evaluate(np.concatenate([generic, latent]), data))
    for term in objective.terms[: len(problem.comparisons)]:
        if (stage := objective.stages.get(term.prediction)) is not None:
            with np.errstate(all="ignore"):
                slopes = filled(point.jacobian(stage), stage.pattern.size, lanes)
            own = (stage.pattern.columns < len(x)) & (
                data[term.used][stage.pattern.rows, 0] != 0
            )
            yield (
                stage.pattern.columns[own],
                np.where(np.isfinite(slopes), slopes, 0.0)[own],
            )


def likeness(problem: Problem, data: Data, x: Floats, held: Mask) -> Floats:
    """For each variable, the cosine between its effect at each point and at the first."""
    products, squares = np.zeros((2, *x.shape))
    for variables, slopes in _slopes(problem, data, x, held):
        np.add.at(products, variables, slopes * slopes[:, :1])
        np.add.at(squares, variables, slopes**2)
    lengths = np.sqrt(squares)
    both = lengths * lengths[:, :1]
    same = 1.0 * ((lengths == 0) == (lengths[:, :1] == 0))
    return np.asarray(np.divide(np.abs(products), both, out=same, where=both > 0))


def switched_off(problem: Problem, data: Data, x: Floats, held: Mask) -> Mask:
    """The variables that lose their effect, as a frequency does at no amplitude."""
    acts = np.zeros((2, len(x), 1), dtype=bool)
    for row, own in zip(acts, (held, np.zeros_like(held)), strict=True):
        for variables, slopes in _slopes(problem, data, x, own):
            row[variables[slopes[:, 0] != 0]] = True
    return np.asarray(~acts[0] & acts[1])
