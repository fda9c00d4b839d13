import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import xlogy
from support import COUNTING, along, fit_constant, literal_terms, may_be_biased

import cnptools as cnp

COUNTS = along("bin", [0, 1, 2, 5], list("abcd"))


@given(
    st.sampled_from(COUNTING),
    st.lists(
        st.tuples(st.integers(0, 200), st.floats(1e-3, 300)), min_size=1, max_size=8
    ),
)
def test_each_bin_follows_the_printed_formula(statistic, bins):
    observed, expected = (along("bin", each) for each in zip(*bins, strict=True))
    terms = cnp.chi2(observed, expected, statistic, dim=())
    wanted = literal_terms(statistic, observed, expected)
    np.testing.assert_allclose(terms, wanted, rtol=1e-9, atol=1e-11)
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(expected))
    assert cnp.Analysis(model, observed, statistic).chi2() == pytest.approx(
        terms.sum().item()
    )


def test_poisson_is_the_likelihood_ratio():
    expected = along("bin", [0.3, 2.0, 1.5, 9.0])
    ratio = stats.poisson.logpmf(COUNTS, COUNTS) - stats.poisson.logpmf(
        COUNTS, expected
    )
    assert cnp.chi2(COUNTS, expected, "poisson").item() == pytest.approx(
        2 * ratio.sum()
    )


def test_cnp_is_a_third_neyman_and_two_thirds_pearson():
    filled = COUNTS[1:]
    neyman, pearson = (cnp.chi2(filled, 2.5, each) for each in ("neyman", "pearson"))
    assert cnp.chi2(filled, 2.5).item() == pytest.approx(
        (neyman + 2 * pearson).item() / 3
    )


@pytest.mark.parametrize("statistic", COUNTING)
def test_nothing_observed_and_nothing_predicted_adds_nothing(statistic):
    assert cnp.chi2([0], [0], statistic) == 0


@pytest.mark.parametrize("statistic", COUNTING)
def test_counting_statistics_point_negative_data_to_given_variances(statistic):
    with pytest.raises(ValueError, match=r"counts\[bin=a\].*negative.*given_variance"):
        cnp.chi2(COUNTS - 0.5, 1.0, statistic)


@pytest.mark.parametrize("statistic", ["poisson", "cnp", "pearson", "gauss"])
@pytest.mark.parametrize("expected", [-0.1, -100.0])
def test_a_negative_prediction_is_refused(statistic, expected):
    with pytest.raises(cnp.CnpError, match=r"bin=b.*negative prediction"):
        cnp.chi2(COUNTS[1:], expected, statistic)


def test_dim_keeps_the_other_dimensions_and_labels_meet_in_any_order():
    coords = {"detector": [7, 3], "energy": [1.0, 2.0]}
    observed = xr.DataArray([[4, 9], [1, np.nan]], coords, list(coords))
    expected = xr.DataArray(
        [[2, 6], [np.nan, 3]], {"energy": [1.0, 2.0], "detector": [3, 7]}
    )
    result = cnp.chi2(observed, expected, "neyman", dim="energy")
    xr.testing.assert_allclose(result, along("detector", [1 + 4, 1], [7, 3]))


def test_a_kept_dimension_of_the_prediction_is_a_scan():
    means = along("mu", [1.0, 2.0], [1.0, 2.0])
    result = cnp.chi2(COUNTS, means, "pearson", dim="bin")
    xr.testing.assert_allclose(result, along("mu", [18, 7], [1.0, 2.0]))
    with pytest.raises(cnp.CnpError, match="dimension mu"):
        cnp.chi2(COUNTS, means)


@pytest.mark.parametrize("container", [xr.Dataset, dict])
@pytest.mark.parametrize("expected", [xr.full_like(COUNTS, 2), xr.DataArray(2.0)])
def test_one_array_predicts_the_only_variable_of_the_data(container, expected):
    assert cnp.chi2(container({"a": COUNTS}), expected, "pearson") == pytest.approx(7)
    with pytest.raises(cnp.CnpError, match="one array, but the data hold a, b"):
        cnp.chi2(container({"a": COUNTS, "b": COUNTS}), expected)


def test_datasets_with_a_statistic_for_each_variable():
    data = xr.Dataset(
        {"a": COUNTS, "b": ("x", [-3.0, 4]), "b_variance": ("x", [4.0, 1])}
    )
    expected = {"a": 2.0, "b": [1, 1]}
    choice = {"a": "pearson", "b": "given_variance"}
    assert cnp.chi2(data, expected, choice) == pytest.approx(7 + 4 + 9)
    with pytest.raises(KeyError, match="Give one for each"):
        cnp.chi2(data, expected, {"a": "cnp"})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cnp.chi2(COUNTS, COUNTS[1:]), "Only in the data: 'a'"),
        (lambda: cnp.chi2(COUNTS, along("bin", [1, 2])), "2 entries"),
        (lambda: cnp.chi2(COUNTS, [1, 2]), "plain array"),
        (lambda: cnp.chi2(COUNTS, COUNTS.where(COUNTS != 2)), r"bin=c.*not a finite"),
        (lambda: cnp.chi2([np.inf], [1]), "infinite"),
        (lambda: cnp.chi2(COUNTS, 1, "baker"), "poisson, cnp"),
        (lambda: cnp.chi2(COUNTS, 1, dim="energy"), "dimensions are bin"),
        (lambda: cnp.chi2(["a"], 1), "real numbers"),
        (lambda: cnp.chi2(COUNTS, 1, "given_variance"), "counts_variance"),
        (
            lambda: cnp.chi2(COUNTS, 1, "given_variance", variance=COUNTS),
            r"bin=a.*positive",
        ),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(cnp.CnpError, match=message):
        call()


@pytest.mark.parametrize("scale", [1.0, 1e-42, 1e9])
def test_given_variances_give_the_weighted_mean(scale):
    values, variances = np.array([-3.0, 1, 0, 4]), np.array([4.0, 1, 8, 2])
    result = fit_constant(
        values * scale,
        "given_variance",
        0.0,
        variance=variances * scale**2,
        skip_empty=True,
    )
    mean = np.average(values, weights=1 / variances)
    assert result.values.mu.item() / scale == pytest.approx(mean)
    assert result.errors.mu.item() / scale == pytest.approx(
        np.sum(1 / variances) ** -0.5
    )
    assert result.ndf == 3


USER_FORMS = {
    "poisson": cnp.Statistic(
        "mine", formula=lambda m, mu: 2 * (mu - m + xlogy(m, m / mu))
    ),
    "pearson": cnp.Statistic("mine", variance=lambda m, mu: mu),
    "modified_neyman": cnp.Statistic("mine", variance=lambda m, mu: np.maximum(m, 1)),
}


@pytest.mark.parametrize("name", USER_FORMS)
@may_be_biased
def test_a_users_statistic_gets_the_derivatives_of_ours(name):
    ours, theirs = (fit_constant(COUNTS, each) for each in (name, USER_FORMS[name]))
    xr.testing.assert_allclose(theirs.values, ours.values, rtol=1e-10)
    xr.testing.assert_allclose(theirs.errors, ours.errors, rtol=1e-10)
    assert "mine" in theirs.describe()


def test_a_users_variance_has_a_limit_in_empty_bins():
    wide = cnp.Statistic("wide", variance=lambda m, mu: mu + 0.01 * mu**2)
    assert cnp.chi2([0, 0], [0, 10], wide).item() == pytest.approx(100 / 11)
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(3.0, bounds=(0, None)))
    assert cnp.fit(cnp.Analysis(model, [0, 0], wide)).values.mu == 0


@pytest.mark.parametrize(
    ("definition", "message"),
    [
        ({}, "one function"),
        ({"formula": np.add, "variance": np.add}, "one function"),
        ({"formula": lambda m, mu: ((m - mu) ** 2).sum()}, "mixes bins"),
        (
            {"formula": lambda m, mu: stats.poisson.logpmf(m, mu)},
            "cannot be differentiated",
        ),
    ],
)
def test_bad_definitions(definition, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.Statistic("mine", **definition)


def test_a_formula_that_is_nan_names_the_bin():
    careless = cnp.Statistic("careless", formula=lambda m, mu: m * np.log(m / mu))
    with pytest.raises(cnp.CnpError, match=r"bin=a.*NaN"):
        cnp.chi2(COUNTS, 1.0, careless)
