"""Cutting a graph into stages, and running them forward and backward."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array

from cnptools.engine.arrays import Floats
from cnptools.engine.differences import (
    DifferenceStage,
    Variables,
    probe,
    probe_near_start,
)
from cnptools.engine.graph import (
    Contraction,
    Elementwise,
    Evaluation,
    Input,
    Linear,
    Node,
    Opaque,
    identity,
    ordered,
)
from cnptools.engine.stages import (
    ContractionStage,
    ElementwiseStage,
    LinearStage,
    Point,
    Stage,
    VariableStage,
)

# A run of elementwise functions ends here, as its second derivatives go as the square.
_MOST_LEAVES = 4


def plan_stages(
    roots: Sequence[Node],
    variables: Node,
    latent: Node,
    opaque_stage: Callable[[Opaque, Stage], Stage],
) -> dict[Node, Stage]:
    """Make the stages that the roots need, each after its leaves."""
    nodes = _differentiated(roots)
    stored = set(roots).union(
        *(node.sources for node in nodes if not isinstance(node, Elementwise))
    )
    width = variables.size + latent.size
    stages: dict[Node, Stage] = {
        variables: VariableStage(variables, 0, width),
        latent: VariableStage(latent, variables.size, width),
    }
    fused: dict[Node, dict[Node, Stage]] = {}
    for node in nodes:
        if isinstance(node, Opaque):
            stages[node] = opaque_stage(node, stages[variables])
            continue
        leaves: dict[Node, Stage] = {}
        for source in node.sources:
            if source.active:
                leaves |= (
                    {source: stages[source]} if source in stages else fused[source]
                )
        if isinstance(node, Linear):
            stages[node] = LinearStage(node, leaves, width)
        elif isinstance(node, Contraction):
            stages[node] = ContractionStage(node, leaves)
        elif isinstance(node, Elementwise):
            if (
                node in stored
                or node.function is identity
                or len(leaves) >= _MOST_LEAVES
            ):
                stages[node] = ElementwiseStage(node, leaves, width)
            else:
                fused[node] = leaves
    return stages


def _differentiated(roots: Sequence[Node]) -> list[Node]:
    """The active nodes, but for those that only feed opaque ones."""
    nodes = ordered(roots, lambda node: not node.active)
    needed = set(roots)
    for node in reversed(nodes):
        if node in needed and not isinstance(node, Opaque):
            needed.update(node.sources)
    return [node for node in nodes if node in needed]


def point_at(values: Evaluation) -> Point:
    """Offer the Jacobians at a point, each computed once and only if asked for."""
    known: dict[Stage, Floats] = values.jacobians

    def jacobian(stage: Stage) -> Floats:
        pending = [] if stage in known else [stage]
        while pending:
            top = pending[-1]
            if top.constant is not None:
                known[top] = top.constant
            if top not in known:
                missing = [leaf for leaf in top.leaves.values() if leaf not in known]
                if missing:
                    pending += missing
                    continue
                known[top] = top.forward(Point(values, known.__getitem__))
            pending.pop()
        return known[stage]

    return Point(values, jacobian)


def jacobian_at(node: Node, variables: Variables, x: Floats) -> csr_array:
    """The derivatives of a node's elements by the variables, at one point."""
    if not node.active:
        return csr_array((node.size, variables.node.size))
    values = Evaluation({variables.node: x})

    def difference_stage(opaque: Opaque, leaf: Stage) -> Stage:
        patterns = probe_near_start(opaque, variables), probe(opaque, variables, values)
        return DifferenceStage(opaque, leaf, variables, patterns, 1.0)

    stage = plan_stages([node], variables.node, Input(0), difference_stage)[node]
    with np.errstate(all="ignore"):
        return stage.pattern.matrix(point_at(values).jacobian(stage)[:, 0])


def adjoints(
    stages: Mapping[Node, Stage], point: Point, seeds: Mapping[Node, Floats]
) -> dict[Node, Floats]:
    """Carry the gradient of the objective back from the seeds to every stage."""
    found = dict(seeds)
    for node, stage in reversed(list(stages.items())):
        if node in found:
            for leaf, share in stage.backward(point, found[node]):
                found[leaf] = found[leaf] + share if leaf in found else share
    return found
