"""Inputs that would mislead without any fit failing."""

from collections.abc import Iterator

import numpy as np

from cnptools.engine.arrays import Floats, filled
from cnptools.engine.blocks import BlockTerm
from cnptools.engine.derivatives import point_at
from cnptools.engine.graph import Evaluation
from cnptools.inference.interest import of_interest
from cnptools.model.problem import Problem
from cnptools.phrases import listing
from cnptools.stats.covariances.singular import singular_directions

# A prediction is held at zero if it is within this share of its negative part.
_HELD = 1e-3
_MOST_SIGNALS = 20


def misleading_inputs(
    problem: Problem, values: Evaluation
) -> Iterator[tuple[int, str]]:
    """Each warning with its lane, for the values at which some fits have ended."""
    for channel in problem.construction.channels:
        if (text := channel.warning_of_weights) is not None:
            yield from ((lane, text) for lane in range(values.lanes))
    yield from _negative_backgrounds(problem, values)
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


def _negative_backgrounds(
    problem: Problem, values: Evaluation
) -> Iterator[tuple[int, str]]:
    """Empty bins that are negative without a signal, which must then make up for that."""
    variables = problem.trace.variables
    for record in (c.record for c in problem.comparisons if c.channel.statistic.counts):
        expected, observed, used = (
            filled(values[node], record.bins.size, values.lanes)
            for node in (record.expected, record.observed, record.used)
        )
        is_empty = (observed == 0) & (used != 0)
        if not (
            is_empty
            & (
                abs(expected)
                <= _HELD * abs(expected).max(axis=0, where=used != 0, initial=0)
            )
        ).any():
            continue
        is_signal = of_interest(problem) & (variables.upper > 0)
        for variable in np.flatnonzero(is_signal)[:_MOST_SIGNALS].tolist():
            x = problem.layout.centre[problem.trace.free, None].copy()
            x[variable] = least = max(variables.lower[variable], 0.0)
            without = values.replace(variables.node, x)[record.expected]
            is_forced = is_empty & (abs(expected) < -_HELD * without)
            is_forced &= values[variables.node][variable] > least
            # What is negative as a whole is a poor start, and no background.
            is_forced &= np.where(used != 0, without, 0).sum(axis=0) > 0
            name = problem.names_of(np.array([variable]))
            for lane in np.flatnonzero(is_forced.any(axis=0)).tolist():
                places = np.flatnonzero(is_forced[:, lane]).tolist()
                yield (
                    lane,
                    f"Without {name}, the prediction is negative in the empty "
                    f"{listing(places, record.name_of, most=3)}. A count cannot be, so that "
                    f"negative background, and not the data, forces {name} up. Set it to "
                    "zero there, merge bins, or leave the bin out with NaN data.",
                )
