"""Spectra that are summed over detectors or an axis, against sums done by hand."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from artists import points, steps
from reactors import binned, reactor_fit

import cnptools as cnp

NAN = np.nan
COUNTS = binned([[1, 2, NAN, NAN], [2, 8, 3, NAN]], edges=range(5), detectors="ab")
# The mean of the five counts.
MEAN = 3.2


def flat_fit(data, statistic="poisson", **options):
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(3.0))
    return cnp.fit(cnp.Analysis(model, data, statistic, **options))


@cache
def counts_fit():
    return flat_fit(COUNTS)


def test_all_sums_leave_out_the_same_bins(figure):
    other = COUNTS.copy(data=[[1, NAN, 100, 100], [10, 20, 30, 100]])
    main, lower = cnp.plot.spectra(
        counts_fit(),
        ax=figure,
        sum_over="detector",
        panel="residual",
        compare={"other": other},
    ).axes
    # Gehrels, Astrophys. J. 303 (1986) 336, tables 1 and 2.
    wanted = [[3, 10, 3, NAN], [1.367, 6.891, 1.367, NAN], [5.918, 14.27, 5.918, NAN]]
    np.testing.assert_allclose(points(main)[1:], wanted, rtol=1e-3)
    fit, compared = steps(main, filled=False)
    expected = MEAN * np.array([2, 2, 1, NAN])
    np.testing.assert_allclose(fit.values, expected, rtol=1e-4)
    np.testing.assert_array_equal(compared.values, [11, NAN, 30, NAN])
    residuals = (wanted[0] - expected) / np.sqrt(expected)
    np.testing.assert_allclose(steps(lower, True)[0].values[:3], residuals[:3], 1e-3)
    legend = [each.get_text() for each in main.get_legend().get_texts()]
    assert legend == ["Data", "Fit", "other"]


def test_a_projection_of_some_bins_has_its_components(figure):
    result, select = reactor_fit(3), {"energy": slice(2, 5)}
    options = {"select": select, "sum_over": "energy", "panel": None}
    (ax,) = cnp.plot.spectra(result, ax=figure, **options).axes
    data = result.data.on.values
    np.testing.assert_array_equal(points(ax)[1], data[:, 1] + data[:, 2])
    background = (20 + 20) * (1 + result.values.rate.item())
    signal = (90 + 120) * (result.values.mu * (1 + result.values.efficiency)).values
    tops = sorted((each.values for each in steps(ax, filled=True)), key=sum)
    np.testing.assert_allclose(tops, [[background] * 3, background + signal])
    assert ax.get_title("left") == "on, sum over energy (2 of 4)"


def test_variances_add_and_skipped_bins_stay_out(figure):
    data = binned([[1, 0], [2, 6]], edges=range(3), detectors="ab")
    variance = data.copy(data=[[4.0, 0], [4, 1]])
    result = flat_fit(data, "given_variance", variance=variance, skip_empty=True)
    dims = ["energy", "detector"]
    (ax,) = cnp.plot.spectra(result, ax=figure, sum_over=dims, panel=None).axes
    np.testing.assert_allclose(points(ax)[1:], [[9], [6], [12]])
    weighted_mean = (1 / 4 + 2 / 4 + 6) / (1 / 4 + 1 / 4 + 1)
    np.testing.assert_allclose(steps(ax, False)[0].values, 3 * weighted_mean, 1e-4)


def test_a_covariance_gives_a_sum_no_band_and_no_residuals(figure):
    result = flat_fit(COUNTS, "cnp", covariance=cnp.Covariance.from_sigmas(2))
    for draw, options in (("spectra", {"panel": "residual"}), ("residuals", {})):
        with pytest.raises(cnp.CnpError, match="sum over detector has no σ"):
            getattr(cnp.plot, draw)(result, ax=figure, sum_over="detector", **options)
    main, _ = cnp.plot.spectra(result, ax=figure, sum_over="detector").axes
    assert [each.get_text() for each in main.get_legend().get_texts()] == [
        "Data",
        "Fit",
    ]


def test_a_total_covariance_is_refused_from_a_file_too(figure, tmp_path):
    data = xr.DataArray([2.0, 4], dims="bin")
    total = cnp.Covariance.from_matrix([[1, 0.5], [0.5, 1]], over=data)
    cnp.write_root(tmp_path / "fit.root", flat_fit(data, "none", covariance=total))
    with pytest.raises(cnp.CnpError, match="sum over 'bin' has no error bars"):
        cnp.plot.spectra(
            cnp.read_result(tmp_path / "fit.root"), ax=figure, sum_over="bin"
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sum_over": "hall"}, "'hall', but the dimensions of the data are detector"),
        ({"sum_over": True}, "names 'detector', 'energy'"),
        ({"sum_over": {"detector": "a"}}, "`select` them"),
        ({"sum_over": "energy", "along": "energy"}, "'energy' is in both"),
        ({"sum_over": "detector", "select": {"detector": ["a", "a"]}}, "added twice"),
    ],
)
def test_bad_sums(figure, options, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.plot.spectra(counts_fit(), ax=figure, **options)
