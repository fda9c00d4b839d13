"""Goodness of fit, and the comparison of statistics, against the paper and by hand."""

import numpy as np
import pytest
import xarray as xr
from counting import Peak, measured, one_count
from releases import Prospect
from scipy.stats import chi2, kstest
from support import (
    Example3,
    along,
    literal_terms,
    may_be_biased,
    on_off_data,
    on_off_model,
    paired,
    random_matrix,
)

import cnptools as cnp

COUNTS = along("bin", [12, 17, 9, 15, 21, 14, 13, 18, 11, 16])


def constant(counts=COUNTS, statistic="poisson", start=15.0):
    return cnp.Analysis(
        cnp.Model(lambda mu: mu, mu=cnp.Parameter(start)), counts, statistic
    )


def test_it_is_pearsons_at_the_poisson_estimate():
    found = cnp.goodness_of_fit(constant())
    terms = (COUNTS - COUNTS.mean()) ** 2 / COUNTS.mean()
    np.testing.assert_allclose(found.bins.counts, terms, 1e-6)
    assert (found.chi2, found.ndf) == (pytest.approx(terms.sum().item()), 9)
    assert found.p_value == pytest.approx(chi2.sf(terms.sum(), 9))
    other = cnp.goodness_of_fit(constant(), statistic="poisson", fix={"mu": 15})
    assert other.chi2 == pytest.approx(literal_terms("poisson", COUNTS, 15).sum())
    assert other.ndf == 10


def test_toys_are_judged_as_the_data_are():
    """At the mean of the counts, Pearson's has the mean n − 1 however few they are."""
    counts = along("bin", [0, 2, 1, 0, 3, 1, 0, 0, 4, 1])
    found = cnp.goodness_of_fit(constant(counts), n=20_000, seed=1)
    drawn = cnp.draw_toys(constant(counts), 20_000, seed=1, truth={"mu": 1.2}).counts
    wanted = (((drawn - drawn.mean("bin")) ** 2).sum("bin") / drawn.mean("bin")).fillna(
        0
    )
    np.testing.assert_allclose(found.toys.chi2, wanted, atol=1e-5)
    assert found.p_value == (wanted >= found.chi2 - 1e-9).mean()
    assert "only a guide" in cnp.goodness_of_fit(constant(counts)).notes[0]


@pytest.mark.parametrize("linearised", [False, True])
def test_toys_with_systematics_follow_the_chi_square_distribution(linearised):
    ds = on_off_data(3, scale=100, bins=4)
    analysis = cnp.Analysis(on_off_model(ds), ds)
    found = cnp.goodness_of_fit(
        analysis.linearised() if linearised else analysis, n=3000, seed=1
    )
    assert found.ndf == 11
    assert kstest(found.toys.chi2, chi2(11).cdf).pvalue > 0.01


def test_contributions_by_detector_bin_and_pull_add_up():
    ds = on_off_data(3)
    ds["on"][1, 4] = np.nan
    analysis = cnp.Analysis(on_off_model(ds), ds)
    found, fitted = cnp.goodness_of_fit(analysis), cnp.fit(analysis)
    wanted = (ds[["on", "off"]] - fitted.prediction) ** 2 / fitted.prediction
    xr.testing.assert_allclose(found.bins, wanted, atol=1e-6)
    xr.testing.assert_allclose(found.pulls.eps_d, (fitted.values.eps_d / 0.02) ** 2)
    xr.testing.assert_allclose(
        found.by("detector").chi2, wanted.to_array().sum(["variable", "energy"])
    )
    assert found.chi2 == pytest.approx(
        (found.by("energy").chi2.sum() + found.pulls.eps_d.sum()).item()
    )
    assert found.by("detector").bins.values.tolist() == [32, 31, 32]
    with pytest.raises(cnp.CnpError, match="which are detector, energy"):
        found.by("run")


@pytest.mark.parametrize("form", ["shifts", "dense"])
@pytest.mark.parametrize("statistic", ["cnp", "poisson", "gauss"])
@may_be_biased
def test_with_a_covariance_each_bin_has_its_residual_times_the_solution(
    form, statistic
):
    example = Example3()
    analysis = cnp.Analysis(
        example.plain, example.ds, statistic, covariance=example.covariances()[form]
    )
    found, expected = (
        cnp.goodness_of_fit(analysis),
        cnp.fit(analysis).prediction.on.values,
    )
    residual = example.ds.on.values - expected
    total = np.eye(16) * expected[:, None] + 0.36
    wanted = residual * np.linalg.solve(total, residual[..., None])[..., 0]
    np.testing.assert_allclose(found.bins.on, wanted, atol=1e-5)
    assert found.chi2 == pytest.approx(found.by("detector").chi2.sum().item())


def test_correlated_pulls_share_their_term():
    peak, matrix = Peak(), 0.01 * random_matrix(np.random.default_rng(1), 5)
    shape = cnp.Parameter(xr.ones_like(peak.data), covariance=matrix)
    model = cnp.Model(peak.predict, **{**peak.model.parameters, "shape": shape})
    analysis = cnp.Analysis(model, peak.data)
    distances = cnp.fit(analysis).values["shape"].values - 1
    wanted = distances * np.linalg.solve(matrix, distances)
    np.testing.assert_allclose(
        cnp.goodness_of_fit(analysis).pulls["shape"], wanted, atol=1e-6
    )


def test_data_that_are_not_counts_keep_their_statistic():
    found = cnp.goodness_of_fit(measured([1, 2, 6], 2.0))
    assert (found.statistic, found.chi2) == ("given_variance", pytest.approx(3.5))


def test_a_prediction_from_the_data_needs_its_degrees_of_freedom(outside_data):
    analysis, fix = Prospect(outside_data).search(), {"amplitude": 0, "dm2": 1}
    with pytest.warns(cnp.FitWarning, match="built from the data"):
        cnp.goodness_of_fit(analysis, fix=fix)
    found = cnp.goodness_of_fit(analysis, fix=fix, ndf=144)
    assert found.p_value == pytest.approx(chi2.sf(122.9708, 144), abs=1e-5)


def test_what_has_no_p_value():
    with pytest.warns(cnp.FitWarning, match="no degrees of freedom"):
        assert np.isnan(cnp.goodness_of_fit(one_count(9, 1)).p_value)
    with pytest.raises(cnp.CnpError, match="just a variance"):
        cnp.goodness_of_fit(Peak().analysis().linearised(), statistic="poisson")
    with pytest.raises(cnp.CnpError, match="whole number"):
        cnp.goodness_of_fit(constant(), ndf=0)


def test_the_comparison_of_the_papers_first_example():
    table = cnp.compare_statistics(constant(), 100_000, seed=1, cl=0.68).table
    table = table.sel(
        parameter="mu", statistic=["poisson", "gauss", "neyman", "pearson", "cnp"]
    )
    for name, wanted, rounding in [
        ("bias", [0.000, -0.050, -0.958, 0.442, -0.044], 0.001),
        ("spread", [1.225, 1.241, 1.329, 1.242, 1.232], 0.001),
        ("critical", [0.99, 1.06, 2.00, 1.13, 1.07], 0.015),
    ]:
        assert (
            abs(table[name] - wanted) < 3.5 * table[f"{name}_error"] + rounding
        ).all()
    np.testing.assert_allclose(table.bias_error, table.spread / np.sqrt(1e5))
    np.testing.assert_allclose(
        table.spread_error, table.spread / np.sqrt(2e5), rtol=0.1
    )
    neyman = table.sel(statistic="neyman")
    assert neyman.coverage < 0.55 < 0.62 < neyman.corrected_coverage
    assert table.failed.sum() == 0


def test_coverage_is_counted_on_the_toys_of_fit_toys():
    analysis, options = Peak().analysis("cnp"), {"seed": 2, "truth": {"mu": 2.0}}
    found = cnp.compare_statistics(
        analysis, 500, statistics=["neyman"], cl=0.9, **options
    )
    row, neyman = found.table.squeeze(), analysis.replace(statistic="neyman")
    free = cnp.fit_toys(neyman, 500, **options)
    assert row.bias.item() == pytest.approx(free.mu.mean().item() - 2, abs=1e-5)
    for name, value in (("coverage", 2.0), ("corrected_coverage", 2 + row.bias.item())):
        rise = cnp.fit_toys(neyman, 500, fix={"mu": value}, **options).chi2 - free.chi2
        assert row[name] == (rise <= chi2.ppf(0.9, 1)).mean()


def test_a_comparison_extends_its_checkpoint(tmp_path):
    options = {"seed": 1, "statistics": ["neyman"]}
    cnp.compare_statistics(constant(), 50, checkpoint=tmp_path / "c", **options)
    found = cnp.compare_statistics(
        constant(), 100, checkpoint=tmp_path / "c", **options
    )
    xr.testing.assert_identical(
        found.table, cnp.compare_statistics(constant(), 100, **options).table
    )


def test_an_iterated_statistic_has_a_bias_but_no_coverage():
    iterated = cnp.Statistic("weights", variance=lambda n, mu: mu, iterated=True)
    found = cnp.compare_statistics(
        constant(), 64, seed=1, statistics=["poisson", iterated]
    )
    np.testing.assert_allclose(*found.table.bias, atol=1e-5)
    assert found.table.coverage.isnull().values.ravel().tolist() == [False, True]
    assert "weights" in repr(found)


def test_elements_can_be_compared_but_not_ones_that_the_prior_draws():
    analysis, keep = Peak().analysis(), ["mu", "shape[bin=1]"]
    found = cnp.compare_statistics(analysis, 100, seed=1, statistics=["cnp"], keep=keep)
    assert found.table.parameter.values.tolist() == keep
    with pytest.raises(cnp.CnpError, match="its own truth"):
        cnp.compare_statistics(analysis, 100, seed=1, keep=keep, nuisances="prior")


def with_pulls_in_each_bin(centre=0.0):
    """Its data have a p-value of about 1% if the pulls are held at zero."""
    x = along("bin", np.ones(20))
    model = cnp.Model(
        lambda n, t: 100 * n * (1 + t),
        n=cnp.Parameter(1.0),
        t=cnp.Parameter(centre * x, sigma=0.05),
    )
    data = 100 + along("bin", [13, -13, 14, -14] * 5) * x
    return cnp.Analysis(model, data, "poisson")


@pytest.mark.parametrize("nuisances", ["frequentist", "prior", "fixed"])
@pytest.mark.parametrize("centre", [0.0, 0.05])
def test_pulls_that_are_held_are_not_drawn(nuisances, centre):
    analysis, wanted = with_pulls_in_each_bin(centre), chi2.sf(36.5, 19)
    asymptotic = cnp.goodness_of_fit(analysis, fix={"t": 0})
    assert asymptotic.p_value == pytest.approx(wanted, rel=1e-4)
    found = cnp.goodness_of_fit(
        analysis, fix={"t": 0}, n=4000, seed=1, nuisances=nuisances, workers=1
    )
    assert abs(found.p_value - wanted) < 3 * found.p_value_error < 0.006


def test_correlated_pulls_are_drawn_given_those_that_are_held():
    x = along("bin", np.zeros(6))
    matrix = paired(0.01 * (0.2 * np.eye(6) + 0.8), "bin")
    model = cnp.Model(lambda t: 400 * (1 + t), t=cnp.Parameter(x, covariance=matrix))
    held = along("bin", [0.1, 0.1, 0.1, np.nan, np.nan, np.nan])
    found = cnp.goodness_of_fit(
        cnp.Analysis(model, x + 440, "poisson"), fix={"t": held}, n=3000, seed=1
    )
    least = np.full(3, 0.1) @ np.linalg.solve(matrix.values[:3, :3], np.full(3, 0.1))
    assert found.ndf == 6
    assert kstest(found.toys.chi2 - least, chi2(6).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    "predict",
    [
        lambda n, shape: n * shape,
        lambda n, shape: np.exp(n - 1) * shape,
        lambda n, shape: xr.where(shape > 0, 100 * n, 0),
    ],
)
@pytest.mark.parametrize("statistic", ["poisson", "cnp"])
def test_bins_that_cannot_fluctuate_are_not_counted(predict, statistic):
    shape = along("bin", [100.0] * 170 + [0.0] * 30)
    data = shape + along("bin", [11, -11, 12, -12, 11, -11, 11, -11, 11, -11] * 20)
    model = cnp.Model(lambda n: predict(n, shape), n=cnp.Parameter(1.0))
    analysis = cnp.Analysis(model, data.where(shape > 0, 0), statistic)
    found = cnp.goodness_of_fit(analysis)
    assert found.ndf == cnp.fit(analysis).ndf == 169
    assert found.p_value == pytest.approx(chi2.sf(found.chi2, 169))
    assert found.bins.counts.count() == 170


def test_an_empty_bin_that_a_parameter_could_fill_is_counted():
    signal = along("bin", [0.0] * 5 + [1.0])
    model = cnp.Model(
        lambda n, s: 100 * n * (1 - signal) + s * signal,
        n=cnp.Parameter(1.0),
        s=cnp.Parameter(1.0, bounds=(0, None)),
    )
    assert cnp.fit(cnp.Analysis(model, 100 * (1 - signal), "poisson")).ndf == 4


def test_bins_that_expect_next_to_nothing_are_warned_of():
    shape = along("bin", [100.0] * 170 + [1e-9] * 30)
    model = cnp.Model(lambda n: n * shape, n=cnp.Parameter(1.0))
    with pytest.warns(cnp.FitWarning, match="30 of 200 bins expect next to nothing"):
        cnp.goodness_of_fit(cnp.Analysis(model, shape.round(), "poisson"))


def test_a_held_penalty_cannot_fluctuate():
    data = along("bin", 100.0 + np.tile([13, -13, 14, -14], 5))
    model = cnp.Model(
        lambda n, t: 100 * n + 0 * t, n=cnp.Parameter(1), t=cnp.Parameter(0)
    )
    analysis = cnp.Analysis(model, data, "poisson", penalty=lambda t: (t / 0.05) ** 2)
    found = cnp.goodness_of_fit(analysis, fix={"t": 0.2}, ndf=19)
    assert found.chi2 == pytest.approx(36.5 + 16)
    assert found.p_value == pytest.approx(chi2.sf(36.5, 19))


def test_a_factor_on_an_empty_template_costs_no_degree_of_freedom():
    shape = along("bin", [100.0] * 20 + [0] * 5)
    model = cnp.Model(
        lambda b: {"on": b * shape, "off": b * shape}, b=cnp.Parameter(1.0, over=shape)
    )
    analysis = cnp.Analysis(model, xr.Dataset({"on": 1.1 * shape, "off": shape}))
    with pytest.warns(cnp.FitWarning):
        assert cnp.fit(analysis).ndf == 20
