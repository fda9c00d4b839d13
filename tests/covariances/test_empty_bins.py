"""Covariances at low counts: empty bins, and predictions that reach zero."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from support import along, literal_chi2, may_be_biased, paired, random_matrix

import cnptools as cnp
from cnptools import Covariance, Parameter

VARIANCES = ["cnp", "neyman", "pearson", "gauss"]
RELATIVE = 0.04 * (0.5 + 0.5 * np.eye(2))


def two_bins(m, mu, statistic, covariance):
    return cnp.chi2(
        along("energy", m), along("energy", mu), statistic, covariance=covariance
    )


@pytest.mark.parametrize(
    "statistic", [*VARIANCES, "poisson", "mighell", "modified_neyman"]
)
def test_a_covariance_of_zero_changes_nothing(statistic):
    m, mu = along("energy", [0, 0, 1, 7]), along("energy", [0, 0.4, 2, 5])
    for factor in (0, 1e-30):
        covariance = Covariance(paired(factor * (1 + np.eye(4))), fractional=True)
        with_it = cnp.chi2(m, mu, statistic, covariance=covariance)
        assert with_it == pytest.approx(cnp.chi2(m, mu, statistic).item(), rel=1e-14)


@pytest.mark.parametrize("statistic", ["cnp", "pearson", "poisson"])
def test_a_prediction_of_zero_under_a_fractional_covariance(statistic):
    covariance = Covariance(paired(RELATIVE), fractional=True)
    assert two_bins([0, 5], [0, 5], statistic, covariance) == 0
    assert two_bins([1, 5], [0, 5], statistic, covariance) == np.inf
    model = cnp.Model(lambda n: n * along("energy", [0, 5]), n=Parameter(1.0))
    analysis = cnp.Analysis(
        model, along("energy", [1, 5]), statistic, covariance=covariance
    )
    assert analysis.chi2() == np.inf
    with pytest.warns(cnp.FitWarning, match=r"counts\[energy=0\]"):
        assert not cnp.fit(analysis).valid
    assert cnp.fit(
        analysis.replace(data=along("energy", [0, 5]))
    ).values.n == pytest.approx(1)


def test_an_absolute_covariance_lets_an_event_into_a_bin_without_prediction():
    shifts = along("energy", [0.5, 0, 0, 0, 0, 0, 0, 1])
    m, mu = (
        along("energy", [1, 5, 5, 5, 5, 5, 5, 7]),
        along("energy", [0, 5, 5, 5, 5, 5, 5, 5]),
    )
    covariance = Covariance.from_shifts(shifts + 1e-20)
    # The first bin has no variance of its own, so it fixes the pull at 2.
    assert cnp.chi2(m, mu, "pearson", covariance=covariance) == pytest.approx(4)
    model = cnp.Model(lambda n: mu + n * (mu == 0), n=Parameter(1.0))
    assert cnp.Analysis(model, m, covariance=covariance).chi2(n=0) == pytest.approx(4)


def test_a_negative_prediction_is_not_allowed():
    covariance = Covariance(paired(9 * np.eye(2)))
    with pytest.raises(cnp.CnpError, match="negative prediction"):
        two_bins([1, 5], [-1, 5], "cnp", covariance)
    model = cnp.Model(lambda n: n, n=Parameter(1.0))
    assert (
        cnp.Analysis(model, along("energy", [1, 5]), covariance=covariance).chi2(n=-1)
        == np.inf
    )


@pytest.mark.parametrize("statistic", VARIANCES)
@pytest.mark.parametrize("size", [3, 12])
@pytest.mark.parametrize("start", [0.0, 1.0])
@may_be_biased
def test_a_bin_with_signal_alone_keeps_its_slope_at_the_bound(statistic, size, start):
    """Without the empty bin's slope at zero, the excess of the others would pull s up."""
    signal, background = (
        along("energy", [3.0] + [1] * (size - 1)),
        along("energy", [0.0] + [10] * (size - 1)),
    )
    counts = background + (np.arange(size) == 1) * 4
    model = cnp.Model(
        lambda s: s * signal + background, s=Parameter(start, bounds=(0, None))
    )
    covariance = Covariance.from_shifts(0.1, fractional=True)
    result = cnp.fit(cnp.Analysis(model, counts, statistic, covariance=covariance))
    assert result.valid
    assert result.values.s == 0
    rest = literal_chi2(
        statistic, counts.values[1:], background.values[1:], np.ones((size - 1,) * 2)
    )
    assert result.chi2 == pytest.approx(rest, abs=1e-8)


@pytest.mark.filterwarnings("ignore::cnptools.FitWarning")
@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    statistic=st.sampled_from(VARIANCES),
    fractional=st.booleans(),
    rank=st.sampled_from([1, 24]),
    start=st.sampled_from([1.0, -0.5]),
)
@may_be_biased
def test_a_line_whose_minimum_may_lie_on_zero(seed, statistic, fractional, rank, start):
    random = np.random.default_rng(seed)
    x = along("energy", np.linspace(0, 1, 12))
    counts = random.poisson(4 * x.values**2).astype(float)
    matrix = 0.03 * random_matrix(random, 12, rank)
    model = cnp.Model(
        lambda a, b: a * (1 - x) + b * x, a=Parameter(start), b=Parameter(2.0)
    )
    covariance = Covariance(paired(matrix), fractional=fractional)
    result = cnp.fit(
        cnp.Analysis(model, along("energy", counts), statistic, covariance=covariance)
    )

    def by_hand(ends):
        mu = ends[0] * (1 - x.values) + ends[1] * x.values
        return literal_chi2(
            statistic, counts, mu, matrix * (np.outer(mu, mu) if fractional else 1)
        )

    peer = minimize(
        by_hand, [0.5, 2], bounds=[(1e-9, None)] * 2, tol=1e-14, jac="3-point"
    )
    assert result.valid
    assert result.chi2 == pytest.approx(peer.fun, abs=1e-6)
    on_zero = peer.x[0] < 1e-8
    assert ("held at zero" in result.message) == on_zero
    assert np.isnan(result.errors.a) == on_zero


@may_be_biased
def test_free_backgrounds_at_low_counts_match_the_pull_form():
    random = np.random.default_rng(0)
    dims = ("detector", "energy")
    ds = xr.Dataset(
        {
            k: (dims, random.poisson(mean, (20, 16)))
            for k, mean in (("on", 0.9), ("off", 0.3))
        }
    )
    model = cnp.Model(
        lambda eps, eps_d, b: {"on": 0.6 * (1 + eps + eps_d) + b, "off": b},
        eps=Parameter(0.0),
        eps_d=Parameter(0.0, over=ds.detector, sigma=0.1),
        b=Parameter(ds.off, bounds=(0, None)),
    )
    analysis = cnp.Analysis(model, ds, pulls_in_variance=False)
    pulls, matrix = cnp.fit(analysis), cnp.fit(analysis.linearised())
    assert matrix.chi2 == pytest.approx(pulls.chi2)
    assert matrix.errors.eps == pytest.approx(pulls.errors.eps.item())
    xr.testing.assert_equal(matrix.at_bound.b, pulls.at_bound.b)


@pytest.mark.parametrize(
    "covariance",
    [
        Covariance.from_sigmas(0.2),
        Covariance.from_shifts(0.2),
        Covariance(paired(0.02 * (1 + np.eye(100)))),
        Covariance.from_sigmas(0.3, fractional=True),
    ],
    ids=["diagonal", "low rank", "block", "fractional"],
)
def test_under_gauss_empty_bins_never_favour_a_signal(covariance):
    model = cnp.Model(lambda b: b, b=Parameter(1.0, bounds=(0, None)))
    empty = along("energy", np.zeros(100))
    analysis = cnp.Analysis(model, empty, "gauss", covariance=covariance)
    values = [analysis.chi2(b=b) for b in (0, 1e-6, 1e-3, 0.17, 1, 30)]
    assert values[0] == pytest.approx(0, abs=1e-6)
    assert (np.diff(values) > 0).all()
    assert cnp.fit(analysis).values.b < 1e-4 * 0.17
