"""Inputs that would mislead without any fit failing."""

from collections.abc import Iterator

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.engine.blocks import BlockTerm
from cnptools.engine.derivatives import point_at
from cnptools.engine.graph import Evaluation
from cnptools.inference.interest import of_interest
from cnptools.inference.negative_backgrounds import negative_backgrounds
from cnptools.model.asimov import asimov_warnings
from cnptools.model.problem import Problem
from cnptools.stats.covariances.singular import singular_directions


def misleading_inputs(
    problem: Problem, values: Evaluation
) -> Iterator[tuple[int, str]]:
    """Each warning with its lane, for the values at which some fits have ended."""
    for channel in problem.construction.channels:
        if (text := channel.warning_of_weights) is not None:
            yield from ((lane, text) for lane in range(values.lanes))
    yield from negative_backgrounds(problem, values)
    yield from asimov_warnings(problem, values)
    if (terms := problem.covariance_terms) is not None:

        def slopes(term: BlockTerm) -> Floats:
            """By the parameters of interest, and zero by all other variables."""
            objective = problem.objective
            for each in (b for b in objective.blocks if b.term is term):
                wanted = np.zeros((term.shape[0], each.slots))
                rows, variables = each.pattern.rows, each.pattern.columns
                slots = np.arange(rows.size) - each.pattern.starts[rows]
                interest = np.flatnonzero(of_interest(problem))
                wanted[rows, slots] = np.isin(variables, interest)
                return each.dense(point_at(values), term.residual) * wanted[:, None]
            return np.zeros((1, *term.shape, 1))

        with np.errstate(all="ignore"):
            yield from list(singular_directions(terms, values, slopes))
