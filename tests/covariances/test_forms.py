"""Every form of covariance, against a dense calculation and finite differences."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag
from scipy.optimize import minimize
from support import (
    exact_derivatives,
    flattened,
    literal_chi2,
    literal_terms,
    numerical_jacobian,
    paired,
    random_matrix,
)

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
CHOICES = [("cnp", False), ("neyman", True), ("gauss", False), ("poisson", False)]


def by_hand(x, form, statistic, log_determinant):
    norm, slope, width, *gain = x
    shape = 0.7 * norm * np.outer(RATES.values * gain, np.exp(-slope * ENERGY.values))
    parts = np.stack([shape, np.outer(RATES.values, np.full(10, 0.3 * norm**2))])
    matrix = FORMS[form][1](parts, width)[np.ix_(USED, USED)]
    m, mu = COUNTS.values.ravel()[USED], parts.sum(axis=0).ravel()[USED]
    pulls = ((width - 0.5) / 0.1) ** 2 + np.sum((np.array(gain) - 1) ** 2) / 0.01
    if statistic != "poisson":
        return pulls + literal_chi2(statistic, m, mu, matrix, log_determinant)
    # The shifts that minimise it solve δ = −C (1 − M / (μ + δ)).
    shifts = np.zeros_like(mu)
    for _ in range(30):
        mismatch = shifts + matrix @ (1 - m / (mu + shifts))
        slopes = np.eye(len(mu)) + matrix * (m / (mu + shifts) ** 2)
        shifts -= np.linalg.solve(slopes, mismatch)
    force = 1 - m / (mu + shifts)
    return (
        pulls + literal_terms("poisson", m, mu + shifts).sum() + force @ matrix @ force
    )


def analysis_of(form, statistic, log_determinant):
    return cnp.Analysis(
        MODEL,
        COUNTS,
        statistic,
        covariance=FORMS[form][0],
        components="sample",
        log_determinant=log_determinant,
    )


@pytest.mark.parametrize(("statistic", "logged"), CHOICES)
@pytest.mark.parametrize("form", FORMS)
def test_value_and_derivatives(form, statistic, logged):
    analysis = analysis_of(form, statistic, logged)
    values = dict(zip(MODEL.parameters, [*POINT[:3], POINT[3:]], strict=True))
    wanted = by_hand(POINT, form, statistic, logged)
    assert analysis.chi2(**values) == pytest.approx(wanted, rel=1e-8)

    shifts = analysis._problem.objective.size - POINT.size
    x = np.append(POINT, 0.02 * np.cos(np.arange(shifts)))
    _, gradient, hessian = exact_derivatives(analysis, x)
    # Along a few random directions, which is as telling as along each variable.
    directions = np.random.default_rng(1).normal(size=(x.size, 3))

    def differenced(order):
        return numerical_jacobian(
            lambda t: exact_derivatives(analysis, x + directions @ t)[order],
            np.zeros(3),
        )

    np.testing.assert_allclose(gradient @ directions, differenced(0), rtol=1e-7)
    bends = differenced(1)
    np.testing.assert_allclose(
        hessian @ directions, bends, atol=1e-8 * abs(bends).max()
    )


@pytest.mark.parametrize(("statistic", "logged"), CHOICES)
@pytest.mark.parametrize("form", ["fractional", "sum", "weighted", "varying shifts"])
def test_minimum_and_errors(form, statistic, logged):
    arguments = form, statistic, logged
    analysis = analysis_of(*arguments)
    varies = callable(FORMS[form][0])
    result = cnp.fit(analysis, fix={} if varies else {"width": 0.5})
    x, errors = flattened(result.values), flattened(result.errors)
    errors[2] = errors[2] or 0.1  # By hand, a width that does nothing has its pull.
    assert result.valid
    assert result.ndf == 27
    assert result.chi2 == pytest.approx(by_hand(x, *arguments), rel=1e-8)
    lowest = minimize(lambda t: by_hand(x + t * errors, *arguments), np.full(6, 0.3))
    np.testing.assert_allclose(lowest.x, 0, atol=1e-4)

    def slopes(t):
        return numerical_jacobian(
            lambda u: by_hand(x + u * errors, *arguments), t, 1e-2
        )

    hessian = numerical_jacobian(slopes, np.zeros(6), 1e-2)
    np.testing.assert_allclose(np.diag(2 * np.linalg.inv(hessian)), 1, rtol=1e-5)


@pytest.mark.parametrize(
    "statistic", ["pearson", "mighell", "modified_neyman", "poisson"]
)
@pytest.mark.parametrize(
    "form", [name for name in FORMS if not callable(FORMS[name][0])]
)
def test_the_function_chi2_agrees(form, statistic):
    x = np.array([1.1, 0.4, 0.5, 1, 1, 1])
    expected = MODEL.predict(norm=1.1, slope=0.4).counts
    options = {"covariance": FORMS[form][0], "components": "sample"}
    value = cnp.chi2(COUNTS, expected, statistic, **options)
    assert value == pytest.approx(by_hand(x, form, statistic, False), rel=1e-10)


def test_a_function_that_escapes_tracing_is_fitted_all_the_same():
    def plain(width):
        return Covariance.from_matrix(float(width) ** 2 * SMALL, over=ENERGY)

    options = {"statistic": "gauss", "components": "sample"}
    with pytest.warns(
        cnp.TracingWarning, match=r"covariance cannot be traced.*float\("
    ):
        slow = cnp.fit(cnp.Analysis(MODEL, COUNTS, covariance=plain, **options))
    traced = cnp.Analysis(
        MODEL,
        COUNTS,
        covariance=lambda width: Covariance(width**2 * paired(SMALL)),
        **options,
    )
    exact = cnp.fit(traced)
    xr.testing.assert_allclose(slow.values, exact.values, rtol=1e-6)
    xr.testing.assert_allclose(slow.errors, exact.errors, rtol=1e-4)
    assert "finite differences for the covariance" in slow.describe()


def test_a_scalar_parameter_multiplies_a_plain_matrix():
    def plain(width):
        return Covariance.from_matrix((1 - width) * SMALL + width * OTHER, over=ENERGY)

    analysis = cnp.Analysis(MODEL, COUNTS, covariance=plain, components="sample")
    fixed = analysis.replace(covariance=paired(0.7 * SMALL + 0.3 * OTHER))
    assert analysis.chi2(width=0.3) == pytest.approx(fixed.chi2(width=0.3))


def test_a_log_determinant_is_pointed_out():
    assert "goodness of fit" in cnp.fit(analysis_of("weighted", "gauss", False)).message
    assert cnp.fit(analysis_of("weighted", "cnp", False)).message == "Converged."
