"""An objective's value, gradient and curvature, as nodes of one graph.

This records what `Objective.expand` computes, from the same stages and patterns.
Variables are in the order of elimination here.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cnptools.engine.arrays import Indices
from cnptools.engine.graph import Constant, Input, Node
from cnptools.engine.native.blocks import RecordedBlock
from cnptools.engine.native.curvature import Curvature, shares
from cnptools.engine.native.derivatives import Derivatives
from cnptools.engine.native.nodes import (
    Entries,
    NotCompilableError,
    Result,
    Sums,
    picked,
)
from cnptools.engine.native.rewriting import Rewriter
from cnptools.engine.objective import Objective
from cnptools.engine.terms import Data


class Expansion:
    """The `varying` inputs differ by lane, and the others are as in the one lane of `data`.

    Attributes:
        x: The variables.
        inputs: What stands for each varying input.
        exact: One in the lanes that want the exact Hessian, and zero for scoring.
        totals: The value. With scoring, also the scales of the objective and its rounding.
    """

    def __init__(
        self, objective: Objective, data: Data, varying: Sequence[Node]
    ) -> None:
        if objective.probed or objective.chi_square.iterated:
            raise NotCompilableError("it is differenced or iterated")
        size, structure = objective.size, objective.structure
        self.x, self.exact = Input(size, np.zeros(size)), Input(1)
        self.inputs = [Input(node.size) for node in varying]
        variables = objective.variables.node, objective.chi_square.latent
        split = np.split(structure.rank, [variables[0].size])
        ranks = {
            node: own for node, own in zip(variables, split, strict=True) if own.size
        }
        rewriter = Rewriter(
            {node: Constant(values) for node, values in data.items()}
            | dict(zip(varying, self.inputs, strict=True))
            | {node: picked(self.x, own) for node, own in ranks.items()}
            | {self.exact: self.exact}
        )
        blocks = [RecordedBlock(term, rewriter) for term in objective.chi_square.blocks]
        derivatives = Derivatives(objective, rewriter)
        adjoints = derivatives.adjoints
        moved = (_moved(adjoints[n], own) for n, own in ranks.items() if n in adjoints)
        self.gradient = Result(size, [entries for each in moved for entries in each])

        self.curvature = Curvature(objective, derivatives, rewriter, self.exact)
        entries = list(self.curvature.entries)
        for layout in objective.blocks:
            block = next(each for each in blocks if each.term is layout.term)
            jacobians = {
                node: derivatives.jacobians[objective.stages[node]]
                for node in block.term.differentiated
            }
            entries.append(block.curvature(layout, jacobians, self.exact, structure))
        self.matrix = Result(structure.entries, entries)

        summands = [(0, node, node.size) for node in objective.chi_square.contributions]
        scales = [
            (shares(term, derivatives.partials[stage]), stage.node.size)
            for term, stage in objective.scored_terms()
        ]
        scales += [(block.shares(), block.term.residual.size) for block in blocks]
        for pair, count in scales:
            exact = rewriter.settled(
                picked(self.exact, np.zeros(count, dtype=np.int64))
            )
            for row, node in enumerate(pair, start=1):
                summands.append((row, rewriter.apply(np.where, exact, 0, node), count))
        self.totals = Result(
            3,
            [
                Entries.of(np.full(count, row), (rewriter(node), np.arange(count)))
                for row, node, count in summands
            ],
        )


def _moved(node: Node, rows: Indices) -> list[Entries]:
    """The entries that put a node's elements in some rows, with no pass of their own."""
    if not isinstance(node, Sums):
        return [Entries.of(rows, (node, np.arange(rows.size)))]
    moved = [replace(each, rows=rows[each.rows]) for each in node.entries]
    return [Entries(rows, node.offset), *moved]
