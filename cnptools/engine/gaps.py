"""Which elements of a node are absent, as opposed to undefined.

xarray's `sum`, `mean` and `fillna` skip NaN. That is meant for NaN that stands in a
constant, such as a detector that was off. NaN that the parameters produce, such as the
root of a negative number, must reach the chi-square and reject the point. So while
tracing, `isnan` is true only where NaN comes from a constant.
"""

from functools import reduce

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.engine.graph import (
    STEPWISE,
    Constant,
    Contraction,
    Elementwise,
    Linear,
    Node,
    Opaque,
    apply,
    ordered,
    stacked_product,
    value_at_start,
)
from cnptools.engine.linear import combine, spread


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
