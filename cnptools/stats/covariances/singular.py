"""Finding directions in which a total covariance is singular but for its rounding.

A shape-only covariance gives the sum of its bins no variance. Printed to a few digits it
gives a tiny one, by which the rounding of the data is then divided.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import qr
from scipy.special import chdtri

from cnptools.engine.arrays import Floats, filled
from cnptools.engine.blocks import BlockTerm, by_block
from cnptools.engine.cholesky import Factors
from cnptools.engine.graph import Evaluation
from cnptools.engine.tracer import recorded
from cnptools.phrases import counted, listing
from cnptools.stats.covariances.terms import CovarianceTerms

# An eigenvalue of the correlations is rounding if it is below the one, and the next is
# larger by the other.
_ROUNDING, _GAP = 5e-3, 10
_SEARCHED, _ITERATIONS = 12, 4
# It is real if it is within these multiples of what the data's own variances give it.
_EXPLAINED = 0.5, 10
# Such directions inflate the chi-square if chance gives as much less often than this.
_BY_CHANCE = 1e-3
# They decide an error with this share of the information, in a block of so many bins.
_OF_INFORMATION, _LEAST_BINS = 0.9, 4

# The derivatives of a block's residuals by some parameters: (lanes, blocks, rows, those).
Slopes = Callable[[BlockTerm], Floats]


def singular_directions(
    terms: CovarianceTerms, values: Evaluation, slopes: Slopes | None = None
) -> Iterator[tuple[int, str]]:
    """A warning for each lane in which such directions decide the result."""
    is_given = terms.by_bin(not each.statistic.counts for each in terms.channels)
    for block in (each for each in terms.totals if is_given[each.members].any()):
        term, factors = block.term, block.term.factors(values)
        if not _may_be_singular(factors):
            continue
        eigenvalues, vectors = _smallest(factors)
        is_gap = (eigenvalues[..., :-1] < _ROUNDING) & (
            eigenvalues[..., 1:] > _GAP * eigenvalues[..., :-1]
        )
        if not is_gap.any():
            continue
        # The square of a residual's product with these is its chi-square there.
        whitening = vectors[..., :-1] / np.sqrt(eigenvalues[..., None, :-1])
        whitening = (whitening / np.sqrt(factors.variances)[..., None]).swapaxes(-1, -2)
        given = values[recorded(terms.statistical).node]
        given = filled(given, is_given.size, given.shape[1]).T[:, block.members]
        shares = (np.square(whitening) @ given[..., None])[..., 0]
        is_real = (_EXPLAINED[0] * shares < 1) & (_EXPLAINED[1] * shares > 1)
        is_null = np.flip(np.logical_or.accumulate(np.flip(is_gap, -1), -1), -1)
        is_null = is_null & ~is_real
        if not is_null.any():
            continue
        whitening = whitening * is_null[..., None]
        columns = by_block(values[term.residual], (*term.shape, 1))
        own, whole = _split(factors, whitening, columns)
        counts = np.broadcast_to(is_null.sum(axis=-1), own.shape[:2])
        # Less than the chi-square's standard deviation would change no verdict.
        least = np.maximum(chdtri(counts, _BY_CHANCE), np.sqrt(2 * whole[..., 0]))
        inflates = own[..., 0] > least
        decides = np.zeros_like(inflates)
        if slopes is not None and term.shape[1] >= _LEAST_BINS:
            part, information = _split(factors, whitening, slopes(term))
            decides |= (part > _OF_INFORMATION * information).any(axis=-1)
        for lane, which in np.argwhere(inflates | decides).tolist():
            count, shared = (
                int(counts[lane, which]),
                (min(lane, len(vectors) - 1), which),
            )
            null = np.flatnonzero(is_null[min(lane, len(is_null) - 1), which])
            pivots = qr(vectors[shared][:, null].T, mode="r", pivoting=True)[1]
            bins = listing(
                block.members[which, pivots[:count]].tolist(), terms.grid.bins.name_of
            )
            effect = "decides the error of a parameter"
            if inflates[lane, which]:
                effect = (
                    f"inflates chi2, with {own[lane, which, 0]:.4g} of "
                    f"{whole[lane, which, 0]:.4g}"
                )
            yield (
                lane,
                f"The covariance is singular up to rounding in {counted(count, 'direction')}, "
                "as that of a normalised spectrum is: its correlations have the eigenvalue "
                f"{eigenvalues[shared][null[0]]:.2g}. That {effect}. To drop it, as a "
                f"pseudo-inverse would, leave out {bins} with NaN data.",
            )


def _split(
    factors: Factors, whitening: Floats, columns: Floats
) -> tuple[Floats, Floats]:
    """For each column r: the part of rᵀV⁻¹r in some directions, and all of it."""
    own, whole = whitening @ columns, factors.solve(columns)
    return np.square(own).sum(axis=-2), np.square(whole).sum(axis=-2)


def _may_be_singular(factors: Factors) -> bool:
    """A cheap first look with one vector, which a gap soon turns to such a direction."""
    widths = np.sqrt(np.abs(factors.variances))[..., None]
    vector = np.cos(np.arange(1, widths.shape[-2] + 1) ** 2)[:, None]
    for _ in range(_ITERATIONS):
        vector = vector / np.linalg.norm(vector, axis=-2, keepdims=True)
        vector = widths * factors.solve(factors.solve(widths * vector), transposed=True)
    return bool((_GAP * _ROUNDING * np.linalg.norm(vector, axis=-2) > 1).any())


def _smallest(factors: Factors) -> tuple[Floats, Floats]:
    """The smallest eigenvalues of the correlations and their vectors, by inverse iteration."""
    widths = np.sqrt(np.abs(factors.variances))[..., None]
    size = widths.shape[-2]
    rows, columns = np.ogrid[1 : size + 1, : min(size, _SEARCHED)]
    vectors = np.cos(rows * (columns + rows * np.sqrt(2) * (columns > 0))) + 0 * widths
    for _ in range(_ITERATIONS if size > _SEARCHED else 0):
        whitened = factors.solve(widths * np.linalg.qr(vectors)[0])
        vectors = np.nan_to_num(widths * factors.solve(whitened, transposed=True))
    basis = np.linalg.qr(np.nan_to_num(vectors))[0]
    whitened = np.nan_to_num(factors.solve(widths * basis))
    _, roots, turns = np.linalg.svd(whitened, full_matrices=False)
    with np.errstate(divide="ignore"):
        return 1 / np.square(roots), basis @ turns.swapaxes(-1, -2)
