"""Whether the covariances of a chi-square are usable at a point, and why not."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask, filled
from cnptools.engine.graph import Evaluation
from cnptools.engine.tracer import recorded
from cnptools.phrases import listing
from cnptools.stats.covariances.latent import RIDGE, Block
from cnptools.stats.covariances.parts import summed_into
from cnptools.stats.covariances.sources import Bins, Source
from cnptools.stats.covariances.terms import CovarianceTerms
from cnptools.stats.matrices import CORRELATION_ROUNDING, correlations
from cnptools.stats.records import ChannelRecord

# Pulls lose this much precision when the rest of a bin's variance is this share of theirs.
_LEAST_REST = 1e-9
NO_MINIMUM = (
    "There is no chi-square: no minimum was found over the shifts that stand for the "
    "covariance. Check the prediction, or use a statistic with a variance, such as 'cnp'."
)
_AS_PULL = (
    "For a statistic without a variance, such as 'poisson', it must be positive "
    "semi-definite by itself. Give a singular one as shifts"
)
_REMEDY = (
    "A systematic covariance may be singular, but not its sum with the statistic's "
    "variance. Check the matrix, use a statistic with a variance if it lacks the data's "
    "own, or leave a bin out with NaN data"
)


@dataclass(frozen=True)
class MatrixFlaw:
    """Why a lane has no finite chi-square. If not `fatal`, it is rightly infinite."""

    text: str
    fatal: bool


class CheckedTerms(CovarianceTerms):
    """The terms, with the questions that need their values."""

    def _at(self, values: Evaluation, array: Any) -> Floats:
        return filled(values[recorded(array).node], self.grid.bins.size, values.lanes)

    def _sound(self, values: Evaluation) -> Mask:
        """The lanes in which no fault of the prediction explains a bad matrix."""
        with np.errstate(all="ignore"):
            good = np.isfinite(self._at(values, self.residual))
            good &= self._at(values, self.statistical) >= 0
        sound: Mask = (good | (self._at(values, self.used) == 0)).all(axis=0)
        return sound

    @cached_property
    def variances(self) -> Any:
        """What the covariances, and a statistic that is not for counts, give each bin."""
        counts = self.by_bin(each.statistic.counts for each in self.channels)
        own = np.where(counts, 0.0, self.statistical)
        return sum((part.variances() for part in self.placed), own)

    @cached_property
    def loadings(self) -> list[Any]:
        """The entries of U for each part that has become pulls."""
        return [part.loadings() for part in self.plan.pulled]

    @cached_property
    def _pulled_variances(self) -> Any:
        """The variance of each bin from pulls that might have been added instead."""
        squares = [
            summed_into(np.square(part.loadings()), part.links[0], self.grid.bins.size)
            for part in self.plan.pulled
            if not self.formula[part.bins].any()
        ]
        return sum(squares[1:], squares[0]) if squares else None

    def needs_caution(self, values: Evaluation) -> bool:
        """Whether this record fails here, where a cautious one might not."""
        for part in self.plan.pulled:
            if (values[recorded(part.weight).node] < 0).any():
                return True
        for block in () if self.latent.ridge else self.latent.constraints:
            factors = block.term.factors(values)
            regular = (factors.pivots > RIDGE * factors.variances).all(axis=-1)
            if not (regular & factors.usable).all():
                return True
        if self._pulled_variances is None:
            return False
        rest = self._at(values, self.alone).copy()
        for block in self.totals:
            factors = block.term.factors(values)
            pivots = np.where(factors.usable[..., None], factors.pivots, 0.0)
            rest[block.members.ravel()] = pivots.reshape(len(pivots), -1).T
        pulled = self._at(values, self._pulled_variances)
        short = (rest < _LEAST_REST * pulled) & (pulled > 0)
        return bool(
            (short & (self._at(values, self.used) != 0) & self._sound(values)).any()
        )

    def caveats(self, values: Evaluation, lane: int) -> Iterator[str]:
        """What the reader of a fit should know."""
        if (self.determinant & self.touched).any():
            yield "With its log-determinant, chi2 does not measure the goodness of fit."

    def flaws(self, values: Evaluation) -> Iterator[tuple[int, MatrixFlaw]]:
        """Each matrix that is not positive definite, with its lane."""
        sound = self._sound(values)
        used = self._at(values, self.used) != 0
        variances = self._at(values, self.alone)
        alone = (self.touched & ~self.in_block & ~self.formula)[:, None]
        excused = (self._at(values, self.idle) != 0) & (variances == 0)
        wrong = alone & used & sound & ~(variances > 0) & ~excused
        for place, lane in np.argwhere(wrong):
            matrix = variances[[[place]], lane]
            yield lane, self._of_total(matrix, np.array([place]))
        for matrix, members, lane in _unusable(self.totals, values, sound):
            yield lane, self._of_total(matrix, members)
        for matrix, members, lane in _unusable(self.latent.constraints, values, sound):
            text = explain(self.grid.bins, "the covariance", matrix, members)
            yield lane, MatrixFlaw(f"{text}. {_AS_PULL}", fatal=True)

    def _of_total(self, matrix: Floats, members: Indices) -> MatrixFlaw:
        text = explain(self.grid.bins, "the total covariance", matrix, members)
        empty = ~matrix.any(axis=0)
        counts = self.by_bin(each.statistic.counts for each in self.channels)
        if empty.any() and counts[members[empty]].all():
            return MatrixFlaw(f"{text}, as nothing is predicted there", fatal=False)
        return MatrixFlaw(f"{text}. {_REMEDY}", fatal=True)


def _unusable(
    blocks: Sequence[Block], values: Evaluation, sound: Mask
) -> Iterator[tuple[Floats, Indices, int]]:
    for block in blocks:
        unusable = ~block.term.factors(values).usable & sound[:, None]
        if unusable.any():
            matrices = block.term.matrices(values)
            for lane, which in np.argwhere(unusable):
                matrix = matrices[min(lane, len(matrices) - 1), which]
                yield matrix, block.members[which], lane


def explain(bins: Bins, what: str, matrix: Floats, members: Indices) -> str:
    """Say what keeps a matrix from being positive definite, and in which bins."""

    def names(where: Any) -> str:
        return listing(members[where].tolist(), bins.name_of, most=3)

    variances = matrix.diagonal()
    if (wrong := ~np.isfinite(matrix).all(axis=0)).any():
        return f"{what} is not finite in {names(wrong)}"
    if (variances < 0).any():
        return (
            f"{what} is not positive definite: it gives a negative variance to "
            f"{names(variances < 0)}"
        )
    if (variances == 0).any():
        return f"{what} is singular: it gives no variance to {names(variances == 0)}"
    eigenvalues, vectors = np.linalg.eigh(correlations(matrix)[0])
    shares = np.abs(vectors[:, 0])
    count = max((shares > shares.max() / 4).sum(), 2)
    mostly = names(np.argsort(-shares, kind="stable")[:count])
    if eigenvalues[0] < -CORRELATION_ROUNDING:
        return (
            f"{what} is not positive definite: its correlations have the eigenvalue "
            f"{eigenvalues[0]:.3g}, mostly in {mostly}"
        )
    return f"{what} is singular: it gives no variance to a combination of bins, mostly {mostly}"


def record_terms(
    records: Sequence[ChannelRecord],
    sources: Sequence[Source],
    kept: Sequence[Hashable],
    log_determinant: bool,
    samples: Callable[[CheckedTerms], Iterable[Evaluation]],
    *,
    cautious: bool = False,
) -> CheckedTerms:
    """Record the terms, and again with caution if any of some `samples` needs it."""
    terms = CheckedTerms(records, sources, kept, log_determinant, cautious)
    if terms.chi_square.latent.size and any(map(terms.needs_caution, samples(terms))):
        return CheckedTerms(records, sources, kept, log_determinant, cautious=True)
    return terms
