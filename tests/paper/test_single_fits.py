"""Examples 1 and 2 of the CNP paper."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from support import (
    PAPER,
    OnOffByHand,
    fit_constant,
    flattened,
    may_be_biased,
    numerical_jacobian,
    on_off_data,
    on_off_model,
)

import cnptools as cnp

ESTIMATORS = {
    "poisson": lambda m: m.mean(),
    "neyman": lambda m: 1 / np.mean(1 / m),
    "pearson": lambda m: np.sqrt(np.mean(m**2)),
    "cnp": lambda m: np.cbrt(np.sum(m**2) / np.sum(1 / m)),
    # Appendix D of the paper misprints this without the square.
    "gauss": lambda m: np.sqrt(np.mean(m**2) + 0.25) - 0.5,
    "mighell": lambda m: 1 / np.mean(1 / (m + 1)),
}


@given(
    st.sampled_from(list(ESTIMATORS)),
    st.lists(st.integers(1, 400), min_size=1, max_size=20),
)
@may_be_biased
def test_example_1_gives_the_closed_forms(statistic, counts):
    result = fit_constant(counts, statistic)
    expected = ESTIMATORS[statistic](np.array(counts, float))
    assert result.values.mu.item() == pytest.approx(expected, rel=1e-8)
    assert result.ndf == len(counts) - 1


@may_be_biased
def test_example_1_errors():
    counts = np.array([12.0, 17, 9, 15, 21])
    assert fit_constant(counts, "poisson").errors.mu == pytest.approx(np.sqrt(74) / 5)
    assert fit_constant(counts, "neyman").errors.mu == pytest.approx(
        np.sum(1 / counts) ** -0.5
    )


@pytest.mark.parametrize("statistic", PAPER)
@pytest.mark.slow
@may_be_biased
def test_example_2_agrees_with_scipy_in_all_1701_parameters(statistic):
    ds = on_off_data()
    result = cnp.fit(cnp.Analysis(on_off_model(ds), ds, statistic))
    by_hand = OnOffByHand(ds, statistic)
    reference = minimize(
        by_hand.value,
        by_hand.start,
        jac=by_hand.gradient,
        method="L-BFGS-B",
        options={"ftol": 1e-15, "gtol": 1e-7},
    )
    errors = flattened(result.errors)
    shifts = (flattened(result.values) - reference.x * by_hand.scale) / errors
    assert np.abs(shifts).max() < 1e-4
    assert result.chi2 == pytest.approx(reference.fun, abs=1e-7)
    assert result.ndf == 3200 - 1601

    hessian = numerical_jacobian(by_hand.gradient, reference.x, step=1e-3)
    expected = np.sqrt(2 * np.linalg.inv(hessian).diagonal()) * by_hand.scale
    np.testing.assert_allclose(errors, expected, rtol=1e-5)
