"""The sum of some parts whose numbers are known."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from cnptools.engine.arrays import Floats, Indices
from cnptools.stats.covariances.parts import (
    Dense,
    LowRank,
    Part,
    blocks_of,
    pieces_of,
    stacked_sets,
)
from cnptools.stats.covariances.placing import Grid
from cnptools.stats.covariances.plan import require_nearly_positive, roots_of
from cnptools.stats.matrices import Rooting, symmetric_root


class PlacedParts:
    """The `parts` that have any effect, on the bins of a `grid`."""

    def __init__(self, grid: Grid, parts: Iterable[Part]) -> None:
        self.grid = grid
        self.parts = [part for part in parts if part.has_effect]

    def matrices(self, members: Indices, parts: Sequence[Part] | None = None) -> Floats:
        """The sum of the parts over stacks of bins."""
        total = np.zeros((*members.shape, members.shape[1]))
        for piece in pieces_of(self.parts if parts is None else parts, members):
            total += piece.entries()
        return total

    def stacks(self, parts: Sequence[Part] | None = None) -> list[Indices]:
        """The sets of correlated bins, stacked by their size."""
        present = np.flatnonzero(self.grid.present)
        sets = blocks_of(self.parts if parts is None else parts, self.grid.bins.size)
        return [present[each] for each in stacked_sets(sets[present], 1)]

    def variance_of_sum(self, weights: Floats) -> float:
        total = 0.0
        for part in self.parts:
            if isinstance(part, LowRank):
                shifts = replace(part, weight=1.0).loadings() * weights[part.links[0]]
                total += (
                    part.weight * np.square(np.bincount(part.columns, shifts)).sum()
                )
                continue
            for members in self.stacks([part]):
                own = weights[members]
                total += np.einsum(
                    "bi,bij,bj", own, self.matrices(members, [part]), own
                )
        return float(total)

    def summed_roots(
        self, parts: Sequence[Part], rooting: Rooting, purpose: str = "As pulls"
    ) -> list[tuple[Indices, Floats]]:
        """Each set of bins that some parts correlate, with a root of their sum there."""
        roots, added = [], np.zeros(self.grid.bins.size)
        for members in self.stacks(parts) if parts else ():
            for own, matrix in zip(members, self.matrices(members, parts), strict=True):
                root, added[own] = rooting(matrix)
                roots.append((own, root))
        require_nearly_positive(self.grid, added, "the covariance", purpose)
        return roots

    def own_roots(self) -> list[LowRank] | None:
        """Each part as U Uᵀ, if every one is positive by itself."""
        found = []
        for part in self.parts:
            if isinstance(part, Dense):
                roots, added = roots_of(part, symmetric_root)
                if added.any():
                    return None
                part = part.from_roots(roots)
            assert isinstance(part, LowRank)
            if part.weight < 0:
                return None
            found.append(part)
        return found
