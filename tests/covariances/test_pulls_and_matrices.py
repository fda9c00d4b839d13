"""A covariance and its pulls give the same fit."""

import pickle
from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import Example3, along, may_be_biased, on_off_data, paired, random_matrix

import cnptools as cnp
from cnptools import Covariance, Parameter


def assert_same_fit(one, other, names, precision=1e-6):
    assert one.valid
    assert other.valid
    assert one.chi2 == pytest.approx(other.chi2, rel=precision * 1e-2, abs=1e-9)
    assert one.ndf == other.ndf
    for name in names:
        distance = (one.values[name] - other.values[name]) / one.errors[name]
        assert abs(distance).max() < precision
        xr.testing.assert_allclose(one.errors[name], other.errors[name], rtol=precision)


@cache
def example_3():
    example = Example3()
    return example, example.covariances()


@cache
def example_3_with_pulls(statistic):
    example, _ = example_3()
    return cnp.fit(
        cnp.Analysis(example.pulled, example.ds, statistic, pulls_in_variance=False)
    )


@pytest.mark.parametrize("statistic", ["cnp", "neyman", "pearson"])
@pytest.mark.parametrize("form", ["shifts", "blocks", "flat", "linearised", "dense"])
@may_be_biased
def test_example_3(statistic, form):
    example, covariances = example_3()
    result = cnp.fit(
        cnp.Analysis(example.plain, example.ds, statistic, covariance=covariances[form])
    )
    assert_same_fit(example_3_with_pulls(statistic), result, ["eps", "b"], 1e-8)
    words = "10 blocks of 16 bins" if form == "dense" else "low rank as 10 independent"
    assert words in result.describe()
    assert list(result.values) == ["eps", "b"]


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    bins=st.integers(4, 30),
    effects=st.integers(1, 8),
    statistic=st.sampled_from(["cnp", "neyman", "pearson", "mighell", "poisson"]),
    dense=st.booleans(),
    scale=st.sampled_from([1.0, 1e6]),
)
def test_random_linear_models(seed, bins, effects, statistic, dense, scale):
    random = np.random.default_rng(seed)
    shapes = xr.DataArray(
        scale * random.uniform(10, 60, (2, bins)), dims=("sample", "bin")
    )
    shifts = xr.DataArray(random.normal(size=(effects, bins)), dims=("effect", "bin"))
    shifts *= 2 * scale**0.6
    truth = shapes.sum("sample") + along("effect", random.normal(size=effects)) @ shifts
    counts = along("bin", random.poisson(truth).astype(float))
    counts[random.integers(bins)] = np.nan
    norm = Parameter(1.0, over=shapes.sample)
    pulled = cnp.Model(
        lambda norm, z: norm @ shapes + z @ shifts,
        norm=norm,
        z=Parameter(0.0, over=shifts.effect, sigma=1),
    )
    covariance = Covariance.from_shifts(shifts, "effect")
    if dense:
        covariance = Covariance.from_matrix(
            shifts.values.T @ shifts.values, over=counts
        )
    plain = cnp.Model(lambda norm: norm @ shapes, norm=norm)
    assert_same_fit(
        cnp.fit(cnp.Analysis(pulled, counts, statistic, pulls_in_variance=False)),
        cnp.fit(cnp.Analysis(plain, counts, statistic, covariance=covariance)),
        ["norm"],
    )


@pytest.mark.parametrize("scale", [1, 0.02])
@pytest.mark.parametrize("statistic", ["poisson", "cubic_pearson"])
@may_be_biased
def test_a_statistic_without_a_variance_profiles_the_shifts(scale, statistic):
    ds = on_off_data(detectors=6, scale=scale)
    pulled = cnp.Model(
        lambda eps, eps_d: (ds.signal * (1 + eps) + 15 * scale) * (1 + eps_d),
        eps=Parameter(0.0),
        eps_d=Parameter(0.0, over=ds.detector, sigma=0.05),
    )
    plain = cnp.Model(
        lambda eps: ds.signal * (1 + eps) + 15 * scale, eps=Parameter(0.0)
    )
    covariance = Covariance.from_shifts(0.05, independent="detector", fractional=True)
    analysis = cnp.Analysis(plain, ds.on, statistic, covariance=covariance)
    result = cnp.fit(analysis)
    assert_same_fit(
        cnp.fit(cnp.Analysis(pulled, ds.on, statistic)), result, ["eps"], 1e-8
    )
    assert analysis.chi2(**result.values) == pytest.approx(result.chi2, rel=1e-12)
    xr.testing.assert_allclose(
        result.prediction.on, plain.predict(**result.values).counts
    )
    assert "6 independent pulls that shift the prediction" in result.describe()


def curved_analysis(**options):
    random = np.random.default_rng(3)
    x = along("energy", np.linspace(0, 1, 9))
    correlated = paired(0.01 * random_matrix(random, 9))
    model = cnp.Model(
        lambda n, tilt, shape: 100 * n * np.exp(tilt * x) * (1 + shape),
        n=Parameter(1.0),
        tilt=Parameter(0.2, sigma=0.1),
        shape=Parameter(0.0, over=x, covariance=correlated, **options),
    )
    counts = along("energy", random.poisson(120, 9))
    return cnp.Analysis(model, counts), x.values, correlated.values


def test_linearising_gives_the_matrix_of_section_2():
    analysis, x, correlated = curved_analysis()
    nominal = 150 * np.exp(0.2 * x)
    wanted = np.outer(nominal, nominal) * (0.01 * np.outer(x, x) + correlated)
    at = {"n": 1.5, "tilt": 7.0}
    np.testing.assert_allclose(
        Covariance.from_pulls(analysis.model, at=at).matrix(), wanted
    )
    relative = Covariance.from_pulls(analysis.model, "shape", fractional=True)
    np.testing.assert_allclose(relative.matrix(fractional=True), correlated)


def test_linearising_is_conditional_on_fixed_elements():
    fixed = np.arange(9) == 4
    analysis, _, correlated = curved_analysis(fixed=fixed)
    found = Covariance.from_pulls(analysis.model, "shape", fractional=True).matrix(
        fractional=True
    )
    wanted = correlated - np.outer(correlated[4], correlated[4]) / correlated[4, 4]
    np.testing.assert_allclose(found, wanted, atol=1e-15)


def test_an_analysis_linearises_step_by_step():
    analysis, _, _ = curved_analysis()
    some = analysis.linearised("shape", fractional=True)
    assert_same_fit(
        cnp.fit(analysis.replace(statistic="neyman")),
        cnp.fit(some.replace(statistic="neyman")),
        ["n", "tilt"],
    )
    at_once, in_turn = analysis.linearised(), analysis.linearised("tilt").linearised()
    assert_same_fit(cnp.fit(at_once), cnp.fit(in_turn), ["n"])
    assert "the pulls of tilt, shape, linearised" in cnp.fit(at_once).describe()


def scaled_identity(n):
    return n**2 * Covariance.from_sigmas(3.0)


def line(n, tilt):
    return n * (50 + tilt * along("energy", [0.0, 1, 2]))


def test_linearising_adds_to_a_function_and_pickles():
    model = cnp.Model(line, n=Parameter(1.0), tilt=Parameter(0.0, sigma=2))
    analysis = cnp.Analysis(
        model, along("energy", [60, 50, 70]), covariance=scaled_identity
    )
    copy = pickle.loads(pickle.dumps(analysis.linearised()))
    total = Covariance.from_sigmas(6.0) + Covariance.from_shifts(
        along("energy", [0, 2, 4])
    )
    assert copy.chi2(n=2) == pytest.approx(
        cnp.chi2(analysis.data, 100, covariance=total).item()
    )


def test_pulls_cannot_count_twice():
    analysis, _, _ = curved_analysis()
    with pytest.raises(cnp.CnpError, match=r"'tilt'.*count twice.*linearised"):
        analysis.replace(covariance=Covariance.from_pulls(analysis.model, "tilt"))
    with pytest.raises(cnp.CnpError, match=r"with a pull.*tilt, shape"):
        analysis.linearised("n")


@pytest.mark.parametrize("fractional", [False, True])
def test_a_covariance_goes_back_to_pulls(fractional):
    random = np.random.default_rng(8)
    ds = on_off_data(detectors=3, bins=5)
    matrix = paired(random_matrix(random, 5, rank=3) * (0.003 if fractional else 6))
    covariance = Covariance(matrix, fractional=fractional, shared="detector")
    shifts = covariance.to_shifts(fractional=fractional)
    assert dict(shifts.sizes) == {"energy": 5, "pull": 3}

    def predict(n, z=0 * shifts.pull):
        moved = xr.dot(z, shifts, dim="pull")
        return n * ds.signal * (1 + moved) if fractional else n * ds.signal + moved

    z = Parameter(0.0, over=shifts.pull, sigma=1)
    pulled = cnp.Model(predict, n=Parameter(1.0), z=z)
    plain = cnp.Model(predict, n=Parameter(1.0))
    assert_same_fit(
        cnp.fit(cnp.Analysis(pulled, ds.on, pulls_in_variance=False)),
        cnp.fit(cnp.Analysis(plain, ds.on, covariance=covariance)),
        ["n"],
    )


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("form", ["factor", "dense factor", "matrix"])
def test_poisson_with_a_singular_matrix_that_varies(form, start):
    shape, shift = (
        along("energy", [30.0, 25, 20, 15]),
        along("energy", [4.0, 1, -2, -3]),
    )
    counts, square = along("energy", [50, 31, 19, 8]), paired(np.outer(shift, shift))
    covariance = {
        "factor": lambda n: n * Covariance.from_shifts(shift),
        "dense factor": lambda n: n * Covariance(square),
        "matrix": lambda n: Covariance(n * square),
    }[form]
    n = Parameter(start, bounds=(0, None))
    pulled = cnp.Model(
        lambda n, z: n * shape + 5 + np.sqrt(n) * z * shift,
        n=Parameter(1.0),
        z=Parameter(0.0, sigma=1),
    )
    plain = cnp.Model(lambda n: n * shape + 5, n=n)
    found = cnp.fit(cnp.Analysis(plain, counts, "poisson", covariance=covariance))
    wanted = cnp.fit(cnp.Analysis(pulled, counts, "poisson"))
    assert_same_fit(wanted, found, ["n"], 1e-3 if form == "matrix" else 1e-7)


def test_separate_fits_linearise_their_own_pulls():
    ds = on_off_data(detectors=3)
    model = cnp.Model(
        lambda n, rate: n * ds.signal + rate * ds.energy,
        n=Parameter(1.0),
        rate=Parameter(1.0, sigma=0.5),
    )
    analysis = cnp.Analysis(model, ds.on, dim="energy", pulls_in_variance=False)
    xr.testing.assert_allclose(
        cnp.fit(analysis).errors.n, cnp.fit(analysis.linearised()).errors.n
    )


def test_linearising_warns_of_the_bounds_that_it_loses():
    analysis, _, _ = curved_analysis(bounds=(0, None))
    with pytest.warns(cnp.CnpWarning, match=r"those of shape\[energy=0\]"):
        analysis.linearised()


@pytest.mark.parametrize("statistic", ["cnp", "gauss", "poisson", "iterated"])
def test_a_prediction_that_cannot_be_traced(statistic):
    ds = on_off_data(detectors=2, bins=8)

    def fitted(wrap):
        exponential = wrap(lambda slope: np.exp(slope * ds.energy))
        model = cnp.Model(
            lambda n, slope, tilt: n * exponential(slope + tilt),
            n=Parameter(40.0),
            slope=Parameter(0.0),
            tilt=Parameter(0.0, over=ds.detector, sigma=0.01),
        )
        norm = Covariance.from_shifts(0.05, fractional=True)
        return cnp.fit(
            cnp.Analysis(model, ds.on, statistic, covariance=norm).linearised()
        )

    assert_same_fit(fitted(lambda f: f), fitted(cnp.opaque), ["n", "slope"], 1e-4)
