"""Every derivative rule, first and second order, against finite differences."""

import numpy as np
import pytest
from support import numerical_jacobian

from cnptools.engine.graph import Constant, Elementwise, Evaluation, Input
from cnptools.engine.rules import _RULES, _trigamma, partials


@pytest.mark.parametrize("function", _RULES, ids=lambda function: function.__name__)
@pytest.mark.parametrize("point", [(0.37, 0.81), (0.74, 0.29)])
def test_rule(function, point):
    rules = _RULES[function]
    point = np.array(point[: len(rules)]) + (function is np.arccosh)
    sources = [
        Constant(value) if rule is None else Input(1, np.zeros(1))
        for rule, value in zip(rules, point, strict=True)
    ]
    places = [place for place, rule in enumerate(rules) if rule is not None]
    leaves = [sources[place] for place in places]

    def at(node, x):
        inputs = {sources[place]: np.full((1, 1), x[place]) for place in places}
        return Evaluation(inputs)[node].item()

    def differentiated(node):
        found = partials(node, leaves)
        slopes = [found.get(leaf, Constant(0)) for leaf in leaves]
        numerical = numerical_jacobian(lambda x: at(node, x), point)[places]
        exact = [at(slope, point) for slope in slopes]
        np.testing.assert_allclose(exact, numerical, rtol=1e-8, atol=1e-10)
        return slopes

    for slope in differentiated(Elementwise(function, sources)):
        # This one is itself a first derivative, so it is never needed to second order.
        if function is not _trigamma:
            differentiated(slope)
