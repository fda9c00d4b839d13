"""Fitted toys, against closed forms and single fits."""

import numpy as np
import pytest
import xarray as xr
from covariances.forms import analysis_of
from scipy import stats
from support import PAPER, along, may_be_biased, on_off_data, on_off_model

import cnptools as cnp
from cnptools import Analysis, Model, Parameter


def example_1(statistic="cnp", mean=15.0, **options):
    model = Model(lambda mu: mu, mu=Parameter(mean))
    return Analysis(model, along("bin", [mean] * 10), statistic, **options)


def on_off(detectors=3, bins=4, **options):
    ds = on_off_data(detectors, bins=bins)
    return Analysis(on_off_model(ds), ds, **options)


def alone(analysis, drawn, toy, **options):
    """`fit` of one toy, with the centres of that toy as the parameters' own values."""
    own = drawn.sel(toy=toy, drop=True)
    parameters = dict(analysis.model.parameters)
    for name, each in parameters.items():
        if f"{name}_centre" in own:
            parameters[name] = Parameter(own[f"{name}_centre"], sigma=each.sigma)
    data = analysis.data
    data = (
        data.assign(own[["on", "off"]]) if isinstance(data, xr.Dataset) else own.counts
    )
    model = Model(analysis.model._function, **parameters)
    return cnp.fit(analysis.replace(model=model, data=data), **options)


def assert_as_single_fits(analysis, count=2, fix=None, **options):
    keep = list(analysis.model.parameters)
    toys = cnp.fit_toys(
        analysis, count, seed=1, keep=keep, fix=fix, errors=True, **options
    )
    drawn = cnp.draw_toys(analysis, count, seed=1, **options)
    for toy in range(count):
        found, wanted = toys.sel(toy=toy), alone(analysis, drawn, toy, fix=fix)
        np.testing.assert_allclose(found.chi2, wanted.chi2, rtol=0, atol=2e-6)
        for name in keep:
            error = wanted.errors[name]
            assert not (abs(found[name] - wanted.values[name]) > 2e-4 * error).any()
            assert (found[name].isnull() == wanted.values[name].isnull()).all()
            np.testing.assert_allclose(found[f"{name}_error"], error, rtol=1e-3)


def test_example_1_has_the_closed_forms():
    toys = cnp.fit_toys(example_1(), 3000, seed=1, statistics=[*PAPER, "iterated"])
    m = cnp.draw_toys(example_1(), 3000, seed=1).counts
    assert m.min() > 0
    square, inverse = (m**2).mean("bin"), (1 / m).mean("bin")
    for statistic, wanted in {
        "poisson": m.mean("bin"),
        "iterated": m.mean("bin"),
        "neyman": 1 / inverse,
        "pearson": np.sqrt(square),
        "gauss": np.sqrt(square + 0.25) - 0.5,
        "cnp": np.cbrt(square / inverse),
    }.items():
        found = toys.sel(statistic=statistic, drop=True)
        assert abs(found.mu - wanted).max() < 1e-4
        if statistic != "iterated":
            assert (
                abs(found.chi2 - cnp.chi2(m, wanted, statistic, dim="bin")).max() < 1e-6
            )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"statistic": "iterated"},
        {"statistic": {"on": "pearson", "off": "poisson"}},
        {"pulls_in_variance": False},
        {"dim": "energy"},
    ],
    ids=str,
)
def test_frequentist_toys_are_fitted_as_fit_does(options):
    assert_as_single_fits(on_off(**options), truth={"eps": 0.3})


@pytest.mark.parametrize("nuisances", ["prior", "fixed"])
def test_other_toys_keep_the_centres(nuisances):
    assert_as_single_fits(on_off(), truth={"eps_d": 0.05}, nuisances=nuisances)


@pytest.mark.parametrize(
    ("form", "statistic"),
    [
        ("sum", "cnp"),
        ("weighted", "pearson"),
        ("shared", "poisson"),
        ("whole", "gauss"),
    ],
)
@may_be_biased
def test_covariances(form, statistic):
    fix = None if form == "weighted" else {"width": 0.5}
    assert_as_single_fits(analysis_of(form, statistic, False), fix=fix)


def test_fix_and_absent_elements():
    ds = on_off_data(3, bins=4)
    model = on_off_model(ds)
    ds["on"][0, 1] = ds["off"][0, 1] = np.nan
    assert_as_single_fits(Analysis(model, ds), fix={"eps": 0.1})


@may_be_biased
def test_low_counts_with_bounds_and_walls():
    ds = on_off_data(3, scale=0.02, bins=4)
    assert_as_single_fits(
        Analysis(on_off_model(ds), ds, "poisson"), 5, truth={"b": 0.3}
    )


def test_each_toy_skips_its_own_empty_bins():
    data = along("bin", [0.0, *[2.0] * 9])
    analysis = example_1("neyman", 2.0, skip_empty=True).replace(data=data)
    m = cnp.draw_toys(analysis, 200, seed=5).counts
    assert m[:, 0].max() > 0
    wanted = 1 / (1 / m.where(m > 0)).mean("bin")
    np.testing.assert_allclose(
        cnp.fit_toys(analysis, 200, seed=5).mu, wanted, rtol=1e-9
    )


def test_half_of_the_toys_at_a_bound_end_exactly_on_it():
    model = Model(lambda s: 100 + s, s=Parameter(0.0, bounds=(0, None)))
    analysis = Analysis(model, along("bin", [100.0]), "poisson")
    m = cnp.draw_toys(analysis, 500, seed=6).counts[:, 0]
    found = cnp.fit_toys(analysis, 500, seed=6).s
    assert (found[m <= 100] == 0).all()
    np.testing.assert_allclose(found, np.maximum(m - 100, 0), rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-85, 1e9])
def test_gaussian_toys_have_the_chi_square_distribution_at_any_scale(scale):
    x = along("bin", np.linspace(0, 1, 6))
    model = Model(
        lambda a, b: a * np.exp(b * x), a=Parameter(scale), b=Parameter(0.3, sigma=0.01)
    )
    variance = (0.01 * scale * (1 + x)) ** 2
    analysis = Analysis(model, scale + 0 * x, "given_variance", variance=variance)
    toys = cnp.fit_toys(analysis, 4000, seed=7, errors=True)
    assert stats.kstest(toys.chi2, stats.chi2(5).cdf).pvalue > 1e-3
    assert stats.kstest((toys.a - scale) / toys.a_error, "norm").pvalue > 1e-3


def test_a_fixed_parameter_is_drawn_at_its_truth_and_fitted_at_its_value():
    model = Model(
        lambda mu, extra: mu + extra,
        mu=Parameter(100.0),
        extra=Parameter(0, fixed=True),
    )
    analysis = Analysis(model, along("bin", [100.0] * 100), "poisson")
    toys = cnp.fit_toys(analysis, 400, seed=8, truth={"extra": 20})
    assert (toys.extra == 0).all()
    assert toys.mu.mean() == pytest.approx(120, abs=0.25)


def test_the_prior_returns_the_true_values():
    options = {"seed": 9, "nuisances": "prior"}
    toys = cnp.fit_toys(on_off(), 5, keep="eps_d", **options)
    assert list(toys) == ["eps_d", "eps_d_true", "chi2", "status", "reason"]
    xr.testing.assert_equal(
        toys.eps_d_true, cnp.draw_toys(on_off(), 5, **options).eps_d_true
    )


def test_an_opaque_prediction():
    x = along("bin", np.linspace(0, 1, 5))
    results = [
        cnp.fit_toys(
            Analysis(Model(lambda a, f=f: 50 * f(a * x), a=Parameter(1.0)), 50 + x),
            5,
            seed=1,
        )
        for f in (np.exp, cnp.opaque(np.exp))
    ]
    np.testing.assert_allclose(results[0].a, results[1].a, rtol=1e-5)


def test_a_stack_is_matched_by_label():
    analysis = on_off()
    drawn = cnp.draw_toys(analysis, 16, seed=1).assign_coords(toy=np.arange(16) * 10)
    shuffled = drawn.isel(detector=[2, 0, 1]).transpose("energy", "toy", "detector")
    wanted = cnp.fit_toys(analysis, 16, seed=1).assign_coords(toy=drawn.toy)
    xr.testing.assert_identical(cnp.fit_stack(analysis, shuffled), wanted)
    with pytest.raises(cnp.CnpError, match=r"labels of 'detector' differ.*'d2'"):
        cnp.fit_stack(analysis, drawn.isel(detector=[0, 1]))


def test_a_stack_may_have_its_own_gaps_and_variances():
    random = np.random.default_rng(1)
    values, variances = xr.DataArray(
        random.uniform(1, 2, (2, 9, 10)), dims=("_", "toy", "bin")
    )
    values[4, 2:5] = np.nan
    analysis = example_1("given_variance", variance=1.0)
    toys = cnp.fit_stack(analysis, {"counts": values, "counts_variance": variances})
    np.testing.assert_allclose(
        toys.mu, values.weighted(1 / variances).mean("bin"), rtol=1e-8
    )


def test_results_survive_a_root_file(tmp_path):
    toys = cnp.fit_toys(
        on_off(), 5, seed=1, keep=["eps", "b"], statistics=["cnp", "poisson"]
    )
    assert toys.b.dims == ("toy", "statistic", "detector", "energy")
    cnp.write_root(tmp_path / "toys.root", toys)
    xr.testing.assert_identical(cnp.read_root(tmp_path / "toys.root"), toys)
