"""The objective of many data sets at many points, for choosing where to start fits."""

from collections.abc import Sequence

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.engine.graph import Evaluation, Node, ordered
from cnptools.engine.objective import Objective
from cnptools.engine.terms import Data


class Screen:
    """What depends on a point alone, or on a data set alone, is computed once for each."""

    def __init__(
        self, objective: Objective, points: Floats, base: Data, varying: Sequence[Node]
    ) -> None:
        self._objective, self._base = objective, base
        on_point: set[Node] = {objective.variables.node, objective.chi_square.latent}
        on_data = set(varying)
        nodes = ordered(objective.summands)
        for node in nodes:
            for dependents in (on_point, on_data):
                if not dependents.isdisjoint(node.sources):
                    dependents.add(node)
        mixed = on_point & on_data
        needed = {
            *objective.summands,
            *(s for node in mixed for s in node.sources),
        } - mixed
        self._of_data = needed - on_point
        self._of_points = []
        for point in points.T:
            values = objective.evaluate(point[:, None].copy(), base)
            self._of_points.append({node: values[node] for node in needed & on_point})

    def values(self, inputs: Data, lanes: int) -> Floats:
        """The objective as (points, lanes)."""
        data = Evaluation({**self._base, **inputs})
        shared = {node: data[node] for node in self._of_data}
        found = np.empty((len(self._of_points), lanes))
        for row, known in zip(found, self._of_points, strict=True):
            row[:] = self._objective.value(Evaluation({}, shared | known))
        return found
