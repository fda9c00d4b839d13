"""The values of single variables at which a prediction changes its formula.

Newton steps cannot settle on a kink, such as that of |x| at zero. But between kinks
the objective is smooth, so they can be treated as bounds, one piece at a time.
"""

from collections.abc import Iterator

import numpy as np

from cnptools.engine.arrays import EPSILON, Floats, Indices, Mask, filled
from cnptools.engine.derivatives import point_at
from cnptools.engine.graph import Constant, Elementwise, Linear, Node, ordered
from cnptools.engine.linear import spread
from cnptools.engine.objective import Objective, take_lanes
from cnptools.engine.piecewise import Piecewise
from cnptools.engine.steps import Box
from cnptools.engine.terms import Data

_OF_TWO = frozenset(
    {
        *(np.less, np.less_equal, np.greater, np.greater_equal),
        *(np.maximum, np.minimum, np.fmax, np.fmin),
    }
)
# Beside a kink at exactly zero: far below any value, and far above underflow.
_LEAST_MARGIN = 1e-150
# A change of formula is a kink if the slopes of the prediction jump by this share.
_SHARP = 0.01


class Kinks:
    """For each variable, where they are, and how far rounding may have moved them."""

    def __init__(self, objective: Objective) -> None:
        self._places: dict[int, Floats] = {}
        self._margins: dict[int, float] = {}
        owners, places, margins = _candidates(objective)
        for variable in np.unique(owners).tolist():
            margin = margins[owners == variable].max()
            own = np.unique(places[owners == variable])
            self._places[variable] = own[np.diff(own, prepend=-np.inf) > 4 * margin]
            self._margins[variable] = margin

    def __bool__(self) -> bool:
        return bool(self._places)

    def piece(self, x: Floats, box: Box) -> Box:
        """The part of one lane's box around x that has no kink, and just misses them."""
        lower, upper = box.lower.copy(), box.upper.copy()
        for variable, places in self._places.items():
            margin = self._margins[variable]
            low, high = lower[variable], upper[variable]
            inner = places[(places > low + 2 * margin) & (places < high - 2 * margin)]
            after = np.searchsorted(inner, x[variable, 0], side="right")
            if after:
                low[0] = inner[after - 1] + margin
            if after < inner.size:
                high[0] = inner[after] - margin
        return Box(lower, upper)

    def across(self, x: Floats, piece: Box, box: Box) -> tuple[Floats, Mask]:
        """Move the variables that lean on a kink to its other side, and say which they are."""
        sides = ((x >= piece.upper) & (piece.upper < box.upper)).astype(np.float64)
        sides -= (x <= piece.lower) & (piece.lower > box.lower)
        moved = x.copy()
        for variable, margin in self._margins.items():
            moved[variable] += 2 * margin * sides[variable]
        return moved, sides[:, 0] != 0


def kinked_at_start(objective: Objective, data: Data) -> Mask:
    """The variables whose own values lie on a kink, with perhaps a minimum on each side."""
    variables, found = objective.variables, np.zeros(objective.size, dtype=bool)
    start = variables.node.start
    if start is None or not objective.has_branches:
        return found
    owners, places, margins = _candidates(objective)
    near = abs(places - start[owners]) <= margins
    near &= (places > variables.lower[owners]) & (places < variables.upper[owners])
    if not near.any():
        return found
    x = np.zeros((objective.size, 2))
    x[: start.size] = variables.generic_point(start[:, None])
    steps = np.zeros(objective.size)
    np.maximum.at(steps, owners[near], 2 * margins[near])
    x[owners[near]] = start[owners[near], None] + steps[owners[near], None] * [-1, 1]
    point = point_at(
        objective.evaluate(x, take_lanes(data, np.zeros(2, dtype=np.int64)))
    )
    for term in objective.terms:
        if (stage := objective.stages.get(term.prediction)) is not None:
            with np.errstate(all="ignore"):
                slopes = filled(point.jacobian(stage), stage.pattern.size, 2)
                below, above = np.where(np.isfinite(slopes), slopes, 0.0).T
            jump, size = (
                np.bincount(stage.pattern.columns, abs(each), objective.size)
                for each in (above - below, above)
            )
            found |= jump > _SHARP * size
    return found & (steps > 0)


def follows_single_variables(node: Node, variables: Node) -> bool:
    """Whether `Kinks` knows every change of a node's formula."""
    return any(
        isinstance(source, Linear)
        and source.sources == (variables,)
        and np.diff(source.matrices[variables].indptr).max() <= 1
        for source, _ in _thresholds(node)
    )


def _candidates(objective: Objective) -> tuple[Indices, Floats, Floats]:
    """For each change of formula: the variable, its value, and the rounding of that."""
    variables = objective.variables.node
    found = [
        _crossings(source, levels, variables)
        for node in ordered(term.prediction for term in objective.terms)
        for source, levels in _thresholds(node)
        if isinstance(source, Linear) and source.sources == (variables,)
    ]
    none = np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0)
    owners, places, sizes = map(np.concatenate, zip(none, *found, strict=True))
    return owners, places, 8 * EPSILON * sizes + _LEAST_MARGIN


def _thresholds(node: Node) -> Iterator[tuple[Node, Floats]]:
    """A source, and the values (its elements, any) at which the node's formula changes."""
    if not isinstance(node, Elementwise):
        return
    first, last = node.sources[0], node.sources[-1]
    if isinstance(node.function, Piecewise):
        knots = node.function.knots
        yield first, np.broadcast_to(knots, (node.size, knots.size))
    elif node.function in (np.absolute, np.fabs):
        yield first, np.zeros((node.size, 1))
    elif node.function in _OF_TWO:
        for source, other in ((first, last), (last, first)):
            if isinstance(other, Constant):
                yield source, spread(other, node.size)[:, None]


def _crossings(
    node: Linear, levels: Floats, variables: Node
) -> tuple[Indices, Floats, Floats]:
    """Where elements that follow one variable reach the levels, and the sizes involved."""
    matrix = node.matrices[variables]
    rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
    entries = matrix.indptr[rows, None]
    slopes, offsets = matrix.data[entries], node.offset[rows, None]
    with np.errstate(all="ignore"):
        places = (levels[rows] - offsets) / slopes
        sizes = (abs(levels[rows]) + abs(offsets)) / abs(slopes)
    owners = np.broadcast_to(matrix.indices[entries], places.shape)
    finite = np.isfinite(sizes)
    return owners[finite], places[finite], sizes[finite]
