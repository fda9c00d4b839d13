"""Toys have the distribution that the manual says."""

import numpy as np
import pytest
import xarray as xr
from covariances.forms import COUNTS, FORMS, MODEL, USED, analysis_of
from scipy import stats
from support import along, on_off_data, on_off_model, paired, random_matrix

import cnptools as cnp
from cnptools import Analysis, Covariance, Model, Parameter

N = 20_000


def assert_moments(samples, mean, covariance):
    """Within 4.5 standard errors, which the samples themselves estimate."""
    samples = np.asarray(samples).reshape(len(samples), -1)
    residuals, count = samples - np.ravel(mean), len(samples)
    assert (abs(residuals.mean(0)) <= 4.5 * residuals.std(0) / count**0.5).all()
    products = residuals.T @ residuals / count
    spread = np.sqrt((residuals**2).T @ residuals**2 / count - products**2)
    assert (abs(products - covariance) <= 4.5 * spread / count**0.5).all()


def constant(values, statistic="cnp", **options):
    values = along("bin", values)
    return Analysis(
        Model(lambda k: k * values, k=Parameter(1.0)), values, statistic, **options
    )


def test_counts_are_poisson_and_independent_between_channels():
    ds = on_off_data(detectors=2, bins=3)
    ds["on"][0, 1] = np.nan
    toys = cnp.draw_toys(
        Analysis(on_off_model(ds), ds),
        N,
        seed=1,
        truth={"eps": -1, "b": 4},
        nuisances="fixed",
    )
    assert list(toys) == ["on", "off"]
    assert toys.on.dims == ("toy", "detector", "energy")
    xr.testing.assert_equal(toys.on.isnull().any("toy"), ds.on.isnull())
    samples = np.hstack([toys[name].values.reshape(N, -1) for name in toys])
    samples = samples[:, ~np.isnan(samples[0])]
    assert_moments(samples, 4, 4 * np.eye(11))
    found = np.bincount(samples.astype(int).ravel().clip(max=14))
    wanted = np.diff(stats.poisson(4).cdf([-1, *range(14), np.inf])) * samples.size
    assert stats.chisquare(found, wanted).pvalue > 1e-3


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_covariance_is_the_covariance_of_the_toys(form):
    truth = {"width": 0.6, "norm": 1.5}
    analysis = analysis_of(form, "cnp", False)
    analysis = analysis.replace(statistic="given_variance", variance=0 * COUNTS + 0.5)
    toys = cnp.draw_toys(analysis, N, seed=2, truth=truth, nuisances="fixed")
    parts = MODEL.predict(**truth).counts.transpose("sample", *COUNTS.dims).values
    wanted = (FORMS[form][1](parts, 0.6) + 0.5 * np.eye(30))[np.ix_(USED, USED)]
    samples = toys.counts.values.reshape(N, -1)[:, USED]
    assert_moments(samples, parts.sum(axis=0).ravel()[USED], wanted)


def test_counts_with_a_covariance_are_shifted_then_cut_then_counted():
    matrix = np.array([[400, 300, 0], [300, 900, 0], [0, 0, 4.0]])
    analysis = constant([1000, 2000, 1.0], covariance=Covariance(paired(matrix, "bin")))
    counts = cnp.draw_toys(analysis, N, seed=3).counts.values
    assert (counts == counts.round()).all()
    shifted = stats.norm(1, 2)
    mean, square = (shifted.expect(lambda x, k=k: x**k, lb=0) for k in (1, 2))
    matrix[2, 2] = square - mean**2
    assert_moments(counts, [1000, 2000, mean], matrix + np.diag([1000, 2000, mean]))


@pytest.mark.parametrize("scale", [1e-85, 1e9])
def test_a_total_covariance_is_gaussian_alone(scale):
    matrix = random_matrix(np.random.default_rng(0), 4)
    total = Covariance(paired(scale**2 * matrix, "bin"))
    toys = cnp.draw_toys(constant([scale] * 4, "none", covariance=total), N, seed=4)
    assert_moments(toys.counts / scale, 1, matrix)
    assert (
        stats.kstest(toys.counts[:, 0] / scale, "norm", (1, matrix[0, 0] ** 0.5)).pvalue
        > 1e-3
    )


def test_summands_need_only_be_positive_together():
    one, other = (random_matrix(np.random.default_rng(seed), 3) for seed in (1, 2))
    total = Covariance(paired(one + other, "bin")) + -1 * Covariance(
        paired(other, "bin")
    )
    assert_moments(
        cnp.draw_toys(constant([0] * 3, "none", covariance=total), N, seed=5).counts,
        0,
        one,
    )


def test_a_covariance_that_is_not_positive_by_itself_is_refused():
    indefinite = Covariance(paired([[1, 2], [2, 1]], "bin"))
    with pytest.raises(
        cnp.CnpError, match=r"To draw toys.*positive semi-definite.*bin=0"
    ):
        cnp.draw_toys(constant([50, 50], covariance=indefinite), 5, seed=1)


MATRIX = 0.01 * np.array([[1, 0.8, 0.5], [0.8, 4, 0], [0.5, 0, 1]])


def pulled(**options):
    model = Model(lambda z: 1e4 * z, z=Parameter(along("bin", [1.0] * 3), **options))
    return Analysis(model, along("bin", [1e4] * 3))


def test_frequentist_toys_move_the_centres_around_the_truth():
    toys = cnp.draw_toys(pulled(covariance=MATRIX), N, seed=6, truth={"z": 2})
    both = np.hstack([toys.z_centre, toys.counts])
    wanted = np.block([[MATRIX, 0 * MATRIX], [0 * MATRIX, 2e4 * np.eye(3)]])
    assert_moments(both, [2] * 3 + [2e4] * 3, wanted)


def test_toys_from_the_prior_move_the_true_values():
    toys = cnp.draw_toys(pulled(covariance=MATRIX), N, seed=7, nuisances="prior")
    assert list(toys) == ["counts", "z_true"]
    assert_moments(toys.z_true, 1, MATRIX)
    assert_moments(toys.counts - 1e4 * toys.z_true, 0, 1e4 * np.eye(3))


def test_correlated_pulls_are_drawn_given_the_fixed_ones():
    analysis = pulled(covariance=MATRIX, fixed=along("bin", [True, False, False]))
    centres = cnp.draw_toys(analysis, N, seed=8).z_centre
    assert centres[:, 0].isnull().all()
    assert_moments(centres[:, 1:], 1, np.linalg.inv(np.linalg.inv(MATRIX)[1:, 1:]))


@pytest.mark.parametrize(
    "options", [{"sigma": 0.1}, {"covariance": 0.01 * np.eye(3) + 1e-9}]
)
def test_the_prior_is_truncated_at_the_bounds(options):
    toys = cnp.draw_toys(
        pulled(bounds=(0.95, 1.2), **options), N, seed=9, nuisances="prior"
    )
    assert (
        stats.kstest(toys.z_true[:, 1], stats.truncnorm(-0.5, 2, 1, 0.1).cdf).pvalue
        > 1e-3
    )


@pytest.mark.parametrize(
    "covariance",
    [
        Covariance.from_sigmas(0.1, fractional=True),
        lambda k: Covariance.from_sigmas(along("bin", [1.0, 1.0]) * k),
    ],
)
def test_the_covariance_follows_each_toys_true_values(covariance):
    ten = along("bin", [10.0, 10.0])
    model = Model(lambda k: k * ten, k=Parameter(1.0, sigma=0.5, bounds=(0.1, None)))
    analysis = Analysis(model, ten, "none", covariance=covariance)
    toys = cnp.draw_toys(analysis, 600, seed=10, nuisances="prior")
    pulls = (toys.counts - 10 * toys.k_true) / toys.k_true
    assert_moments(pulls, 0, np.eye(2))
    assert abs(np.corrcoef(pulls[:, 0] ** 2, toys.k_true)[0, 1]) < 0.15


def test_separate_fits_have_their_own_draws():
    data = xr.DataArray(np.full((2, 2), 100.0), dims=("bin", "run"))
    model = Model(lambda k: 100 * k, k=Parameter(1.0, sigma=0.1))
    toys = cnp.draw_toys(
        Analysis(model, data, dim="bin"), N, seed=11, nuisances="prior"
    )
    assert toys.counts.dims == ("toy", "bin", "run")
    assert_moments(
        toys.counts, 100, 100 * np.eye(4) + np.kron(np.ones((2, 2)), 100 * np.eye(2))
    )


def test_a_toy_depends_on_the_seed_and_its_number_alone():
    analysis = analysis_of("sum", "cnp", False)
    few, many, other = (
        cnp.draw_toys(analysis.replace(statistic=s), n, seed=seed, nuisances="prior")
        for s, n, seed in (("cnp", 3, 1), ("pearson", 100, 1), ("cnp", 3, 2))
    )
    xr.testing.assert_identical(few, many.isel(toy=slice(3)))
    assert (few.gain_true != other.gain_true).all()


def test_asimov_data_are_fitted_exactly():
    ds = on_off_data(detectors=3, bins=4)
    ds["off"][1, 2] = np.nan
    analysis = Analysis(on_off_model(ds.fillna(15)), ds)
    data = cnp.asimov(analysis, truth={"eps": 0.5, "b": 7})
    xr.testing.assert_identical(data, ds.assign(on=0 * ds.on + 52, off=0 * ds.off + 7))
    result = cnp.fit(analysis.replace(data=data))
    assert (result.values.eps, result.chi2) == pytest.approx((0.5, 0), abs=1e-9)
    xr.testing.assert_equal(
        cnp.asimov(constant([1, 2]), truth={"k": 3}), along("bin", [3, 6])
    )


@pytest.mark.parametrize(
    "function", [cnp.asimov, lambda a, **o: cnp.draw_toys(a, 1, seed=1, **o)]
)
def test_a_truth_without_a_prediction_names_the_bin(function):
    with pytest.raises(
        cnp.CnpError, match=r"counts\[bin=1\] has a prediction that is negative"
    ):
        function(constant([0, 2]), truth={"k": -1})
