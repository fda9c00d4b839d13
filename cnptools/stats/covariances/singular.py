"""Finding directions in which a total covariance is singular but for its rounding.

A shape-only covariance gives the sum of its bins no variance. Printed to a few digits it
gives a tiny one, by which the rounding of the data is then divided.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import qr

from cnptools.engine.arrays import Floats
from cnptools.engine.blocks import BlockTerm, by_block
from cnptools.engine.cholesky import Factors
from cnptools.engine.graph import Evaluation
from cnptools.phrases import counted, listing
from cnptools.stats.builtin import NONE
from cnptools.stats.covariances.terms import CovarianceTerms

# An eigenvalue of the correlations is rounding if it is below the one, and the next is
# larger by the other.
_ROUNDING, _GAP = 5e-3, 10
_SEARCHED, _ITERATIONS = 12, 4
# Such directions dominate with half of the chi-square, if that is more than chance gives.
_BY_CHANCE = 11
# They decide an error with this share of the information, in a block of so many bins.
_OF_INFORMATION, _LEAST_BINS = 0.9, 4

# The derivatives of a block's residuals by some parameters: (lanes, blocks, rows, those).
Slopes = Callable[[BlockTerm], Floats]


def singular_directions(
    terms: CovarianceTerms, values: Evaluation, slopes: Slopes | None = None
) -> Iterator[tuple[int, str]]:
    """A warning for each lane in which such directions decide the result."""
    is_total = terms.by_bin(each.statistic is NONE for each in terms.channels)
    for block in (each for each in terms.totals if is_total[each.members].any()):
        term, factors = block.term, block.term.factors(values)
        eigenvalues, vectors = _smallest(factors)
        is_gap = (eigenvalues[..., :-1] < _ROUNDING) & (
            eigenvalues[..., 1:] > _GAP * eigenvalues[..., :-1]
        )
        if not is_gap.any():
            continue
        is_null = np.flip(np.logical_or.accumulate(np.flip(is_gap, -1), -1), -1)
        # The square of a residual's product with these is its chi-square there.
        whitening = (
            vectors[..., :-1] * (is_null / np.sqrt(eigenvalues[..., :-1]))[..., None, :]
        )
        whitening = (whitening / np.sqrt(factors.variances)[..., None]).swapaxes(-1, -2)
        columns = by_block(values[term.residual], (*term.shape, 1))
        own, whole = _split(factors, whitening, columns)
        counts = np.broadcast_to(is_null.sum(axis=-1), own.shape[:2])
        dominates = (own[..., 0] > whole[..., 0] / 2) & (
            own[..., 0] > _BY_CHANCE * counts
        )
        decides = np.zeros_like(dominates)
        if slopes is not None and term.shape[1] >= _LEAST_BINS:
            part, information = _split(factors, whitening, slopes(term))
            decides |= (part > _OF_INFORMATION * information).any(axis=-1)
        for lane, which in np.argwhere(dominates | decides).tolist():
            count, shared = (
                int(counts[lane, which]),
                (min(lane, len(vectors) - 1), which),
            )
            pivots = qr(vectors[shared][:, :count].T, mode="r", pivoting=True)[1]
            bins = listing(
                block.members[which, pivots[:count]].tolist(), terms.grid.bins.name_of
            )
            effect = "decides the error of a parameter"
            if dominates[lane, which]:
                effect = (
                    f"dominates chi2, with {own[lane, which, 0]:.4g} of "
                    f"{whole[lane, which, 0]:.4g}"
                )
            yield (
                lane,
                f"The covariance is singular up to rounding in {counted(count, 'direction')}, "
                "as that of a normalised spectrum is: its correlations have the eigenvalue "
                f"{eigenvalues[shared][0]:.2g}. That {effect}. To drop it, as a "
                f"pseudo-inverse would, leave out {bins} with NaN data.",
            )


def _split(
    factors: Factors, whitening: Floats, columns: Floats
) -> tuple[Floats, Floats]:
    """For each column r: the part of rᵀV⁻¹r in some directions, and all of it."""
    own, whole = whitening @ columns, factors.solve(columns)
    return np.square(own).sum(axis=-2), np.square(whole).sum(axis=-2)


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
