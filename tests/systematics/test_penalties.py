"""Penalty terms, mostly against the pull that each one spells out."""

import numpy as np
import pytest
import xarray as xr
from support import along, on_off_data

import cnptools as cnp

DS = on_off_data(detectors=3, bins=4)


def predict(eps, eps_d):
    return DS.signal * (1 + eps + eps_d) + 15


def analysis_with(sigma=None, **options):
    eps_d = cnp.Parameter(0.0, over=DS.detector, sigma=sigma)
    model = cnp.Model(predict, eps=cnp.Parameter(0.0), eps_d=eps_d)
    return cnp.Analysis(model, DS.on, **options)


def parabola(eps_d):
    return (eps_d / 0.05) ** 2


def assert_same_fit(result, expected, rtol=1e-6):
    assert np.all(result.valid)
    np.testing.assert_allclose(result.chi2, expected.chi2, rtol=rtol)
    xr.testing.assert_allclose(result.values, expected.values, rtol=rtol, atol=1e-7)
    xr.testing.assert_allclose(result.errors, expected.errors, rtol=rtol)


@pytest.mark.parametrize("dim", [None, "energy"])
def test_a_parabola_is_a_pull(dim):
    result = cnp.fit(analysis_with(penalty=parabola, dim=dim))
    assert_same_fit(result, cnp.fit(analysis_with(0.05, dim=dim)))
    assert (
        "Penalty 'penalty': the user's function of eps_d is added" in result.describe()
    )


def test_a_published_curve_is_interpolated():
    grid = np.linspace(-0.3, 0.3, 7)
    curve = along("shift", parabola(grid), grid)
    penalty = {
        "calibration": lambda eps_d: cnp.interp(curve, shift=eps_d, method="cubic")
    }
    assert_same_fit(
        cnp.fit(analysis_with(penalty=penalty)), cnp.fit(analysis_with(0.05))
    )


def test_one_that_escapes_tracing_still_counts():
    with pytest.warns(cnp.TracingWarning, match="The penalty cannot be traced"):
        analysis = analysis_with(penalty=lambda eps_d: parabola(eps_d.values).sum())
    assert_same_fit(cnp.fit(analysis), cnp.fit(analysis_with(0.05)), rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-85, 1.0, 1e9])
def test_a_parameter_that_only_a_penalty_knows(unit):
    model = cnp.Model(lambda a, b: a, a=cnp.Parameter(5.0), b=cnp.Parameter(unit))
    analysis = cnp.Analysis(
        model, [16.0], penalty=lambda a, b: ((b / unit - a) / 3) ** 2 - 7
    )
    result = cnp.fit(analysis)
    assert (result.values.b / unit, result.errors.b / unit) == pytest.approx((16, 5))
    assert result.chi2 == pytest.approx(-7)


def test_it_follows_fixed_parameters_and_survives_replace():
    model = cnp.Model(lambda a: a, a=cnp.Parameter(4.0, fixed=True))
    analysis = cnp.Analysis(model, [4.0], penalty=lambda a: a**2).replace(
        statistic="neyman"
    )
    assert (analysis.chi2(), analysis.chi2(a=6)) == (16, 37)
    assert analysis.replace(penalty=None).chi2(a=6) == 1


def test_toys_are_fitted_with_it_and_say_that_it_does_not_fluctuate():
    analysis, options = (
        analysis_with(penalty=parabola),
        {"seed": 1, "nuisances": "fixed"},
    )
    xr.testing.assert_allclose(
        *(
            cnp.fit_toys(a, 50, **options)[["eps", "chi2"]]
            for a in (analysis, analysis_with(0.05))
        ),
        atol=1e-5,
    )
    for run in (cnp.fit_toys, cnp.draw_toys, cnp.goodness_of_fit):
        with pytest.warns(cnp.CnpWarning, match="the same in every toy"):
            run(analysis, n=20, seed=1)


def test_the_goodness_of_fit_lists_it_and_asks_for_the_degrees_of_freedom():
    with pytest.warns(cnp.FitWarning, match="Give goodness_of_fit the `ndf`"):
        found = cnp.goodness_of_fit(analysis_with(penalty=parabola))
    expected = cnp.goodness_of_fit(analysis_with(0.05))
    np.testing.assert_allclose(found.pulls.penalty, expected.pulls.eps_d, atol=1e-7)


def test_asymptotic_tests_and_limits_equal_those_of_the_pull():
    def counting(sigma=None, penalty=None):
        mu, b = cnp.Parameter(1.0, bounds=(0, None)), cnp.Parameter(100.0, sigma=sigma)
        model = cnp.Model(lambda mu, b: 10 * mu + b, mu=mu, b=b)
        return cnp.Analysis(model, [130.0], "poisson", penalty=penalty)

    both = counting(10), counting(penalty=lambda b: ((b - 100) / 10) ** 2)
    pulled, penalised = (cnp.hypothesis_test(a, {"mu": 0}, {"mu": 3}) for a in both)
    assert penalised.significance == pytest.approx(pulled.significance, rel=1e-6)
    pulled, penalised = (
        cnp.cls_limits(a, {"mu": np.linspace(0, 8, 300)}) for a in both
    )
    xr.testing.assert_allclose(penalised.points, pulled.points, atol=1e-6)


def test_a_checkpoint_knows_it(tmp_path):
    options = {"seed": 1, "nuisances": "fixed", "checkpoint": tmp_path / "toys"}
    cnp.fit_toys(analysis_with(penalty=parabola), 2, **options)
    with pytest.raises(cnp.CnpError, match="penalty"):
        cnp.fit_toys(
            analysis_with(penalty=lambda eps_d: 2 * parabola(eps_d)), 2, **options
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis_with(penalty=3), "is a function"),
        (
            lambda: analysis_with(penalty=lambda epsilon: 0),
            r"penalty function takes \(epsilon\)",
        ),
        (lambda: analysis_with(penalty=lambda observed: 0), "gets only parameters"),
        (
            lambda: analysis_with(penalty=lambda eps: None),
            "What the penalty 'penalty' returns",
        ),
        (
            lambda: analysis_with(penalty={"eps": parabola}),
            "both a penalty and a parameter",
        ),
        (
            lambda: analysis_with(penalty=lambda eps: np.log(eps)).chi2(eps=-0.1),
            "'penalty' is nan",
        ),
        (
            lambda: analysis_with(0.05, penalty=parabola).linearised(),
            "depends on 'eps_d'",
        ),
        (
            lambda: cnp.fit(
                analysis_with(penalty=lambda eps_d: parabola(eps_d).sum(), dim="energy")
            ),
            "are not separate",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(cnp.CnpError, match=message):
        call()
