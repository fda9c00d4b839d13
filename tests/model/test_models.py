"""Parameters, pulls, masks, components and labels, against closed forms."""

import pickle

import numpy as np
import pytest
import xarray as xr
from iminuit import Minuit
from support import along, flattened, literal_terms, on_off_data, on_off_model

import cnptools as cnp

LABELS = ["near", "mid", "far"]
COUNTS = along("detector", [110.0, 95.0, 130.0], LABELS)
COVARIANCE = np.array([[25.0, 10, -4], [10, 16, 2], [-4, 2, 36]])
MATRIX = xr.DataArray(COVARIANCE, {"detector": LABELS, "detector_2": LABELS})


def direct_fit(parameter, counts=COUNTS, **options):
    analysis = cnp.Analysis(cnp.Model(lambda mu: mu, mu=parameter), counts, "neyman")
    return cnp.fit(analysis, **options)


def combined(centre, covariance, counts):
    """The weighted mean of a prior and a measurement, and its covariance."""
    prior = np.linalg.inv(covariance)
    posterior = np.linalg.inv(prior + np.diag(1 / counts))
    return posterior @ (prior @ centre + 1), posterior


@pytest.mark.parametrize(
    "covariance",
    [
        COVARIANCE,
        MATRIX,
        MATRIX.isel(detector=[2, 0, 1], detector_2=[1, 2, 0]).T,
        MATRIX.isel(detector=[2, 0, 1], detector_2=[2, 0, 1]).drop_vars("detector_2"),
    ],
)
def test_correlated_pulls(covariance):
    result = direct_fit(
        cnp.Parameter(100.0, over=COUNTS.detector, covariance=covariance)
    )
    mean, posterior = combined(np.full(3, 100.0), COVARIANCE, COUNTS.values)
    np.testing.assert_allclose(result.values.mu, mean)
    np.testing.assert_allclose(result.covariance("mu"), posterior)
    residual = COUNTS.values - 100
    expected = residual @ np.linalg.solve(COVARIANCE + np.diag(COUNTS), residual)
    assert (result.chi2, result.ndf) == (pytest.approx(expected), 3)
    assert result.covariance("mu").parameter[0] == "mu[detector=near]"


def test_correlated_pulls_repeat_along_other_dimensions_and_drop_absent_elements():
    counts = COUNTS * along("period", [1.0, 1.2])
    counts[1, 1] = np.nan
    result = direct_fit(cnp.Parameter(100 + 0 * counts, covariance=MATRIX), counts)
    for period, kept in enumerate([[0, 1, 2], [0, 2]]):
        block = COVARIANCE[np.ix_(kept, kept)]
        mean, _ = combined(
            np.full(len(kept), 100.0), block, counts.values[kept, period]
        )
        np.testing.assert_allclose(result.values.mu[kept, period], mean)


def test_a_tiny_pull_covariance():
    parameter = cnp.Parameter(1e-40, over=COUNTS, covariance=MATRIX * 1e-84)
    model = cnp.Model(lambda mu: mu * 1e42, mu=parameter)
    mean, _ = combined(np.full(3, 100.0), COVARIANCE, COUNTS.values)
    np.testing.assert_allclose(
        cnp.fit(cnp.Analysis(model, COUNTS, "neyman")).values.mu * 1e42, mean
    )


def test_widths_and_fixed_elements_meet_by_label():
    backwards = LABELS[::-1]
    result = direct_fit(
        cnp.Parameter(
            100.0,
            over=COUNTS.detector,
            sigma=along("detector", [np.inf, 1, 5], backwards),
            fixed=along("detector", [False, True, False], backwards),
        )
    )
    np.testing.assert_allclose(
        result.values.mu, [(4 + 1) / (1 / 25 + 1 / 110), 100, 130]
    )
    np.testing.assert_allclose(
        result.errors.mu, [(1 / 25 + 1 / 110) ** -0.5, 0, 130**0.5]
    )
    assert result.ndf == 2


@pytest.mark.parametrize("declared_fixed", [False, True])
def test_fixing_a_pulled_parameter_keeps_its_pull(declared_fixed):
    parameter = cnp.Parameter(100.0, sigma=5, fixed=declared_fixed)
    result = direct_fit(parameter, COUNTS[:1], fix={"mu": 110.0})
    assert (result.values.mu, result.errors.mu, result.chi2, result.ndf) == (
        110,
        0,
        pytest.approx(4),
        1,
    )


def test_a_start_does_not_move_a_pull():
    parameter = cnp.Parameter(100.0, sigma=5)
    moved = direct_fit(parameter, start={"mu": 300})
    xr.testing.assert_allclose(moved.values, direct_fit(parameter).values)


def test_a_prediction_may_branch_on_a_fixed_parameter():
    def predict(mu, double):
        return 2 * mu if double else mu

    model = cnp.Model(
        predict, mu=cnp.Parameter(1.0), double=cnp.Parameter(True, fixed=True)
    )
    assert cnp.fit(cnp.Analysis(model, [10, 14], "poisson")).values.mu == pytest.approx(
        6
    )


@pytest.mark.parametrize("start", ["from the data", "constant"])
@pytest.mark.parametrize("fill", [False, True])
def test_a_detector_that_was_off(start, fill):
    whole = on_off_data(4)
    masked = whole.where(whole.detector != "d2")
    signal = masked.signal.fillna(0) if fill else masked.signal
    model = cnp.Model(
        lambda eps, eps_d, b: {"on": signal * (1 + eps + eps_d) + b, "off": b},
        eps=cnp.Parameter(0.0),
        eps_d=cnp.Parameter(0.0, over=whole.detector, sigma=0.02),
        b=cnp.Parameter(
            masked.off if start == "from the data" else 10.0, over=whole.off
        ),
    )
    result = cnp.fit(cnp.Analysis(model, masked))
    without = whole.drop_sel(detector="d2")
    reference = cnp.fit(cnp.Analysis(on_off_model(without), without))
    xr.testing.assert_allclose(result.values.drop_sel(detector="d2"), reference.values)
    xr.testing.assert_allclose(result.errors.drop_sel(detector="d2"), reference.errors)
    assert (result.chi2, result.ndf) == (pytest.approx(reference.chi2), reference.ndf)
    assert result.values.b.sel(detector="d2").isnull().all()
    assert "Bins left out as NaN: 32" in repr(result)
    assert cnp.Analysis(model, masked).chi2(**result.values) == pytest.approx(
        result.chi2
    )


@pytest.mark.parametrize("statistic", ["cnp", "pearson"])
def test_pulls_out_of_the_variance(statistic):
    ds = on_off_data(3, bins=2)
    analysis = cnp.Analysis(on_off_model(ds), ds, statistic, pulls_in_variance=False)
    on, off = ds.on.values, ds.off.values

    def by_hand(x):
        eps, eps_d, b = x[0], x[1:4, None], x[4:].reshape(3, 2)
        nominal = 30 * (1 + eps) + b
        variance = nominal if statistic == "pearson" else 3 / (1 / on + 2 / nominal)
        terms = (nominal + 30 * eps_d - on) ** 2 / variance + literal_terms(
            statistic, off, b
        )
        return terms.sum() + np.sum((eps_d / 0.02) ** 2)

    minuit = Minuit(by_hand, np.concatenate([np.zeros(4), off.ravel()]))
    minuit.tol = 1e-5
    minuit.migrad().hesse()
    result = cnp.fit(analysis)
    assert result.chi2 == pytest.approx(minuit.fval, abs=1e-7)
    np.testing.assert_allclose(flattened(result.errors), minuit.errors, rtol=1e-3)
    assert result.chi2 != pytest.approx(
        cnp.fit(analysis.replace(pulls_in_variance=True)).chi2
    )
    assert "at their centres" in result.describe()


def test_components_are_summed_and_kept():
    shapes = xr.DataArray(
        [[1.0, 1, 0], [0, 0, 1]], {"process": ["signal", "fakes"], "detector": LABELS}
    )
    model = cnp.Model(lambda n: n * shapes, n=cnp.Parameter(1.0, over=shapes.process))
    result = cnp.fit(cnp.Analysis(model, COUNTS, "poisson", components="process"))
    np.testing.assert_allclose(result.values.n, [102.5, 130])
    np.testing.assert_allclose(result.prediction.counts, [102.5, 102.5, 130])
    xr.testing.assert_allclose(result.components.counts.T, result.values.n * shapes)
    with pytest.raises(cnp.CnpError, match=r"dimension process.*components"):
        cnp.Analysis(model, COUNTS)


def test_channels_with_their_own_binnings():
    data = xr.Dataset(
        {"a": ("x", [4, 6]), "b": ("y", [7, 9, 14]), "ignored": ("x", [-1, 0])}
    )
    model = cnp.Model(lambda mu: {"a": mu, "b": 2 * mu}, mu=cnp.Parameter(1.0))
    result = cnp.fit(cnp.Analysis(model, data, "poisson"))
    assert (result.values.mu, result.ndf) == (pytest.approx(40 / 8), 4)


def test_labels_may_come_in_any_order():
    ds = on_off_data(4)
    shuffled = ds.isel(detector=[2, 0, 3, 1], energy=slice(None, None, -1)).transpose()
    model = cnp.Model(
        lambda eps, eps_d, b: {"on": b + shuffled.signal * (1 + eps + eps_d), "off": b},
        eps=cnp.Parameter(0.0),
        eps_d=cnp.Parameter(0.0, over=ds.detector[::-1], sigma=0.02),
        b=cnp.Parameter(ds.off, bounds=(0, None)),
    )
    result, reference = (
        cnp.fit(cnp.Analysis(m, d))
        for m, d in ((model, shuffled), (on_off_model(ds), ds))
    )
    for part in ("values", "errors", "prediction"):
        expected = getattr(reference, part)
        found = getattr(result, part).reindex_like(expected).transpose(*ds.on.dims)
        xr.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    "predict",
    [
        lambda mu: (mu * COUNTS[:2]).sum(),
        lambda mu: mu * (COUNTS * COUNTS[:2]).sum(),
        lambda mu: mu.where(COUNTS[:2] > 0).sum(),
        lambda mu: mu @ COUNTS[:2],
        lambda mu: mu[:2],
        lambda mu: (
            xr.Dataset({"a": mu, "b": COUNTS[:2]}).to_dataarray().sum("variable")
        ),
        lambda mu: xr.where(COUNTS[:2] > 0, mu, 0),
    ],
)
def test_labels_that_differ_are_listed(predict):
    model = cnp.Model(predict, mu=cnp.Parameter(1.0, over=COUNTS))
    with pytest.raises(cnp.CnpError, match=r"labels of 'detector' differ.*'far'"):
        cnp.Analysis(model, COUNTS)
    assert (COUNTS * COUNTS[:2]).size == 2, "xarray itself must be left as it was"


def test_parameters_over_some_of_the_labels():
    model = cnp.Model(
        lambda mu, extra: mu + extra.reindex_like(mu, fill_value=0),
        extra=cnp.Parameter(5.0, over=COUNTS.detector[2:], sigma=1),
        mu=cnp.Parameter(1.0, over=COUNTS),
    )
    analysis = cnp.Analysis(model, COUNTS)
    result = cnp.fit(analysis)
    np.testing.assert_allclose(result.values.extra, [np.nan, np.nan, 5])
    np.testing.assert_allclose(result.values.mu, [110, 95, 125])
    assert cnp.fit(analysis, start=result.values).chi2 == pytest.approx(0, abs=1e-12)


def test_an_analysis_never_changes():
    counts, shape = COUNTS.copy(), xr.ones_like(COUNTS)
    analysis = cnp.Analysis(
        cnp.Model(lambda mu: mu * shape, mu=cnp.Parameter(100.0)), counts
    )
    before = analysis.chi2()
    counts[0] = shape[1] = analysis.data[2] = 0
    assert analysis.chi2() == before == pytest.approx(cnp.chi2(COUNTS, 100).item())
    assert analysis.replace(skip_empty=True).chi2() == before
    with pytest.raises(AttributeError):
        analysis.statistic = "poisson"


def test_predict_takes_values_by_label():
    model = cnp.Model(
        lambda a, b: {"on": a * b}, a=cnp.Parameter(COUNTS), b=cnp.Parameter(2.0)
    )
    xr.testing.assert_equal(model.predict().on, 2 * COUNTS)
    xr.testing.assert_equal(model.predict(a=COUNTS[::-1] + 1, b=1).on, COUNTS + 1)


def plain_analysis():
    return cnp.Analysis(
        cnp.Model(lambda mu: mu, mu=cnp.Parameter(1.0, bounds=(0, 200))), COUNTS
    )


def pulled_by(covariance):
    return lambda: cnp.Parameter([0.0, 0.0], covariance=covariance)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: cnp.Parameter(np.nan), ValueError, "NaN"),
        (
            lambda: cnp.Parameter(COUNTS, sigma=COUNTS.to_series()),
            TypeError,
            "pandas Series",
        ),
        (
            lambda: cnp.Analysis(
                cnp.Model(lambda a: [a, a], a=cnp.Parameter(1)), [1, 2]
            ),
            TypeError,
            "returns a list",
        ),
        (
            lambda: direct_fit(cnp.Parameter(1, fixed=True), start={"mu": 2}),
            ValueError,
            "use `fix`",
        ),
        (
            lambda: plain_analysis().replace(data=COUNTS.rename(detector="mu"), dim=()),
            ValueError,
            "labelled by mu",
        ),
        (
            lambda: cnp.Analysis(
                cnp.Model(lambda mu: mu, mu=cnp.Parameter(COUNTS)), COUNTS
            ).chi2(mu=[1, np.nan, 1]),
            ValueError,
            "NaN in counts.detector=mid",
        ),
        (lambda: cnp.Parameter("one"), TypeError, "real numbers"),
        (lambda: cnp.Parameter(1.0, over="detector"), TypeError, "ds.detector"),
        (lambda: cnp.Parameter(1.0, sigma=0), ValueError, "not positive"),
        (lambda: cnp.Parameter(1.0, sigma=COUNTS), ValueError, "dimension detector"),
        (lambda: cnp.Parameter(COUNTS, bounds=(100, None)), ValueError, "mid.*outside"),
        (lambda: cnp.Parameter(1.0, bounds=(2, 0)), ValueError, "reversed"),
        (lambda: cnp.Parameter(1.0, bounds=0), TypeError, "pair"),
        (lambda: cnp.Parameter(COUNTS, over=COUNTS[1:]), ValueError, "'near'"),
        (
            lambda: cnp.Parameter(COUNTS, covariance=MATRIX[1:, 1:]),
            ValueError,
            "'near'",
        ),
        (
            lambda: cnp.Parameter(COUNTS, sigma=1, covariance=MATRIX),
            ValueError,
            "not both",
        ),
        (pulled_by([[4, 2], [1, 4]]), ValueError, "not symmetric"),
        (pulled_by([[1, 2], [2, 1]]), ValueError, "not positive definite"),
        (pulled_by([[1, 1], [1, 1]]), ValueError, "singular"),
        (pulled_by([[1, np.nan], [0, 1]]), ValueError, "finite"),
        (pulled_by(np.eye(3)), ValueError, "2 × 2"),
        (lambda: cnp.Model(lambda a: a, a=1.0), TypeError, "cnp.Parameter"),
        (lambda: cnp.Model(lambda a: a, b=cnp.Parameter(1)), TypeError, "'b'"),
        (
            lambda: cnp.Model(lambda detector: 1, detector=cnp.Parameter(COUNTS)),
            ValueError,
            "both",
        ),
        (lambda: plain_analysis().chi2(nu=1), KeyError, "parameters are mu"),
        (lambda: plain_analysis().replace(stat="cnp"), TypeError, "statistic"),
        (lambda: plain_analysis().replace(components="x"), ValueError, "'x'"),
        (
            lambda: plain_analysis().replace(data={"a": COUNTS, "b": COUNTS}),
            TypeError,
            "a, b",
        ),
        (lambda: cnp.fit(plain_analysis(), fix={"mu": -1}), ValueError, "outside"),
        (lambda: cnp.fit(plain_analysis(), fix=["mu"]), TypeError, "mapping"),
        (lambda: cnp.fit(plain_analysis(), start={"mu": np.nan}), ValueError, "NaN"),
    ],
)
def test_bad_input_names_its_cause(call, kind, message):
    with pytest.raises(kind, match=message) as caught:
        call()
    assert isinstance(caught.value, cnp.CnpError)


@pytest.mark.parametrize("nothing", [{}, lambda: {"counts": None}])
def test_a_covariance_without_any_matrix_is_no_total(nothing):
    with pytest.raises(cnp.CnpError, match="'none' is for a `covariance`"):
        plain_analysis().replace(statistic="none", covariance=nothing)


@pytest.mark.parametrize("flag", ["pulls_in_variance", "log_determinant", "skip_empty"])
def test_a_word_is_no_flag(flag):
    with pytest.raises(cnp.CnpError, match=f"`{flag}` is 'no'. Give True or False"):
        plain_analysis().replace(**{flag: "no"})


def test_a_sum_that_skips_the_users_nan_says_so_if_it_matters():
    shapes = along("process", [1.0, 2.0]) * COUNTS / 3
    shapes[1, 2] = np.nan
    model = cnp.Model(lambda n: (n * shapes).sum("process"), n=cnp.Parameter(1.0))
    with pytest.warns(
        cnp.CnpWarning, match=r"skips NaN, which affects counts\[detector=far\]\."
    ):
        analysis = cnp.Analysis(model, COUNTS)
    assert analysis.chi2() == pytest.approx(
        cnp.chi2(COUNTS, model.predict().counts).item()
    )
    masked = cnp.Analysis(model, COUNTS.where(shapes[1] > 0))
    assert masked.chi2() == pytest.approx(0)
    with pytest.warns(cnp.CnpWarning, match="skips NaN"):
        masked.replace(data=COUNTS)


def test_fillna_fills_what_the_parameters_make_nan():
    x = along("bin", np.arange(10.0))
    model = cnp.Model(
        lambda end: (30 * np.sqrt(end - x) ** 3).fillna(0) + 2, end=cnp.Parameter(12.0)
    )
    with np.errstate(invalid="ignore"):
        asimov = model.predict(end=6.5).counts
    assert cnp.fit(cnp.Analysis(model, asimov)).values.end == pytest.approx(6.5)


def test_arrays_that_changed_since_the_analysis_was_made_are_not_mixed_in():
    shape = xr.ones_like(COUNTS)

    def predict(mu, pull, offset):
        return mu * shape * (1 + pull) + offset

    parameters = {
        "mu": cnp.Parameter(100.0),
        "pull": cnp.Parameter(0.0, sigma=0.1),
        "offset": cnp.Parameter(1.0, fixed=True),
    }
    traced, untraced = (
        cnp.Analysis(cnp.Model(each, **parameters), COUNTS)
        for each in (predict, cnp.opaque(predict))
    )
    shape *= 5
    for call in (
        lambda: traced.replace(pulls_in_variance=False),
        lambda: cnp.fit(traced, fix={"offset": 2}),
        lambda: cnp.fit(untraced),
    ):
        with pytest.raises(cnp.CnpError, match="make a new analysis"):
            call()


@pytest.mark.parametrize(
    "value", [COUNTS[1:2] + 5, COUNTS[1] + 5, (COUNTS + 5).where(COUNTS < 99)]
)
def test_fixing_some_labels(value):
    result = direct_fit(cnp.Parameter(1.0, over=COUNTS), fix={"mu": value})
    np.testing.assert_allclose(result.values.mu, [110, 100, 130])


def test_nothing_is_predicted_from_an_element_that_was_left_out():
    result = direct_fit(cnp.Parameter(1.0, over=COUNTS), COUNTS.where(COUNTS > 99))
    np.testing.assert_allclose(result.prediction.counts, [110, np.nan, 130])


def test_data_that_inherit_the_name_of_a_coordinate():
    x = along("x", [1.0, 2.0], [1.0, 2.0]).x
    result = cnp.fit(
        cnp.Analysis(cnp.Model(lambda a: a * x, a=cnp.Parameter(1.0)), 10 * x)
    )
    np.testing.assert_allclose(result.prediction.counts, [10, 20])


def the_mean(mu):
    return mu


def test_an_analysis_can_be_pickled():
    model = cnp.Model(the_mean, mu=cnp.Parameter(100.0, sigma=3))
    analysis = cnp.Analysis(model, COUNTS, "pearson")
    assert cnp.fit(pickle.loads(pickle.dumps(analysis))).chi2 == cnp.fit(analysis).chi2
