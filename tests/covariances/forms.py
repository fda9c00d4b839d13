"""One small problem with every form of covariance, and the dense matrix of each."""

from functools import cache

import numpy as np
import xarray as xr
from scipy.linalg import block_diag
from support import paired, random_matrix

import cnptools as cnp
from cnptools import Covariance

RANDOM = np.random.default_rng(5)
DIMS = ("detector", "energy")
ENERGY = xr.DataArray(np.linspace(0, 1, 10), dims="energy")
RATES = xr.DataArray([20.0, 35.0, 6.0], dims="detector")
COUNTS = xr.DataArray(
    RANDOM.poisson(RATES * (1.2 - ENERGY / 2)).astype(float), dims=DIMS
)
COUNTS[2, 8], COUNTS[0, 3] = 0, np.nan
USED = COUNTS.notnull().values.ravel()
SMALL, OTHER, WHOLE, LAYERED = (random_matrix(RANDOM, n) for n in (10, 10, 30, 20))
SHIFTS = xr.DataArray(RANDOM.normal(size=(3, 10, 2)), dims=(*DIMS, "effect"))
TABLE = SHIFTS.values.reshape(30, 2)
ONES, EYE = np.ones((3, 3)), np.eye(3)
POINT = np.array([1.1, 0.4, 0.6, 0.9, 1.2, 1.05])


def samples(norm, slope, width, gain):
    """Two components. Only covariances use the width."""
    signal = norm * RATES * gain * np.exp(-slope * ENERGY) * 0.7
    return xr.concat([signal, RATES * (0.3 + 0 * ENERGY) * norm**2], "sample")


MODEL = cnp.Model(
    samples,
    norm=cnp.Parameter(1.0),
    slope=cnp.Parameter(0.5),
    width=cnp.Parameter(0.5, sigma=0.1),
    gain=cnp.Parameter(1.0, over=RATES, sigma=0.1),
)


def collapsed(parts):
    """A fractional matrix over sample and energy, for each detector."""
    add = np.tile(np.eye(10), 2)
    scales = parts.transpose(1, 0, 2).reshape(3, 20)
    return block_diag(
        *(add @ (0.02 * LAYERED * np.outer(s, s)) @ add.T for s in scales)
    )


def outer(parts):
    return np.outer(*[parts.sum(axis=0).ravel()] * 2)


# For each form, the argument, and its dense matrix given the components and the width.
FORMS = {
    "independent": (Covariance(paired(SMALL)), lambda p, w: np.kron(EYE, SMALL)),
    "shared": (
        Covariance(paired(SMALL), shared="detector"),
        lambda p, w: np.kron(ONES, SMALL),
    ),
    "whole": (Covariance.from_matrix(WHOLE, over=COUNTS), lambda p, w: WHOLE),
    "fractional": (
        Covariance.from_matrix(0.01 * WHOLE, over=COUNTS, fractional=True),
        lambda p, w: 0.01 * WHOLE * outer(p),
    ),
    "diagonal": (
        Covariance.from_sigmas(0.1, fractional=True),
        lambda p, w: 0.01 * np.eye(30) * outer(p),
    ),
    "shifts": (Covariance.from_shifts(SHIFTS, "effect"), lambda p, w: TABLE @ TABLE.T),
    "fractional shifts": (
        Covariance.from_shifts(0.1, independent="detector", fractional=True),
        lambda p, w: 0.01 * np.kron(EYE, np.ones((10, 10))) * outer(p),
    ),
    "components": (
        Covariance.from_matrix(
            0.02 * LAYERED, over=MODEL.predict().counts[:, 0], fractional=True
        ),
        lambda p, w: collapsed(p),
    ),
    "shifts of components": (
        Covariance.from_shifts(0.1, independent="sample", fractional=True),
        lambda p, w: 0.01 * sum(np.outer(each, each) for each in p.reshape(2, 30)),
    ),
    "sum": (
        Covariance(paired(SMALL))
        + Covariance.from_shifts(0.1, fractional=True)
        + Covariance(paired(0.01 * OTHER), fractional=True)
        + Covariance.from_shifts(SHIFTS, "effect"),
        lambda p, w: (
            np.kron(EYE, SMALL)
            + 0.01 * (1 + np.kron(EYE, OTHER)) * outer(p)
            + TABLE @ TABLE.T
        ),
    ),
    "weighted": (
        lambda width: (
            np.exp(width) * Covariance(paired(0.01 * SMALL), fractional=True)
            + Covariance(paired(OTHER)) * width**2
        ),
        lambda p, w: (
            np.exp(w) * 0.01 * np.kron(EYE, SMALL) * outer(p)
            + w**2 * np.kron(EYE, OTHER)
        ),
    ),
    "varying matrix": (
        lambda width: Covariance(
            4 * np.exp(-abs(ENERGY - ENERGY.rename(energy="energy_2")) / width)
        ),
        lambda p, w: np.kron(
            EYE, 4 * np.exp(-abs(np.subtract.outer(*[ENERGY.values] * 2)) / w)
        ),
    ),
    "varying shifts": (
        lambda width: Covariance.from_shifts(np.sin(SHIFTS * width), "effect"),
        lambda p, w: np.sin(TABLE * w) @ np.sin(TABLE * w).T,
    ),
    "varying correlation": (
        lambda width: Covariance.from_sigmas(2 + ENERGY, width),
        lambda p, w: np.kron(
            EYE, np.outer(*[2 + ENERGY.values] * 2) * (w + (1 - w) * np.eye(10))
        ),
    ),
    "varying diagonal": (
        lambda width: Covariance.from_sigmas(width * RATES**0.5),
        lambda p, w: np.kron(np.diag(w**2 * RATES.values), np.eye(10)),
    ),
}


def analysis_of(form, statistic, log_determinant):
    return cnp.Analysis(
        MODEL,
        COUNTS,
        statistic,
        covariance=FORMS[form][0],
        components="sample",
        log_determinant=log_determinant,
    )


# An analysis never changes, so tests that only evaluate one can share it.
shared_analysis = cache(analysis_of)
