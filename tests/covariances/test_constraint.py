"""The conditional constraint."""

import numpy as np
import pytest
import xarray as xr
from support import along, literal_variance, on_off_data, paired, random_matrix

import cnptools as cnp
from cnptools import Covariance

DS = on_off_data(detectors=3, bins=4)
ON, MEAN = DS.on, 1.5 * DS.signal
MATRIX = 0.01 * random_matrix(np.random.default_rng(6), 12, rank=5)
COVARIANCE = Covariance.from_matrix(MATRIX, over=ON, fractional=True)
FAR = ON.detector == "d2"


def by_hand(statistic, matrix=MATRIX * 45**2):
    counts = ON.values.ravel()[:8]
    total = matrix[:8, :8] + np.diag(
        literal_variance(statistic, counts, np.full(8, 45.0))
    )
    gain = matrix[8:, :8] @ np.linalg.inv(total)
    return 45 + gain @ (counts - 45), matrix[8:, 8:] - gain @ matrix[:8, 8:]


@pytest.mark.parametrize("statistic", ["pearson", "cnp", "neyman"])
@pytest.mark.parametrize("near", [ON.where(~FAR), ON.sel(detector=["d1", "d0"]).T])
def test_near_detectors_constrain_the_far_one(statistic, near):
    constraint = cnp.constrain(near, MEAN, statistic, covariance=COVARIANCE)
    prediction, matrix = by_hand(statistic)
    np.testing.assert_allclose(constraint.prediction.sel(detector="d2"), prediction)
    assert constraint.prediction.sel(detector=["d0", "d1"]).isnull().all()
    np.testing.assert_allclose(
        constraint.errors.sel(detector="d2") ** 2, matrix.diagonal()
    )
    found = constraint.covariance.matrix().sel(detector="d2", detector_2="d2")
    np.testing.assert_allclose(found, matrix)
    assert constraint.total() == pytest.approx((prediction.sum(), matrix.sum() ** 0.5))
    weights = np.array([1.0, -1, 0, 2])
    with pytest.raises(cnp.CnpError, match="only bins whose data were given"):
        constraint.total(~FAR)
    assert constraint.total(along("energy", weights)) == pytest.approx(
        (weights @ prediction, (weights @ matrix @ weights) ** 0.5)
    )


def test_the_joint_chi_square_is_that_of_the_given_bins_plus_the_constrained_one():
    near, far = ON.where(~FAR), ON.where(FAR)
    constraint = cnp.constrain(near, MEAN, "neyman", covariance=COVARIANCE)
    joint, first = (
        cnp.chi2(d, MEAN, "neyman", covariance=COVARIANCE) for d in (ON, near)
    )
    second = cnp.chi2(
        far, constraint.prediction, "neyman", covariance=constraint.covariance
    )
    assert joint == pytest.approx((first + second).item())


def test_blocks_are_constrained_by_their_own_bins():
    covariance = Covariance(
        paired([[4, 4, 0, 0], [4, 4, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    )
    constraint = cnp.constrain(
        ON.sel(energy=0.5), MEAN, "pearson", covariance=covariance
    )
    moved = 45 + 4 / 49 * (ON.sel(energy=0.5) - 45)
    np.testing.assert_allclose(constraint.prediction.sel(energy=1.5), moved)
    np.testing.assert_allclose(constraint.errors[0] ** 2, [np.nan, 4 - 16 / 49, 1, 1])


def test_variables_constrain_each_other():
    covariance = Covariance.from_shifts({"near": 0.1, "far": 0.1}, fractional=True)
    prediction = {"near": 10000.0, "far": along("energy", [10.0, 20])}
    constraint = cnp.constrain(
        {"near": 11000}, prediction, "pearson", covariance=covariance
    )
    assert list(constraint.prediction) == ["far"]
    np.testing.assert_allclose(
        constraint.prediction.far, np.array([10, 20]) * (1 + 0.1 / 1.01)
    )
    assert constraint.total({"far": 1})[1] == pytest.approx(3 / np.sqrt(101))
    with pytest.raises(
        cnp.CnpError, match="'near', but the constrained variables are far"
    ):
        constraint.total({"near": 1})


@pytest.mark.parametrize(
    ("observed", "expected", "statistic", "message"),
    [
        (ON, MEAN, "pearson", "Some bins must have data, and some none"),
        ({}, MEAN, "pearson", "has no variables"),
        (ON[:2], {}, "pearson", "has no variables"),
        (ON[:2], MEAN, "poisson", "needs a statistic with a variance"),
        (ON[:2], MEAN, "none", "given bins is singular"),
        (ON[:2], -MEAN, "pearson", "is negative"),
        (ON[:2], MEAN.where(FAR), "pearson", "is NaN, but there are data"),
        (ON[:2].assign_coords(detector=["d0", "x"]), MEAN, "pearson", "'x'"),
        (
            DS.isel(detector=[0]),
            xr.Dataset({"on": MEAN}),
            "pearson",
            "Pass just the data",
        ),
    ],
)
def test_what_is_refused(observed, expected, statistic, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.constrain(observed, expected, statistic, covariance=COVARIANCE)


def test_an_indefinite_covariance_is_refused():
    covariance = Covariance(paired([[1, 3], [3, 1]]))
    with pytest.raises(cnp.CnpError, match=r"energy=1\] a negative variance"):
        cnp.constrain(
            along("energy", [1, np.nan]),
            along("energy", [1, 1]),
            "none",
            covariance=covariance,
        )
