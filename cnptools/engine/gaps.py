"""Which elements of a node are absent, as opposed to undefined.

xarray's `sum` and `mean` skip NaN. That is meant for NaN that stands in a constant,
such as a detector that was off. NaN that the parameters produce, such as the root of a
negative number, must reach the chi-square and reject the point. So a traced reduction
skips only the first kind, its gaps. `fillna` says what it means, and fills both.
"""

from functools import reduce

import numpy as np

from cnptools.engine.arrays import Floats, Mask
from cnptools.engine.graph import (
    STEPWISE,
    Constant,
    Contraction,
    Elementwise,
    Frozen,
    Linear,
    Node,
    Opaque,
    apply,
    ordered,
    stacked_product,
    value_at_start,
)
from cnptools.engine.linear import combine, sparse_matrix, spread

# These never turn finite numbers into NaN.
_TOTAL = frozenset(
    {
        *(np.add, np.subtract, np.multiply, np.negative, np.square, np.absolute),
        *(np.exp, np.sin, np.cos, np.tanh, np.maximum, np.minimum, np.where),
        *STEPWISE,
    }
)


class Skipped(Node):
    """A zero that is added where a reduction skipped NaN of the user's own arrays."""

    def __init__(self) -> None:
        super().__init__(1)

    def compute(self, *values: Floats) -> Floats:
        return np.zeros((1, 1))


def mark_skipped(filled: Node, original: Node, size: int) -> Node:
    """Add a `Skipped` to the elements that were gaps, unless the model made them."""
    rows = np.flatnonzero(np.isnan(nan_at_gaps(original, size)))
    if original.masked or not rows.size:
        return filled
    marks = sparse_matrix(rows, np.zeros_like(rows), np.ones(rows.size), (size, 1))
    return combine([(None, filled), (marks, Skipped())], np.zeros(size))


def touched_by_skips(node: Node) -> Mask:
    """Which elements of a node come from a reduction that skipped the user's NaN."""
    marks = [each for each in ordered([node]) if isinstance(each, Skipped)]
    if not marks:
        return np.zeros(node.size, dtype=bool)
    poisoned = value_at_start(node, dict.fromkeys(marks, np.full((1, 1), np.nan)))
    return np.isnan(poisoned) & ~np.isnan(value_at_start(node))


def nans_of(node: Node) -> Node:
    """A node that is 1 where this one is NaN: a constant, wherever that is certain."""
    for step in ordered([node]):
        partial = isinstance(step, Elementwise) and step.function not in _TOTAL
        if partial or isinstance(step, Opaque):
            return apply(np.isnan, node)
    return gaps_of(node)


def gaps_of(node: Node) -> Node:
    """A node that is 1 where this one is absent. It is nearly always a constant."""
    for step in ordered([node], lambda each: each.gaps is not None):
        step.gaps = _from_sources(step, [gaps_of(source) for source in step.sources])
    assert node.gaps is not None
    return node.gaps


def nan_at_gaps(node: Node, size: int) -> Floats:
    """NaN where the node is always absent, and zero elsewhere."""
    gaps = gaps_of(node)
    if isinstance(gaps, Constant):
        return np.where(spread(gaps, size), np.nan, 0.0)
    return np.zeros(size)


def _from_sources(node: Node, gaps: list[Node]) -> Node:
    if isinstance(node, Constant):
        return Constant(np.isnan(node.values))
    if isinstance(node, Linear):
        terms = zip((abs(each) for each in node.matrices.values()), gaps, strict=True)
        touched = combine(terms, np.isnan(node.offset).astype(np.float64))
        return apply(np.not_equal, touched, Constant(0))
    if all(isinstance(each, Constant) and not each.values.any() for each in gaps):
        return Constant(0)
    if isinstance(node, Frozen):
        return gaps[0]
    if isinstance(node, Elementwise):
        return _through_function(node, gaps)
    if isinstance(node, Contraction):
        return _through_contraction(node, gaps[0])
    assert isinstance(node, Opaque)
    return Constant(np.isnan(value_at_start(node)))


def _through_function(node: Elementwise, gaps: list[Node]) -> Node:
    if node.function is np.where:
        return apply(np.where, node.sources[0], gaps[1], gaps[2])
    if node.function in STEPWISE and not _passes_nan(node):
        return Constant(0)
    skips = node.function in (np.fmax, np.fmin)
    join = np.logical_and if skips else np.logical_or
    return reduce(lambda first, second: apply(join, first, second), gaps)


def _passes_nan(node: Elementwise) -> bool:
    return bool(np.isnan(node.function(*[np.nan] * len(node.sources))))


def _through_contraction(node: Contraction, gaps: Node) -> Node:
    ones = np.ones_like(node.matrices)
    counted: Node
    if isinstance(gaps, Constant):
        absent = spread(gaps, node.sources[0].size)
        counted = Constant(stacked_product(ones, absent[:, None]))
    else:
        counted = Contraction(ones, gaps)
    return apply(np.not_equal, counted, Constant(0))
