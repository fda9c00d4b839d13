"""Kinks that depend on several variables, such as the floor of a morphed template.

Newton steps cannot settle on such a ridge, and no bound can stand in for it. So it is
rounded off by Bertsekas's method of multipliers: a parabola joins the two sides, and
touches the true function where it has a `share` of the upper side's slope. After each
minimisation it slides until it touches at the minimum, which is then the true one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.graph import (
    Constant,
    Elementwise,
    Evaluation,
    Input,
    Node,
    apply,
    identity,
    ordered,
)
from cnptools.engine.kinks import follows_single_variables
from cnptools.engine.objective import Objective
from cnptools.engine.piecewise import Piecewise
from cnptools.engine.rules import Symbol
from cnptools.engine.substitution import Substitution
from cnptools.engine.terms import ChiSquare

# The parabola's first width, in errors of the kink's argument.
_FIRST_WIDTH = 0.03
_NARROWING = 0.1
_NARROWEST = 1e-9
# A round that leaves more than this share of the distance to the ridge is too slow.
_SLOW = 0.03


@dataclass(frozen=True)
class _Kink:
    """A function's slope by its `argument` jumps at the `knots`, by (knots, curves)."""

    argument: Callable[..., Node]
    knots: Floats
    jumps: Floats


def _at_zero(argument: Callable[..., Node], jump: float) -> _Kink:
    return _Kink(argument, np.zeros(1), np.full((1, 1), jump))


# At zero, each argument belongs to the side whose slope the derivatives take.
_HIGHER = _at_zero(lambda a, b: apply(np.subtract, a, b), 1)
_LOWER = _at_zero(lambda a, b: apply(np.subtract, b, a), -1)
_SIZE = _at_zero(lambda a: a, 2)
_KINKS: dict[object, _Kink] = {
    **dict.fromkeys((np.maximum, np.fmax), _HIGHER),
    **dict.fromkeys((np.minimum, np.fmin), _LOWER),
    **dict.fromkeys((np.absolute, np.fabs), _SIZE),
}


def _kink_of(function: object) -> _Kink | None:
    if not isinstance(function, Piecewise):
        return _KINKS.get(function)
    jumps = function.jumps()
    return _Kink(lambda x, _: x, function.knots, jumps) if jumps.any() else None


class Ridge:
    """One kinked node, its `rounded` form, and the inputs that shape that.

    `level` is the kink's argument. With a width of zero, the two forms are the same.
    """

    def __init__(self, sharp: Elementwise, kink: _Kink) -> None:
        self.kink = kink
        self.level = Elementwise(identity, [kink.argument(*sharp.sources)])
        is_table = isinstance(sharp.function, Piecewise)
        self.curve = sharp.sources[1] if is_table else Constant(0)
        self.inputs = [Input(sharp.size) for _ in range(4)]
        knot, jump, share, width = map(Symbol, self.inputs)
        offset = Symbol(self.level) - knot
        above = offset >= 0
        distance = above.choose(offset, -offset)
        lacking = above.choose(1 - share, share)
        change = (distance < lacking * width).choose(
            distance * (distance / (2 * width) - lacking),
            -lacking * lacking * width / 2,
        )
        self.rounded: Node = (Symbol(sharp) + jump * change).node


def ridges_of(objective: Objective) -> dict[Node, _Kink]:
    """The kinked nodes of the predictions, but for those that bounds can stand in for."""
    if objective.chi_square.iterated:
        return {}  # Its weights would never settle at the precision that ridges have.
    variables = objective.variables.node
    ends = (
        node for term in objective.terms for node in (term.prediction, term.nominal)
    )
    return {
        node: kink
        for node in ordered(ends, lambda n: not n.active or n in objective.probed)
        if isinstance(node, Elementwise)
        and (kink := _kink_of(node.function))
        and not follows_single_variables(node, variables)
    }


def rounded_off(objective: Objective) -> tuple[ChiSquare, list[Ridge]]:
    """The chi-square with each ridge in its rounded form, and these."""
    ridges: list[Ridge] = []

    def rounded(kink: _Kink, sharp: Elementwise) -> Node:
        ridges.append(Ridge(sharp, kink))
        return ridges[-1].rounded

    changes = {n: partial(rounded, k) for n, k in objective.kept(ridges_of).items()}
    return Substitution(changes).chi_square(objective.chi_square), ridges


class Rounding:
    """The changing state of one ridge in each lane. `error` is that of its argument."""

    def __init__(self, ridge: Ridge, values: Evaluation, error: Floats) -> None:
        self._ridge, self._error = ridge, error
        self._width = _FIRST_WIDTH * error
        self._violation = np.full(error.shape[1], np.inf)
        self._knot = self._jump = self._share = np.full(error.shape, np.nan)
        self._slide(values, np.ones(error.shape[1], dtype=bool))

    @property
    def bent(self) -> Mask:
        """The elements that lie on their parabolas."""
        return (self._share > 0) & (self._share < 1)

    def inputs(self) -> dict[Node, Floats]:
        return self._inputs(self._width)

    def for_errors(self) -> dict[Node, Floats]:
        """The inputs that make each parabola in use one error wide, and drop the others.

        A strong kink then holds the variables as a wall does, and a weak one adds little.
        """
        return self._inputs(np.where(self.bent, self._error, 0.0))

    def _inputs(self, width: Floats) -> dict[Node, Floats]:
        state = self._knot, self._jump, self._share, width
        return dict(zip(self._ridge.inputs, state, strict=True))

    def tighten(self, values: Evaluation, lanes: Mask) -> None:
        """Slide the parabolas of some lanes after a minimisation, and narrow slow ones."""
        before = self._share
        self._slide(values, lanes)
        with np.errstate(all="ignore"):
            moves = abs(self._share - before) * self._width / self._error
        violation = np.fmax.reduce(moves, axis=0, initial=0.0)
        narrower = np.maximum(_NARROWING * self._width, _NARROWEST * self._error)
        slow = lanes & (violation > _SLOW * self._violation)
        self._width, self._violation = np.where(slow, narrower, self._width), violation

    def has_left_knots(self, values: Evaluation) -> Mask:
        """The lanes in which some element has come nearer to another knot."""
        knot = self._ridge.kink.knots[self._nearest(values)]
        return np.asarray((knot != self._knot).any(axis=0))

    def _nearest(self, values: Evaluation) -> Indices:
        knots = self._ridge.kink.knots
        return np.searchsorted((knots[1:] + knots[:-1]) / 2, values[self._ridge.level])

    def _slide(self, values: Evaluation, lanes: Mask) -> None:
        kink, level = self._ridge.kink, values[self._ridge.level]
        nearest = self._nearest(values)
        knot, curve = kink.knots[nearest], values[self._ridge.curve].astype(np.int64)
        with np.errstate(all="ignore"):
            share = np.where(knot == self._knot, self._share, 0.5)
            share = np.nan_to_num(share + (level - knot) / self._width).clip(0, 1)
        self._share = np.where(lanes, share, self._share)
        self._knot = np.where(lanes, knot, self._knot)
        self._jump = np.where(lanes, kink.jumps[nearest, curve], self._jump)
