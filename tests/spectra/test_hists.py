import boost_histogram as bh
import hist
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnptools as cnp
from cnptools.spectra.axes import binned_coords


def spectra(edges=(0, 1, 2, 4, 8)):
    coords = {"detector": [7, 3, 11], **binned_coords("energy", edges)}
    return xr.DataArray(np.arange(12.0).reshape(3, 4), coords, ("detector", "energy"))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("edges", [(0, 1, 2, 4, np.inf), (-np.inf, 1, 2, 4, np.inf)])
def test_labels_order_and_flow_survive_a_round_trip(edges, weighted):
    ds = xr.Dataset({"on": spectra(edges)})
    if weighted:
        ds["on_variance"] = ds.on / 4
    histogram = cnp.to_hist(ds.on, ds.get("on_variance"))
    assert list(histogram.axes["detector"]) == [7, 3, 11]
    assert histogram.values(flow=True)[:, -1].tolist() == [3, 7, 11]
    xr.testing.assert_identical(cnp.from_hist(histogram, "on", flow=True), ds)


def test_flow_that_is_left_out_is_recorded():
    counts = cnp.from_hist(cnp.to_hist(spectra((0, 1, 2, 4, np.inf)))).counts
    assert counts.shape == (3, 3)
    assert counts.attrs == {"flow_left_out": 21}


@pytest.mark.parametrize(
    "labels",
    [
        None,
        ["b", "01", ""],
        [7, -3, 11],
        [2**40, 1, 2],
        [0.3, 1e-9, -2.0],
        [True, False],
        np.array(["2021-03-01", "2020-01-01"], "datetime64[ns]"),
        np.array([90, -5], "timedelta64[s]"),
    ],
)
def test_arrays_of_the_user_survive_a_round_trip(labels):
    size = 3 if labels is None else len(labels)
    coords = {} if labels is None else {"a": labels}
    array = xr.DataArray(np.arange(size) + 1.0, coords, "a", name="counts")
    back = cnp.from_hist(cnp.to_hist(array), flow=True).counts
    xr.testing.assert_identical(back, array)


def test_any_number_of_dimensions_survives():
    for shape in [(), (2, 1, 3, 2)]:
        array = xr.DataArray(np.random.default_rng(1).random(shape), name="counts")
        back = cnp.from_hist(cnp.to_hist(array, 2 * array))
        xr.testing.assert_identical(back.counts, array)
        xr.testing.assert_equal(back.counts_variance, 2 * array)


def test_selected_bins_are_ordered_and_their_gaps_are_nan():
    histogram = cnp.to_hist(spectra().isel(detector=1, energy=[3, 0]))
    assert histogram.axes[0].edges.tolist() == [0, 1, 4, 8]
    np.testing.assert_array_equal(histogram.values(), [4, np.nan, 7])


def test_variances_are_matched_by_label():
    array = spectra()
    shuffled = (2 * array).isel(detector=[2, 0, 1], energy=[1, 3, 0, 2]).T
    for variance in (shuffled, 2 * array.values):
        np.testing.assert_array_equal(
            cnp.to_hist(array, variance).variances(), 2 * array
        )


def test_a_masked_variance_is_not_known():
    variance = np.ma.array([1.0, 99.0], mask=[False, True])
    histogram = cnp.to_hist(xr.DataArray([1, 2]), variance)
    np.testing.assert_array_equal(histogram.variances(), [1, np.nan])


def test_no_negative_variance_is_invented():
    histogram = cnp.to_hist(xr.DataArray([1, -4, 3]))
    assert histogram.values().tolist() == [1, -4, 3]
    assert histogram.variances() is None
    assert list(cnp.from_hist(histogram)) == ["counts"]
    assert cnp.to_hist(xr.DataArray([4, 16])).variances().tolist() == [4, 16]


def test_a_filled_histogram_is_copied_with_its_weights():
    histogram = hist.Hist.new.Reg(2, 0, 2, name="energy", label="E [MeV]").Weight()
    histogram.fill([0.5, 0.5, 1.5, 9], weight=[2, 3, -1, 7])
    ds = cnp.from_hist(histogram, flow=True)
    histogram.reset()
    assert ds.counts.values.tolist() == [0, 5, -1, 7]
    assert ds.counts_variance.values.tolist() == [0, 13, 1, 49]
    assert ds.energy.attrs == {"long_name": "E [MeV]"}


def test_unnamed_axes_integer_storage_and_unknown_categories():
    axes = bh.axis.StrCategory(["a", "b"]), bh.axis.Integer(0, 2), bh.axis.Boolean()
    histogram = bh.Histogram(*axes, storage=bh.storage.Int64())
    histogram.fill(["b", "other"], [1, 1], [True, True])
    counts = cnp.from_hist(histogram).counts
    assert (counts.dims, counts.dtype) == (("x", "y", "z"), np.float64)
    assert counts.sel(x="b", y=1.5, z=True) == 1
    assert counts.attrs == {"flow_left_out": 1}
    with_flow = cnp.from_hist(histogram, flow=True).counts
    assert with_flow.x.values.tolist() == ["a", "b", "(overflow)"]
    assert with_flow.sum() == 2


@pytest.mark.parametrize(
    ("array", "variance", "message"),
    [
        (spectra().to_dataset(name="on"), None, "pick one variable"),
        (spectra(), -spectra(), "negative variance"),
        (spectra(), np.ones(4), "shape"),
        (spectra(), spectra().sum("detector"), "dimensions"),
        (spectra(), spectra().assign_coords(detector=[7, 3, 12]), "'detector' differ"),
        (spectra(), spectra((0, 1, 3, 4, 8)), r"'energy'.*different bins"),
        (spectra().isel(detector=[0, 0]), None, "duplicate labels"),
        (spectra()[:, 0], pd.Series({3: 1, 7: 2, 11: 3}), "labels would be lost"),
        (spectra() * 1j, None, "real numbers"),
    ],
)
def test_bad_arrays_are_refused(array, variance, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.to_hist(array, variance)


@pytest.mark.parametrize(
    ("histogram", "message"),
    [
        (spectra(), "hist.Hist"),
        (hist.Hist.new.Reg(2, 0, 2, name="counts").Double(), "used twice"),
        (hist.Hist.new.Reg(2, 2, 0).Double(), "do not increase"),
        (np.histogram([1, 2]), "hist.Hist"),
    ],
)
def test_bad_histograms_are_refused(histogram, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.from_hist(histogram)


def test_flow_by_position_does_not_pass_for_a_name():
    with pytest.raises(cnp.CnpError, match="`name` must be"):
        cnp.from_hist(cnp.to_hist(spectra()), True)


def test_a_title_goes_through_a_hist_into_a_file(tmp_path):
    array = xr.DataArray([1.0, 2.0], dims="x", attrs={"title": "Prompt events"})
    cnp.write_root(tmp_path / "titled.root", {"h": cnp.to_hist(array)})
    assert cnp.read_root(tmp_path / "titled.root").h.attrs["title"] == "Prompt events"
