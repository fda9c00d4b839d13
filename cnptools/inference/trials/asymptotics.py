"""The distributions of differences of chi-squares when counts are large, as ln p."""

from typing import Any

import numpy as np
from scipy.special import chdtrc, gammaln, log_ndtr, ndtri_exp

from cnptools.inference.minimiser import TIE


def chi2_tail(value: float, ndf: int) -> float:
    """Also where the probability itself would underflow."""
    if ndf == 1:
        return float(np.log(2) + log_ndtr(-np.sqrt(value)))
    if (p := chdtrc(ndf, value)) > 1e-300:
        return float(np.log(p))
    if np.isinf(value):
        return -np.inf
    leading = (ndf / 2 - 1) * np.log(value / 2) - value / 2 - gammaln(ndf / 2)
    return float(leading - np.log1p((2 - ndf) / value))


def gaussian_tail(value: Any, mean: Any) -> Any:
    """Between two hypotheses that are not nested, Δχ² has four times its mean as variance.

    That is the Gaussian CLs method of Qian and others, arXiv:1407.5052. Hypotheses that
    predict the same give every toy the value zero.
    """
    with np.errstate(all="ignore"):
        tail = log_ndtr((mean - value) / (2 * np.sqrt(np.abs(mean))))
    alike = (np.abs(mean) < TIE) & (np.abs(value) < np.sqrt(TIE))
    return np.where(alike, 0.0, np.where(np.isinf(mean), np.nan, tail))


def one_sided_tails(q: Any, asimov: Any) -> tuple[Any, Any]:
    """For q̃ at a signal strength: its tail if that is true, and if the null is.

    `asimov` is q̃ of the null's Asimov data. See Cowan and others, arXiv:1007.1727.
    """
    with np.errstate(all="ignore"):
        root = np.sqrt(asimov)
        distance = np.where(q <= asimov, np.sqrt(q), (q + asimov) / (2 * root))
        distance = np.where(asimov < TIE**2, 0.0, distance)
        return log_ndtr(-distance), log_ndtr(root - distance)


def significance(log_p: float) -> float:
    """The number of standard deviations beyond which one tail holds p."""
    return float(0.0 - ndtri_exp(log_p))
