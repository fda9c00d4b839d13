"""What a result says and shows."""

import dataclasses
import pickle

import numpy as np
import pytest
import xarray as xr
from rich.console import Console
from support import along, fit_constant, on_off_data, on_off_model

import cnptools as cnp


@pytest.fixture(scope="module")
def result():
    ds = on_off_data(3, scale=0.1)
    ds["on"][0, 0] = np.nan
    ds.on.attrs["flow_left_out"] = 7.0
    analysis = cnp.Analysis(on_off_model(ds), ds, {"on": "cnp", "off": "poisson"})
    with pytest.warns(cnp.CnpWarning, match="eps"):
        return cnp.fit(analysis)


def test_the_description_says_how_the_chi_square_was_built(result):
    empty = int((result.data.off == 0).sum())
    for fact in (
        "Data on: 47 bins of 3 detector × 16 energy.",
        "cnp, (M − μ)² / V, with V = 3 / (1/M + 2/μ)",
        "poisson, 2 (μ − M + M ln(M/μ))",
        f"Empty bins: {empty} used. Rule: 2μ",
        "1 bin masked with NaN; a content of 7 in under- and overflow",
        "eps_d (detector): 3 fitted; 3 pulls with centre 0 and σ 0.02.",
        "b (detector, energy): 48 fitted; lower bound 0.",
        "Degrees of freedom: 46 = 95 bins − 49 fitted values without a pull.",
    ):
        assert fact in result.describe()


def test_the_description_says_when_stored_variances_are_ignored():
    with pytest.warns(cnp.CnpWarning, match="are not counts"):
        assert "not used" in fit_constant([3, 4], "cnp", variance=[1, 1]).describe()
    assert "not used" not in fit_constant([3, 4], "cnp", variance=[3, 4]).describe()


def test_a_result_never_changes(result):
    before = result.values
    result.values["eps"] = 5.0
    result.values.b[...] = -1
    xr.testing.assert_identical(result.values, before)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.chi2 = 0.0


def test_a_result_can_be_pickled(result):
    copy = pickle.loads(pickle.dumps(result))
    xr.testing.assert_identical(copy.covariance("eps_d"), result.covariance("eps_d"))


def test_covariance_of_a_straight_line():
    t, counts = along("bin", [0.0, 1, 2]), np.array([4.0, 9, 16])
    model = cnp.Model(
        lambda a, b, c: a + b * t + c,
        a=cnp.Parameter(1.0),
        b=cnp.Parameter(1.0),
        c=cnp.Parameter(0.0, fixed=True),
    )
    result = cnp.fit(cnp.Analysis(model, along("bin", counts), "neyman"))
    design = np.stack([np.ones(3), t], axis=1)
    expected = np.linalg.inv(design.T @ (design / counts[:, None]))
    np.testing.assert_allclose(result.covariance(), np.pad(expected, (0, 1)))
    np.testing.assert_allclose(result.covariance("b", "a"), expected[::-1, ::-1])
    with pytest.raises(KeyError, match="There are a, b, c"):
        result.covariance("d")


def test_hists(result):
    hists = result.to_hists()
    np.testing.assert_array_equal(hists["prediction/on"].values(), result.prediction.on)
    assert list(hists["data/off"].axes["detector"]) == ["d0", "d1", "d2"]
    np.testing.assert_allclose(
        hists["parameters/eps_d"].variances(), result.errors.eps_d**2
    )
    assert hists["parameters/eps"].values() == [result.values.eps]
    assert hists["covariance"].values() == pytest.approx(result.errors.eps.item() ** 2)


@pytest.mark.parametrize(
    ("value", "error", "row"),
    [
        (1234.5678, 2.0, "1234.57 2.00"),
        (0.0853451, 0.0022143, "0.08535 0.00221"),
        (-1e-9, 0.99996, "0.00 1.00"),
        (1.23456e-38, 2e-41, "1.23456e-38 0.00200e-38"),
        (1.0000123e9, 31622.0, "1.0000123e+09 0.0000316e+09"),
    ],
)
def test_values_are_printed_to_the_precision_of_their_errors(value, error, row):
    result = fit_constant([value], "given_variance", 0.0, variance=[error**2])
    assert repr(result).splitlines()[-1].split() == ["mu", *row.split()]


def test_labels_stay_text():
    counts = along("x", [3.0, 4.0, 5.0], ["<b>$a$</b>", "[red]b[/]", "\x1b[2Jc"])
    result = cnp.fit(
        cnp.Analysis(cnp.Model(lambda mu: mu, mu=cnp.Parameter(counts)), counts)
    )
    assert "&lt;b&gt;$a$" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    console = Console(width=100, force_terminal=False)
    with console.capture() as capture:
        console.print(result)
    for text in (capture.get(), repr(result)):
        assert "mu[[red]b[/]]" in text
        assert "\x1b" not in text


def test_single_elements_can_be_fixed_and_drawn_by_name():
    data = xr.DataArray([100.0, 400.0], {"site": ["near", "far"]})
    analysis = cnp.Analysis(cnp.Model(lambda mu: mu, mu=cnp.Parameter(data)), data)
    result = cnp.fit(analysis, fix={"mu[site=far]": 390})
    np.testing.assert_allclose(
        [result.values.mu, result.errors.mu], [[100, 390], [10, 0]]
    )
    assert cnp.asimov(analysis, truth={"mu[near]": 7}).values.tolist() == [7, 400]
    with pytest.raises(cnp.CnpError, match="but 'mu' has"):
        cnp.fit(analysis, fix={"mu[site=middle]": 1})
