"""Recording the chi-square of some channels with their covariances."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from cnptools.engine.arrays import Indices, Mask
from cnptools.engine.blocks import BlockTerm
from cnptools.engine.terms import ChiSquare, Iterated, Term
from cnptools.engine.tracer import Traced, viewed
from cnptools.errors import InvalidValueError
from cnptools.stats.builtin import NONE
from cnptools.stats.covariances.bin_terms import BinTerms
from cnptools.stats.covariances.latent import Block, LatentShifts, determinant_blocks
from cnptools.stats.covariances.parts import (
    Part,
    blocks_of,
    converted,
    pieces_of,
    stacked_sets,
)
from cnptools.stats.covariances.placing import Grid
from cnptools.stats.covariances.plan import make_plan
from cnptools.stats.covariances.sources import Source
from cnptools.stats.records import ChannelRecord


class CovarianceTerms:
    """The arrays here run over the bins of all channels, and most are traced.

    A `cautious` record is slower, but allows summands that are singular.

    Attributes:
        chi_square: It has the term of each channel first, in their order.
        owners: For each of its contributions, the bins that it is counted with.
        totals: The blocks of the total covariance.
        determinants: The blocks that add only a log-determinant.
        formula: The bins whose statistic has no variance.
        determinant: The bins that have a log-determinant.
        touched: The bins of the channels that do not keep their plain term.
        statistical: The statistic's variance.
        added: What covariances add to it, other than through a block or pulls.
        alone: The total variance of each bin that is not `in_block`, pulls aside.
    """

    def __init__(
        self,
        records: Sequence[ChannelRecord],
        sources: Sequence[Source],
        kept: Sequence[Hashable],
        log_determinant: bool,
        cautious: bool,
    ) -> None:
        self.channels = channels = [BinTerms(each, log_determinant) for each in records]
        self.grid = grid = Grid([each.target() for each in channels], kept)
        self.used = np.concatenate([each.used for each in channels])
        self.in_determinant = np.concatenate([c.in_determinant for c in channels])
        self.observed = np.concatenate([each.observed for each in channels])
        self.statistical = np.concatenate([each.variance() for each in channels])
        self.formula = self.by_bin(each.statistic.formula for each in channels)
        self.determinant = self.by_bin(each.log_determinant for each in channels)
        self.placed = grid.place(sources)
        self._require_suitable_statistics()

        iterated = [node for record in records for node in record.iterated]
        parts = [self._held(part, iterated) for part in self.placed if part.has_effect]
        self.plan = make_plan(grid, parts, self.formula, self.determinant, cautious)
        self.latent = LatentShifts(self.plan, self.observed, cautious)
        under, places = self._under(parts), grid.bins.places.values()
        self.touched = self.by_bin(
            each.is_always_recorded or under[place].any()
            for each, place in zip(channels, places, strict=True)
        )

        coupling = [part for part in self.plan.added if part.couples]
        stacks = stacked_sets(blocks_of(coupling, grid.bins.size), 2)
        self.in_block = np.zeros(grid.bins.size, dtype=bool)
        for members in stacks:
            self.in_block[members] = True
        self.added = self._added_variances()
        self.alone = self.statistical + self.added
        terms = list(self._channel_terms(self.added))
        pairs = [
            (c, viewed(t.prediction)) for c, t in zip(channels, terms, strict=True)
        ]
        self._expected = np.concatenate([expected for _, expected in pairs])
        self.residual = np.concatenate([c.residual(expected) for c, expected in pairs])
        self.idle = np.concatenate([c.idle(expected) for c, expected in pairs]) != 0
        self.totals: list[Block] = []
        self.determinants = list(self._pulled_determinant())
        for members in stacks:
            self._add_blocks(members, coupling)

        blocks = [*self.totals, *self.latent.constraints, *self.determinants]
        self.chi_square = ChiSquare(
            [*terms, *(term for term, _ in self.latent.pulls)],
            [block.term for block in blocks],
            self.latent.variables,
            iterated,
        )
        self.owners: list[Indices] = [
            *(np.arange(place.start, place.stop) for place in places),
            *(owners for _, owners in self.latent.pulls),
            *(block.members.ravel() for block in blocks),
        ]

    def by_bin(self, flags: Iterable[Any]) -> Mask:
        """Spread a flag for each channel over its bins."""
        sizes = [each.record.bins.size for each in self.channels]
        return np.repeat([bool(flag) for flag in flags], sizes)

    def _under(self, parts: Iterable[Part]) -> Mask:
        bins = np.zeros(self.grid.bins.size, dtype=bool)
        for part in parts:
            bins[part.bins] = True
        return bins

    def _require_suitable_statistics(self) -> None:
        self.grid.bins.refuse(
            self.formula & self.determinant,
            "A log-determinant needs a statistic with a variance, which that of {bins} "
            "lacks. Use 'gauss' or 'cnp', or leave the determinant out.",
        )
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

    def _held(self, part: Part, iterated: list[Iterated]) -> Part:
        """Under an iterated statistic, a part is iterated too, and joins that list."""

        def hold(array: Traced) -> Any:
            if not array.recorded.node.active:
                return array
            iterated.append(Iterated(array.recorded.node))
            return viewed(iterated[-1], array.shape)

        bins = self.by_bin(each.statistic.iterated for each in self.channels)
        return converted(part, hold) if bins[part.bins].any() else part

    def _added_variances(self) -> Any:
        """What the added parts give each bin's variance, other than through a block."""
        total: Any = np.zeros(self.grid.bins.size)
        for part in self.plan.added:
            if not part.couples:
                total = total + part.variances()
            elif not self.in_block[part.bins].all():
                total = total + np.where(self.in_block, 0.0, part.variances())
        return total

    def _channel_terms(self, added: Any) -> Iterator[Term]:
        zeros = np.zeros(self.grid.bins.size)
        influence = sum((part.influence() for part in self.plan.parts), zeros)
        places = self.grid.bins.places.values()
        for channel, place in zip(self.channels, places, strict=True):
            if self.touched[place].any():
                yield channel.term(
                    self.latent.shift[place],
                    added[place],
                    influence[place],
                    self.in_block[place],
                )
            else:
                yield channel.record.plain_term()

    def _add_blocks(self, members: Indices, parts: Sequence[Part]) -> None:
        gauss = self.by_bin(each.statistic._has_determinant for each in self.channels)
        # A determinant without the empty bins needs factors of its own.
        is_apart = gauss[members].any(axis=1)
        is_joined = self.determinant[members[:, 0]] & ~is_apart

        def block(own: Indices, residual: Any, used: Any, logged: bool) -> Block:
            term = BlockTerm(
                residual[own],
                self.alone[own],
                pieces_of(parts, own),
                level=self._expected[own],
                used=used[own],
                idle=self.idle[own],
                log_determinant=logged,
            )
            return Block(term, own)

        for logged in (False, True):
            if (own := members[is_joined == logged]).size:
                self.totals.append(block(own, self.residual, self.used, logged))
        if (own := members[is_apart]).size:
            zeros = np.zeros(self.grid.bins.size)
            self.determinants.append(block(own, zeros, self.in_determinant, True))

    def _pulled_determinant(self) -> Iterable[Block]:
        parts = [part for part in self.plan.pulled if self.determinant[part.bins].any()]
        if not parts:
            return ()
        usable = (self.in_determinant != 0) & (self.alone > 0)
        return determinant_blocks(parts, np.where(usable, 1 / self.alone, 0.0))
