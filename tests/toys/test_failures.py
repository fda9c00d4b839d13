"""Toys that fail are counted and explained, and bad arguments are refused."""

import numpy as np
import pytest
import xarray as xr
from support import along

import cnptools as cnp
from cnptools import Analysis, Model, Parameter

SHAPE = along("bin", [0.0, 5.0, 7.0])
ANALYSIS = Analysis(
    Model(lambda k: k * SHAPE, k=Parameter(1.0, bounds=(0, 9))), SHAPE, "poisson"
)


@pytest.mark.parametrize(
    ("data", "status", "words"),
    [
        ([1, 5, 7], 2, r"not finite in counts\[bin=0\]"),
        ([0, -5, 7], 5, r"counts\[bin=1\] is negative"),
        ([np.nan] * 3, 5, "no bins to fit"),
    ],
)
def test_one_failed_toy_leaves_nine_results(data, status, words):
    stack = xr.DataArray(np.arange(1.0, 11), dims="toy") * SHAPE / 2
    stack[3] = data
    with pytest.warns(
        cnp.FitWarning, match=rf"1 of 10 toys failed.*toy=3.*{words}"
    ) as caught:
        toys = cnp.fit_stack(ANALYSIS, stack)
    assert [each.filename for each in caught] == [__file__]
    assert toys.status.values.tolist() == [0, 0, 0, status, 0, 0, 0, 0, 0, 0]
    assert (toys.reason != "").values.tolist() == (toys.status != 0).values.tolist()
    wanted = np.where(toys.status, np.nan, np.arange(1, 11) / 2)
    np.testing.assert_allclose(toys.k, wanted)
    assert np.isnan(toys.chi2[3])


def test_each_statistic_has_its_own_failures():
    stack = xr.DataArray([[0, 5, 7], [1, 5, 7]], dims=("toy", "bin"))
    with pytest.warns(cnp.FitWarning, match=r"1 of 4 fits.*toy=1, statistic=poisson"):
        toys = cnp.fit_stack(ANALYSIS, stack, statistics=["mighell", "poisson"])
    assert toys.status.values.tolist() == [[0, 0], [0, 2]]
    assert "not finite" in toys.reason.values[1, 1]


@pytest.mark.parametrize(
    "predict",
    [lambda a, b, c: (a + b) + c * SHAPE, lambda a, b, c: a * b + c * SHAPE],
    ids=["sum", "product"],
)
def test_degenerate_parameters_are_never_passed_off_as_fitted(predict):
    model = Model(predict, a=Parameter(5.0), b=Parameter(6.0), c=Parameter(3.0))
    with pytest.warns(
        cnp.FitWarning, match=r"20 of 20 toys failed \(20 undetermined\).*a, b"
    ):
        toys = cnp.fit_toys(Analysis(model, SHAPE), 20, seed=1)
    assert toys[["a", "b"]].count().to_dataarray().sum() == 0
    assert toys.c.notnull().all()
    assert toys.chi2.notnull().all()


def test_a_parameter_that_runs_off_is_never_passed_off_as_fitted():
    model = Model(lambda x: 100 + 10 * np.exp(-x), x=Parameter(0.0))
    analysis = Analysis(model, along("bin", [110.0]), "poisson")
    with pytest.warns(cnp.FitWarning):
        toys = cnp.fit_toys(analysis, 60, seed=1)
    counts = cnp.draw_toys(analysis, 60, seed=1).counts[:, 0]
    assert (toys.status[counts < 100] != 0).all()
    np.testing.assert_allclose(
        toys.x[counts > 100], -np.log(counts[counts > 100] / 10 - 10), atol=1e-3
    )


def test_an_unused_parameter_is_named():
    model = Model(
        lambda k, idle: k * SHAPE, k=Parameter(1.0), idle=Parameter(0, sigma=1)
    )
    with pytest.warns(cnp.FitWarning, match="3 of 3.*varies smoothly with idle"):
        cnp.fit_toys(Analysis(model, SHAPE), 3, seed=1)


def test_a_draw_from_the_prior_without_a_prediction():
    model = Model(lambda k: 10 * np.sqrt(k) + SHAPE, k=Parameter(1.0, sigma=1))
    analysis, options = Analysis(model, SHAPE + 10), {"seed": 1, "nuisances": "prior"}
    with pytest.warns(cnp.CnpWarning, match=r"could not be drawn.*counts\[bin=0\]"):
        drawn = cnp.draw_toys(analysis, 40, **options)
    with pytest.warns(cnp.FitWarning):
        toys = cnp.fit_toys(analysis, 40, **options)
    assert ((toys.status == 5) == (drawn.k_true < 0)).all()
    assert (drawn.counts.isnull().all("bin") == (drawn.k_true < 0)).all()


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"n": 1e3}, TypeError, "Give an integer"),
        ({"n": -1}, ValueError, "0 or more"),
        ({"seed": None}, TypeError, "such as seed=1"),
        ({"seed": -1}, ValueError, "0 or more"),
        ({"nuisances": "bayesian"}, ValueError, "'frequentist', 'prior', 'fixed'"),
        ({"truth": {"x": 1}}, KeyError, "`truth` names 'x', but the parameters are k"),
        ({"truth": {"k": 10}}, ValueError, "k is given a value outside its bounds"),
        ({"keep": ["x"]}, KeyError, "`keep` names 'x'"),
        ({"statistics": "cnp"}, TypeError, "Give a list"),
        ({"statistics": ["cnp", "cnp"]}, ValueError, "different names"),
        ({"drawn_from": ANALYSIS.model}, TypeError, "cnp.Analysis, not a Model"),
        ({"errors": "yes"}, TypeError, "True or False"),
        (
            {"drawn_from": ANALYSIS.replace(data=SHAPE.rename("other"))},
            ValueError,
            "fits 'counts'",
        ),
    ],
)
def test_bad_arguments(options, kind, words):
    with pytest.raises(kind, match=words) as caught:
        cnp.fit_toys(ANALYSIS, **{"n": 3, "seed": 1, **options})
    assert isinstance(caught.value, cnp.CnpError)


@pytest.mark.parametrize(
    ("stack", "words"),
    [
        (np.ones((2, 3)), "Give a Dataset or a DataArray"),
        (SHAPE, "with the dimension 'toy'"),
        (along("toy", [1, 2]), "dimensions none, but in the analysis it has bin"),
        (along("toy", [1, np.inf]) + SHAPE, r"counts\[toy=1, bin=0\].* is infinite"),
    ],
)
def test_bad_stacks(stack, words):
    with pytest.raises(cnp.CnpError, match=words):
        cnp.fit_stack(ANALYSIS, stack)


def test_a_comparison_needs_its_statistics():
    with pytest.raises(cnp.CnpError, match="Give a list"):
        cnp.compare_statistics(ANALYSIS, 3, seed=1, statistics=None)


def test_names_that_toys_need_are_refused():
    model = Model(lambda status: status * SHAPE, status=Parameter(1.0))
    with pytest.raises(cnp.CnpError, match="uses 'status'"):
        cnp.fit_toys(Analysis(model, SHAPE), 1, seed=1)


def test_no_toys_and_no_free_parameters():
    assert cnp.fit_toys(ANALYSIS, 0, seed=1).k.shape == (0,)
    held = ANALYSIS.replace(
        model=Model(lambda k: k * SHAPE, k=Parameter(1.0, fixed=True))
    )
    drawn = cnp.draw_toys(held, 5, seed=1).counts
    wanted = cnp.chi2(drawn, SHAPE, "poisson", dim="bin")
    np.testing.assert_allclose(cnp.fit_toys(held, 5, seed=1).chi2, wanted)
