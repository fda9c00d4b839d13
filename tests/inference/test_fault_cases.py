"""Small inputs that have broken other fitters. Those about files are in tests/io."""

import numpy as np
import pytest
from support import along, fit_constant, may_be_biased

import cnptools as cnp


def failed_fit(predict, counts, statistic="cnp", **parameters):
    analysis = cnp.Analysis(
        cnp.Model(predict, **parameters), along("bin", counts), statistic
    )
    with pytest.warns(cnp.FitWarning) as caught:
        result = cnp.fit(analysis)
    assert result.valid is False
    assert result.message in str(caught[0].message)
    assert all(errors.isnull().all() for errors in result.errors.values())
    assert "NOT VALID" in repr(result)
    return result.message


@pytest.mark.parametrize("statistic", ["poisson", "cnp", "pearson", "gauss"])
def test_zero_prediction(statistic):
    assert cnp.chi2([0, 5], [0, 5], statistic, dim=())[0] == 0
    assert cnp.chi2([1, 5], [0, 5], statistic) == np.inf
    shape = along("bin", [0.0, 5.0])
    message = failed_fit(lambda a: a * shape, [1, 5], statistic, a=cnp.Parameter(1.0))
    assert "counts[bin=0], with 1 observed and 0 predicted" in message
    model = cnp.Model(lambda a: a * shape, a=cnp.Parameter(1.0))
    assert cnp.fit(cnp.Analysis(model, along("bin", [0, 5]), statistic)).valid


@may_be_biased
def test_empty_bin():
    counts = [0, 1, 2, 5]
    assert fit_constant(counts, "poisson").values.mu == pytest.approx(2)
    pearson = fit_constant(counts, "pearson")
    assert pearson.values.mu == pytest.approx(2.7386, abs=5e-5)
    skipped = fit_constant(counts, "neyman", skip_empty=True)
    assert skipped.values.mu == pytest.approx(1.7647, abs=5e-5)
    assert (pearson.ndf, skipped.ndf) == (3, 2)
    assert "1 empty bin skipped" in skipped.describe()


def test_wrong_denominator():
    assert cnp.chi2(110, 100, "pearson") == pytest.approx(1)
    assert cnp.chi2(110, 100, "neyman") == pytest.approx(0.90909, abs=5e-6)


@pytest.mark.parametrize("dtype", [np.int64, np.uint8])
def test_integer_counts(dtype):
    counts = along("bin", np.array([3, 5, 10], dtype))
    result = cnp.chi2(counts, along("bin", [3.5, 4, 11]), "poisson")
    assert result == pytest.approx(0.400328, abs=5e-7)


def test_negative_yield():
    # The first sample's error of 10 is a pull here. With Neyman's 450 the total is 550.
    model = cnp.Model(
        lambda fakes, signal: fakes + signal,
        fakes=cnp.Parameter(-50.0, sigma=10),
        signal=cnp.Parameter(500.0),
    )
    result = cnp.fit(cnp.Analysis(model, 450, "neyman"))
    assert result.errors.signal**2 == pytest.approx(450 + 10**2)


@pytest.mark.parametrize("sigma", [None, 1.0])
def test_unused_parameter(sigma):
    parameters = {"a": cnp.Parameter(1.0), "forgotten": cnp.Parameter(0.0, sigma=sigma)}
    assert "with forgotten." in failed_fit(lambda a, forgotten: a, [3, 4], **parameters)


def test_unused_element():
    shapes = along("process", [1.0, 0.0], ["big", "absent"]) * along("bin", [1.0, 2.0])
    norm = cnp.Parameter(1.0, over=shapes.process)
    message = failed_fit(lambda norm: norm @ shapes, [3, 4], norm=norm)
    assert "norm[process=absent]" in message
    assert "big" not in message


def test_nan_prediction():
    shape = along("bin", [1.0, np.nan])
    message = failed_fit(lambda a: a * shape, [3, 4], a=cnp.Parameter(1.0))
    assert "NaN in counts[bin=1]" in message


def test_a_sum_does_not_hide_a_nan_that_the_parameters_produce():
    offsets = along("process", [0.0, 5.0])
    model = cnp.Model(lambda a: np.sqrt(a - offsets).sum(), a=cnp.Parameter(9.0))
    analysis = cnp.Analysis(model, along("bin", [1, 1]))
    with pytest.raises(cnp.CnpError, match=r"NaN in counts\[bin=0\]"):
        analysis.chi2(a=1.0)
    with pytest.warns(cnp.FitWarning):
        result = cnp.fit(analysis)
    assert result.values.a >= 5


@pytest.mark.parametrize("combine", [np.add, np.multiply])
@pytest.mark.parametrize("wrap", [lambda function: function, cnp.opaque])
def test_degenerate_parameters(combine, wrap):
    t = along("bin", [0.0, 0.0, 1.0])
    message = failed_fit(
        wrap(lambda a, b, c: combine(a, b) + c * t),
        [10, 10, 30],
        **{
            name: cnp.Parameter(start)
            for name, start in zip("abc", (1, 2, 3), strict=True)
        },
    )
    assert "errors are unusable" in message
    assert "determine a, b," in message
    assert "b, c" not in message


def test_minimum_on_a_bound():
    model = cnp.Model(lambda s: 100 + s, s=cnp.Parameter(5.0, bounds=(0, None)))
    result = cnp.fit(cnp.Analysis(model, 80))
    assert (result.values.s, result.at_bound.s, result.valid) == (0, True, True)
    assert "At a bound: s." in result.message
    assert "at bound" in repr(result)
