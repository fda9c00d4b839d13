"""Covariances as shifts of the prediction, with variables that are minimised over."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cnptools.engine.arrays import Indices, row_entries, row_starts
from cnptools.engine.blocks import BlockTerm, Piece
from cnptools.engine.graph import Constant, Input
from cnptools.engine.terms import Term
from cnptools.engine.tracer import Traced, kept_apart
from cnptools.stats.covariances.parts import (
    LowRank,
    Part,
    blocks_of,
    linked,
    pieces_of,
    stacked_sets,
    summed_into,
)
from cnptools.stats.covariances.plan import Plan

# The largest share of a variance that is added to make a singular matrix a pull.
RIDGE = 1e-6


@dataclass(frozen=True)
class Block:
    """A block term, with the bin that each of its rows is, or is counted with."""

    term: BlockTerm
    members: Indices


class LatentShifts:
    """The `variables` of a plan, and the `shift` that they give each bin.

    `pulls` has the terms of the pulled parts, each with the bins that it is counted
    with, and their variables begin at `firsts`.
    `constraints` has those of the inverted parts, which may get a `ridge`.
    """

    def __init__(self, plan: Plan, observed: Any, ridge: bool) -> None:
        self._size, self.ridge = observed.size, ridge
        touched = [part.bins for part in plan.inverted]
        shifted = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *touched]))
        count = sum(part.rank for part in plan.pulled) + shifted.size
        self.variables = Input(count, np.zeros(count))
        self.shift: Any = np.zeros(self._size)
        self.pulls: list[tuple[Term, Indices]] = []
        self.constraints: list[Block] = []
        self.firsts = np.cumsum([0, *(part.rank for part in plan.pulled)])
        variables, first = Traced.flat(self.variables), 0
        for part in plan.pulled:
            pulls = variables[first : first + part.rank]
            first += part.rank
            self.shift = self.shift + part.shift(pulls)
            node, used = kept_apart(pulls), Constant(np.ones(part.rank))
            term = Term(lambda pull, _: np.square(pull), node, node, Constant(0), used)
            self.pulls.append((term, _column_owners(part)))
        if shifted.size:
            free = summed_into(variables[first:], shifted, self._size)
            self._constrain(plan.inverted, free, shifted, observed)

    def _constrain(
        self, parts: Sequence[Part], free: Any, shifted: Indices, observed: Any
    ) -> None:
        """Record δᵀC⁻¹δ for the shifts δ."""
        variances = sum((part.variances() for part in parts), np.zeros(self._size))
        ridge: Any = 0.0
        if self.ridge:
            # It must also stay far below the data's own variance, or it would count.
            counts = np.abs(observed) + 1
            ridge = RIDGE * variances * (counts / (np.abs(variances) + counts))
        # A bin without a variance is not shifted, and a one keeps its δ determined.
        diagonal = np.where(variances == 0, 1.0, ridge)
        self.shift = self.shift + np.where(variances == 0, 0.0, free)
        sets = blocks_of(parts, self._size)[shifted]
        for members in (shifted[each] for each in stacked_sets(sets, 1)):
            term = _pull_block(
                free[members], diagonal[members], pieces_of(parts, members)
            )
            self.constraints.append(Block(term, members))


def determinant_blocks(parts: Sequence[LowRank], weights: Any) -> Iterator[Block]:
    """ln det(1 + UᵀD⁻¹U), which pulls lack of a log-determinant. `weights` is D⁻¹."""
    firsts = np.cumsum([0, *(part.rank for part in parts)])
    bins = np.concatenate([part.links[0] for part in parts])
    columns = np.concatenate(
        [part.columns + first for part, first in zip(parts, firsts, strict=False)]
    )
    owners = np.concatenate([_column_owners(part) for part in parts])
    loadings = np.concatenate([part.loadings() for part in parts])
    # Every pair of entries of U that lie in one bin.
    one, other = row_entries(row_starts(bins, weights.size), bins)
    other = np.argsort(bins, kind="stable")[other]
    for members in stacked_sets(linked(columns, bins, firsts[-1]), 1):
        size = members.shape[1]
        places = np.full(firsts[-1], -1)
        places[members.ravel()] = np.arange(members.size)
        i, j = (each[places[columns[one]] >= 0] for each in (one, other))
        products = loadings[i] * weights[bins[i]] * loadings[j]
        rows = places[columns[i]] * size + places[columns[j]] % size
        matrices = summed_into(products, rows, members.size * size)
        zeros = np.zeros(members.shape)
        pieces = [Piece(size, matrices.reshape(-1, size, size))]
        term = _pull_block(zeros, zeros + 1, pieces, log_determinant=True)
        yield Block(term, owners[members])


def _pull_block(
    residual: Any, diagonal: Any, pieces: Sequence[Piece], log_determinant: bool = False
) -> BlockTerm:
    """A block term over latent variables, which unlike bins are never left out."""
    return BlockTerm(
        residual,
        diagonal,
        pieces,
        level=residual,
        used=np.ones(residual.shape),
        idle=np.zeros(residual.shape),
        log_determinant=log_determinant,
    )


def _column_owners(part: LowRank) -> Indices:
    owners = np.zeros(part.rank, dtype=np.int64)
    owners[part.columns] = part.links[0]
    return owners
