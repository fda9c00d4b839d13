"""How widely an estimate scatters in units of its error, by the sandwich formula."""

from collections.abc import Iterator

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.derivatives import point_at
from cnptools.engine.scatter import Scatter, row_sums
from cnptools.inference.bias.estimate import Bias
from cnptools.inference.interest import free_by_bin

# Errors are right enough if no bin's score has a variance that is larger by this share.
_EXCESS = 0.15
# It is worked out for so many parameters of interest.
_MOST = 10
# The step of a finite difference, in errors.
_STEP = 1e-3
_MOST_NOISE = 0.9


def columns_of(
    bias: Bias, interest: Mask
) -> Iterator[tuple[tuple[Indices, Indices], Floats]]:
    """Some variables of interest, one in each lane at a time, with their columns of Σ."""
    sizes = np.where(interest, -abs(bias.of_data / bias.errors), np.inf)
    lanes, count = np.arange(interest.shape[1]), min(interest.sum(axis=0).max(), _MOST)
    for variables in np.argsort(sizes, axis=0, kind="stable")[:count]:
        unit = np.zeros(bias.expansion.held.shape)
        unit[variables, lanes] = 1.0
        yield (variables, lanes), bias.scores.scatter.times(unit)


def spreads_of(bias: Bias, interest: Mask) -> Floats:
    """By variable and lane. It is one for those that are not of interest."""
    at, spreads = bias.expansion, np.ones(interest.shape)
    excess = np.nan_to_num(at.moments.score_variance / at.moments.information - 1)
    local = _local_scatter(bias, interest)
    has_determinant = at.terms is not None and at.moments.steady_by_nominal.any()
    if local is None and not (has_determinant or (excess > _EXCESS).any()):
        return spreads
    weights = np.nan_to_num(excess * bias.scores.remaining / np.square(at.precision))
    for own, column in columns_of(bias, interest):
        variance = np.square(bias.errors[own])
        ratio = 1 + (weights * np.square(at.influence(column))).sum(axis=0) / variance
        if has_determinant:
            gain = _from_variances(bias, column / bias.errors[own])
            ratio *= 1 + gain + gain / (1 + gain)
        if local is not None:
            noise = _noise(bias, local, column / bias.errors[own])
            ratio /= 1 - noise.clip(max=_MOST_NOISE)
        spreads[own] = np.sqrt(ratio)
    return np.where(interest & (spreads > 0), spreads, 1.0)


def _from_variances(bias: Bias, direction: Floats) -> Floats:
    """The information along one error that a determinant wrongly takes from the data's scatter.

    It counts on a variance that follows the prediction, but not the shifts of a covariance.
    """
    at = bias.expansion
    slopes = np.nan_to_num(-2 * at.moments.steady_by_nominal / at.moments.information)
    shifted = at.expected * at.influence(direction)
    unshifted = at.moves(direction, [each.term.nominal for each in at.channels])
    changes = slopes * bias.scores.remaining * np.nan_to_num(unshifted - shifted)
    return np.asarray(np.square(changes).sum(axis=0) / 2)


def _local_scatter(bias: Bias, interest: Mask) -> Scatter | None:
    """That of the free values in every bin alone, if any derivative can depend on them."""
    at = bias.expansion
    if all(stage.constant is not None for _, stage in at.stages()):
        return None
    held = np.ones_like(at.held)
    held[: len(interest)] = ~free_by_bin(at.problem)[:, None] | interest
    held |= at.held
    return None if held.all() else Scatter(at.objective, at.point, at.hessian, held)


def _noise(bias: Bias, local: Scatter, direction: Floats) -> Floats:
    """The share of the information along one error that is only the scatter of those values.

    That scatter tells apart effects which are in truth alike, such as two normalisations.
    """
    at, total = bias.expansion, np.zeros(direction.shape[1])
    nodes = at.objective.variables.node, at.objective.chi_square.latent
    x = np.concatenate([at.values[node] for node in nodes]) + _STEP * np.nan_to_num(
        direction
    )
    bounds, size = at.objective.variables, nodes[0].size
    x[:size] = x[:size].clip(bounds.lower[:, None], bounds.upper[:, None])
    beside = point_at(at.values.replace(nodes[0], x[:size]).replace(nodes[1], x[size:]))
    for each, stage in at.stages():
        change = (beside.jacobian(stage) - at.point.jacobian(stage)) / _STEP
        change = np.where(np.isfinite(change), change, 0.0)
        variances = row_sums(stage.pattern, change, local.with_variables(stage, change))
        total += (bias.scores.remaining[each.place] * variances).sum(axis=0)
    return total
