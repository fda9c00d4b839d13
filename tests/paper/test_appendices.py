"""The paper's appendices B and C, and what can be summed exactly in example 1."""

import example_1
import numpy as np
import pytest
from scipy.stats import poisson
from support import PAPER, along, literal_terms

import cnptools as cnp

COUNTS = np.arange(400.0)


def assert_near(found, wanted, more=0.0):
    assert abs(found["mean"] - wanted) < 3.5 * found.mean_error + more


@pytest.mark.parametrize(("statistic", "limit"), [("neyman", -1), ("pearson", 0.5)])
def test_b_the_biases_grow_towards_their_limits(statistic, limit):
    biases = [
        example_1.bias(statistic, bins, 150.0, n=n, seed=1)
        for bins, n in [(1, 200_000), (3, 400_000), (1000, 20_000)]
    ]
    # One count is its own estimate, and n counts have (n − 1) / n of the bias. The next
    # order is about 1 / μ.
    for found, share in zip(biases, (0, 2 / 3, 0.999), strict=True):
        assert_near(found, share * limit, 1 / 150)


def test_b_the_limits_for_many_bins_with_few_counts():
    mu, toys = 3.0, {"n": 4000, "seed": 1}
    chances = poisson.pmf(COUNTS, mu)
    inverse = np.sum(chances[1:] / COUNTS[1:])
    pearson, neyman = (
        example_1.bias(s, 1000, mu, **toys) for s in ("pearson", "neyman")
    )
    assert_near(pearson, np.sqrt(mu**2 + mu) - mu, 1e-3)
    # An empty bin adds 2μ, as in appendix A.
    assert_near(neyman, (1 - 2 * chances[0]) / inverse - mu, 1e-3)
    # The footnote's series is for the modified form, which gives it a variance of 1.
    modified = example_1.bias("modified_neyman", 1000, mu, **toys)
    series = np.sum(np.exp(mu) * chances[1:] / COUNTS[1:])
    assert_near(modified, (np.exp(mu) - 1) / (1 + series) - mu, 1e-3)


@pytest.mark.slow
def test_poissons_median_interval_is_that_of_the_exact_belt_and_hangs_on_ties():
    """The median toy has 150 counts in all. The paper leaves out what ties with it."""
    means = np.arange(13.5, 16.6, 0.001)
    rises = literal_terms("poisson", COUNTS, 10 * means[:, None])
    chances = poisson.pmf(COUNTS, 10 * means[:, None])
    with_ties, without = (
        means[(chances * beyond(rises, rises[:, [150]])).sum(axis=1) >= 0.32][[0, -1]]
        for beyond in (np.greater_equal, np.greater)
    )
    found = example_1.median_interval("poisson", 400_000, 1, workers=1)
    np.testing.assert_allclose(found["median"], with_ties, atol=0.02)
    np.testing.assert_allclose(without, [13.839, 16.226], atol=0.01)


def test_c_a_pull_biases_the_poisson_estimate():
    mu, sigma = 15.0, 0.15
    model = cnp.Model(lambda eps: mu * (1 + eps), eps=cnp.Parameter(0.0, sigma=sigma))
    analysis = cnp.Analysis(model, along("bin", [mu]), "poisson")
    options = {"seed": 1, "nuisances": "fixed"}
    factor = 1 + mu * sigma**2

    def estimate(count):
        return factor / 2 * (np.sqrt(1 - 4 * sigma**2 * (mu - count) / factor**2) - 1)

    fits = cnp.fit_toys(analysis, 400_000, **options).eps
    counts = cnp.draw_toys(analysis, 400_000, **options).counts[:, 0]
    np.testing.assert_allclose(fits, estimate(counts), atol=1e-5)
    exact = poisson.pmf(COUNTS, mu) @ estimate(COUNTS)
    error = fits.std() / 400_000**0.5
    assert abs(fits.mean() - exact) < 3.5 * error < -exact / 5
    assert exact == pytest.approx(-mu * sigma**4 / factor**3, rel=0.02)


@pytest.mark.parametrize("mu", [0.2, 3.0, 15.0])
def test_the_mean_chi2_at_the_truth_is_the_exact_sum(mu):
    for statistic in PAPER:
        exact = 10 * poisson.pmf(COUNTS, mu) @ literal_terms(statistic, COUNTS, mu)
        assert_near(example_1.chi2_at_truth(statistic, mu, n=50_000, seed=1), exact)
        assert (statistic == "pearson") == (exact == pytest.approx(10, rel=1e-9))


@pytest.mark.parametrize("mu", [0.1, 2.0])
def test_pearsons_mean_at_poissons_estimate_is_9_unless_all_bins_are_empty(mu):
    found = example_1.chi2_at_estimate("poisson", mu, n=100_000, seed=1)
    assert_near(found.sel(judge="pearson"), 9 * (1 - np.exp(-10 * mu)))
