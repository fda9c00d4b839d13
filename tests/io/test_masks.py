"""ROOT finds finite numbers where bins are masked, and we find the mask again."""

import json

import hist
import numpy as np
import pytest
import uproot
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from support import on_off_data, on_off_model

import cnptools as cnp
from cnptools.spectra.axes import binned_coords

NAN = np.nan


def spectrum(*values):
    edges = np.arange(len(values) + 1.0)
    return xr.DataArray(np.array(values, float), binned_coords("e", edges), "e")


@pytest.fixture
def hadd(cern_root, tmp_path):
    def hadd(*contents):
        merger = cern_root.TFileMerger(False)
        merger.OutputFile(str(tmp_path / "sum.root"))
        for number, content in enumerate(contents):
            cnp.write_root(tmp_path / f"{number}.root", content)
            merger.AddFile(str(tmp_path / f"{number}.root"), False)
        assert merger.Merge()
        return tmp_path / "sum.root"

    return hadd


@pytest.fixture(scope="module")
def result():
    data = on_off_data(2, bins=4).astype(float)
    data = data.assign_coords(binned_coords("energy", np.arange(5.0)))
    model = on_off_model(data)
    data.on[0, 1] = NAN
    return cnp.fit(cnp.Analysis(model, data, "poisson"))


def histogram_keys(path):
    with uproot.open(path) as file:
        return file.keys(cycle=False, filter_classname="TH*")


NUMBERS = st.sampled_from([NAN, np.inf, -np.inf, 0.0, 2.5, -1e-85])


@given(arrays(float, array_shapes(max_dims=4, max_side=3), elements=NUMBERS))
def test_any_numbers_come_back(tmp_path_factory, values):
    path, array = tmp_path_factory.mktemp("masks") / "f.root", xr.DataArray(values)
    ds = xr.Dataset({"h": array, "h_variance": abs(array).roll(dim_0=1)})
    cnp.write_root(path, ds)
    xr.testing.assert_identical(cnp.read_root(path), ds)
    with uproot.open(path) as file:
        for stored in file.values(filter_classname="TH*"):
            assert np.isfinite([stored.values(), stored.variances()]).all()


def test_every_route_finds_the_mask(result, tmp_path):
    path, wanted = tmp_path / "f.root", result.data.on.isel(detector=0)
    label = wanted.detector.item()
    cnp.write_root(path, {"fit": result, "hist": cnp.to_hist(wanted)})
    with uproot.open(path) as file:
        from_uproot = cnp.from_hist(file["hist"]).counts
    for found in (
        cnp.read_result(path).data.on[0],
        cnp.read_root(path, {"h": "fit/data/on"}, axes=("d", "e")).h[0],
        cnp.read_root(path, {"h": "fit/data/on;1"}).h[0],
        cnp.read_root(path, {"h": "fit/data/on_by_detector/{d}"}).h[0],
        cnp.read_root(path, directory="fit/data/on_by_detector")[label],
        cnp.read_root(path, {"h": "hist"}).h,
        from_uproot,
    ):
        assert_array_equal(found, wanted)
    assert "mask" not in repr(cnp.list_root(path)).replace(str(path), "")


def test_only_masks_need_the_second_version(tmp_path):
    cnp.write_root(tmp_path / "f.root", {"a": spectrum(1, 2), "b": spectrum(1, NAN)})
    with uproot.open(tmp_path / "f.root") as file:
        records = [json.loads(file[f"{name}.cnptools.json"]) for name in "ab"]
    assert [each["version"] for each in records] == [1, 2]


@pytest.mark.parametrize("make", [lambda array: array, cnp.to_hist])
def test_a_replaced_histogram_leaves_no_mask_behind(tmp_path, make):
    path = tmp_path / "f.root"
    for values in ((1, NAN), (NAN, 2), (3, 4)):
        content = {"d/h": make(spectrum(*values))}
        cnp.write_root(path, content, update=True, overwrite=True)
        assert_array_equal(cnp.read_root(path, {"h": "d/h"}).h, values)


def test_root_draws_a_fit_with_a_masked_bin(cern_root, result, tmp_path):
    cnp.write_root(tmp_path / "f.root", result)
    label = result.data.detector[0].item()
    with cern_root.TFile(str(tmp_path / "f.root")) as file:
        canvas, picture = cern_root.TCanvas("masked", "", 300, 200), tmp_path / "h.png"
        histogram = file.Get(f"data/on_by_detector/{label}")
        histogram.SetFillColor(cern_root.kRed)
        histogram.Draw("hist")
        canvas.SaveAs(str(picture))
        assert canvas.GetUymax() > result.data.on[0].max()
        canvas.Close()
    is_red = (imread(picture)[..., :3] == [1, 0, 0]).all(axis=-1)
    # The frame spans the middle four fifths of the picture, and the second bar is absent.
    centres = (is_red.shape[1] * np.array([0.2, 0.4, 0.6, 0.8])).astype(int)
    assert is_red[:, centres].any(axis=0).tolist() == [True, False, True, True]


def test_root_draws_projects_sums_and_adds_all_of_a_result(cern_root, result, hadd):
    total = hadd(result, result)
    keys = histogram_keys(total.with_name("0.root"))
    assert len(keys) > 30
    canvas = cern_root.TCanvas("every", "", 100, 100)
    with (
        cern_root.TFile(str(total.with_name("0.root"))) as one,
        cern_root.TFile(str(total)) as both,
    ):
        for key in keys:
            histogram, doubled = one.Get(key), both.Get(key)
            is_flat = histogram.GetDimension() == 1
            histogram.Draw("" if is_flat else "colz")
            canvas.Update()
            assert np.isfinite([canvas.GetUymin(), canvas.GetUymax()]).all(), key
            projection = histogram if is_flat else histogram.ProjectionX()
            assert_allclose(
                projection.Integral(), histogram.Integral(), equal_nan=False
            )
            for cell in range(histogram.GetNcells()):
                assert doubled.GetBinContent(cell) == 2 * histogram.GetBinContent(cell)
                wanted = np.sqrt(2) * histogram.GetBinError(cell)
                assert doubled.GetBinError(cell) == pytest.approx(wanted, 1e-14, 0), key
        assert one.Get("data/on").Integral() == result.data.on.sum()
        canvas.Close()
    summed = cnp.read_root(total, {"on": "data/on"}).on
    assert_array_equal(summed, 2 * result.data.on)


@pytest.mark.parametrize("make", [lambda array: array, cnp.to_hist])
def test_a_bin_that_any_file_masks_is_masked_after_hadd(hadd, make):
    terms = (1, 2, 3, 4), (NAN, 2, 3, 4), (1, 2, NAN, 4)
    path = hadd(*({"h": make(spectrum(*values))} for values in terms))
    assert_array_equal(cnp.read_root(path, {"h": "h"}).h, [NAN, 6, NAN, 12])


def test_the_mask_goes_with_a_copy_until_that_is_rebinned(
    cern_root, write_with_root, tmp_path
):
    cnp.write_root(tmp_path / "f.root", {"h": spectrum(1, NAN, 3, 4)})
    with cern_root.TFile(str(tmp_path / "f.root")) as file:
        copy, coarse = file.Get("h").Clone("copy"), file.Get("h").Rebin(2, "coarse")
        copy.Scale(2)
        assert_array_equal(cnp.from_hist(copy).counts, [2, NAN, 6, 8])
        path = write_with_root({"copy": copy, "coarse": coarse})
    assert_array_equal(cnp.read_root(path, {"h": "copy"}).h, [2, NAN, 6, 8])
    with pytest.warns(
        cnp.CnpWarning, match="had masked bins, but has since been rebinned"
    ):
        assert_array_equal(cnp.read_root(path, {"h": "coarse"}).h, [1, 7])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "ones", [spectrum(1, 1), xr.DataArray([1.0, 1], {"d": ["a", "b"]})]
)
def test_hadd_adds_the_variances_of_a_histogram_without_contents(hadd, order, ones):
    terms = [{"h": 0 * ones, "h_variance": 4 * ones}, {"h": ones, "h_variance": ones}]
    path = hadd(*map(xr.Dataset, terms[::order]))
    assert cnp.read_root(path).h_variance.values.tolist() == [5, 5]


def test_a_title_and_poisson_errors_are_written_back(
    cern_root, write_with_root, tmp_path
):
    original = cern_root.TH1D("h", "Prompt #gamma;E [MeV]", 2, 0, 2)
    original.SetDirectory(0)
    original.SetBinErrorOption(cern_root.TH1.kPoisson)
    original.Fill(0.5)
    ds = cnp.read_root(write_with_root({"h": original}))
    cnp.write_root(
        tmp_path / "f.root", {"ds": ds, "hist": hist.Hist.new.Reg(1, 0, 1).Double()}
    )
    with cern_root.TFile(str(tmp_path / "f.root")) as file:
        again = file.Get("ds/h")
        assert (again.GetTitle(), again.GetXaxis().GetTitle()) == (
            "Prompt #gamma",
            "E [MeV]",
        )
        for number in (1, 2):
            assert again.GetBinErrorUp(number) == original.GetBinErrorUp(number) > 1.8
        assert file.Get("hist").GetBinErrorOption() == cern_root.TH1.kNormal


def test_an_infinity_keeps_its_side_in_root(cern_root, tmp_path):
    cnp.write_root(tmp_path / "f.root", {"h": spectrum(np.inf, 2, 0.5, 3)})
    with cern_root.TFile(str(tmp_path / "f.root")) as file:
        assert (file.Get("h").GetMaximumBin(), file.Get("h").GetMinimumBin()) == (1, 3)


def test_a_mask_over_new_contents_is_told_of(tmp_path):
    path = tmp_path / "f.root"
    cnp.write_root(path, {"h": cnp.to_hist(spectrum(1, NAN))})
    with uproot.update(path) as file:
        file["h"] = np.array([9.0, 9.0]), np.arange(3.0)
    with pytest.warns(cnp.CnpWarning, match="contents in bins that write_root masked"):
        assert_array_equal(cnp.read_root(path).h, [9, NAN])


def test_results_and_fitted_toys_that_hadd_has_added_are_refused(hadd):
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(50.0))
    analysis = cnp.Analysis(model, spectrum(45, 55), "poisson")
    interval = cnp.interval(analysis, "mu")
    toys = [cnp.fit_toys(analysis, 3, seed=seed, workers=1) for seed in (1, 2)]
    path = hadd(*({"interval": interval, "toys": each} for each in toys))
    with pytest.raises(cnp.CnpError, match="hadd has added up several results"):
        cnp.read_result(path)
    with pytest.raises(cnp.CnpError, match="'fitted toys', which does not add up"):
        cnp.read_root(path, {"mu": "toys/mu"})


def test_the_title_of_the_contents_is_written_back(
    cern_root, write_with_root, tmp_path
):
    line = cern_root.TH1D("line", ";E;Events / MeV", 2, 0, 2)
    plane = cern_root.TH2D("plane", ";E;t;Rate", 2, 0, 2, 1, 0, 1)
    for each in (line, plane):
        each.SetDirectory(0)
    ds = cnp.read_root(write_with_root({"line": line, "plane": plane}))
    assert ds.line.attrs == {"contents_title": "Events / MeV"}
    cnp.write_root(tmp_path / "f.root", ds)
    with cern_root.TFile(str(tmp_path / "f.root")) as file:
        assert file.Get("line").GetYaxis().GetTitle() == "Events / MeV"
        assert file.Get("plane").GetYaxis().GetTitle() == "t"
        assert file.Get("plane").GetZaxis().GetTitle() == "Rate"
