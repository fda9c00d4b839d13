"""The paper's other remedies for bias: iteration, cubic terms, and an average."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    along,
    fit_constant,
    may_be_biased,
    on_off_data,
    on_off_model,
    paired,
)

import cnptools as cnp
from cnptools import Parameter

COUNTS = np.array([12.0, 19, 15, 9, 17, 14, 21, 13, 11, 16])


def test_iterating_example_1_gives_the_mean():
    result = fit_constant(COUNTS, "iterated")
    assert result.values.mu == pytest.approx(COUNTS.mean(), rel=1e-10)
    assert result.errors.mu == pytest.approx(np.sqrt(COUNTS.mean() / 10))
    assert result.chi2 == pytest.approx(10 * COUNTS.var() / COUNTS.mean())
    assert "Iterated:" in result.describe()


@pytest.mark.parametrize("scale", [1, 0.1])
@may_be_biased
def test_iterating_example_2_reaches_the_poisson_estimate(scale):
    ds = on_off_data(detectors=20, scale=scale)
    analysis = cnp.Analysis(on_off_model(ds), ds, "poisson")
    poisson, iterated = (
        cnp.fit(analysis),
        cnp.fit(analysis.replace(statistic="iterated")),
    )
    assert iterated.valid
    xr.testing.assert_allclose(iterated.values, poisson.values, rtol=1e-5, atol=1e-7)


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), curved=st.booleans(), rate=st.sampled_from([3, 300]))
def test_iterating_reaches_the_poisson_estimate_also_on_zero(seed, curved, rate):
    x = along("energy", np.linspace(0, 1, 15))
    counts = along("energy", np.random.default_rng(seed).poisson(rate * x**2 + 0.1))
    model = cnp.Model(
        lambda a, b: a * np.exp(b * x) if curved else a + b * x,
        a=Parameter(1.0),
        b=Parameter(1.0),
    )
    poisson, iterated = (
        cnp.fit(cnp.Analysis(model, counts, s)) for s in ("poisson", "iterated")
    )
    xr.testing.assert_allclose(iterated.values, poisson.values, rtol=1e-4, atol=1e-5)
    assert np.isnan(iterated.errors.a) == np.isnan(poisson.errors.a)


def test_iterating_holds_a_fractional_covariance_too():
    """A normalisation error must not move a mean, as it does if it is not held."""
    covariance = cnp.Covariance.from_shifts(0.3, fractional=True)
    result = fit_constant(COUNTS, "iterated", covariance=covariance)
    mean = COUNTS.mean()
    assert result.values.mu == pytest.approx(mean)
    assert result.errors.mu == pytest.approx(np.sqrt(mean / 10 + (0.3 * mean) ** 2))


def test_a_statistic_of_the_users_can_be_iterated():
    nothing = cnp.Statistic(
        "held", variance=lambda m, mu: 0 * mu, counts=False, iterated=True
    )
    covariance = cnp.Covariance(paired(np.diag([0.01, 0.04]), "bin"), fractional=True)
    result = fit_constant([8.0, 13.0], nothing, covariance=covariance)
    assert result.values.mu == pytest.approx(9)


@pytest.mark.parametrize("statistic", ["cubic_neyman", "cubic_pearson"])
def test_the_cubic_terms_leave_a_difference_of_fourth_order(statistic):
    def difference(excess):
        values = (cnp.chi2(100, 100 + excess, s).item() for s in (statistic, "poisson"))
        return np.subtract(*values)

    assert difference(0.2) / difference(0.1) == pytest.approx(16, rel=0.01)
    assert difference(-0.1) / difference(0.1) == pytest.approx(1, rel=0.01)
    assert cnp.chi2(0, 0.7, statistic) == pytest.approx(1.4)


@may_be_biased
def test_cubic_neyman_has_a_closed_form():
    # The slope Σ 2e(1 − e), with e = μ/M − 1, is a parabola in μ.
    roots = np.roots([-np.sum(COUNTS**-2), 3 * np.sum(1 / COUNTS), -2 * COUNTS.size])
    assert fit_constant(COUNTS, "cubic_neyman", 14.0).values.mu == pytest.approx(
        roots.min()
    )


def test_cubic_neyman_fails_exactly_where_it_has_no_minimum():
    model = cnp.Model(lambda mu: mu, mu=Parameter(15.0))
    analysis = cnp.Analysis(model, along("bin", COUNTS), "cubic_neyman")
    m = cnp.draw_toys(analysis, 200, seed=1).counts
    with pytest.warns(cnp.FitWarning, match="falls without limit"):
        toys = cnp.fit_toys(analysis, 200, seed=1, start={"mu": 5})
    has_no_root = 9 * (1 / m).sum("bin") ** 2 < 80 * (m**-2).sum("bin")
    np.testing.assert_array_equal(toys.status, has_no_root)


def test_the_average_of_the_two_fits(tmp_path):
    model = cnp.Model(lambda mu: mu, mu=Parameter(10.0))
    analysis = cnp.Analysis(model, along("bin", COUNTS), "poisson")
    result = cnp.fit_average(analysis)
    neyman, pearson = 1 / np.mean(1 / COUNTS), np.sqrt(np.mean(COUNTS**2))
    assert result.values.mu == pytest.approx((neyman + 2 * pearson) / 3)
    assert result.covariance().item() == pytest.approx((neyman + 2 * pearson) / 30)
    assert result.errors.mu**2 == pytest.approx(result.covariance().item())
    assert result.prediction.counts[0] == result.values.mu
    assert result.chi2 == pytest.approx(
        cnp.chi2(COUNTS, result.values.mu.item()).item()
    )
    assert (result.valid, result.ndf) == (True, 9)
    cnp.write_root(tmp_path / "average.root", result)
    assert (
        "1/3 of those of a Neyman fit"
        in cnp.read_result(tmp_path / "average.root").describe()
    )


def test_averages_of_separate_fits_with_a_detector_that_was_off():
    ds = on_off_data(detectors=3)
    ds["on"][1, 2] = ds["off"][1, 2] = np.nan
    analysis = cnp.Analysis(on_off_model(ds), ds, dim="energy")
    result = cnp.fit_average(analysis, fix={"eps_d": 0})
    neyman, pearson = (
        cnp.fit(analysis.replace(statistic=s), fix={"eps_d": 0})
        for s in ("neyman", "pearson")
    )
    xr.testing.assert_allclose(result.values, (neyman.values + 2 * pearson.values) / 3)
    assert result.valid.all()
    assert result.message[0] == "Neyman: Converged. Pearson: Converged."
    assert "eps" in repr(result)


def test_only_counts_are_averaged():
    model = cnp.Model(lambda mu: mu, mu=Parameter(10.0))
    total = cnp.Covariance.from_sigmas(4.0)
    with pytest.raises(cnp.CnpError, match=r"as counts.*'none'"):
        cnp.fit_average(cnp.Analysis(model, COUNTS, "none", covariance=total))
