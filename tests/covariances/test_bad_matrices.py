"""Matrices that are asymmetric, singular or indefinite, at any scale."""

import numpy as np
import pytest
from support import along, literal_chi2, paired, random_matrix

import cnptools as cnp
from cnptools import Covariance, Parameter

SCALES = [1e-85, 1e-40, 1.0, 1e9]


def multinomial(p):
    return 100 * (np.diag(p) - np.outer(p, p))


def total(matrix, residual):
    residual = along("energy", residual)
    return cnp.chi2(residual, 0, "none", covariance=Covariance(paired(matrix))).item()


def constant_fit(data, statistic, covariance, start=1.0, **options):
    model = cnp.Model(lambda mu: mu, mu=Parameter(start))
    data = along("energy", data)
    return cnp.fit(
        cnp.Analysis(model, data, statistic, covariance=covariance, **options)
    )


@pytest.mark.parametrize("scale", SCALES)
def test_asymmetry(scale):
    with pytest.raises(
        cnp.CnpError, match=r"energy=0\] and bin\[energy=1\] is not symmetric"
    ):
        Covariance(paired([[4, 2], [1, 4]]) * scale**2)
    rounded = np.array([[4, 2], [2 + 1e-7, 4]]) * scale**2
    assert total(rounded, [scale, -scale]) == pytest.approx(1)


def test_asymmetry_among_the_smallest_of_twenty_orders():
    matrix = np.diag([1, 1e-20, 1e-20])
    matrix[1, 2] = 1e-21
    with pytest.raises(cnp.CnpError, match="not symmetric"):
        Covariance(paired(matrix))


@pytest.mark.parametrize("wrong", [np.nan, np.inf])
def test_not_finite(wrong):
    with pytest.raises(cnp.CnpError, match=rf"'flux' at bin\[energy=1\] is {wrong}"):
        Covariance(paired([[1, 0], [0, wrong]]), name="flux")


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize(
    "p",
    [
        [0.2, 0.3, 0.5],
        np.full(40, 1 / 40),
        0.3 ** np.arange(25) / np.sum(0.3 ** np.arange(25)),
    ],
)
def test_a_singular_total(scale, p):
    matrix, ones = multinomial(p) * scale**2, np.full(len(p), scale)
    with pytest.raises(cnp.CnpError, match="total covariance is singular"):
        total(matrix, ones)
    with pytest.raises(cnp.CnpError, match="total covariance is singular"):
        constant_fit(ones, "none", Covariance(paired(matrix)), scale)


def test_a_singular_systematic_term():
    matrix, m, mu = (
        multinomial([0.2, 0.3, 0.5]),
        np.array([25.0, 28, 52]),
        np.array([20.0, 30, 50]),
    )
    value = cnp.chi2(
        along("energy", m), along("energy", mu), covariance=Covariance(paired(matrix))
    )
    assert value == pytest.approx(literal_chi2("cnp", m, mu, matrix))


@pytest.mark.parametrize("scale", SCALES)
def test_an_indefinite_total(scale):
    matrix = np.array([[1, 2], [2, 1]]) * scale**2
    with pytest.raises(cnp.CnpError, match=r"not positive definite.*eigenvalue -1"):
        total(matrix, [scale, -scale])
    with pytest.raises(cnp.CnpError, match=r"negative variance to counts\[energy=1\]"):
        total(np.diag([1, -1]) * scale**2, [scale, -scale])
    with pytest.raises(cnp.CnpError, match=r"no variance to counts\[energy=1\]"):
        total(np.diag([1, 0]) * scale**2, [scale, -scale])


def test_an_indefinite_systematic_term():
    matrix, m = np.array([[1.0, 2], [2, 1]]), np.array([11.0, 9])
    covariance = Covariance(paired(matrix))
    value = cnp.chi2(along("energy", m), 10, covariance=covariance)
    assert value == pytest.approx(literal_chi2("cnp", m, np.full(2, 10.0), matrix))
    with pytest.raises(cnp.CnpError, match="semi-definite by itself"):
        cnp.chi2(along("energy", m), 10, "poisson", covariance=covariance)


def test_poisson_drops_slightly_negative_eigenvalues_and_says_so():
    slight = Covariance(paired([[4, 4.004], [4.004, 4]]))
    result = constant_fit([90, 110], "poisson", slight)
    assert result.errors.mu == pytest.approx(np.sqrt(50 + 4.002))
    assert (
        "negative eigenvalues are dropped, which adds a share of at most 0.0005"
        in result.describe()
    )


def test_singular_summands_may_make_a_definite_total():
    p = np.array([0.1, 0.2, 0.3, 0.15, 0.25])
    covariance = Covariance(paired(multinomial(p))) + Covariance.from_shifts(
        along("energy", 10 * p)
    )
    residual = np.array([1.0, -2, 3, 0, 1])
    value = cnp.chi2(along("energy", residual), 0, "none", covariance=covariance)
    assert value == pytest.approx(np.sum(residual**2 / (100 * p)))


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("size", [5, 20])
@pytest.mark.parametrize("fractional", [False, True])
def test_a_fit_at_any_scale_and_across_twenty_orders(scale, size, fractional):
    random = np.random.default_rng(size)
    matrix, ratios = 0.01 * random_matrix(random, size), random.normal(1, 0.1, size)

    def fitted(shape):
        shape = along("energy", shape)
        scaled = matrix if fractional else matrix * np.outer(shape, shape)
        model = cnp.Model(lambda n: n * shape, n=Parameter(0.7))
        covariance = Covariance(paired(scaled), fractional=fractional)
        result = cnp.fit(
            cnp.Analysis(
                model,
                ratios * shape,
                "none",
                covariance=covariance,
                log_determinant=True,
            )
        )
        return result.values.n.item(), result.errors.n.item()

    found = fitted(scale * np.geomspace(1, 1e-10, size))
    assert found == pytest.approx(fitted(np.ones(size)), rel=1e-7)
    if not fractional:
        weights = np.linalg.solve(matrix, np.ones(size))
        assert found == pytest.approx(
            (weights @ ratios / weights.sum(), weights.sum() ** -0.5)
        )


def test_none_needs_a_covariance_for_every_variable():
    data = {"a": 1.0, "b": 2.0}
    with pytest.raises(cnp.CnpError, match="already the total"):
        cnp.chi2(data, data, "none")
    with pytest.raises(cnp.CnpError, match="'b' needs a `covariance`"):
        cnp.chi2(data, data, "none", covariance={"a": Covariance.from_sigmas(1.0)})


def test_a_determinant_needs_a_variance_throughout():
    data, both = {"a": 1.0, "b": 2.0}, Covariance.from_shifts({"a": 1, "b": 1})
    with pytest.raises(cnp.CnpError, match="needs a statistic with a variance"):
        cnp.chi2(data, data, "poisson", log_determinant=True)
    with pytest.raises(cnp.CnpError, match="for all of them or for none"):
        cnp.chi2(data, data, {"a": "gauss", "b": "cnp"}, covariance=both)
    assert cnp.chi2(data, data, "pearson", log_determinant=True) == pytest.approx(
        np.log(2)
    )


def test_a_function_that_is_indefinite_somewhere():
    def covariance(rho):
        return Covariance(paired(np.eye(2)) + rho * paired(1 - np.eye(2)))

    model = cnp.Model(lambda rho: 0 * rho, rho=Parameter(0.0))
    data = along("energy", [1.0, 0.6])
    analysis = cnp.Analysis(model, data, "none", covariance=covariance)
    assert cnp.fit(analysis).values.rho == pytest.approx(0.6)
    with pytest.raises(cnp.CnpError, match="not positive definite"):
        analysis.chi2(rho=2)
    with pytest.warns(cnp.FitWarning, match="not positive definite"):
        assert not cnp.fit(analysis, fix={"rho": 2}).valid


def test_poisson_takes_summands_that_are_positive_only_together():
    counts, off_diagonal = along("energy", [15, 27, 38]), 3 * (1 - np.eye(3))

    def value(covariance):
        return cnp.chi2(counts, 25, "poisson", covariance=covariance).item()

    whole = Covariance(paired(4 * np.eye(3) + off_diagonal))
    parts = Covariance.from_sigmas(2.0) + Covariance(paired(off_diagonal))
    assert value(parts) == pytest.approx(value(whole), rel=1e-12)
    difference = Covariance.from_shifts(2.0) - Covariance.from_shifts(1.0)
    assert value(difference) == pytest.approx(
        value(Covariance.from_shifts(3**0.5)), rel=1e-6
    )
    with pytest.raises(cnp.CnpError, match="semi-definite by itself"):
        value(Covariance(paired(off_diagonal)))


def test_a_fit_cannot_leave_the_range_of_a_correlation():
    model = cnp.Model(lambda rho: 20.0, rho=Parameter(0.5, sigma=2))
    analysis = cnp.Analysis(
        model,
        along("energy", [28, 28, 28, 28]),
        covariance=lambda rho: Covariance.from_sigmas(along("energy", [2.0] * 4), rho),
    )
    with pytest.warns(cnp.FitWarning, match="bounds"):
        assert cnp.fit(analysis).values.rho < 1.0001


def test_poisson_takes_a_singular_matrix_whose_factors_have_either_sign():
    shift, counts = (
        Covariance.from_shifts(along("energy", [3.0, 1, -2])),
        along("energy", [15, 27, 38]),
    )
    model = cnp.Model(lambda mu: mu, mu=Parameter(30.0))
    analysis = cnp.Analysis(
        model, counts, "poisson", covariance=lambda mu: shift + (mu / 30 - 1) * shift
    )
    wanted = cnp.chi2(counts, 15, "poisson", covariance=shift / 2)
    assert analysis.chi2(mu=15) == pytest.approx(wanted.item(), rel=1e-5)
