"""The tutorial against an independent calculation of the same recipe."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cnptools as cnp

TUTORIAL = Path(__file__).parents[2] / "tutorials" / "dayabay.py"

# sin²2θ₁₃ and its error, Δm²₃₂ in 1e-3 eV² and its error, and the minimum.
REFERENCE = {
    "cnp": (0.085345, 0.002214, 2.4689, 0.0507, 572.07),
    "poisson": (0.085345, 0.002214, 2.4689, 0.0507, 571.84),
    "neyman": (0.085749, 0.002216, 2.4609, 0.0506, 571.31),
    "pearson": (0.085145, 0.002214, 2.4729, 0.0507, 572.20),
    "gauss": (0.085314, 0.002214, 2.4695, 0.0507, 572.07),
    "no pulls": (0.085912, 0.001845, 2.4811, 0.0374, 612.57),
}


@pytest.fixture(scope="module")
def analysis():
    return runpy.run_path(str(TUTORIAL))["analysis"]


def check(result, name, constant=0.0):
    angle, angle_error, splitting, splitting_error, chi2 = REFERENCE[name]
    assert result.values.sin2_2theta13 == pytest.approx(angle, abs=2e-5)
    assert result.values.dm2_32 * 1e3 == pytest.approx(splitting, abs=1e-3)
    assert result.errors.sin2_2theta13 == pytest.approx(angle_error, rel=2e-3)
    assert result.errors.dm2_32 * 1e3 == pytest.approx(splitting_error, rel=2e-3)
    assert result.chi2 + constant == pytest.approx(chi2, abs=0.02)
    assert result.ndf == 518
    assert "Derivatives: exact, from the traced prediction." in result.describe()


@pytest.mark.parametrize("statistic", ["cnp", "poisson", "neyman", "pearson"])
def test_statistics(analysis, statistic):
    check(cnp.fit(analysis.replace(statistic=statistic)), statistic)


def test_gauss(analysis):
    # The reference is Pearson + ln(μ/n), which differs from the paper's by a constant.
    n = analysis.data
    best = np.sqrt(n**2 + 0.25) - 0.5
    constant = (np.log(best / n) + (best - n) ** 2 / best).sum().item()
    check(cnp.fit(analysis.replace(statistic="gauss")), "gauss", constant)


def test_without_pulls(analysis):
    pulled = [
        name
        for name, each in analysis.model.parameters.items()
        if each.sigma is not None
    ]
    assert (
        sum(int(analysis.model.parameters[name].value.count()) for name in pulled) == 83
    )
    check(cnp.fit(analysis, fix=dict.fromkeys(pulled, 0.0)), "no pulls")


@pytest.mark.parametrize(
    ("angle", "splitting"), [(0.0, 2.5e-3), (0.5, 1e-3), (0.01, 4e-3), (0.9, 5e-4)]
)
@pytest.mark.slow
def test_poor_starts(analysis, angle, splitting):
    start = {"sin2_2theta13": angle, "dm2_32": splitting, "spectrum": 0.2}
    check(cnp.fit(analysis, start=start), "cnp")


def test_counts_and_statistics_match_the_collaborations_model(analysis, outside_data):
    with np.load(outside_data / "cases/dayabay/nominal.npz") as file:
        nominal = dict(file)
    coords = {"period": ["6AD", "8AD", "7AD"], "detector": analysis.data.detector}
    observed, predicted = (
        xr.DataArray(nominal[name], coords, analysis.data.dims)
        for name in ("observed", "predicted")
    )
    np.testing.assert_array_equal(analysis.data.sel(period=coords["period"]), observed)
    for statistic in ("cnp", "pearson", "neyman", "poisson"):
        value = cnp.chi2(analysis.data, predicted, statistic)
        assert value == pytest.approx(nominal[f"chi2_{statistic}"], rel=1e-9)


def test_its_83_pulls_as_a_covariance(analysis):
    pulls = cnp.fit(analysis.replace(pulls_in_variance=False))
    matrix = cnp.fit(analysis.linearised(at=pulls.values))
    assert (matrix.chi2, matrix.ndf) == (pytest.approx(pulls.chi2, abs=0.05), 518)
    for name in ("sin2_2theta13", "dm2_32"):
        error = pulls.errors[name].item()
        assert matrix.values[name] == pytest.approx(
            pulls.values[name].item(), abs=0.02 * error
        )
        assert matrix.errors[name] == pytest.approx(error, rel=0.01)
