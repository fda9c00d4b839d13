"""Models give the same fits under xarray's other defaults and accelerators."""

import numpy as np
import pytest
import xarray as xr

import cnptools as cnp

SHAPE = xr.DataArray(np.arange(1.0, 9).reshape(2, 4), {"d": ["a", "b"]}, ("d", "e"))


def fitted_power(operation):
    model = cnp.Model(lambda power: operation(SHAPE**power), power=cnp.Parameter(2.2))
    return cnp.fit(cnp.Analysis(model, operation(SHAPE**2), "poisson")).values.power


def test_concat_meets_by_label_under_the_new_defaults():
    def predict(mu):
        return xr.concat([mu * SHAPE, SHAPE[::-1]], "part").sum("part")

    with xr.set_options(use_new_combine_kwarg_defaults=True):
        model = cnp.Model(predict, mu=cnp.Parameter(1.0))
        result = cnp.fit(cnp.Analysis(model, 3 * SHAPE, "poisson"))
    assert (result.values.mu, result.chi2) == pytest.approx((2, 0), abs=1e-6)


@pytest.mark.parametrize(
    "operation",
    [
        lambda array: array.rolling(e=3, center=True, min_periods=2).mean(),
        lambda array: array.rolling(d=2).sum().fillna(1),
        lambda array: array.rolling(e=3).std(ddof=1).fillna(1),
    ],
)
def test_rolling_is_traced_with_numbagg_or_without(operation):
    """xarray uses numbagg if it is installed, as it is in one run of `.ci/run`."""
    assert fitted_power(operation) == pytest.approx(2)


def test_means_stay_marked_through_arithmetic():
    means = xr.DataArray([1.0, 2], {"e": [0.5, 1.5]}, attrs={"kind": "mean"})
    means = means.assign_coords(e_low=("e", [0.0, 1]), e_high=("e", [1.0, 2]))
    with pytest.raises(cnp.CnpError, match="mean"):
        cnp.rebin(2 * means, e=[0, 2])
