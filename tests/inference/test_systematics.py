"""Pulls, impacts, breakdowns and bands against the algebra of a linear Gaussian model."""

import numpy as np
import pytest
import xarray as xr
from counting import Peak, measured
from support import along, numerical_jacobian, on_off_data, on_off_model, random_matrix

import cnptools as cnp

RANDOM = np.random.default_rng(3)
DESIGN = RANDOM.normal(size=(8, 6))
DATA, VARIANCE = (
    along("bin", RANDOM.normal(size=8)),
    along("bin", RANDOM.uniform(0.5, 2, 8)),
)
PRIOR = np.zeros((6, 6))
PRIOR[2, 2], PRIOR[3:, 3:] = 0.7**2, random_matrix(RANDOM, 3)
PRECISION = np.linalg.pinv(PRIOR)
POSTERIOR = np.linalg.inv(DESIGN.T @ (DESIGN / VARIANCE.values[:, None]) + PRECISION)
BEST = POSTERIOR @ DESIGN.T @ (DATA / VARIANCE).values


def linear(scale=1.0):
    """`mu` and `free` have no pull, `rate` has one, and `shape` has three correlated ones."""
    columns = xr.DataArray(DESIGN, dims=("bin", "k"))

    def predict(mu, free, rate, shape):
        scalars = (
            mu / scale * columns[:, 0] + free * columns[:, 1] + rate * columns[:, 2]
        )
        return scalars + columns[:, 3:] @ shape / scale

    model = cnp.Model(
        predict,
        mu=cnp.Parameter(0.0),
        free=cnp.Parameter(0.0),
        rate=cnp.Parameter(0.0, sigma=0.7),
        shape=cnp.Parameter(
            along("k", np.zeros(3)), covariance=scale**2 * PRIOR[3:, 3:]
        ),
    )
    return cnp.Analysis(model, DATA, "given_variance", variance=VARIANCE)


def scatter_from(block):
    """The variance of the estimate if only the centres of these pulls fluctuate."""
    follows = (POSTERIOR @ PRECISION)[0, block]
    return follows @ PRIOR[block, block] @ follows


@pytest.mark.parametrize("scale", [1.0, 1e-85])
def test_pulls_and_impacts(scale):
    found = cnp.systematics(linear(scale), "mu")
    sigma, errors = (np.sqrt(np.diag(each))[2:] for each in (PRIOR, POSTERIOR))
    assert found.pulls.nuisance.values.tolist() == [
        "rate",
        *(f"shape[k={k}]" for k in range(3)),
    ]
    np.testing.assert_allclose(found.pulls.pull, BEST[2:] / sigma, 1e-6)
    np.testing.assert_allclose(found.pulls.constraint, errors / sigma, 1e-6)
    slopes = scale * POSTERIOR[0, 2:] / errors**2
    for name, steps in (("up", errors), ("down", -errors), ("prefit_up", sigma)):
        np.testing.assert_allclose(found.impacts[name], slopes * steps, 1e-6)


@pytest.mark.parametrize("as_covariance", [(), ("shape",), ("rate", "shape")])
def test_the_breakdown_and_the_bands_are_the_same_for_pulls_and_covariances(
    as_covariance,
):
    analysis = linear().linearised(*as_covariance) if as_covariance else linear()
    found = cnp.systematics(analysis, "mu")
    follows_data = POSTERIOR[0] @ DESIGN.T / VARIANCE.values
    parts = [scatter_from(slice(2, 3)), scatter_from(slice(3, 6))]
    parts = [sum(parts)] if len(as_covariance) == 2 else parts
    wanted = [*parts, follows_data**2 @ VARIANCE.values, POSTERIOR[0, 0]]
    np.testing.assert_allclose(found.breakdown.error**2, wanted, 1e-6)
    assert found.breakdown.share[:-1].sum().item() == pytest.approx(1)
    np.testing.assert_allclose(found.postfit.counts, DESIGN @ BEST, 1e-6)
    for band, covariance in ((found.prefit, PRIOR), (found.postfit, POSTERIOR)):
        wanted = np.diag(DESIGN @ covariance @ DESIGN.T)
        np.testing.assert_allclose(band.counts_variance, wanted, 1e-6)


def test_groups():
    groups = {"first": ["rate", "shape[k=0]"]}
    found = cnp.systematics(linear(), "mu", groups=groups).breakdown
    titles = ["first", "other systematics", "statistical", "total"]
    assert found.group.values.tolist() == titles
    together = scatter_from(slice(2, 6)) / POSTERIOR[0, 0]
    assert found.share[:2].sum().item() == pytest.approx(together)


def test_named_covariances_are_groups():
    shifts = {"flux": along("bin", [0.3, 0.3]), "target": along("bin", [0.4, 0.4])}
    flux, target = (
        cnp.Covariance.from_shifts(each, name=name) for name, each in shifts.items()
    )
    found = cnp.systematics(measured([1, 2]).replace(covariance=flux + target), "mu")
    wanted = {"flux": 0.3, "target": 0.4, "statistical": 0.5**0.5, "total": 0.75**0.5}
    assert found.breakdown.error.to_series().to_dict() == pytest.approx(wanted)


def test_a_poisson_fit_with_a_covariance_is_that_with_its_pulls():
    ds = on_off_data(3, bins=4)
    ds["on"][0, 1] = np.nan
    pulled = cnp.Analysis(on_off_model(ds), ds, "poisson")
    one, other = (
        cnp.systematics(each, "eps") for each in (pulled, pulled.linearised())
    )
    xr.testing.assert_allclose(one.prefit, other.prefit)
    np.testing.assert_allclose(one.postfit.on, other.postfit.on, 1e-6)
    # The two differ as the Hessian does from its expectation.
    np.testing.assert_allclose(one.postfit.on_variance, other.postfit.on_variance, 0.05)
    np.testing.assert_allclose(one.breakdown.error, other.breakdown.error, 0.02)


def test_bands_of_a_nonlinear_model_propagate_the_fits_covariance():
    peak = Peak()
    found, fitted = cnp.systematics(peak.analysis()), cnp.fit(peak.analysis())
    x = np.concatenate([each.values.ravel() for each in fitted.values.values()])
    slopes = numerical_jacobian(lambda x: peak.predict(x[0], x[1], x[2:]).values, x)
    covariance = fitted.covariance("mu", "norm", "shape").values
    np.testing.assert_allclose(
        found.postfit.counts_variance, np.diag(slopes @ covariance @ slopes.T)
    )
    np.testing.assert_allclose(
        found.prefit.counts_variance, peak.background**2 * 0.0125
    )
    assert not found.impacts
    assert "norm" in repr(found)


def test_a_total_covariance_stays_out_of_the_bands():
    data = along("bin", [1.0, 3.0])
    total = cnp.Covariance.from_matrix(np.eye(2), over=data)
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(0.0))
    found = cnp.systematics(cnp.Analysis(model, data, "none", covariance=total), "mu")
    np.testing.assert_allclose(found.postfit.to_array(), [[2, 2], [0.5, 0.5]])
    assert not found.prefit.counts_variance.any()


def test_a_parameter_on_its_bound_has_no_breakdown():
    with pytest.warns(cnp.FitWarning, match="mu has no error"):
        found = cnp.systematics(Peak((95, 66, 45, 44, 49)).analysis(), "mu")
    assert found.breakdown.error.isnull().all()
    assert "At a bound: mu" in found.notes[0]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mu", {"fix": {"mu": 1}}, "'mu' is fixed"),
        (None, {"groups": {}}, "Give its name"),
        ("mu", {"groups": ["rate"]}, "a mapping from a title"),
        ("mu", {"groups": {"a": "free"}}, "fixed or has no pull"),
        ("mu", {"groups": {"a": "rate", "b": ["shape", "rate"]}}, "'rate' twice"),
        ("mu", {"groups": {"a": "flux"}}, "names 'flux'"),
        ("mu", {"groups": {"total": "rate"}}, "its own 'total'"),
    ],
)
def test_bad_arguments(name, options, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.systematics(linear(), name, **options)
