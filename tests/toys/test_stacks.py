"""Stacks and toys that do not quite match the analysis that fits them."""

import numpy as np
import pytest
import xarray as xr
from counting import Peak, measured
from support import along

import cnptools as cnp


def test_an_empty_stack_gives_no_fits():
    analysis = Peak().analysis()
    stack = cnp.draw_toys(analysis, 8, seed=1).isel(toy=slice(0))
    assert cnp.fit_stack(analysis, stack).mu.shape == (0,)


def test_a_variable_without_the_toy_dimension_holds_for_every_toy():
    analysis = Peak().analysis()
    stack = cnp.draw_toys(analysis, 8, seed=1, nuisances="fixed")
    once, each = (stack.assign(norm_centre=0.05 + 0 * x) for x in (0, stack.toy))
    xr.testing.assert_identical(*(cnp.fit_stack(analysis, s) for s in (once, each)))
    assert (
        cnp.fit_stack(analysis, once).norm > cnp.fit_stack(analysis, stack).norm
    ).all()

    gaussian = measured([1, 2, 4])
    stack = cnp.draw_toys(gaussian, 8, seed=1)
    wider = cnp.fit_stack(
        gaussian, stack.assign(counts_variance=along("bin", [4, 4, 4]))
    )
    np.testing.assert_allclose(wider.chi2, cnp.fit_stack(gaussian, stack).chi2 / 4)


def test_drawn_centres_that_the_fit_has_no_pull_for_are_warned_of():
    analysis = Peak().analysis("cnp")
    with pytest.warns(cnp.CnpWarning, match="'norm_centre'.*nuisances='prior'"):
        cnp.fit_toys(analysis.linearised("norm"), 8, seed=1, drawn_from=analysis)


def test_a_large_linear_model_notices_the_bins_that_a_toy_lacks():
    response = (
        np.exp(-((np.linspace(0, 130, 300)[:, None] - np.arange(130)) ** 2)) + 0.003
    )
    response[0, :] = response[:, 0] = 0
    response[0, 0] = 1
    matrix = xr.DataArray(response, dims=("bin", "true"))
    start = along("true", np.full(130, 1000.0))
    model = cnp.Model(lambda q: matrix @ q, q=cnp.Parameter(start))
    analysis = cnp.Analysis(model, model.predict().counts)
    stack = cnp.draw_toys(analysis, 3, seed=1)
    stack["counts"][1, 0] = np.nan
    found = cnp.fit_stack(analysis, stack, keep="q").q[:, 0]
    assert found.isnull().values.tolist() == [False, True, False]


def test_a_variable_that_separate_fits_share():
    signal = xr.DataArray([[30.0, 20], [60, 40]], dims=("detector", "energy"))
    off = along("energy", [15.0, 12])
    model = cnp.Model(
        lambda s, b: {"on": s * signal + b, "off": b},
        s=cnp.Parameter(1.0),
        b=cnp.Parameter(off),
    )
    analysis = cnp.Analysis(model, model.predict(), dim="energy")
    xr.testing.assert_identical(cnp.asimov(analysis), analysis.data)
    stack = cnp.draw_toys(analysis, 8, seed=1)
    xr.testing.assert_identical(
        cnp.fit_stack(analysis, stack), cnp.fit_toys(analysis, 8, seed=1)
    )
    shared = stack.assign(off=stack.off.isel(detector=0))
    wanted = cnp.fit(analysis.replace(data=shared.isel(toy=2, drop=True))).values.s
    np.testing.assert_allclose(cnp.fit_stack(analysis, shared).s[2], wanted, 1e-6)
