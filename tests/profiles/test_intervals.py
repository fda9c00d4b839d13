"""Profile intervals against closed forms, MINOS and Combine."""

import numpy as np
import pytest
import xarray as xr
from counting import Peak, measured, one_count, oscillation
from hypothesis import given, settings
from hypothesis import strategies as st
from iminuit import Minuit
from releases import excess_search, read_microboone
from scipy.optimize import brentq
from scipy.stats import chi2
from support import COUNTING, along, literal_chi2, literal_terms, paired, random_matrix

import cnptools as cnp

ONE_SIGMA = chi2.cdf(1, 1)


def ends(found):
    return found.lower, found.upper


def assert_is_minos(found, cost, start, index):
    """MINOS stops within about 1e-3 of an error, so MIGRAD also checks the rise at our ends."""
    minuit = Minuit(cost, start)
    minuit.errors, minuit.strategy, minuit.tol = 0.02, 2, 1e-4
    minuit.migrad().minos(index, cl=found.cl)
    error, best, lowest = minuit.merrors[0], minuit.values[index], minuit.fval
    assert error.is_valid
    assert np.subtract(ends(found), best) == pytest.approx(
        (error.lower, error.upper), 1e-3
    )
    for end in ends(found):
        rise = minuit.fixto(index, end).migrad().fval - lowest
        assert rise == pytest.approx(chi2.ppf(found.cl, 1), abs=1e-5)


@pytest.mark.parametrize("statistic", COUNTING)
@pytest.mark.parametrize(("name", "index"), [("mu", 0), ("shape[bin=2]", 4)])
def test_with_pulls_it_is_minos(statistic, name, index):
    peak = Peak(bounds=(None, None))

    def cost(x):
        mu = peak.signal.values * x[0] + peak.background.values * x[2:] * (1 + x[1])
        pulls = (x[1] / 0.1) ** 2 + np.sum(((x[2:] - 1) / 0.05) ** 2)
        return literal_terms(statistic, peak.data.values, mu).sum() + pulls

    found = cnp.interval(peak.analysis(statistic), name, cl=0.9)
    assert_is_minos(found, cost, np.array([0.5, 0, 1, 1, 1, 1, 1]), index)
    assert (found.lower_end, found.upper_end, found.notes) == (
        "crossing",
        "crossing",
        (),
    )


@pytest.mark.parametrize("statistic", ["cnp", "pearson", "neyman", "gauss"])
def test_with_a_fractional_covariance_it_is_minos(statistic):
    peak, matrix = Peak(), 0.01 * random_matrix(np.random.default_rng(1), 5)

    def predict(mu, scale):
        return mu * peak.signal + scale * peak.background

    def cost(x):
        mu = predict(*x).values
        return literal_chi2(statistic, peak.data.values, mu, matrix * np.outer(mu, mu))

    model = cnp.Model(predict, mu=cnp.Parameter(0.0), scale=cnp.Parameter(1.0))
    covariance = cnp.Covariance(paired(matrix, "bin"), fractional=True)
    found = cnp.interval(
        cnp.Analysis(model, peak.data, statistic, covariance=covariance),
        "mu",
        cl=ONE_SIGMA,
    )
    assert_is_minos(found, cost, np.array([0.3, 1]), 0)


class CombineCard:
    """The counting card with two signals, read as the text that it is."""

    def __init__(self, outside_data):
        path = outside_data / "cases/combine_reference/datacard-5-multi-signal.txt"
        rows = [line.split() for line in path.read_text().splitlines() if line.strip()]
        by_name = {row[0]: row[1:] for row in rows}
        labels = {"channel": ["incl", "dijet"], "process": ["ggH", "qqH", "bkg"]}
        self.rates = xr.DataArray(
            np.array(by_name["rate"], float).reshape(2, 3), labels
        )
        self.data = self.rates.sum("process").copy(
            data=np.array(by_name["observation"], float)
        )
        kappas = [
            [1.0 if k == "-" else float(k) for k in r[2:]] for r in rows if "lnN" in r
        ]
        self.kappa = xr.DataArray(
            np.reshape(kappas, (-1, 2, 3)), labels, ("source", *labels)
        )

    def analysis(self, strengths, statistic="poisson", **parameters):
        def predict(t, **r):
            rates, (ggh, qqh) = (
                self.rates * (self.kappa**t).prod("source"),
                strengths(**r),
            )
            ggh_rate, qqh_rate, rest = (
                rates.isel(process=k, drop=True) for k in range(3)
            )
            return ggh * ggh_rate + qqh * qqh_rate + rest

        pulls = cnp.Parameter(0.0, over=self.kappa.source, sigma=1)
        return cnp.Analysis(
            cnp.Model(predict, t=pulls, **parameters), self.data, statistic
        )


def test_combines_counting_results(outside_data):
    card, one = CombineCard(outside_data), cnp.Parameter(1.0)
    by_process = card.analysis(lambda ggh, qqh: (ggh, qqh), ggh=one, qqh=one)
    common = card.analysis(lambda r: (r, r), r=one)
    by_channel = card.analysis(lambda r: (r, r), r=cnp.Parameter(1.0, over=card.data))
    for analysis, name, wanted in [
        (by_process, "ggh", (0.882, -0.749, 0.795)),
        (by_process, "qqh", (4.683, -2.746, 3.464)),
        (common, "r", (1.4812, -0.5987, 0.6644)),
        (by_channel, "r[channel=incl]", (1.1506, -0.6393, 0.6939)),
        (by_channel, "r[dijet]", (3.5554, -1.8576, 2.3619)),
        (common.replace(statistic="cnp"), "r", (1.4980, -0.5884, 0.6579)),
    ]:
        found = cnp.interval(analysis, name)
        offsets = found.best, found.lower - found.best, found.upper - found.best
        assert offsets == pytest.approx(wanted, abs=0.003)
    dijet = 1.0 * (card.data.channel == "dijet")
    split = card.analysis(
        lambda r, d: (r + d * dijet,) * 2, r=one, d=cnp.Parameter(0.0)
    )
    assert cnp.hypothesis_test(split, {"d": 0}).delta_chi2 == pytest.approx(
        1.5417, abs=1e-4
    )


def test_microboones_limit_by_wilks(outside_data):
    found = cnp.interval(excess_search(read_microboone(outside_data)), "x", cl=0.9545)
    assert (found.lower, found.lower_end) == (0, "bound")
    assert found.upper == pytest.approx(0.453, abs=5e-4)


@settings(max_examples=15)
@given(st.integers(0, 60), st.floats(0, 10), st.sampled_from([0.6827, 0.9, 0.9973]))
def test_a_count_has_the_ends_of_its_deviance(count, background, cl):
    best = max(count - background, 0)

    def excess(mu):
        rise = np.diff(
            literal_terms("poisson", count, np.array([best, mu]) + background)
        )
        return min(rise[0], 1e9) - chi2.ppf(cl, 1)

    found = cnp.interval(one_count(count, background), "mu", cl=cl)
    at_bound = excess(0) <= 0
    lower = 0 if at_bound else brentq(excess, 0, best, xtol=1e-14)
    assert ends(found) == pytest.approx((lower, brentq(excess, best, 200)), abs=1e-5)
    assert found.lower_end == ("bound" if at_bound else "crossing")


@pytest.mark.parametrize("scale", [1e-85, 1e-9, 1e9])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_the_unit_of_the_parameter_does_not_matter(scale, start):
    mu = cnp.Parameter(start * scale, bounds=(0, None))
    for value, lower in ((3.0, 2.0), (-1.0, 0.0)):
        analysis = measured(value, predict=lambda mu: mu / scale, mu=mu)
        found = cnp.interval(analysis, "mu", cl=ONE_SIGMA)
        upper = value + np.sqrt(1 + min(value, 0) ** 2)
        assert np.divide(ends(found), scale) == pytest.approx((lower, upper), rel=1e-6)


def test_an_end_that_never_closes_is_infinite():
    analysis = measured(0.5, predict=lambda mu: np.exp(-mu), mu=cnp.Parameter(1.0))
    found = cnp.interval(analysis, "mu", cl=ONE_SIGMA)
    assert ends(found) == pytest.approx((-np.log(1.5), np.inf))
    assert found.upper_end == "open"
    assert "never closes" in repr(found)


def test_an_end_that_closes_very_slowly_is_found():
    mu = cnp.Parameter(1.0, bounds=(1e-30, None))
    found = cnp.interval(
        measured(0, 20, lambda mu: np.log(mu), mu=mu), "mu", cl=ONE_SIGMA
    )
    assert ends(found) == pytest.approx(np.exp([-20, 20]), rel=1e-5, abs=0)
    assert found.upper_end == "crossing"


def test_an_end_where_the_model_stops_is_marked():
    analysis = measured(0.5, predict=lambda mu: np.sqrt(mu), mu=cnp.Parameter(1.0))
    with pytest.warns(cnp.FitWarning, match="stops being defined") as caught:
        found = cnp.interval(analysis, "mu", cl=ONE_SIGMA)
    assert ends(found) == pytest.approx((0, 2.25), abs=1e-6)
    assert (found.lower_end, caught[0].filename) == ("edge", __file__)


def test_starts_find_a_second_piece():
    analysis = measured(4.0, predict=lambda mu: mu**2, mu=cnp.Parameter(1.0))
    one = cnp.interval(analysis, "mu", cl=ONE_SIGMA)
    both = cnp.interval(analysis, "mu", cl=ONE_SIGMA, starts={"mu": [-3, -1, 4]})
    np.testing.assert_allclose(one.pieces, np.sqrt([[3, 5]]), 1e-6)
    np.testing.assert_allclose(
        both.pieces, np.sqrt([[5, 3], [3, 5]]) * [[-1], [1]], 1e-6
    )
    assert ends(both) == pytest.approx((-(5**0.5), 5**0.5))


def test_a_lower_minimum_on_the_way_is_used():
    def predict(mu):
        return (mu**2 - 1) * along("bin", [0.7, 0]) + mu * along("bin", [0, 0.2])

    analysis = measured([0, 0.3], predict=predict, mu=cnp.Parameter(-1.0))
    assert cnp.fit(analysis).values.mu < 0
    with pytest.warns(cnp.FitWarning, match="which is used"):
        found = cnp.interval(analysis, "mu", cl=ONE_SIGMA)
    best = cnp.fit(analysis, start={"mu": 1})
    assert found.best == pytest.approx(best.values.mu.item())
    for end in ends(found):
        assert analysis.chi2(mu=end) == pytest.approx(best.chi2 + 1, abs=1e-5)


def test_a_bias_moves_the_interval_but_not_past_a_bound():
    analysis = measured(1.5, mu=cnp.Parameter(1.0, bounds=(0, None)))
    lowered, raised = (
        cnp.interval(analysis, "mu", cl=ONE_SIGMA, bias=b) for b in (1, -1)
    )
    assert (*ends(raised), raised.best) == pytest.approx((1.5, 3.5, 2.5))
    assert (*ends(lowered), lowered.lower_end) == (0, pytest.approx(1.5), "bound")


def test_a_fixed_parameter_is_set_free():
    found = cnp.interval(
        measured(3, mu=cnp.Parameter(0, fixed=True)), "mu", cl=ONE_SIGMA
    )
    assert ends(found) == pytest.approx((2, 4))
    assert "The model fixes mu" in found.notes[0]


@pytest.mark.slow
def test_a_model_that_escapes_tracing_has_the_same_interval():
    plain, wrapped = (oscillation(wrap=each) for each in (lambda f: f, cnp.opaque))
    wanted = ends(cnp.interval(plain, "dm2"))
    assert ends(cnp.interval(wrapped, "dm2")) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("nu", {}, "names 'nu', but the parameters are mu, norm, shape"),
        ("shape", {}, r"has 5\. Name an element, such as 'shape\[bin=0\]'"),
        ("shape[bin=7]", {}, r"'shape' has shape\[bin=0\]"),
        (3, {}, "takes names of parameters"),
        ("mu", {"cl": 90}, "between 0 and 1"),
        ("mu", {"cl": "90%"}, "between 0 and 1"),
        ("mu", {"bias": [1, 2]}, "one number"),
        ("mu", {"bias": np.nan}, "finite"),
    ],
)
def test_bad_arguments(name, options, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.interval(Peak().analysis(), name, **options)


def test_analyses_that_have_no_single_minimum_are_refused():
    with pytest.raises(cnp.CnpError, match="separate ones along bin"):
        cnp.interval(one_count(3, 0).replace(dim=[]), "mu")
    iterated = cnp.Statistic("weights", variance=lambda n, mu: mu, iterated=True)
    with pytest.raises(cnp.CnpError, match="Use the statistic 'poisson'"):
        cnp.interval(one_count(3, 0, iterated), "mu")
    undefined = measured(
        1, predict=lambda mu: np.log(-1 - mu**2), mu=cnp.Parameter(1.0)
    )
    with pytest.raises(cnp.CnpError, match=r"no minimum to measure from.*NaN"):
        cnp.interval(undefined, "mu")
