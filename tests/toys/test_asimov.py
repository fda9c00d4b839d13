"""Asimov data fit back to their truth."""

import pickle

import numpy as np
import pytest
import xarray as xr
from support import COUNTING, along, may_be_biased, paired

import cnptools as cnp

P = cnp.Parameter
X = along("energy", np.linspace(0, 1, 8))
TRUTH = {"n": 1.3, "slope": 0.4, "t": 0.7}


def falling(statistic="poisson", level=12.0, t=None, **options):
    def predict(n, slope, t):
        return level * n * np.exp(-slope * X) + 2 * cnp.lognormal(t, 1.2)

    model = cnp.Model(predict, n=P(1.0), slope=P(1.0), t=t or P(0.0, sigma=1))
    return cnp.Analysis(model, np.round(model.predict().counts), statistic, **options)


def assert_fits_back(analysis, truth=TRUTH):
    away = {name: 0.8 * np.asarray(value) for name, value in truth.items()}
    result = cnp.fit(analysis.asimov(truth), start=away)
    for name, value in truth.items():
        assert (abs(result.values[name] - value) < 2e-3 * result.errors[name]).all()
    return result


def test_the_pulls_move_with_the_truth():
    signal = along("bin", [0.0, 30.0])
    model = cnp.Model(
        lambda mu, t: mu * signal + 100 * cnp.lognormal(t, 1.1),
        mu=P(1.0),
        t=P(0.0, sigma=1),
    )
    analysis = cnp.Analysis(model, along("bin", [130.0, 130.0]), "poisson")
    truth = {"t": cnp.fit(analysis, fix={"mu": 0}).values.t.item(), "mu": 1.0}
    assert assert_fits_back(analysis, truth).chi2 == pytest.approx(0, abs=1e-6)

    with pytest.warns(cnp.CnpWarning, match="pulls of t stay behind"):
        data = cnp.asimov(analysis, truth=truth)
    assert "analysis.asimov" in data.attrs["note"]
    assert cnp.fit(analysis.replace(data=data)).values.mu == pytest.approx(1.34, 0.01)
    assert "note" not in cnp.asimov(analysis, truth={"mu": 2}).attrs


COVARIANCES = {
    "none": None,
    "shifts": cnp.Covariance.from_shifts(0.1, fractional=True),
    "errors": cnp.Covariance.from_sigmas(2.0),
    "matrix": cnp.Covariance(paired(0.01 + 0.02 * np.eye(8)), fractional=True),
}


@may_be_biased
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("statistic", [*COUNTING, "iterated"])
def test_every_statistic(statistic, covariance):
    assert_fits_back(falling(statistic, covariance=COVARIANCES[covariance]))


@may_be_biased
@pytest.mark.parametrize(
    "options",
    [
        {"statistic": "cubic_neyman"},
        {"statistic": "cubic_pearson"},
        {"statistic": "gauss", "level": 0.3},
        {"statistic": "pearson", "log_determinant": True},
        {"statistic": "cnp", "log_determinant": True},
        {"log_determinant": True, "statistic": "none", "covariance": "matrix"},
        {"penalty": lambda slope: 3 * (slope - 1) ** 2},
        {"t": P(0.0, sigma_down=0.5, sigma_up=2)},
        {"t": P(1.0, sigma=0.5, distribution="poisson")},
        {"t": P.from_counts(0)},
    ],
    ids=lambda options: ", ".join(options),
)
def test_determinants_penalties_and_pulls(options):
    covariance = COVARIANCES[options.get("covariance", "none")]
    assert_fits_back(falling(**{**options, "covariance": covariance}))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"statistic": "gauss"}, "'gauss' has a slope"),
        ({"statistic": "mighell"}, "'mighell' has a slope"),
        ({"statistic": "pearson", "log_determinant": True}, "log-determinant"),
        ({"penalty": lambda n: (n - 2) ** 2}, "a penalty has a slope"),
    ],
)
def test_the_data_alone_say_why_they_would_not_fit_back(options, reason):
    with pytest.warns(cnp.CnpWarning, match=reason):
        cnp.asimov(falling(**options))


def test_a_parameter_of_the_covariance_has_fishers_error():
    model = cnp.Model(lambda mean, s: mean, mean=P(5.0), s=P(2.0, bounds=(0, None)))
    data = along("bin", np.random.default_rng(1).normal(5, 2, 50))
    analysis = cnp.Analysis(
        model,
        data,
        "none",
        covariance=lambda s: cnp.Covariance.from_sigmas(s + 0 * data),
        log_determinant=True,
    )
    result = assert_fits_back(analysis, {"mean": 4.0, "s": 3.0})
    assert result.errors["mean"] == pytest.approx(3 / np.sqrt(50), rel=1e-3)
    assert result.errors["s"] == pytest.approx(3 / np.sqrt(100), rel=1e-3)


def test_separate_fits_each_have_their_truth():
    site = along("site", [1.0, 2.0], ["a", "b"])
    model = cnp.Model(
        lambda n, t: 30 * n * (1 + t * X),
        n=P(1.0, over=site),
        t=P(0, over=site, sigma=0.2),
    )
    analysis = cnp.Analysis(model, 30 * site + 0 * X, "gauss", dim="energy")
    result = cnp.fit(analysis.asimov({"n": site, "t": 0.1 * site}))
    np.testing.assert_allclose(result.values.n, site, rtol=1e-4)
    np.testing.assert_allclose(result.values.t, 0.1 * site, atol=1e-4)


def test_it_survives_pickling_joining_and_replacing():
    expected = falling("gauss").asimov(TRUTH)
    copies = (
        pickle.loads(pickle.dumps(measured_flat().asimov({"n": 1.3}))),
        cnp.joint({"a": expected, "b": falling("gauss", 20).asimov(TRUTH)}),
        expected.replace(statistic="mighell"),
    )
    for each in copies:
        assert cnp.fit(each).values.n == pytest.approx(1.3, rel=1e-4)


def constant(n):
    return 12 * n


def measured_flat():
    return cnp.Analysis(cnp.Model(constant, n=P(1.0)), 0 * X + 12, "gauss")


def test_toys_and_other_data_get_the_ordinary_chi_square():
    analysis = measured_flat()
    expected = analysis.asimov({"n": 1.3})
    xr.testing.assert_allclose(
        cnp.fit_toys(expected, 20, seed=1),
        cnp.fit_toys(analysis, 20, seed=1, truth={"n": 1.3}),
        atol=1e-4,
    )
    again = expected.replace(data=analysis.data)
    xr.testing.assert_allclose(
        cnp.fit(again).values, cnp.fit(analysis).values, rtol=1e-4
    )


def test_the_expected_interval_is_about_the_truth():
    found = cnp.interval(measured_flat().asimov({"n": 100.0}), "n")
    error = np.sqrt(100 / (12 * 8))
    assert (found.lower, found.upper) == pytest.approx((100 - error, 100 + error), 1e-4)


def test_a_prediction_that_is_built_from_the_data_is_warned_of():
    model = cnp.Model(lambda n, observed: n * observed.roll(energy=1), n=P(1.0))
    analysis = cnp.Analysis(model, 20 + 10 * X, "poisson")
    with pytest.warns(cnp.CnpWarning, match="built from the data"):
        analysis.asimov({"n": 2})


def test_a_penalty_that_curves_downward_is_told_of():
    def asimov(penalty):
        model = cnp.Model(
            lambda n, t: 100 * n + t * X, n=P(1.0), t=P(0.0, bounds=(-10, 10))
        )
        analysis = cnp.Analysis(model, 100 + 0 * X, "poisson", penalty=penalty)
        return analysis.asimov({"t": 2.5})

    assert cnp.fit(asimov(lambda t: t**2)).values.t == pytest.approx(2.5)
    with pytest.warns(cnp.CnpWarning, match="penalty curves downward"):
        cnp.fit(asimov(lambda t: 9 * np.tanh(t**2 / 9)), start={"t": 5})


def test_the_information_that_a_determinant_holds_is_told_of():
    def analysis(fraction):
        errors = cnp.Covariance.from_sigmas(fraction, fractional=True)
        model = cnp.Model(lambda mu: 100 + 10 * mu + 0 * X, mu=P(0.0))
        return cnp.Analysis(
            model, 100 + 0 * X, "none", covariance=errors, log_determinant=True
        )

    assert cnp.fit(analysis(0.1).asimov()).valid
    # Fisher's information is larger by the factor 1 + 2 × 0.3².
    with pytest.warns(cnp.CnpWarning, match="too large by about 9%"):
        cnp.fit(analysis(0.3).asimov())
    with pytest.warns(cnp.FitWarning, match="too large by about 9%"):
        cnp.cls_limits(analysis(0.3), "mu")
