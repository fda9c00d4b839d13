"""The bias of some fits, and the errors that they are expected to have."""

import numpy as np

from cnptools.engine.arrays import Floats, Mask
from cnptools.engine.graph import Evaluation
from cnptools.engine.objective import Objective
from cnptools.inference.bias.expansion import Expansion
from cnptools.inference.bias.scores import Scores
from cnptools.model.problem import Problem


class Bias:
    """The bias of the `fitted` variables, at some `values` that are taken as true.

    Attributes:
        values: By variable and lane. It is 0 if that is held, and NaN if it is not known.
        of_data: The same without what penalties cause.
        errors: The errors that the expected Hessian gives.
    """

    def __init__(
        self, problem: Problem, objective: Objective, values: Evaluation, fitted: Mask
    ) -> None:
        if problem.construction.is_asimov:
            ordinary = problem.for_toys()
            values = ordinary.evaluated_like(problem, values)
            problem, objective = ordinary, ordinary.objective
        size = len(fitted)
        with np.errstate(all="ignore"):
            self.expansion = at = Expansion(problem, objective, values, fitted)
            self.scores = Scores(at, np.zeros_like(fitted))
            self.is_known: Mask = ~at.held[:size] & self.scores.scatter.is_definite
            total = self.of_data = self.moves(self.scores.mean())
            if problem.penalties:
                total = total + self.moves(at.penalty_score())
            self.values: Floats = np.where(fitted, total, 0.0)
            self.errors: Floats = np.sqrt(self.scores.scatter.variances[:size])

    def moves(self, scores: Floats) -> Floats:
        """How far some mean scores move the estimates."""
        moves = self.scores.scatter.times(scores)[: len(self.is_known)]
        return np.where(self.is_known, moves, np.nan)
