"""`dim`: one fit for each label of the dimensions that are kept."""

import numpy as np
import pytest
import xarray as xr
from support import along, may_be_biased, on_off_data, on_off_model

import cnptools as cnp


@pytest.mark.parametrize("detectors", [3, 70])
@may_be_biased
def test_each_fit_equals_the_fit_of_its_slice(detectors):
    ds = on_off_data(detectors, scale=0.2)
    ds["on"][1, 4] = np.nan
    analysis = cnp.Analysis(
        on_off_model(ds), ds.isel(detector=slice(None, None, -1)), dim="energy"
    )
    result = cnp.fit(analysis)
    for label in (["d0"], ["d1"], [f"d{detectors - 1}"]):
        own = ds.sel(detector=label)
        single = cnp.fit(cnp.Analysis(on_off_model(own), own))
        for part in ("values", "errors", "prediction"):
            found = getattr(result, part).sel(detector=label).squeeze()
            xr.testing.assert_allclose(
                found, getattr(single, part).squeeze(), atol=1e-7
            )
        assert result.chi2.sel(detector=label) == pytest.approx(single.chi2)
        assert result.ndf.sel(detector=label) == single.ndf
        found = result.covariance("eps", "eps_d").sel(detector=label[0])
        np.testing.assert_allclose(found, single.covariance("eps", "eps_d"), rtol=1e-6)
    assert (
        result.valid.dims
        == result.message.dims
        == result.values.eps.dims
        == ("detector",)
    )
    xr.testing.assert_allclose(analysis.chi2(**result.values), result.chi2)


def test_a_stack_of_toys_with_one_that_fails():
    counts = np.random.default_rng(1).poisson(15, (10, 4)).astype(float)
    counts[3] = np.nan
    toys = xr.DataArray(counts, dims=("toy", "bin"))
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(1.0))
    with pytest.warns(
        cnp.FitWarning, match=r"1 of 10 fits are not valid: \[toy=3\].*no bins"
    ):
        result = cnp.fit(cnp.Analysis(model, toys, "poisson", dim="bin"))
    good = np.arange(10) != 3
    np.testing.assert_array_equal(result.valid, good)
    np.testing.assert_allclose(result.values.mu[good], counts[good].mean(axis=1))
    assert "NOT VALID" in repr(result)


def test_two_kept_dimensions_with_values_fixed_for_each():
    size = along("detector", [1.0, 2.0], ["a", "b"])
    counts = size * along("toy", [10.0, 20.0, 30.0]) * along("bin", [1.0, 1.0])
    model = cnp.Model(
        lambda mu, b: size * mu + b, mu=cnp.Parameter(1.0), b=cnp.Parameter(0.0)
    )
    result = cnp.fit(cnp.Analysis(model, counts, dim="bin"), fix={"b": 2 * size[::-1]})
    np.testing.assert_allclose(
        result.values.mu.transpose(*counts.dims[:2]), [[8, 18, 28]] * 2
    )


def test_fits_that_are_not_separate_are_refused():
    counts = along("detector", [3.0, 4.0], ["a", "b"])
    mixed = cnp.Model(lambda mu: mu + mu.mean(), mu=cnp.Parameter(counts))
    with pytest.raises(cnp.CnpError, match=r"depend on mu\[detector=a\].*not separate"):
        cnp.fit(cnp.Analysis(mixed, counts, dim=()))
    tied = cnp.Model(
        lambda mu: mu, mu=cnp.Parameter(counts, covariance=[[2, 1], [1, 2]])
    )
    with pytest.raises(cnp.CnpError, match="correlated along detector"):
        cnp.Analysis(tied, counts, dim=())


def test_failed_fits_stay_out_of_the_values_and_their_range():
    rows = [[np.nan, np.nan], [0, 0], *([9 + k, 9 + k] for k in range(6))]
    model = cnp.Model(lambda a: np.exp(a), a=cnp.Parameter(1.0))
    data = xr.DataArray(rows, dims=("crystal", "bin"))
    with pytest.warns(cnp.FitWarning, match="2 of 8 fits"):
        result = cnp.fit(cnp.Analysis(model, data, "poisson", dim="bin"))
    assert np.isnan(result.values.a[0])
    assert f"{np.log(9):.4g} to {np.log(14):.4g}" in repr(result)
    assert "1 left out, 1 not valid" in repr(result)
