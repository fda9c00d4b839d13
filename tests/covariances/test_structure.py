"""The structure of a covariance is used, so that large problems stay small."""

import numpy as np
import pytest
from support import along, may_be_biased, on_off_data, paired, random_matrix

import cnptools as cnp
from cnptools import Covariance, Parameter

RANDOM = np.random.default_rng(9)


@pytest.mark.parametrize("logged", [False, True])
def test_low_rank_over_more_bins_than_a_matrix_could_have(logged):
    """A dense matrix would take 320 GB. Sherman and Morrison give the answer."""
    size = 200_000
    m, shift = RANDOM.poisson(50, size).astype(float), RANDOM.normal(size=size)
    covariance = Covariance.from_shifts(along("bin", shift))
    value = cnp.chi2(
        along("bin", m), 50, "pearson", covariance=covariance, log_determinant=logged
    )
    r, capacitance = m - 50, 1 + shift @ shift / 50
    wanted = r @ r / 50 - (r @ shift / 50) ** 2 / capacitance
    wanted += logged * (size * np.log(50) + np.log(capacitance))
    assert value == pytest.approx(wanted, rel=1e-12)


def test_blocks_over_more_bins_than_a_matrix_could_have():
    counts, block = on_off_data(detectors=10_000, bins=10).on, random_matrix(RANDOM, 10)
    value = cnp.chi2(counts, 45, "pearson", covariance=Covariance(paired(block)))
    r = counts.values - 45
    assert value == pytest.approx(
        np.sum(r.T * np.linalg.solve(block + 45 * np.eye(10), r.T))
    )


def test_blocks_are_found_in_a_plain_matrix_in_any_order():
    matrix = np.kron(random_matrix(RANDOM, 4), np.eye(3))
    counts = along("bin", RANDOM.poisson(50, 12))
    model = cnp.Model(lambda mu: mu, mu=Parameter(50.0))
    covariance = Covariance.from_matrix(matrix, over=counts)
    result = cnp.fit(cnp.Analysis(model, counts, covariance=covariance))
    assert "in 3 blocks of 4 bins" in result.describe()


@pytest.mark.parametrize(
    ("statistic", "once"), [("none", True), ("neyman", True), ("cnp", False)]
)
@may_be_biased
def test_a_matrix_that_does_not_change_is_factored_once(statistic, once):
    counts = along("energy", RANDOM.poisson(50, 12))
    model = cnp.Model(lambda mu: mu, mu=Parameter(40.0))
    covariance = Covariance(paired(random_matrix(RANDOM, 12)))
    analysis = cnp.Analysis(model, counts, statistic, covariance=covariance)
    problem = analysis._problem
    (block,) = problem.chi_square.blocks

    def factors(mu):
        return block.factors(problem.evaluate(np.array([[mu]]), np.array([0])))

    before = factors(30.0)
    cnp.fit(analysis)
    assert (factors(60.0) is before) == once
