"""Random compositions of traceable operations, against xarray and finite differences."""

import numpy as np
import pytest
from engine.differencing import differences_along
from engine.operations import COUNTS, OPERATIONS, STEP, build, with_operation
from hypothesis import given, settings
from hypothesis import strategies as st
from support import COUNTING, exact_derivatives, literal_terms, numerical_jacobian


def as_arguments(x):
    return {
        "s": x[0],
        "per_detector": x[1:4],
        "per_energy": x[4:8],
        "per_bin": x[8:].reshape(3, 4),
    }


def check(analysis, statistic, seed):
    random = np.random.default_rng(seed)
    x = random.uniform(-1, 1, 20)

    def by_xarray(point):
        with np.errstate(invalid="ignore"):
            mu = analysis.model.predict(**as_arguments(point)).counts
        mu = mu.reindex_like(COUNTS).transpose(*COUNTS.dims)
        return literal_terms(statistic, COUNTS, mu).sum() + np.sum(
            (point[1:4] / 0.5) ** 2
        )

    value, gradient, hessian = exact_derivatives(analysis, x)
    assert value == pytest.approx(by_xarray(x), rel=1e-11)
    # No component is small, so that any wrong derivative shows along it.
    direction = random.choice([-1, 1], 20) * random.uniform(1, 2, 20)
    above, below = (by_xarray(x + t * direction) for t in (1e-6, -1e-6))
    assert (above - below) / 2e-6 == pytest.approx(
        gradient @ direction, abs=1e-7 * np.abs(gradient).max()
    )
    _, bends = differences_along(analysis, x, direction[:, None])
    np.testing.assert_allclose(
        hessian @ direction, bends[:, 0], rtol=0, atol=1e-6 * np.abs(hessian).max()
    )


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation(name):
    check(with_operation(name), "cnp", seed=1)


@settings(max_examples=80)
@given(
    st.lists(STEP, min_size=1, max_size=6),
    st.sampled_from(COUNTING),
    st.integers(0, 99),
)
def test_random_models(steps, statistic, seed):
    check(build(steps, statistic), statistic, seed)


@pytest.mark.parametrize("statistic", ["cnp", "pearson", "gauss"])
def test_derivatives_with_pulls_out_of_the_variance(statistic):
    analysis = build([("multiply", 0, 1), ("power", 0, 2)], statistic, False)
    x = np.random.default_rng(2).uniform(-1, 1, 20)
    _, gradient, hessian = exact_derivatives(analysis, x)
    slopes = numerical_jacobian(lambda point: analysis.chi2(**as_arguments(point)), x)
    np.testing.assert_allclose(
        gradient, slopes, rtol=0, atol=1e-8 * np.abs(slopes).max()
    )
    _, bends = differences_along(analysis, x, np.eye(20))
    np.testing.assert_allclose(hessian, bends, rtol=0, atol=1e-8 * np.abs(bends).max())
