"""The numbers behind a fit's plots and report, against dense algebra and the other verbs."""

import pickle

import numpy as np
import pytest
import xarray as xr
from counting import Peak, measured
from reactors import reactor_analysis, reactor_fit
from support import along, may_be_biased, paired, random_matrix

import cnptools as cnp

X = np.linspace(-1, 1, 6)
DESIGN = np.stack([np.ones(6), X], axis=1)
OWN = np.array([0.5, 1, 2, 0.3, 1, 4])
MATRIX = random_matrix(np.random.default_rng(3), 6)


def diagnostics(result):
    return result._parts.diagnostics.value


def line(statistic="given_variance", **options):
    model = cnp.Model(
        lambda a, b: a + b * along("bin", X), a=cnp.Parameter(0.0), b=cnp.Parameter(0.0)
    )
    if statistic == "given_variance":
        options["variance"] = along("bin", OWN)
    return cnp.Analysis(model, along("bin", [1.0, 3, 2, 5, 4, 7]), statistic, **options)


def hat(variance):
    """The matrix that takes the data to the fitted line."""
    weights = np.linalg.inv(variance)
    return DESIGN @ np.linalg.solve(DESIGN.T @ weights @ DESIGN, DESIGN.T @ weights)


def test_the_band_of_a_line():
    found, h = diagnostics(cnp.fit(line())), hat(np.diag(OWN))
    np.testing.assert_allclose(found.band.counts, np.diag(h @ np.diag(OWN) @ h.T))
    np.testing.assert_allclose(found.data.counts, OWN)
    np.testing.assert_allclose(found.scatter.counts, OWN)


def test_a_covariance_widens_the_band_and_has_its_own():
    analysis = line(covariance=cnp.Covariance(paired(MATRIX, "bin")))
    found, total = diagnostics(cnp.fit(analysis)), MATRIX + np.diag(OWN)
    np.testing.assert_allclose(
        found.band.counts, np.diag(hat(total) @ total @ hat(total).T)
    )
    np.testing.assert_allclose(found.systematic.counts, np.diag(MATRIX))
    np.testing.assert_allclose(found.data.counts, OWN)
    np.testing.assert_allclose(found.scatter.counts, OWN + np.diag(MATRIX))


def test_a_total_covariance_gives_the_data_their_errors():
    analysis = line("none", covariance=cnp.Covariance(paired(MATRIX, "bin")))
    found, h = diagnostics(cnp.fit(analysis)), hat(MATRIX)
    np.testing.assert_allclose(found.band.counts, np.diag(h @ MATRIX @ h.T))
    np.testing.assert_allclose(found.data.counts, np.diag(MATRIX))
    assert not found.systematic


@may_be_biased
def test_a_fractional_covariance_of_low_rank_is_never_made_dense(monkeypatch):
    monkeypatch.setenv("CNPTOOLS_MAX_DENSE_ROWS", "10")
    scale = cnp.Covariance.from_shifts(0.1, fractional=True)
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(100.0))
    data = along("bin", np.random.default_rng(1).poisson(150.0, 20))
    result = cnp.fit(cnp.Analysis(model, data, covariance=scale))
    found, mu = diagnostics(result), result.values.mu.item()
    np.testing.assert_allclose(found.band.counts, result.errors.mu.item() ** 2)
    np.testing.assert_allclose(found.systematic.counts, (0.1 * mu) ** 2)


def test_the_band_and_the_pulls_are_those_of_systematics():
    found, wanted = diagnostics(reactor_fit(3)), cnp.systematics(reactor_analysis(3))
    np.testing.assert_allclose(found.band.on, wanted.postfit.on_variance, rtol=1e-5)
    xr.testing.assert_allclose(found.pulls, wanted.pulls, rtol=1e-5)


@pytest.mark.parametrize("statistic", ["poisson", "cnp", "gauss"])
@pytest.mark.parametrize("linearised", [False, True])
@pytest.mark.parametrize("fix", [None, {"mu": 0.2}])
def test_the_p_value_is_that_of_goodness_of_fit(statistic, linearised, fix):
    analysis = Peak().analysis(statistic)
    analysis = analysis.linearised() if linearised else analysis
    found = diagnostics(cnp.fit(analysis, fix=fix)).goodness
    wanted = cnp.goodness_of_fit(analysis, fix=fix)
    assert (found.chi2, found.p_value) == pytest.approx(
        (wanted.chi2, wanted.p_value), 1e-4
    )


@pytest.mark.parametrize("covariance", [None, cnp.Covariance.from_sigmas(3.0)])
def test_each_separate_fit_has_its_own(covariance):
    def fit(data, **options):
        model = cnp.Model(
            lambda mu, tilt: mu * (1 + tilt * data.energy),
            mu=cnp.Parameter(50.0),
            tilt=cnp.Parameter(0.0, sigma=0.01),
        )
        return cnp.fit(cnp.Analysis(model, data, covariance=covariance, **options))

    data = reactor_analysis(3).data.where(
        lambda a: (a.detector != "d2") | (a.energy < 5)
    )
    found = diagnostics(fit(data, dim="energy"))
    for name in data.detector.values:
        alone = diagnostics(fit(data.sel(detector=name, drop=True)))
        for part in ("band", "scatter", "goodness"):
            own = getattr(found, part).sel(detector=name, drop=True)
            xr.testing.assert_allclose(own, getattr(alone, part), rtol=1e-5)
        pull = found.pulls.pull.sel(nuisance=f"tilt[detector={name}]")
        assert pull.item() == pytest.approx(alone.pulls.pull.item(), rel=1e-5)


def test_an_average_has_the_band_of_its_own_errors():
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(9.0, sigma=4))
    result = cnp.fit_average(cnp.Analysis(model, along("bin", [4.0, 9, 16])))
    found = diagnostics(result)
    np.testing.assert_allclose(found.band.counts, result.errors.mu.item() ** 2)
    np.testing.assert_allclose(found.scatter.counts, result.values.mu.item())
    assert found.pulls.pull.item() == pytest.approx((result.values.mu.item() - 9) / 4)


def test_a_model_that_has_changed_gives_no_wrong_band(tmp_path):
    scale = [1.0]
    analysis = measured([1, 3], predict=cnp.opaque(lambda mu: mu * scale[0]))
    result, scale[0] = cnp.fit(analysis), 2.0
    with pytest.warns(cnp.CnpWarning, match="no error band.*two different results"):
        cnp.write_root(tmp_path / "fit.root", result)
    restored = cnp.read_result(tmp_path / "fit.root")
    assert not diagnostics(restored).band
    assert restored.values.mu == pytest.approx(2)


def test_too_many_fits_have_residuals_but_no_band():
    data = xr.DataArray(np.full((501, 2), [8.0, 10.0]), dims=("run", "bin"))
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(5.0))
    found = diagnostics(cnp.fit(cnp.Analysis(model, data, "poisson", dim="bin")))
    assert found.notes == ("The fit is too large for an error band on its prediction.",)
    np.testing.assert_allclose(found.scatter.counts, 9, rtol=1e-5)
    np.testing.assert_allclose(found.goodness.chi2, 2 / 9, rtol=1e-5)


def test_files_and_pickles_hold_them(tmp_path):
    result = cnp.fit(reactor_analysis(3))
    pickled = pickle.loads(pickle.dumps(result))
    cnp.write_root(tmp_path / "fit.root", result)
    for other in (pickled, cnp.read_result(tmp_path / "fit.root")):
        for name, wanted in vars(diagnostics(result)).items():
            found = getattr(diagnostics(other), name)
            assert (
                found.identical(wanted)
                if isinstance(found, xr.Dataset)
                else found == wanted
            )
