"""The bias of a fit against closed forms and toys, and when it is warned of."""

import warnings
from functools import partial

import coverage_study
import example_1
import example_2
import example_3
import numpy as np
import pytest
import xarray as xr
from support import PAPER, along, may_be_biased, paired

import cnptools as cnp

P = cnp.Parameter


def flat(level, bins, statistic="cnp", seed=None, **options):
    shape = along("energy", np.full(bins, float(level)))
    data = shape
    if seed is not None:
        data = shape.copy(data=np.random.default_rng(seed).poisson(shape))
    model = cnp.Model(lambda n: n * shape, n=P(1.0, bounds=(0, None)))
    return cnp.Analysis(model, data, statistic, **options)


def assert_as_toys(analysis, name, toys=3000, share=0.1):
    """The bias agrees within the toys' own error, and a share for the higher orders."""
    result = cnp.fit(analysis)
    truth = dict(result.values)
    with warnings.catch_warnings(action="ignore", category=cnp.CnpWarning):
        found = cnp.fit_toys(analysis, toys, seed=1, truth=truth, workers=1)[name]
    shift, error = found.mean("toy") - truth[name], found.std("toy") / np.sqrt(toys)
    assert (abs(result.bias[name] - shift) < 3.5 * error + share * abs(shift)).all()
    return result.bias[name] / result.errors[name]


@may_be_biased
@pytest.mark.parametrize(
    ("statistic", "counts"),
    [
        ("poisson", 0),
        ("cnp", 0),
        ("neyman", -9 / 10),
        ("pearson", 9 / 20),
        ("gauss", 9 / 20 - 1 / 2),
    ],
)
def test_the_biases_of_one_mean_of_ten_bins(statistic, counts):
    """The paper's estimates are harmonic and quadratic means, whose biases are known."""
    result = cnp.fit(flat(1e4, 10, statistic))
    assert 1e4 * result.bias.n.item() == pytest.approx(counts, abs=2e-3)


def test_cox_and_snells_term_of_a_logarithm():
    model = cnp.Model(lambda x: np.exp(x), x=P(1.0))
    result = cnp.fit(cnp.Analysis(model, along("bin", [30, 50]), "poisson"))
    assert result.bias.x.item() == pytest.approx(-1 / (2 * 80), rel=1e-4)


@may_be_biased
@pytest.mark.parametrize("interpolation", ["histfactory", "combine", "linear"])
def test_lopsided_interpolations_are_averaged_over_their_pulls(interpolation):
    """At 0 their curvature would give several times the bias, or none."""
    up, down = along("source", [1.1] * 4), along("source", [0.98] * 4)
    factor = partial(cnp.lognormal, up=up, down=down, interpolation=interpolation)
    model = cnp.Model(
        lambda mu, t: 200 * mu + 1000 * factor(t),
        mu=cnp.Parameter(1.0),
        t=cnp.Parameter(0.01 + 0 * up, sigma=1),
    )
    # The fit leaves each pull at its centre, and gives the rest of the count to mu.
    centres = xr.DataArray(
        np.random.default_rng(1).normal(0.01, 1, (100_000, 4)), dims=("toy", "source")
    )
    background = 1000 * factor(centres, dim="source").mean()
    expected = (1000 * factor(0.01 + 0 * up) - background) / 200
    result = cnp.fit(cnp.Analysis(model, model.predict(), "poisson"))
    assert result.bias.mu.item() == pytest.approx(expected.item(), rel=0.25)


def test_a_parameter_of_the_covariance_alone_has_no_known_bias():
    data = along("bin", np.random.default_rng(1).normal(20, 2, 50))
    analysis = cnp.Analysis(
        cnp.Model(lambda mu, s: mu, mu=P(20.0), s=P(1.0, bounds=(0, None))),
        data,
        "none",
        covariance=lambda s: cnp.Covariance.from_sigmas(s + 0 * data),
        log_determinant=True,
    )
    bias = cnp.fit(analysis).bias
    assert bias.s.isnull()
    assert bias.mu.item() == pytest.approx(0, abs=1e-9)


EXAMPLES = {
    "1": (example_1.counting, "mu", 20_000),
    "2": (example_2.on_off, "eps", 400),
    "3": (example_3.fitted_background, "eps", 1000),
}


@may_be_biased
@pytest.mark.parametrize("example", EXAMPLES)
@pytest.mark.slow
def test_it_agrees_with_compare_statistics_on_the_papers_examples(example):
    make, name, toys = EXAMPLES[example]
    table = cnp.compare_statistics(make("cnp"), toys, seed=1, workers=1).table
    for statistic in PAPER:
        row = table.sel(statistic=statistic, parameter=name)
        bias = cnp.fit(make(statistic).asimov()).bias[name]
        assert abs(bias - row.bias) < 3 * row.bias_error + 0.1 * abs(row.bias)


@pytest.mark.parametrize("statistic", PAPER)
@pytest.mark.parametrize("seed", range(3))
def test_example_2_is_silent_under_cnp_and_poisson(statistic, seed):
    analysis = example_2.on_off(statistic)
    toy = cnp.draw_toys(analysis, 1, seed=seed).isel(toy=0, drop=True)
    with warnings.catch_warnings(record=True, action="always") as told:
        cnp.fit(analysis.replace(data=toy[["on", "off"]]))
    assert bool(told) == (statistic not in ("poisson", "cnp"))


def fractional(kind, size):
    return getattr(cnp.Covariance, kind)(size, fractional=True)


def test_cnp_in_many_bins_of_few_counts():
    with pytest.warns(cnp.CnpWarning, match="n is biased .* 'poisson' would avoid"):
        result = cnp.fit(flat(5, 2000, seed=1))
    assert (result.bias.n / result.errors.n).item() == pytest.approx(-3, abs=0.4)
    assert "is biased" in result.message
    assert "is biased" in repr(result)
    assert cnp.fit(flat(5, 2000, "poisson", seed=1)).bias.n.item() == pytest.approx(
        0, abs=1e-9
    )


def test_a_fractional_normalisation():
    analysis = flat(100, 100, seed=1, covariance=fractional("from_shifts", 0.1))
    with pytest.warns(cnp.CnpWarning, match="n is biased .* 'poisson' would avoid"):
        result = cnp.fit(analysis)
    assert result.values.n > 1.3
    assert 0.4 < result.bias.n < 1.2
    assert abs(cnp.fit(analysis.replace(statistic="poisson")).values.n - 1) < 0.03


def test_uncorrelated_fractional_errors():
    analysis = flat(100, 1000, "poisson", covariance=fractional("from_sigmas", 0.1))
    with pytest.warns(cnp.CnpWarning, match="n is biased .* 'gauss' would avoid"):
        size = assert_as_toys(analysis, "n", 200)
    assert size.item() == pytest.approx(1, abs=0.3)
    assert abs(assert_as_toys(analysis.replace(statistic="gauss"), "n", 200)) < 0.2


X = along("energy", np.linspace(0, 1, 30))
MATRIX = paired(0.01 * np.exp(-abs(X.values[:, None] - X.values) / 0.1))
COVARIANCES = {
    "none": None,
    "shifts": fractional("from_shifts", 0.05),
    "errors": cnp.Covariance.from_sigmas(4.0),
    "matrix": cnp.Covariance(MATRIX, fractional=True),
}


def falling(statistic, wrap=lambda function: function, pull=None, **options):
    def predict(n, slope, t):
        return 50 * n * np.exp(-slope * X) + 10 * (1 + t * X)

    model = cnp.Model(
        wrap(predict), n=P(1.0), slope=P(1.0), t=pull or P(0.0, sigma=0.2)
    )
    return cnp.Analysis(model, model.predict(), statistic, **options)


@may_be_biased
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(
    "statistic", [*PAPER, "modified_neyman", "mighell", "iterated"]
)
def test_each_statistic_with_pulls_and_covariances(statistic, covariance):
    assert_as_toys(falling(statistic, covariance=COVARIANCES[covariance]), "n", 1500)


@may_be_biased
@pytest.mark.parametrize(
    "options",
    [
        {"statistic": "cubic_neyman"},
        {"statistic": "cubic_pearson"},
        {"statistic": "pearson", "log_determinant": True},
        {"statistic": "neyman", "pull": P(0.0, sigma_down=0.1, sigma_up=0.3)},
        {"statistic": "poisson", "pull": P(1.0, sigma=0.3, distribution="poisson")},
        {"statistic": "poisson", "penalty": lambda slope: 30 * (slope - 1.3) ** 2},
        {"statistic": "cnp", "pulls_in_variance": False},
    ],
    ids=lambda options: ", ".join(map(str, [options["statistic"], *options][::2])),
)
def test_other_constructions(options):
    assert_as_toys(falling(**options), "n")


@may_be_biased
@pytest.mark.filterwarnings("ignore::cnptools.TracingWarning")
def test_a_model_that_is_not_traced_has_the_same_bias():
    def untraced(function):
        return lambda n, slope, t: function(float(n), float(slope), float(t))

    found, wanted = (
        cnp.fit(falling("neyman", w)).bias for w in (untraced, lambda f: f)
    )
    xr.testing.assert_allclose(found, wanted, rtol=0.01)


def test_separate_fits_have_their_own_bias_and_warning():
    levels = along("site", [10.0, 1e5], ["low", "high"])
    model = cnp.Model(lambda mu: mu, mu=P(1.0))
    analysis = cnp.Analysis(model, levels + 0 * X, "pearson", dim="energy")
    with pytest.warns(cnp.CnpWarning, match=r"1 of 2 fits .*site=low.* mu is biased"):
        result = cnp.fit(analysis)
    np.testing.assert_allclose(result.bias.mu, 0.5 * 29 / 30, rtol=0.05)
    assert ["biased" in each for each in result.message.values] == [True, False]


def test_what_is_held_has_no_bias():
    assert cnp.fit(falling("cnp"), fix={"slope": 1.1}).bias.slope == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda a: cnp.interval(a, "n").notes,
        lambda a: cnp.hypothesis_test(a, {"n": 0.9}).notes,
        lambda a: cnp.cls_limits(a, "n", null={"n": 0.9}).notes,
        lambda a: [cnp.scan(a, {"n": [0.9, 1, 1.1]}).attrs["notes"]],
    ],
    ids=["interval", "test", "limit", "scan"],
)
def test_intervals_tests_and_limits_warn(call):
    with pytest.warns(cnp.FitWarning, match="n is biased"):
        assert "n is biased" in " ".join(call(flat(20, 100, "neyman", seed=1)))
    assert "biased" not in " ".join(call(flat(20, 100, "poisson", seed=1)))


def test_toys_take_the_bias_into_account_and_do_not_warn():
    found = cnp.hypothesis_test(
        flat(20, 100, "neyman", seed=1), {"n": 1}, n=500, seed=1
    )
    assert found.p_value > 0.05


def test_the_choice_of_parameter_does_not_cry_wolf():
    """The logarithm of a small yield is biased, but its interval is the yield's."""
    model = cnp.Model(lambda x: np.exp(x), x=P(0.0))
    result = cnp.fit(cnp.Analysis(model, along("bin", [1.0]), "poisson"))
    assert result.bias.x.item() == pytest.approx(-0.5, rel=1e-3)


def test_rates_over_a_few_times_are_of_interest():
    times = along("time", np.ones(6), np.arange(6) + 0.5)
    model = cnp.Model(
        lambda mu: mu * along("bin", [5.0] * 400), mu=cnp.Parameter(times)
    )
    with pytest.warns(cnp.CnpWarning, match=r"mu\[time=.* is biased"):
        cnp.fit(cnp.Analysis(model, model.predict()))


def test_variances_that_are_the_datas_own_sumw2():
    random = np.random.default_rng(1)
    weights = [random.uniform(0.4, 0.6, count) for count in random.poisson(20, 200)]
    data, sumw2 = (along("bin", [(w**n).sum() for w in weights]) for n in (1, 2))
    model = cnp.Model(lambda mu: 10 * mu, mu=cnp.Parameter(1.0))
    # Neyman's bias is one event in each bin, which is √(200 / 20) errors.
    with pytest.warns(cnp.CnpWarning, match=r"by about -3\.\d times.*Sumw2"):
        cnp.fit(cnp.Analysis(model, data, "given_variance", variance=sumw2))
    for variance in (sumw2 * 10 / data, sumw2.roll(bin=50), 5 + 0 * data):
        result = cnp.fit(cnp.Analysis(model, data, "given_variance", variance=variance))
        assert abs(result.values.mu - 1) < 2 * result.errors.mu


def test_poisson_pulls_of_few_counts_in_every_bin():
    random = np.random.default_rng(1)
    off, on = (along("bin", random.poisson(mean, 1000)) for mean in (2, 5))
    model = cnp.Model(
        lambda mu, b: 3 * mu + b,
        mu=cnp.Parameter(1.0),
        b=cnp.Parameter.from_counts(off),
    )
    with pytest.warns(cnp.CnpWarning, match="expect less than one count"):
        cnp.fit(cnp.Analysis(model, on, "poisson"))


def test_a_sparse_tail_without_signal_does_not_cry_wolf():
    x = along("energy", np.linspace(0, 10, 40))
    background, signal = 300 * np.exp(-x), 60 * np.exp(-((x - 1.5) ** 2))
    model = cnp.Model(
        lambda mu, b: {"on": mu * signal + b, "off": b},
        mu=cnp.Parameter(1.0),
        b=cnp.Parameter(background, bounds=(0, None)),
    )
    data = model.predict().round()
    assert (data.off == 0).sum() > 10
    assert "unreliable" not in cnp.fit(cnp.Analysis(model, data, "poisson")).message


def test_the_report_shows_it(tmp_path):
    with pytest.warns(cnp.CnpWarning, match="is biased"):
        result = cnp.fit(flat(20, 100, "neyman", seed=1))
    cnp.write_report(tmp_path / "report.html", result)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert ">Bias<" in page
    assert "n is biased" in page


@pytest.mark.slow
def test_no_interval_covers_badly_without_a_warning():
    cases = [coverage_study.studied(seed, 400, 2) for seed in range(1, 41)]
    bad = [each for each in cases if each.coverage + 2 * each.error < 0.6]
    assert len(bad) >= 4
    assert [each.label for each in bad if each.warned < 1] == []
    assert coverage_study.rates(cases)[1] < 0.2


def test_an_array_is_of_interest_if_nothing_else_is():
    energy = along("energy", np.ones(30), np.arange(30.0))
    counts = np.random.default_rng(1).poisson(10, (30, 30))
    data = (energy * along("run", np.ones(30))).copy(data=counts)
    model = cnp.Model(lambda n: 10 * n, n=P(energy))
    with pytest.warns(cnp.CnpWarning, match=r"n\[energy=.*is biased by about -0.1"):
        cnp.fit(cnp.Analysis(model, data, "neyman"))
    assert cnp.fit(cnp.Analysis(model, data, "poisson")).valid
