"""Poor starts, extreme scales, saddles, bounds and walls."""

import re
from functools import cache, partial

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import least_squares
from support import (
    COUNTING,
    PAPER,
    along,
    fit_constant,
    flattened,
    literal_terms,
    may_be_biased,
    on_off_data,
    on_off_model,
)

import cnptools as cnp
from cnptools.engine.steps import Box
from cnptools.engine.suspicion import may_be_caught

COUNTS = [12, 17, 9, 15, 21]


def fit(predict, counts, statistic="poisson", **parameters):
    parameters = {
        name: each if isinstance(each, cnp.Parameter) else cnp.Parameter(each)
        for name, each in parameters.items()
    }
    model = cnp.Model(predict, **parameters)
    return cnp.fit(cnp.Analysis(model, along("bin", counts), statistic))


@cache
def from_nearby(statistic):
    return fit_constant(COUNTS, statistic, 15.0)


@pytest.mark.parametrize("statistic", COUNTING)
@pytest.mark.parametrize("start", [1e-85, 1e-9, 1e9, 0.0, -50.0])
@may_be_biased
def test_any_start(statistic, start):
    near, far = from_nearby(statistic), fit_constant(COUNTS, statistic, start)
    assert far.values.mu.item() == pytest.approx(near.values.mu.item(), rel=1e-8)
    assert far.errors.mu.item() == pytest.approx(near.errors.mu.item(), rel=1e-7)


# Neyman's chi-square is flat to double precision below about x = −35.
@pytest.mark.parametrize(
    ("statistic", "start"),
    [
        (s, x)
        for s in PAPER
        for x in (-30.0 if s == "neyman" else -150.0, -9.0, 30.0, 100.0)
    ],
)
@may_be_biased
def test_exponent_from_far_away(statistic, start):
    result = fit(lambda x: np.exp(x), COUNTS, statistic, x=start)
    expected = from_nearby(statistic).values.mu.item()
    assert np.exp(result.values.x.item()) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("small", [1e-85, 1e-38, 1e-9])
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_parameters_of_any_scale(small, start):
    t = along("bin", np.arange(5.0))
    plain = fit(lambda a, b: a + b * t, COUNTS, a=1.0, b=start)
    scaled = fit(lambda a, b: a * 1e-9 + b / small * t, COUNTS, a=1e9, b=start * small)
    for part in ("values", "errors"):
        np.testing.assert_allclose(
            flattened(getattr(scaled, part)) * [1e-9, 1 / small],
            flattened(getattr(plain, part)),
            rtol=1e-8,
        )


@pytest.mark.parametrize("scale", [1e-85, 1e-20, 1e9])
@pytest.mark.parametrize("statistic", ["poisson", "cnp", "neyman", "pearson"])
@may_be_biased
def test_data_of_any_scale(statistic, scale):
    scaled = fit_constant(np.array(COUNTS) * scale, statistic, start=3 * scale)
    plain = from_nearby(statistic)
    assert scaled.values.mu.item() / scale == pytest.approx(
        plain.values.mu.item(), rel=1e-7
    )
    assert scaled.chi2 / scale == pytest.approx(plain.chi2, rel=1e-9)


def test_a_billion_counts_keep_their_precision():
    counts = np.random.default_rng(1).poisson(1e9, 2000)
    result = fit_constant(counts, "poisson", start=1e9)
    assert abs(result.values.mu.item() - counts.mean()) < 1e-6 * result.errors.mu.item()
    assert result.chi2 == pytest.approx(counts.var() * 2000 / counts.mean(), rel=1e-5)


X = along("bin", np.linspace(0.5, 10, 40))
CURVES = {
    "saturation": (lambda x, a, b: a * (1 - np.exp(-b * x)), [240, 0.05], [5000, 1e-4]),
    "peak": (
        lambda x, a, b, c, d: a * np.exp(-0.5 * ((x - b) / c) ** 2) + d,
        [100, 6, 0.7, 5],
        [1, 5, 2, 50],
    ),
    "two decays": (
        lambda x, a, b, c, d: a * np.exp(-b * x) + c * np.exp(-d * x),
        [500, 2, 100, 0.2],
        [10, 5, 10, 0.01],
    ),
    "curved valley": (
        lambda x, a, b, c: a * np.exp(b / (x + c)),
        [0.5, 80, 12],
        [20, 300, 100],
    ),
    "rational": (
        lambda x, a, b, c: a * (x**2 + b * x) / (x**2 + c),
        [100, 3, 2],
        [2500, 39, 40],
    ),
    "power law": (lambda x, a, b: a * x**b, [300, -1.5], [1e-3, 4]),
}


@pytest.mark.parametrize("statistic", ["poisson", "cnp", "neyman"])
@pytest.mark.parametrize("name", CURVES)
@may_be_biased
def test_nonlinear_curves_from_poor_starts(name, statistic):
    curve, truth, start = CURVES[name]
    counts = np.random.default_rng(3).poisson(curve(X.values, *truth))

    def residuals(values):
        mu = curve(X.values, *values)
        return np.sign(mu - counts) * np.sqrt(abs(literal_terms(statistic, counts, mu)))

    reference = least_squares(residuals, truth, x_scale=np.abs(truth), ftol=1e-13)
    starts = dict(zip("abcd", start, strict=False))
    result = fit(partial(curve, X), counts, statistic, **starts)
    assert result.chi2 == pytest.approx(2 * reference.cost, abs=1e-6)


def test_start_on_a_maximum():
    result = fit(lambda a: 1 + a**2, [10, 10], a=0.0)
    assert abs(result.values.a.item()) == pytest.approx(3)


def test_start_on_a_saddle():
    t = along("bin", [0.0, 1.0])
    result = fit(lambda a, b: 1 + a * b + t * b**2, [7, 16], a=0.0, b=0.0)
    np.testing.assert_allclose(np.abs(flattened(result.values)), [2, 3])


@pytest.mark.parametrize("sign", [1, -1])
def test_start_on_the_flat_side_of_a_kink(sign):
    def predict(e):
        return 100 + xr.where(sign * e > 0, 5 * sign * e, 0)

    result = fit(predict, [110], "neyman", e=cnp.Parameter(0.0, sigma=1))
    assert result.values.e.item() == pytest.approx(sign * 50 / (110 + 25))


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize(
    ("effect", "bounds"),
    [(lambda e: xr.where(e > 0, e, 0), (0, None)), (lambda e: abs(e), (None, 0))],
)
def test_start_on_a_bound_whose_slope_is_that_of_the_far_side(effect, bounds, unit):
    e = cnp.Parameter(0.0, bounds=bounds)
    result = fit(lambda e: 100 + effect(e) / unit, [110], "neyman", e=e)
    assert abs(result.values.e.item()) == pytest.approx(10 * unit)


def test_a_signal_that_its_bound_rightly_holds_needs_no_further_attempts():
    signal = cnp.Parameter(0.0, bounds=(0, None))
    model = cnp.Model(lambda s: 100 + xr.where(s > 0, s, 0), s=signal)
    problem = cnp.Analysis(model, [100.0])._problem
    data = problem.inputs(np.zeros(2, dtype=int))
    data[problem.comparisons[0].record.observed] = np.array([[90.0, 110]])
    zeros = np.zeros((1, 2))
    box = Box(zeros, zeros + np.inf)
    assert list(may_be_caught(problem.objective, zeros, zeros, data, box)) == [
        False,
        True,
    ]


def test_start_on_a_bound_without_a_slope_or_with_an_infinite_one():
    zero = cnp.Parameter(0.0, bounds=(0, None))
    t = along("bin", [0.0, 1.0])
    product = fit(lambda a, b: 1 + a * b + t * b**2, [7, 16], a=zero, b=zero)
    np.testing.assert_allclose(flattened(product.values), [2, 3])
    assert fit(lambda v: 1 + np.sqrt(v), [4], v=zero).values.v == pytest.approx(9)


@pytest.mark.parametrize(
    ("predict", "counts"),
    [(lambda t: np.exp(t), [0, 0]), (lambda t: 10 * np.exp(-1 / t), [11, 14])],
)
def test_a_parameter_that_runs_off_to_infinity(predict, counts):
    with pytest.warns(
        cnp.FitWarning, match="determine t, in which the chi-square levels off"
    ):
        assert not fit(predict, counts, t=1.0).valid


def test_minimum_where_the_prediction_is_stationary():
    # Only the model's own second derivative gives this error: 2 (1 − 8/10) × 2 = 2/σ².
    result = fit(lambda a: 10 + a**2, [8], a=2.0)
    assert abs(result.values.a.item()) < 1e-6
    assert result.errors.a.item() == pytest.approx(np.sqrt(2.5))


@may_be_biased
def test_empty_tails_whose_prediction_underflows():
    x = along("bin", np.linspace(-60, 60, 241))
    counts = np.random.default_rng(2).poisson(200 * np.exp(-0.5 * x**2))

    def peak(height, mean, width):
        return height * np.exp(-0.5 * ((x - mean) / width) ** 2)

    for statistic in PAPER:
        result = fit(peak, counts, statistic, height=100.0, mean=0.5, width=1.5)
        assert result.values.width.item() == pytest.approx(1, abs=0.1)
    mean = fit(peak, counts, height=100.0, mean=0.5, width=1.5).values["mean"]
    assert mean.item() == pytest.approx(np.average(x, weights=counts))


def profiled_backgrounds(ds, signal):
    """For Poisson, each background solves a quadratic."""
    on, off = ds.on.values, ds.off.values
    half = (on + off) / 4 - signal / 2
    return half + np.sqrt(half**2 + off * signal / 2)


@may_be_biased
def test_hundreds_of_parameters_on_their_bounds():
    ds = on_off_data(scale=0.05)
    result = cnp.fit(cnp.Analysis(on_off_model(ds), ds, "poisson"))
    values = result.values
    signal = (ds.signal * (1 + values.eps + values.eps_d)).values
    expected = profiled_backgrounds(ds, signal)
    np.testing.assert_allclose(values.b, expected, atol=1e-7)
    assert (expected < 1e-12).sum() > 500
    np.testing.assert_array_equal(values.b == 0, expected < 1e-12)
    np.testing.assert_array_equal(result.at_bound.b, values.b == 0)
    np.testing.assert_array_equal(result.errors.b.isnull(), values.b == 0)


@pytest.mark.parametrize("statistic", PAPER)
@pytest.mark.parametrize("scale", [0.05, 0.01])
@may_be_biased
def test_empty_bins_act_as_bounds_that_were_not_given(statistic, scale):
    ds = on_off_data(30, scale)
    bounded, free = (
        cnp.fit(cnp.Analysis(on_off_model(ds, bounds), ds, statistic))
        for bounds in ((0, None), (None, None))
    )
    assert free.chi2 == pytest.approx(bounded.chi2, abs=1e-6)
    np.testing.assert_allclose(free.values.b, bounded.values.b, atol=1e-5)
    negative = (free.prediction < 0).to_dataarray()
    assert not (negative & (free.data == 0).to_dataarray()).any()
    # Neyman's formula allows a negative prediction where there are counts.
    assert statistic == "neyman" or not negative.any()
    assert negative.any() == ("negative" in free.message)
    assert "held at zero" in free.message


def test_errors_along_a_wall():
    # With μ = 0 in the first bin the line is b × t, so b = ΣM / Σt with a Poisson error.
    t = along("bin", [0.0, 1, 2, 3])
    result = fit(lambda a, b: a + b * t, [0, 0, 4, 14], a=1.0, b=1.0)
    assert 0 <= result.values.a.item() < 1e-8
    assert result.values.b.item() == pytest.approx(3)
    assert np.isnan(result.errors.a)
    assert result.errors.b.item() == pytest.approx(np.sqrt(18) / 6, rel=1e-5)


def line_to_zero(statistic, scale=1.0):
    t = along("bin", [0.0, 1, 2, 3], [10, 20, 30, 40])
    model = cnp.Model(
        lambda a, b: a + b * t, a=cnp.Parameter(scale), b=cnp.Parameter(scale)
    )
    return cnp.Analysis(model, scale * t.copy(data=[0, 0, 4, 14]), statistic)


def test_each_fit_of_a_batch_has_its_own_wall():
    analysis = line_to_zero("poisson")
    counts = [[0, 0, 4, 14], [9, 9, 9, 9], [2800, 800, 0, 0], [0, 0, 4e-9, 2e-9]]
    stack = xr.concat([analysis.data.copy(data=each) for each in counts], "run")
    result = cnp.fit(analysis.replace(data=stack, dim="bin"))
    np.testing.assert_allclose(result.values.b[[0, 2, 3]], [3, -600, 1e-9], rtol=1e-6)
    errors = np.sqrt([18, 3600, 6e-9]) / 6
    np.testing.assert_allclose(result.errors.b[[0, 2, 3]], errors, rtol=1e-3)
    held = [re.findall(r"zero in counts\[(.*?)\]", m) for m in result.message.values]
    assert held == [["bin=10"], [], ["bin=40"], ["bin=10"]]


@pytest.mark.parametrize("scale", [1, 1e9])
def test_asimov_data_are_empty_where_a_fit_held_the_prediction_at_zero(scale):
    analysis = line_to_zero("cnp", scale)
    best = cnp.fit(analysis).values
    expected = cnp.asimov(analysis, truth=best)
    assert expected[0] == 0 < best.a
    again = cnp.fit(analysis.replace(data=expected))
    assert again.values.b == pytest.approx(best.b.item())


def test_asimov_data_keep_a_tail_that_is_merely_small():
    tail = along("bin", [1, 1e-12])
    model = cnp.Model(lambda mu: mu * tail, mu=cnp.Parameter(5.0))
    np.testing.assert_array_equal(
        cnp.asimov(cnp.Analysis(model, along("bin", [4, 0]))), 5 * tail
    )


def test_all_bins_empty():
    result = fit(lambda mu: mu, [0, 0, 0], mu=cnp.Parameter(5.0, bounds=(0, None)))
    assert (result.values.mu, result.chi2, result.at_bound.mu) == (0, 0, True)


def test_upper_bound():
    result = fit(lambda mu: mu, COUNTS, mu=cnp.Parameter(5.0, bounds=(0, 11.3)))
    assert (result.values.mu, result.at_bound.mu) == (11.3, True)


def test_a_minimum_that_only_touches_its_bound_keeps_its_errors():
    t = along("bin", [0.0, 1.0])
    s = cnp.Parameter(0.0, bounds=(0, None))
    result = fit(lambda s, b: b + s * t, [100, 100], s=s, b=100.0)
    np.testing.assert_allclose(flattened(result.errors), [np.sqrt(200), 10])


def test_a_kink_that_cannot_be_located_is_not_passed_off_as_valid():
    with pytest.warns(cnp.FitWarning, match="kink"):
        result = fit(lambda a: 10 + np.hypot(np.log(a / 0.3), 0), [5], a=2.0)
    assert result.values.a.item() == pytest.approx(0.3, abs=1e-6)
    assert not result.valid


def test_a_model_deeper_than_the_call_stack():
    def predict(a):
        value = a.data
        for _ in range(1500):
            value = value + 1e-3 * np.tanh(value)
        return xr.DataArray(value)

    result = fit(predict, [20], a=10.0)
    assert result.values.a.item() == pytest.approx(18.5)
