"""Every form of covariance, against a dense calculation and finite differences."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from covariances.forms import (
    COUNTS,
    ENERGY,
    FORMS,
    MODEL,
    OTHER,
    POINT,
    RATES,
    SMALL,
    USED,
    analysis_of,
    shared_analysis,
)
from engine.differencing import differences_along
from scipy.optimize import minimize
from support import (
    exact_derivatives,
    flattened,
    literal_chi2,
    literal_terms,
    may_be_biased,
    numerical_jacobian,
    paired,
)

import cnptools as cnp
from cnptools import Covariance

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
        shifts -= (step := np.linalg.solve(slopes, mismatch))
        if abs(step).max() < 1e-10:  # The next step would be its square.
            break
    force = 1 - m / (mu + shifts)
    return (
        pulls + literal_terms("poisson", m, mu + shifts).sum() + force @ matrix @ force
    )


@pytest.mark.parametrize(("statistic", "logged"), CHOICES)
@pytest.mark.parametrize("form", FORMS)
def test_value_and_derivatives(form, statistic, logged):
    analysis = shared_analysis(form, statistic, logged)
    values = dict(zip(MODEL.parameters, [*POINT[:3], POINT[3:]], strict=True))
    wanted = by_hand(POINT, form, statistic, logged)
    assert analysis.chi2(**values) == pytest.approx(wanted, rel=1e-8)

    shifts = analysis._problem.objective.size - POINT.size
    x = np.append(POINT, 0.02 * np.cos(np.arange(shifts)))
    _, gradient, hessian = exact_derivatives(analysis, x)
    # Along a few random directions, which is as telling as along each variable.
    directions = np.random.default_rng(1).normal(size=(x.size, 3))
    slopes, bends = differences_along(analysis, x, directions)
    np.testing.assert_allclose(gradient @ directions, slopes, rtol=1e-7)
    np.testing.assert_allclose(
        hessian @ directions, bends, atol=1e-8 * abs(bends).max()
    )


@pytest.mark.parametrize(("statistic", "logged"), CHOICES)
@pytest.mark.parametrize("form", ["fractional", "sum", "weighted", "varying shifts"])
@may_be_biased
def test_minimum_and_errors(form, statistic, logged):
    arguments = form, statistic, logged
    analysis = shared_analysis(*arguments)
    varies = callable(FORMS[form][0])
    result = cnp.fit(analysis, fix={} if varies else {"width": 0.5})
    x, errors = flattened(result.values), flattened(result.errors)
    errors[2] = errors[2] or 0.1  # By hand, a width that does nothing has its pull.
    assert result.valid
    assert result.ndf == 27
    assert result.chi2 == pytest.approx(by_hand(x, *arguments), rel=1e-8)
    lowest = minimize(lambda t: by_hand(x + t * errors, *arguments), np.full(6, 0.3))
    np.testing.assert_allclose(lowest.x, 0, atol=1e-4)

    @cache  # The two differences reach each point in both orders.
    def shifted(*t):
        return by_hand(x + np.array(t) * errors, *arguments)

    def slopes(t):
        return numerical_jacobian(lambda u: shifted(*u), t, 1e-2)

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
