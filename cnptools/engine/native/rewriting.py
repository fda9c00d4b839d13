"""Rewriting a graph for compilation: constants folded, and nothing computed twice."""

from collections.abc import Hashable, Iterable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from cnptools.engine.arrays import chain
from cnptools.engine.graph import (
    Constant,
    Contraction,
    Elementwise,
    Frozen,
    Function,
    Linear,
    Node,
    apply,
    identity,
    ordered,
)
from cnptools.engine.native.functions import EMITTED
from cnptools.engine.native.nodes import Contracted, Entries, called, multiplied, summed

_HIGHEST_POWER = 8
_COMMUTING = (np.add, np.multiply, chain)


def _number(node: Node) -> float | None:
    """The value of a node that is one number throughout."""
    return node.values.item() if isinstance(node, Constant) and node.size == 1 else None


class Rewriter:
    """Calling it gives a node's new form. `known` has those that are settled already."""

    def __init__(self, known: Mapping[Node, Node]) -> None:
        self.known: dict[Node, Node] = {}
        self._made: dict[Hashable, Node] = {}
        for node, form in known.items():
            self.known[node] = self.settled(form)

    def __call__(self, node: Node) -> Node:
        for step in ordered([node], self.known.__contains__):
            self.known[step] = self.settled(self._rewritten(step))
        return self.known[node]

    def settled(self, node: Node) -> Node:
        """Take a node that is in its final form, as are its sources."""
        if isinstance(node, Constant) and node not in self.known:
            bits = node.values.view(np.int64)
            values = node.values[:1] if (bits == bits[:1]).all() else node.values
            node = self._made.setdefault(values.tobytes(), Constant(values))
        return self.known.setdefault(node, node)

    def _rewritten(self, node: Node) -> Node:
        sources = [self.known[each] for each in node.sources]
        if isinstance(node, Constant):
            return self.settled(node)
        if isinstance(node, Frozen):
            return sources[0]
        if isinstance(node, Elementwise):
            return self.apply(node.function, *sources)
        if isinstance(node, Linear):
            parts = map(multiplied, node.matrices.values(), sources)
            return summed(
                node.size, [Entries(np.arange(node.size), node.offset), *parts]
            )
        if isinstance(node, Contraction):
            return Contracted(node.matrices, sources[0], node.repeats)
        sizes = [each.size for each in node.sources]

        def compute(*values: Any) -> Any:
            full = zip(values, sizes, strict=True)
            return node.compute(*(np.broadcast_to(v, (n, v.shape[1])) for v, n in full))

        return called(compute, node.size, sources)

    def apply(self, function: Function, *operands: Node | float) -> Node:
        """An elementwise function of numbers, and of nodes in any form."""
        sources = [self(e if isinstance(e, Node) else Constant(e)) for e in operands]
        key = function, frozenset(sources) if function in _COMMUTING else tuple(sources)
        if key not in self._made:
            made = self._simpler(function, sources) or apply(function, *sources)
            if isinstance(made, Elementwise) and made.function not in EMITTED:
                made = called(made.compute, made.size, sources)
            self._made[key] = self.settled(made)
        return self._made[key]

    def sum(self, nodes: Iterable[Node]) -> Node:
        return reduce(partial(self.apply, np.add), nodes, self(Constant(0)))

    def _simpler(self, function: Function, sources: list[Node]) -> Node | None:
        if all(isinstance(each, Constant) for each in sources):
            return None
        first, last = sources[0], sources[-1]
        if function in (identity, np.positive, np.conjugate):
            return first
        if function is np.where:
            if (condition := _number(first)) is not None:
                return sources[1] if condition else last
            return last if sources[1] is last else None
        if function is np.divide and (
            first.active or last.active or _number(first) == 1
        ):
            # A division takes as long as ten products, and most share their divisor.
            # A ratio of data alone stays exact, since it may well sit on a threshold.
            return self.apply(np.multiply, first, self.apply(np.reciprocal, last))
        if function in (np.power, np.float_power):
            return self._power(first, _number(last))
        for one, other in ((first, last), (last, first)):
            if function is chain and isinstance(one, Constant):
                if not one.values.any():
                    return one
                if one.values.all() and np.isfinite(one.values).all():
                    return self.apply(np.multiply, one, other)
            if (function, _number(one)) in ((np.multiply, 1), (np.add, 0)):
                return other
            if function is np.logical_and and _number(one) == 0:
                return one
            if function is np.multiply and _number(one) == -1:
                return self.apply(np.negative, other)
        return None

    def _power(self, base: Node, exponent: float | None) -> Node | None:
        """Small powers in steps of a half, as products."""
        if exponent is None or not abs(exponent) <= _HIGHEST_POWER or 2 * exponent % 1:
            return None
        result = self.apply(np.sqrt, base) if exponent % 1 else self(Constant(1))
        for _ in range(int(abs(exponent))):
            result = self.apply(np.multiply, result, base)
        return self.apply(np.reciprocal, result) if exponent < 0 else result
