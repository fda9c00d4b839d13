"""The built-in statistics. M is the observed content of a bin and μ its prediction.

The empty-bin rule of CNP, Neyman and Gauss is that of appendix A of Ji, Gu, Qian, Wei
and Zhang, arXiv:1903.07185: the Poisson term 2μ, which is a variance of μ/2. Pearson
keeps the variance μ, since only then is its mean the number of bins.
"""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.stats.statistic import Statistic


def _poisson(observed: Any, expected: Any) -> Any:
    # Written in one ratio, it keeps its precision for 1e9 counts.
    ratio = expected / observed
    return np.where(
        observed > 0, 2 * observed * (ratio - 1 - np.log(ratio)), 2 * expected
    )


def _cubic_neyman(observed: Any, expected: Any) -> Any:
    excess = (expected - observed) / observed
    terms = observed * np.square(excess) * (1 - 2 / 3 * excess)
    return np.where(observed > 0, terms, 2 * expected)


def _cubic_pearson(observed: Any, expected: Any) -> Any:
    excess = (expected - observed) / observed
    terms = observed * np.square(excess) * (observed / expected + excess / 3)
    return np.where(observed > 0, terms, 2 * expected)


def _cnp_variance(observed: Any, expected: Any) -> Any:
    # This form has the right slope at a prediction of zero, which a covariance allows.
    filled = (observed > 0) & (expected >= 0)
    return np.where(filled, 3 * expected / (expected / observed + 2), expected / 2)


def _neyman_variance(observed: Any, expected: Any) -> Any:
    return np.where(observed > 0, observed, expected / 2)


def _pearson_variance(observed: Any, expected: Any) -> Any:
    return expected


def _gauss_variance(observed: Any, expected: Any) -> Any:
    return np.where(observed > 0, expected, expected / 2)


def _modified_neyman_variance(observed: Any, expected: Any) -> Any:
    return np.where(observed > 0, observed, 1.0)


def _mighell_variance(observed: Any, expected: Any) -> Any:
    return observed + 1


class _Gauss(Statistic):
    _has_determinant = True

    def _normalised(self, terms: Any, observed: Any, variance: Any) -> Any:
        # This is sqrt(M² + 1/4) − 1/2 without the cancellation at small M.
        best = observed * (observed / (np.sqrt(observed * observed + 0.25) + 0.5))
        added = np.log(variance / best) - np.square(best - observed) / best
        return terms + np.where((observed > 0) & (variance > 0), added, 0.0)


class _Mighell(Statistic):
    def _centre(self, observed: Any) -> Any:
        return observed + np.minimum(observed, 1.0)


class _GivenVariance(Statistic):
    _allows_no_variance = True

    def __post_init__(self) -> None:
        """It has neither function: the variance comes with the data."""

    def _variance(self, observed: Any, nominal: Any, given: Any) -> Any:
        return given


class _NoVariance(_GivenVariance):
    def _variance(self, observed: Any, nominal: Any, given: Any) -> Any:
        return 0.0


_POISSON_RULE = "2μ, the Poisson term (a variance of μ/2)"

GIVEN_VARIANCE = _GivenVariance(
    "given_variance",
    counts=False,
    description="(M − μ)² / V, with V given with the data",
    empty_bins="no special rule",
)

NONE = _NoVariance(
    "none",
    counts=False,
    description="no variance of its own, as the covariance is the total",
    empty_bins="no special rule",
)

_ALL = (
    Statistic(
        "poisson",
        formula=_poisson,
        description="2 (μ − M + M ln(M/μ))",
        empty_bins="2μ, the limit of the formula",
    ),
    Statistic(
        "cnp",
        variance=_cnp_variance,
        description="(M − μ)² / V, with V = 3 / (1/M + 2/μ)",
        empty_bins=_POISSON_RULE,
    ),
    Statistic(
        "neyman",
        variance=_neyman_variance,
        description="(M − μ)² / M",
        empty_bins=_POISSON_RULE,
    ),
    Statistic(
        "pearson",
        variance=_pearson_variance,
        description="(M − μ)² / μ",
        empty_bins="μ, the limit of the formula",
    ),
    _Gauss(
        "gauss",
        variance=_gauss_variance,
        description="(M − μ)²/μ + ln(μ/m) − (M − m)²/m, with m = √(M² + 1/4) − 1/2",
        empty_bins=_POISSON_RULE,
    ),
    Statistic(
        "modified_neyman",
        variance=_modified_neyman_variance,
        description="(M − μ)² / M",
        empty_bins="μ² (a variance of 1)",
    ),
    _Mighell(
        "mighell",
        variance=_mighell_variance,
        description="(M + min(M, 1) − μ)² / (M + 1)",
        empty_bins="μ², the value of the formula",
    ),
    Statistic(
        "cubic_neyman",
        formula=_cubic_neyman,
        description="(M − μ)²/M + 2 (M − μ)³ / (3 M²)",
        empty_bins="2μ, the Poisson term",
    ),
    Statistic(
        "cubic_pearson",
        formula=_cubic_pearson,
        description="(M − μ)²/μ − (M − μ)³ / (3 M²)",
        empty_bins="2μ, the Poisson term",
    ),
    Statistic(
        "iterated",
        variance=_pearson_variance,
        iterated=True,
        description="(M − μ)² / V, with V = μ",
        empty_bins="μ, the limit of the formula",
    ),
    GIVEN_VARIANCE,
    NONE,
)

BUILTIN: Mapping[str, Statistic] = MappingProxyType({each.name: each for each in _ALL})


def resolve(statistic: object) -> Statistic:
    """Look up a statistic by its name, or pass on one of the user's."""
    if isinstance(statistic, Statistic):
        return statistic
    choices = f"Choose one of {', '.join(BUILTIN)}, or define a cnp.Statistic."
    if not isinstance(statistic, str):
        raise InvalidTypeError(
            f"A {type(statistic).__name__} is no statistic. {choices}"
        )
    if statistic not in BUILTIN:
        raise InvalidValueError(f"There is no statistic {statistic!r}. {choices}")
    return BUILTIN[statistic]
