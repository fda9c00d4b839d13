"""Recording the chi-square of some channels with their covariances."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cnptools.engine.arrays import Indices, Mask, row_entries, row_starts
from cnptools.engine.blocks import BlockTerm, Piece
from cnptools.engine.graph import Constant, Input, Node
from cnptools.engine.terms import ChiSquare, Iterated, Term
from cnptools.engine.tracer import Traced, kept_apart, recorded, viewed
from cnptools.errors import InvalidValueError
from cnptools.stats.builtin import NONE
from cnptools.stats.covariances.bin_terms import BinTerms, joined
from cnptools.stats.covariances.parts import (
    LowRank,
    Part,
    blocks_of,
    converted,
    linked,
    pieces_of,
    stacked_sets,
    summed_into,
)
from cnptools.stats.covariances.placing import Grid
from cnptools.stats.covariances.plan import make_plan
from cnptools.stats.covariances.sources import Source
from cnptools.stats.records import ChannelRecord

# The share of each variance that is added to make a singular matrix usable as a pull.
RIDGE = 1e-6


@dataclass(frozen=True)
class Block:
    """A block term, with the bin that each of its rows is, or is counted with."""

    term: BlockTerm
    members: Indices


class CovarianceTerms:
    """`chi_square` has the term of each channel first, in their order.

    `totals` are the blocks of the total covariance, and `constraints` those of the
    `inverted` parts. `owners` has, for each contribution, the bins that it counts with.
    A `cautious` record is slower, but allows summands that are singular.
    """

    def __init__(
        self,
        records: Sequence[ChannelRecord],
        sources: Sequence[Source],
        kept: Sequence[Hashable],
        log_determinant: bool,
        cautious: bool,
    ) -> None:
        self.channels = [BinTerms(record, log_determinant) for record in records]
        self.grid = Grid([each.target() for each in self.channels], kept)
        self.ridge = RIDGE * cautious
        self._size = self.grid.bins.size
        self.used = joined([record.used for record in records])
        self.formula = self._by_bin([c.statistic.formula for c in self.channels])
        self._determinant = self._by_bin([c.log_determinant for c in self.channels])
        self.grid.bins.refuse(
            self.formula & self._determinant,
            "A log-determinant needs a statistic with a variance, which that of {bins} "
            "lacks. Use 'gauss' or 'cnp', or leave the determinant out.",
        )
        self._iterated = [node for record in records for node in record.iterated]
        self.placed = self.grid.place(sources)
        self._require_covered()
        parts = [self._held(part) for part in self.placed if _has_effect(part)]
        self.plan = make_plan(
            self.grid, parts, self.formula, self._determinant, cautious
        )
        self._pulls: list[tuple[Term, Indices]] = []
        self.totals: list[Block] = []
        self.constraints: list[Block] = []
        self._others: list[Block] = []
        latent, shift = self._record_shifts()
        terms = self._record_channels(shift)
        blocks = [*self.totals, *self.constraints, *self._others]
        self.chi_square = ChiSquare(
            [*terms, *(term for term, _ in self._pulls)],
            [block.term for block in blocks],
            latent,
            self._iterated,
        )
        self.owners: list[Indices] = [
            *(
                np.arange(each.start, each.stop)
                for each in self.grid.bins.places.values()
            ),
            *(owners for _, owners in self._pulls),
            *(block.members.ravel() for block in blocks),
        ]

    @property
    def has_determinant(self) -> bool:
        return bool((self._determinant & self.touched).any())

    def _by_bin(self, flags: Sequence[Any]) -> Mask:
        sizes = [each.record.bins.size for each in self.channels]
        return np.repeat([bool(flag) for flag in flags], sizes)

    def _require_covered(self) -> None:
        named = {
            target.name
            for part in self.placed
            for target in self.grid.variables_of(part.source).values()
        }
        for each in self.channels:
            if each.statistic is NONE and each.record.channel.name not in named:
                raise InvalidValueError(
                    f"With the statistic 'none', {each.record.channel.name!r} needs a "
                    "`covariance` that is the total one. Give it, or choose a statistic "
                    "that has a variance of its own."
                )

    def _held(self, part: Part) -> Part:
        """Under an iterated statistic, a covariance is iterated too."""
        iterated = self._by_bin([each.statistic.iterated for each in self.channels])

        def hold(array: Traced) -> Any:
            if not array.recorded.node.active:
                return array
            self._iterated.append(Iterated(array.recorded.node))
            return viewed(self._iterated[-1], array.shape)

        return converted(part, hold) if iterated[part.bins].any() else part

    def _record_shifts(self) -> tuple[Input, Any]:
        """Make the latent variables with their pulls, and the shifts of all bins."""
        plan = self.plan
        touched = [part.bins for part in plan.inverted]
        shifted = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *touched]))
        ranks = sum(part.rank for part in plan.pulled)
        latent = Input(ranks + shifted.size, np.zeros(ranks + shifted.size))
        variables, first = Traced.flat(latent), 0
        shift = np.zeros(self._size)
        for part in plan.pulled:
            pulls = variables[first : first + part.rank]
            first += part.rank
            shift = shift + part.shift(pulls)
            node, used = kept_apart(pulls), Constant(np.ones(part.rank))
            term = Term(lambda pull, _: np.square(pull), node, node, Constant(0), used)
            self._pulls.append((term, _column_owners(part)))
        if shifted.size:
            free = summed_into(variables[first:], shifted, self._size)
            shift = shift + self._constrain(free, shifted)
        return latent, shift

    def _constrain(self, free: Any, shifted: Indices) -> Any:
        """Record δᵀC⁻¹δ, and return the shifts: none for a bin without a variance."""
        parts = self.plan.inverted
        variances = sum((part.variances() for part in parts), np.zeros(self._size))
        # Such a shift does nothing, and a variance of one keeps it determined.
        diagonal = np.where(variances == 0, 1.0, self.ridge * variances)
        sets = blocks_of(parts, self._size)[shifted]
        for members in (shifted[each] for each in stacked_sets(sets, 1)):
            block = BlockTerm(
                free[members],
                diagonal[members],
                pieces_of(parts, members),
                level=free[members],
                used=np.ones(members.shape),
                idle=np.zeros(members.shape),
                log_determinant=False,
            )
            self.constraints.append(Block(block, members))
        return np.where(variances == 0, 0.0, free)

    def _record_channels(self, shift: Any) -> list[Term]:
        plan, zeros = self.plan, np.zeros(self._size)
        coupling = [part for part in plan.added if part.couples]
        diagonal = sum((p.variances() for p in plan.added if not p.couples), zeros)
        stacks = stacked_sets(blocks_of(coupling, self._size), 2)
        self.in_block = np.zeros(self._size, dtype=bool)
        for members in stacks:
            self.in_block[members] = True
        added = diagonal
        for part in coupling:
            if not self.in_block[part.bins].all():
                added = added + np.where(self.in_block, 0.0, part.variances())
        influence = sum((part.influence() for part in plan.parts), zeros)
        self.touched, self.absolute = np.zeros((2, self._size), dtype=bool)
        for part in plan.parts:
            self.touched[part.bins] = True
            self.absolute[part.bins] |= part.scale is None
        self.touched |= self._by_bin([c.is_always_recorded for c in self.channels])

        terms = []
        for channel, place in zip(
            self.channels, self.grid.bins.places.values(), strict=True
        ):
            if self.touched[place].any():
                self.touched[place] = True
                arrays = shift[place], added[place], influence[place]
                terms.append(
                    channel.term(*arrays, self.in_block[place], self.absolute[place])
                )
            else:
                terms.append(channel.record.plain_term())
        pairs = [
            (channel, viewed(term.prediction))
            for channel, term in zip(self.channels, terms, strict=True)
        ]
        self.expected = np.concatenate([expected for _, expected in pairs])
        self.residual = np.concatenate([c.residual(expected) for c, expected in pairs])
        self.idle = np.concatenate([c.idle(expected) for c, expected in pairs]) != 0
        self.statistical = np.concatenate([each.variance() for each in self.channels])
        self.alone = self.statistical + added
        for members in stacks:
            self._record_blocks(members, coupling, self.statistical + diagonal)
        self._record_determinant()
        return terms

    def _record_blocks(
        self, members: Indices, parts: Sequence[Part], diagonal: Any
    ) -> None:
        for logged in (False, True):
            own = members[self._determinant[members[:, 0]] == logged]
            if own.size:
                term = BlockTerm(
                    self.residual[own],
                    diagonal[own],
                    pieces_of(parts, own),
                    level=self.expected[own],
                    used=self.used[own],
                    idle=self.idle[own],
                    log_determinant=logged,
                )
                self.totals.append(Block(term, own))

    def _record_determinant(self) -> None:
        """Record ln det(1 + UᵀD⁻¹U), which pulls lack of the whole log-determinant."""
        parts = [p for p in self.plan.pulled if self._determinant[p.bins].any()]
        if not parts:
            return
        firsts = np.cumsum([0, *(part.rank for part in parts)])
        bins = np.concatenate([part.links[0] for part in parts])
        columns = np.concatenate(
            [part.columns + first for part, first in zip(parts, firsts, strict=False)]
        )
        owners = np.concatenate([_column_owners(part) for part in parts])
        loadings = np.concatenate([part.loadings() for part in parts])
        weights = np.where((self.used != 0) & (self.alone > 0), 1 / self.alone, 0.0)
        order = np.argsort(bins, kind="stable")
        one, other = row_entries(row_starts(bins, self._size), bins)
        other = order[other]
        for members in stacked_sets(linked(columns, bins, firsts[-1]), 1):
            size = members.shape[1]
            places = np.full(firsts[-1], -1)
            places[members.ravel()] = np.arange(members.size)
            i, j = (each[places[columns[one]] >= 0] for each in (one, other))
            products = loadings[i] * weights[bins[i]] * loadings[j]
            rows = places[columns[i]] * size + places[columns[j]] % size
            matrices = summed_into(products, rows, members.size * size)
            zeros = np.zeros(members.shape)
            term = BlockTerm(
                zeros,
                zeros + 1,
                [Piece(size, matrices.reshape(-1, size, size))],
                level=zeros,
                used=zeros + 1,
                idle=zeros,
                log_determinant=True,
            )
            self._others.append(Block(term, owners[members]))

    def avoidable_pulls(self) -> Node | None:
        """The variance of each bin from pulls that might have been added instead."""
        parts = [p for p in self.plan.pulled if not self.formula[p.bins].any()]
        if not parts:
            return None
        squares = [
            summed_into(p.loadings() ** 2, p.links[0], self._size) for p in parts
        ]
        return recorded(sum(squares[1:], squares[0])).node


def _has_effect(part: Part) -> bool:
    return bool(part.bins.size) and (
        isinstance(part.weight, Traced) or part.weight != 0
    )


def _column_owners(part: LowRank) -> Indices:
    owners = np.zeros(part.rank, dtype=np.int64)
    owners[part.columns] = part.links[0]
    return owners
