"""Asymmetric and Poisson pulls, and factors for finite simulated samples."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import along, exact_derivatives, numerical_jacobian

import cnptools as cnp

SIGNAL, DATA = along("bin", [4.0, 9.0, 1.0]), along("bin", [30.0, 9.0, 5.0])
SIMULATED, VARIANCES = along("bin", [20.0, 6.0, 3.0]), along("bin", [16.0, 4.0, 3.0])
ASYMMETRIC = cnp.Parameter(10.0, sigma_down=1, sigma_up=3)
POISSON = cnp.Parameter(10.0, sigma=4, distribution="poisson")


def measured(parameter, value=10.0, variance=1e12):
    model = cnp.Model(lambda x: x, x=parameter)
    return cnp.Analysis(model, [value], "given_variance", variance=[variance])


def with_factors(distribution, data=DATA):
    gamma = cnp.Parameter.from_variances(
        SIMULATED, VARIANCES, distribution=distribution
    )
    model = cnp.Model(
        lambda mu, gamma: mu * SIGNAL + gamma * SIMULATED,
        mu=cnp.Parameter(1.0),
        gamma=gamma,
    )
    return cnp.Analysis(model, data, "poisson")


def test_an_asymmetric_pull_alone_gives_back_its_interval():
    found = cnp.interval(measured(ASYMMETRIC), "x")
    assert (found.lower, found.upper) == pytest.approx((9, 13), abs=1e-3)


@pytest.mark.parametrize(("value", "sigma"), [(4.0, 1), (16.0, 3)])
def test_it_averages_with_the_width_of_its_side(value, sigma):
    analysis, weights = measured(ASYMMETRIC, value, 4.0), np.array([sigma**-2, 1 / 4])
    mean, error = weights @ [10, value] / weights.sum(), weights.sum() ** -0.5
    result = cnp.fit(analysis)
    assert (result.values.x, result.errors.x) == pytest.approx((mean, error))
    assert "1 asymmetric pull with centre 10 and σ 1 down and 3 up" in result.describe()
    study = cnp.systematics(analysis, "x")
    assert all("Asymmetric pulls: x" in each for each in (result.message, *study.notes))
    assert study.notes
    assert study.pulls.pull.item() == pytest.approx((mean - 10) / sigma)
    assert study.breakdown.share.sel(group="x") == pytest.approx(
        weights[0] / weights.sum()
    )


def test_gaussian_factors_solve_barlow_and_beestons_quadratic():
    result = cnp.fit(with_factors("gaussian"), fix={"mu": 0})
    relative = VARIANCES / SIMULATED**2
    half = (1 - SIMULATED * relative) / 2
    np.testing.assert_allclose(
        result.values.gamma, half + np.sqrt(half**2 + DATA * relative)
    )
    assert result.ndf == 3


def test_poisson_factors_pool_the_real_and_the_simulated_events():
    result, events = (
        cnp.fit(with_factors("poisson"), fix={"mu": 0}),
        SIMULATED**2 / VARIANCES,
    )
    np.testing.assert_allclose(
        result.values.gamma, (DATA + events) / (SIMULATED + events)
    )
    np.testing.assert_allclose(
        result.errors.gamma, np.sqrt(DATA + events) / (SIMULATED + events)
    )
    assert "3 Poisson pulls" in result.describe()


@pytest.mark.parametrize(
    "analysis",
    [lambda: with_factors("poisson"), lambda: measured(ASYMMETRIC, 7.0, 4.0)],
)
def test_the_parts_of_the_goodness_of_fit_add_up(analysis):
    found = cnp.goodness_of_fit(analysis())
    parts = [each.sum() for each in (*found.bins.values(), *found.pulls.values())]
    assert sum(parts) == pytest.approx(found.chi2)
    assert min(parts) > 0.01


def test_derivatives_of_poisson_pulls():
    analysis, x = with_factors("poisson"), np.array([0.7, 1.3, 0.5, 1.0])
    _, gradient, hessian = exact_derivatives(analysis, x)
    numerical = numerical_jacobian(lambda x: analysis.chi2(mu=x[0], gamma=x[1:]), x)
    np.testing.assert_allclose(gradient, numerical, rtol=1e-8)
    numerical = numerical_jacobian(lambda x: exact_derivatives(analysis, x)[1], x)
    np.testing.assert_allclose(hessian, numerical, rtol=1e-8, atol=1e-9)


def test_factors_sum_over_processes_and_leave_out_what_is_certain_or_absent():
    contents = xr.DataArray(
        [[3, np.nan, 0, np.nan], [5, 2, 0, np.nan]], dims=("process", "bin")
    )
    variances = contents.copy(data=[[1, 9, 0, np.nan], [3, 1, 0, 0]])
    gamma = cnp.Parameter.from_variances(contents, variances.T, dim="process")
    np.testing.assert_array_equal(gamma.value, [1, 1, 1, np.nan])
    np.testing.assert_array_equal(gamma.sigma[:3], [2 / 8, 1 / 2, np.inf])
    np.testing.assert_array_equal(gamma.fixed[:3], [False, False, True])


def split_normal(x):
    below = 0.25 * 2 * stats.norm.cdf(x / 1)
    return np.where(x < 0, below, 0.25 + 0.75 * (2 * stats.norm.cdf(x / 3) - 1))


def test_toys_of_an_asymmetric_pull_follow_its_term():
    options = {"seed": 1, "truth": {"x": 12}}
    centres = cnp.draw_toys(measured(ASYMMETRIC), 5000, **options).x_centre
    assert stats.kstest(12 - centres, split_normal).pvalue > 0.01
    true = cnp.draw_toys(
        measured(ASYMMETRIC), 5000, nuisances="prior", **options
    ).x_true
    assert stats.kstest(true - 12, split_normal).pvalue > 0.01


def test_toys_of_a_poisson_pull_count_events():
    rate, options = 10 / 4**2, {"seed": 1, "truth": {"x": 8}}
    events = rate * cnp.draw_toys(measured(POISSON), 5000, **options).x_centre.values
    np.testing.assert_allclose(events, events.round())
    seen = np.bincount(events.round().astype(int).clip(max=11))
    chances = np.append(stats.poisson.pmf(range(11), 5), stats.poisson.sf(10, 5))
    assert stats.chisquare(seen, 5000 * chances).pvalue > 0.01
    true = cnp.draw_toys(measured(POISSON), 5000, nuisances="prior", **options).x_true
    assert stats.kstest(rate * true, stats.gamma(5 + 1).cdf).pvalue > 0.01


def test_each_toy_is_fitted_to_its_own_simulated_events_even_if_there_are_none():
    analysis, options = with_factors("poisson"), {"seed": 2, "truth": {"mu": 0}}
    toys = cnp.draw_toys(analysis, 1500, **options)
    fits = cnp.fit_toys(analysis, 1500, fix={"mu": 0}, keep="gamma", **options)
    assert ((toys.gamma_centre == 0) & (toys.counts == 0)).any()
    events = SIMULATED**2 / VARIANCES
    pooled = (toys.counts + events * toys.gamma_centre) / (SIMULATED + events)
    np.testing.assert_allclose(fits.gamma, pooled, atol=1e-6)


def test_a_negative_number_of_simulated_events_is_refused():
    toys = xr.Dataset(
        {"counts": DATA, "gamma_centre": along("toy", [1.0, -1.0]) + 0 * DATA}
    )
    with pytest.warns(cnp.FitWarning, match=r"gamma\[bin=0\] is negative"):
        fits = cnp.fit_stack(with_factors("poisson"), xr.broadcast(toys)[0])
    assert fits.status.values.tolist() == [0, 5]


def test_the_spread_of_toys_includes_the_finite_sample():
    analysis = with_factors("gaussian", SIGNAL + SIMULATED)
    spread = cnp.fit_toys(analysis, 4000, seed=1).mu.std()
    assert spread == pytest.approx(cnp.fit(analysis).errors.mu.item(), rel=0.04)
    assert spread > 1.1 * cnp.fit(analysis, fix={"gamma": 1}).errors.mu


def test_a_checkpoint_tells_the_kinds_of_pull_apart(tmp_path):
    options = {"seed": 1, "checkpoint": tmp_path / "toys"}
    cnp.fit_toys(with_factors("gaussian"), 2, **options)
    with pytest.raises(cnp.CnpError, match="gamma"):
        cnp.fit_toys(with_factors("poisson"), 2, **options)


def test_a_covariance_cannot_be_asymmetric():
    model = cnp.Model(lambda x: x * DATA, x=ASYMMETRIC)
    with pytest.warns(cnp.CnpWarning, match="symmetric ones of their mean width"):
        covariance = cnp.Covariance.from_pulls(model)
    np.testing.assert_allclose(covariance.to_numpy(), 2**2 * np.outer(DATA, DATA))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cnp.Parameter(1, sigma_up=1), "together with"),
        (lambda: cnp.Parameter(1, sigma=1, sigma_down=1, sigma_up=1), "in place of"),
        (lambda: cnp.Parameter(1, sigma_down=-1, sigma_up=1), "not positive"),
        (lambda: cnp.Parameter(1, sigma_down=np.inf, sigma_up=1), "one side only"),
        (lambda: cnp.Parameter(0, sigma=1, distribution="poisson"), "must be positive"),
        (lambda: cnp.Parameter(1, distribution="poisson"), "needs `sigma`"),
        (
            lambda: cnp.Parameter(1, sigma=1, distribution="gamma"),
            "'gaussian', 'poisson'",
        ),
        (
            lambda: cnp.Parameter.from_variances(SIMULATED - 3, VARIANCES),
            r"\[bin=2\] is uncertain",
        ),
        (
            lambda: cnp.Parameter.from_variances(SIMULATED, 4 - VARIANCES),
            r"\[bin=0\] is inf",
        ),
        (
            lambda: cnp.Parameter.from_variances(SIMULATED, VARIANCES, dim="x"),
            "which has bin",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(cnp.CnpError, match=message):
        call()


def with_sideband(events, count=2.0):
    model = cnp.Model(
        lambda mu, b: mu * along("bin", [3.0]) + 0.5 * b,
        mu=cnp.Parameter(1.0),
        b=cnp.Parameter.from_counts(events),
    )
    return cnp.Analysis(model, along("bin", [count]), "poisson")


def test_a_sideband_without_events():
    result = cnp.fit(with_sideband(0))
    assert result.values.mu.item() == pytest.approx(2 / 3, rel=1e-5)
    assert result.values.b == 0


@pytest.mark.filterwarnings("ignore::cnptools.FitWarning")
@pytest.mark.parametrize("events", [0, 1, 7])
def test_from_counts_is_the_fit_of_the_sideband_itself(events):
    def predict(mu, b):
        return mu * along("bin", [3.0, 0.0]) + b * along("bin", [0.5, 1.0])

    model = cnp.Model(
        predict, mu=cnp.Parameter(1.0), b=cnp.Parameter(1.0, bounds=(0, None))
    )
    both = cnp.Analysis(model, along("bin", [12.0, events]), "poisson")
    grid = {"mu": [0.0, 1, 3, 6]}
    np.testing.assert_allclose(
        cnp.scan(with_sideband(events, 12.0), grid).chi2,
        cnp.scan(both, grid).chi2,
        atol=1e-5,
    )


@pytest.mark.parametrize(
    ("options", "variable", "distribution"),
    [
        ({"truth": {"b": 2.5}}, "b_centre", stats.poisson(2.5)),
        ({"nuisances": "prior"}, "b_true", stats.gamma(1)),
    ],
)
def test_toys_of_a_sideband_without_events(options, variable, distribution):
    drawn = cnp.draw_toys(with_sideband(0), 4000, seed=1, **options)[variable]
    assert abs(drawn.mean() - distribution.mean()) < 4 * distribution.std() / 4000**0.5
    assert drawn.std().item() == pytest.approx(distribution.std(), rel=0.08)
    toys = cnp.fit_toys(with_sideband(0), 200, seed=1, **options)
    assert toys.mu.notnull().all()


def test_counts_along_a_dimension_and_bad_counts():
    parameter = cnp.Parameter.from_counts(along("bin", [0, 4, 9]))
    model = cnp.Model(lambda b: b, b=parameter)
    analysis = cnp.Analysis(model, along("bin", [2, 4, 3]), "poisson")
    np.testing.assert_allclose(cnp.fit(analysis).values.b, [1, 4, 6], rtol=1e-4)
    for nuisances in ("frequentist", "prior", "fixed"):
        options = {"seed": 1, "truth": {"b": 2.0}, "nuisances": nuisances}
        drawn = cnp.draw_toys(analysis, 50, **options)
        mean = (drawn.counts + drawn.get("b_centre", parameter.value)) / 2
        found = cnp.fit_toys(analysis, 50, keep="b", **options).b
        np.testing.assert_allclose(found, mean, atol=2e-3)
    with pytest.raises(cnp.CnpError, match=r"bin=1.*negative"):
        cnp.Parameter.from_counts(along("bin", [0, -1]))
