"""Minima on kinks that depend on several parameters, against closed forms and SLSQP."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize
from support import along

import cnptools as cnp

VEE = along("gap", [4, 1, 0, 1, 4], [-2.0, -1, 0, 1, 2])
SIZES = {
    "abs": lambda x, y: abs(x - y),
    "clip": lambda x, y: 2 * (x - y).clip(0) - (x - y),
    "maximum": lambda x, y: 2 * np.maximum(x, y) - x - y,
    "minimum": lambda x, y: x + y - 2 * np.minimum(x, y),
    "table": lambda x, y: cnp.interp(VEE, gap=x - y, extrapolate="linear"),
}


def drawn_together(size, unit=1.0, **options):
    """Two measurements, 1 and 1.4, and a third of −3 for the size of their difference."""

    def predict(x, y):
        x, y = x / unit, y / unit
        return xr.concat([x, y, size(x, y)], "bin")

    model = cnp.Model(predict, x=cnp.Parameter(0.3 * unit), y=cnp.Parameter(2 * unit))
    data = along("bin", [1, 1.4, -3])
    return cnp.Analysis(model, data, "given_variance", variance=np.ones(3), **options)


@pytest.mark.parametrize(
    ("kind", "unit"), [*((kind, 1) for kind in SIZES), ("abs", 1e-85), ("clip", 1e9)]
)
def test_two_parameters_that_a_kink_holds_together(kind, unit):
    result = cnp.fit(drawn_together(SIZES[kind], unit))
    np.testing.assert_allclose(result.values.to_dataarray() / unit, 1.2, atol=1e-6)
    assert result.chi2 == pytest.approx(2 * 0.2**2 + 9, abs=1e-6)
    assert "On a kink: x, y." in result.message
    np.testing.assert_allclose(result.errors.to_dataarray() / unit, 0.5**0.5, rtol=0.05)
    # Along the ridge, the two are measured as their mean.
    assert result.covariance().sum() / 4 / unit**2 == pytest.approx(1 / 2)


def test_the_same_within_a_block_of_a_covariance():
    matrix = np.array([[1, 0.5, 0.2], [0.5, 2, 0], [0.2, 0, 1]])
    covariance = cnp.Covariance(xr.DataArray(matrix, dims=("bin", "bin_2")))
    result = cnp.fit(drawn_together(SIZES["abs"], covariance=covariance))
    precision, data = np.linalg.inv(matrix + np.eye(3)), np.array([1, 1.4, -3])
    both = np.array([1, 1, 0])
    mean = both @ precision @ data / (both @ precision @ both)
    np.testing.assert_allclose(result.values.to_dataarray(), mean, atol=1e-6)


def test_an_interval_follows_the_ridge_and_leaves_it():
    # With x held, y stays equal to it until its own measurement pulls by more than 3.
    analysis = drawn_together(SIZES["abs"])
    found = cnp.interval(analysis, "x", cl=0.682689492)
    assert (found.lower, found.upper) == pytest.approx(
        1.2 + np.sqrt([0.5, 0.5]) * [-1, 1]
    )
    far = cnp.fit(analysis, fix={"x": 6.4})
    assert (far.values.y, far.message) == (pytest.approx(5.4), "Converged.")


def test_a_stack_with_several_ridges_in_each_fit():
    random = np.random.default_rng(1)
    slopes, mixing = random.normal(size=(2, 6, 4))
    offsets, data = 0.3 * random.normal(size=6), random.normal(size=(12, 7))
    data[:, 6] -= 3

    def predict(t):
        smooth, inner = (
            xr.DataArray(m, dims=("bin", "k")) @ t for m in (slopes, mixing)
        )
        return xr.concat(
            [smooth, (inner + offsets).clip(0).sum().expand_dims("bin")], "bin"
        )

    model = cnp.Model(predict, t=cnp.Parameter(along("k", np.zeros(4)), sigma=1))
    analysis = cnp.Analysis(
        model, along("bin", data[0]), "given_variance", variance=np.ones(7)
    )
    fits = cnp.fit_stack(analysis, xr.DataArray(data, dims=("toy", "bin")), workers=1)

    def chi2(z, own):
        """The floors are further variables, which may not fall below their arguments."""
        t, total = z[:4], z[4:].sum()
        return np.square(slopes @ t - own[:6]).sum() + (total - own[6]) ** 2 + t @ t

    above = {"type": "ineq", "fun": lambda z: z[4:] - mixing @ z[:4] - offsets}
    limits = {"bounds": [(None, None)] * 4 + [(0, None)] * 6, "constraints": above}
    expected = [
        minimize(chi2, np.ones(10), (own,), tol=1e-12, **limits) for own in data
    ]
    np.testing.assert_allclose(fits.chi2, [each.fun for each in expected], atol=1e-6)
    on_ridges = [(abs(mixing @ each.x[:4] + offsets) < 1e-6).sum() for each in expected]
    assert max(on_ridges) > 2


def test_a_ridge_and_a_wall_at_once():
    # The empty bin holds c at zero, and the kink holds y at x, which is a Poisson mean.
    def predict(x, y, c):
        return xr.concat([x, y, 30 + 9 * abs(x - y), c, c + 5], "bin")

    starts = {"x": 3.0, "y": 9.0, "c": 1.0}
    model = cnp.Model(predict, **{k: cnp.Parameter(v) for k, v in starts.items()})
    result = cnp.fit(cnp.Analysis(model, along("bin", [5, 7, 10, 0, 3]), "poisson"))
    np.testing.assert_allclose(result.values.to_dataarray(), [6, 6, 0], atol=1e-5)
    assert np.isnan(result.errors.c)
    assert "On a kink: x, y." in result.message
    assert "held at zero in counts[bin=3]" in result.message


def test_a_kink_in_a_curved_function_of_one_parameter():
    model = cnp.Model(lambda a: 10 + abs(np.log(a / 0.3)), a=cnp.Parameter(2.0))
    result = cnp.fit(cnp.Analysis(model, [5]))
    assert result.values.a == pytest.approx(0.3, abs=1e-6)
    assert "On a kink: a." in result.message
