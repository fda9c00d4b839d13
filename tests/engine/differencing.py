"""Finite differences of the engine's own value and gradient."""

import numpy as np


def differences_along(analysis, x, directions, step=1e-4):
    """The change of the chi-square, and of its gradient, along each column of directions.

    They are central differences of fourth order, whose points are the lanes of one batch.
    """
    problem = analysis._problem
    moves = step * directions[..., None] * [1, -1, 2, -2]
    points = x[:, None] + moves.reshape(len(x), -1)
    lanes = np.zeros(points.shape[1], dtype=np.int64)
    values = problem.objective.evaluate(points, problem.inputs(lanes))
    gradients = problem.objective.expand(values, lanes == 0).gradient
    shares = np.array([8, -8, -1, 1]) / (12 * step)
    return (
        problem.objective.value(values).reshape(-1, 4) @ shares,
        gradients.reshape(len(x), -1, 4) @ shares,
    )
