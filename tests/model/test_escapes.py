"""Predictions that cannot be traced must give the same fit as those that can."""

import math
from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats
from support import along, flattened, may_be_biased, on_off_data, on_off_model

import cnptools as cnp

X = along("energy", np.linspace(-3, 3, 25), np.linspace(-3, 3, 25))
COUNTS = X.copy(data=np.random.default_rng(1).poisson(20 + 80 * special.ndtr(X - 0.4)))


def traced_edge(position):
    return special.ndtr(X - position)


def by_scipy_stats(position):
    return X.copy(data=stats.norm.cdf(X, loc=position))


def by_float(position):
    return special.ndtr(X - float(position))


def by_branch(position):
    if position > 100:
        return 0 * X
    return special.ndtr(X - position)


def by_complex_numbers(position):
    return special.ndtr(X - (position * (1 + 1j)).real)


def by_values(position):
    return xr.DataArray(
        [math.erfc((position.values - x) / 2**0.5) / 2 for x in X.values], X.coords
    )


def edge_analysis(edge, unit=1.0):
    model = cnp.Model(
        lambda height, position, floor: floor + height * edge(position / unit),
        height=cnp.Parameter(50.0),
        position=cnp.Parameter(0.0),
        floor=cnp.Parameter(10.0, bounds=(0, None)),
    )
    return cnp.Analysis(model, COUNTS)


@cache
def traced_fit():
    return cnp.fit(edge_analysis(traced_edge))


def assert_same_fit(result, reference, units=1.0):
    errors = flattened(reference.errors)
    shift = flattened(result.values) / units - flattened(reference.values)
    assert np.nanmax(np.abs(shift) / errors) < 1e-4
    np.testing.assert_allclose(flattened(result.errors) / units, errors, rtol=1e-4)
    assert result.chi2 == pytest.approx(reference.chi2, abs=1e-7)


@pytest.mark.parametrize(
    ("edge", "line"),
    [
        (by_scipy_stats, "stats.norm.cdf"),
        (by_float, "float(position)"),
        (by_branch, "if position > 100"),
        (by_complex_numbers, "1 + 1j"),
        (by_values, "position.values"),
    ],
)
def test_an_escape_fits_and_names_its_line_once(edge, line):
    with pytest.warns(cnp.TracingWarning, match="slower") as caught:
        analysis = edge_analysis(edge)
    assert len(caught) == 1
    assert line in str(caught[0].message)
    assert "test_escapes.py, line" in str(caught[0].message)
    result = cnp.fit(analysis.replace(statistic="cnp"))
    assert_same_fit(result, traced_fit())
    assert "finite differences" in result.describe()


def test_interp():
    grid = np.linspace(-1, 2, 4)
    table = along("position", grid, grid) * X / 10 + 0.5
    with pytest.warns(cnp.TracingWarning, match="interp"):
        analysis = edge_analysis(
            lambda p: table.interp(position=p).drop_vars("position")
        )
    model = analysis.model
    fixed = cnp.fit(analysis, fix={"floor": 0}, start={"position": 0.5})
    reference = cnp.fit(edge_analysis(lambda p: p * X / 10 + 0.5), fix={"floor": 0})
    assert list(model.parameters) == list(fixed.values)
    xr.testing.assert_allclose(fixed.values, reference.values, rtol=1e-6)


@pytest.mark.parametrize("unit", [1.0, 1e-85, 1e-9, 1e9])
def test_opaque_needs_no_warning_and_no_scale(unit):
    result = cnp.fit(edge_analysis(cnp.opaque(by_scipy_stats), unit))
    assert_same_fit(result, traced_fit(), np.array([1, unit, 1]))
    assert "functions marked opaque" in result.describe()


def test_opaque_with_keywords_plain_arrays_and_several_results():
    @cnp.opaque
    def halves(x, *, position):
        half = stats.norm.cdf(x, float(position)) / 2
        return {"one": half, "two": (half, 1.0)}

    def edge(position):
        parts = halves(X.values, position=position)
        return xr.ones_like(X) * (parts["one"] + parts["two"][0] * parts["two"][1])

    assert_same_fit(cnp.fit(edge_analysis(edge)), traced_fit())


@pytest.mark.parametrize("scale", [1, 0.05])
@pytest.mark.parametrize("pulls_in_variance", [True, False])
@pytest.mark.slow
@may_be_biased
def test_many_parameters_and_bounds(scale, pulls_in_variance):
    ds = on_off_data(5, scale, bins=8)
    seen = []

    def watched(predict):
        def call(eps, eps_d, b):
            seen.append(b.values.min())
            return predict(eps, eps_d, b)

        return cnp.opaque(call)

    reference, result = (
        cnp.fit(cnp.Analysis(model, ds, pulls_in_variance=pulls_in_variance))
        for model in (on_off_model(ds), on_off_model(ds, wrap=watched))
    )
    assert_same_fit(result, reference)
    assert min(seen) >= 0


def test_a_dependence_that_appears_only_away_from_the_start():
    t = along("bin", [0.0, 1.0, 2.0])

    def predict(a, b):
        return 1 + a + b * t * (a - 5).clip(min=0) ** 2 / 100

    reference, result = (
        cnp.fit(
            cnp.Analysis(
                cnp.Model(
                    function, a=cnp.Parameter(1.0), b=cnp.Parameter(0.0, sigma=3)
                ),
                along("bin", [20, 25, 33]),
            )
        )
        for function in (predict, cnp.opaque(predict))
    )
    assert reference.values.b > 1
    assert_same_fit(result, reference)


def test_a_domain_error_only_rejects_the_step():
    @cnp.opaque
    def predict(a):
        return math.sqrt(a)

    model = cnp.Model(predict, a=cnp.Parameter(1e4))
    result = cnp.fit(cnp.Analysis(model, along("bin", [2, 4]), "poisson"))
    assert result.values.a.item() == pytest.approx(9, rel=1e-6)


def test_single_precision_results():
    @cnp.opaque
    def edge(position):
        return traced_edge(position).astype(np.float32)

    result, reference = cnp.fit(edge_analysis(edge)), traced_fit()
    xr.testing.assert_allclose(result.values, reference.values, rtol=1e-3)
    xr.testing.assert_allclose(result.errors, reference.errors, rtol=1e-3)


@pytest.mark.slow
def test_a_noisy_function_is_not_passed_off_as_valid():
    # It is called 20,000 times, so it gets and returns plain arrays.
    x = X.values
    noisy = cnp.opaque(lambda position: special.ndtr(x - position).round(3))

    def edge(position):
        return xr.ones_like(X) * noisy(position.data)

    with pytest.warns(cnp.FitWarning):
        assert not cnp.fit(edge_analysis(edge)).valid


def test_a_prediction_must_be_repeatable():
    random = np.random.default_rng(0)
    with pytest.raises(cnp.CnpError, match="two different results"):
        edge_analysis(lambda position: traced_edge(position + random.normal()))
