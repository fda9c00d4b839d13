"""xarray's own ways in and out, and the histograms of other packages."""

from pathlib import Path
from types import SimpleNamespace

import hist
import numpy as np
import pytest
import uproot
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from root_objects import labelled, th1
from support import on_off_data, on_off_model

import cnptools as cnp
from cnptools.spectra.axes import binned_coords

SPECTRA = Path(__file__).parents[2] / "data/spectra.root"


def test_xarray_opens_root_files(tmp_path):
    options = {"variables": {"on": "on/{d}", "off": "off/{d}"}, "axes": "energy"}
    opened = xr.open_dataset(
        SPECTRA, engine="cnptools", drop_variables="off", **options
    )
    xr.testing.assert_identical(opened, cnp.read_root(SPECTRA, **options)[["on"]])
    cnp.write_root(tmp_path / "file.root", {"data": opened})
    xr.testing.assert_identical(
        xr.load_dataset(tmp_path / "file.root", group="data"), opened
    )


@pytest.mark.filterwarnings("ignore:.*negative variance or NaN")
def test_what_is_read_and_fitted_survives_netcdf(write, tmp_path):
    objects = {
        "flow": th1([1, 2], sumw2=[3, np.nan], flow=(1, 2), fBinStatErrOpt=1),
        "words": labelled({"θ": 1, "01": 2}),
        "some": th1([1, 2, 3], labels=[(2, "b")]),
        "events": {"x": np.arange(3), "u": np.ones((3, 2))},
    }
    path, data = write(objects), on_off_data(2, bins=2)
    analysis = cnp.Analysis(on_off_model(data), data)
    result = cnp.fit(analysis)
    for dataset in (
        *(cnp.read_root(path), cnp.read_root(path, flow=True), cnp.read_tree(path)),
        cnp.read_events(path, by="x", universes="u"),
        *(result.values, result.at_bound, result.covariance().to_dataset()),
        cnp.fit_toys(analysis, 2, seed=2**100),
    ):
        for engine in ("scipy", "h5netcdf"):
            copy = tmp_path / f"{engine}.nc"
            dataset.to_netcdf(copy, engine=engine)
            xr.testing.assert_identical(xr.load_dataset(copy, engine=engine), dataset)


def test_directories_become_the_groups_of_a_tree(write, tmp_path):
    path = write({"h": th1([1]), "a/b/h": th1([2, 3], sumw2=[4, 5]), "a/note": "text"})
    tree = xr.open_datatree(path, engine="cnptools")
    assert tree["a/b/h_variance"].values.tolist() == [4, 5]
    assert tree.skipped == "a/note: TObjString"
    tree.to_netcdf(tmp_path / "file.nc", engine="h5netcdf")
    with xr.open_datatree(tmp_path / "file.nc", engine="h5netcdf") as restored:
        xr.testing.assert_identical(restored, tree)


def test_groups_make_room_for_each_other(write):
    path = write({"h": th1([1]), "vertex/x": th1([2, 3]), "vertex/sub/h": th1([4] * 3)})
    tree = xr.open_datatree(path, engine="cnptools")
    dims = [tree[key].dims for key in ("h", "vertex/x", "vertex/sub/h")]
    assert len(set(dims)) == 3
    for key, edges in (("h", [1]), ("vertex/x", [1, 2]), ("vertex/sub/h", [1, 2, 3])):
        assert tree[key][f"{tree[key].dims[0]}_high"].values.tolist() == edges


def test_groups_are_the_datasets_that_were_stored(tmp_path):
    path = tmp_path / "file.root"
    data = xr.Dataset({"n": ("d", [1, 2]), "s": "text"}, {"d": ["a", "b"], "run": 7})
    stored = {"data": data, "mc": data.isel(d=[1]).assign_attrs(pot=3)}
    cnp.write_root(path, stored | {"odd": data.rename(n="a/d").assign_coords(run=8)})
    tree = xr.open_datatree(path, engine="cnptools", decode_times=False)
    for name, dataset in stored.items():
        xr.testing.assert_identical(tree[name].to_dataset(), dataset)
    assert (tree["odd/a/d"].values.tolist(), tree.attrs) == ([1, 2], {})
    cnp.write_root(path, {"mc/more": xr.DataArray([5], dims="e")}, update=True)
    mc = xr.open_datatree(path, engine="cnptools")["mc"]
    assert (mc.pot, mc["run"], mc["n"].dims, mc["more"]) == (3, 7, ("d",), 5)


def test_xarrays_decoders_change_nothing():
    plain = xr.open_dataset(SPECTRA)
    xr.testing.assert_identical(xr.open_dataset(SPECTRA, decode_times=False), plain)
    with pytest.raises(cnp.CnpError, match=r"'flwo'.* flow"):
        xr.open_dataset(SPECTRA, flwo=True)


@st.composite
def spectra(draw):
    """Bins in order, with or without flow, and labels in any order."""
    coords, sizes = {}, {}
    for dim in draw(st.permutations(["x", "θ", "a b", "t"]))[: draw(st.integers(0, 4))]:
        kind = draw(st.sampled_from(["bare", "labelled", "binned"]))
        sizes[dim] = size = draw(st.integers(1, 3))
        if kind == "labelled":
            label = draw(
                st.sampled_from([st.integers(-(2**40), 2**40), st.text("01a_$/ ")])
            )
            coords[dim] = draw(
                st.lists(label, min_size=size, max_size=size, unique=True)
            )
        elif kind == "binned":
            scale, shift = draw(st.sampled_from([(0.1, 0), (1e-85, 0), (1, 1.7e9)]))
            edges = [
                -np.inf,
                *(shift + scale * np.array([0, 1, 3, 4])[: size + 1]),
                np.inf,
            ]
            edges = edges[draw(st.integers(0, 1)) : draw(st.sampled_from([-1, None]))]
            coords |= binned_coords(dim, edges)
            sizes[dim] = len(edges) - 1
    name = draw(st.sampled_from(["on", "p_{T}", "ν e"]))
    contents = arrays(np.float64, tuple(sizes.values()))
    variables = {name: (tuple(sizes), draw(contents))}
    if draw(st.booleans()):
        variables[f"{name}_variance"] = (tuple(sizes), np.abs(draw(contents)))
    return name, xr.Dataset(variables, coords)


@settings(max_examples=60)
@given(spectra())
def test_random_spectra_pass_through_hists_and_files(tmp_path_factory, drawn):
    name, ds = drawn
    histogram = cnp.to_hist(ds[name], ds.get(f"{name}_variance"))
    converted = cnp.from_hist(histogram, name, flow=True)
    xr.testing.assert_identical(converted, ds)
    path = tmp_path_factory.mktemp("spectra") / "file.root"
    cnp.write_root(path, converted)
    xr.testing.assert_identical(cnp.read_root(path), ds)


@pytest.mark.parametrize("storage", ["Mean", "WeightedMean"])
def test_means_are_marked(tmp_path, storage):
    profile = getattr(hist.Hist.new.Reg(3, 0, 3, name="e"), storage)()
    profile.fill([0.5, 0.5, 0.5, 1.5, 9], sample=[1, 2, 6, 5, 100])
    ds = cnp.from_hist(profile, "p")
    assert ds.p.attrs == {"kind": "mean", "flow_left_out": 1}
    assert (ds.p.values.tolist(), ds.p_entries.values.tolist()) == (
        [3, 5, 0],
        [3, 1, 0],
    )
    np.testing.assert_allclose(
        ds.p_variance, [np.var([1, 2, 6], ddof=1) / 3, np.nan, np.nan]
    )
    cnp.write_root(tmp_path / "file.root", {"p": profile})
    assert cnp.read_root(tmp_path / "file.root").p.kind == "mean"


class Axis(list):
    def __init__(self, bins):
        super().__init__(bins)
        self.traits = SimpleNamespace(circular=False, discrete=isinstance(bins[0], str))


def minimal(kind, variances, bins=((0, 1), (1, 3))):
    """No more than the Unified Histogram Interface asks for."""
    return SimpleNamespace(
        kind=kind,
        axes=[Axis(["b", "a"]), Axis(bins)],
        values=lambda: np.array([[1, 2], [3, 4]]),
        variances=lambda: None if variances is None else np.full((2, 2), variances),
        counts=lambda: np.full((2, 2), 4),
    )


def test_any_histogram_of_the_unified_interface():
    ds = cnp.from_hist(minimal("COUNT", 8), flow=True)
    assert ds.counts.sel(x="a").values.tolist() == [3, 4]
    assert ds.y_high.values.tolist() == [1, 3]
    assert (ds.counts_variance == 8).all()
    assert list(cnp.from_hist(minimal("COUNT", None))) == ["counts"]
    assert (cnp.from_hist(minimal("MEAN", 8)).counts_variance == 2).all()
    with pytest.raises(ValueError, match="do not adjoin"):
        cnp.from_hist(minimal("COUNT", 8, [(0, 1), (2, 3)]))
    with pytest.raises(TypeError, match=r"shape \(2, 2\), and its bins \(2, 1\)"):
        cnp.from_hist(minimal("COUNT", 8, [(0, 1)]))


def test_a_histogram_of_uproot_keeps_its_labels_in_order(write):
    with uproot.open(write({"h": th1([1, 2], labels=[(2, "b"), (1, "a")])})) as file:
        assert cnp.from_hist(file["h"]).counts.to_series().to_dict() == {"a": 1, "b": 2}


def test_histograms_of_pyroot(cern_root, tmp_path):
    counts = cern_root.TH2I("counts", "", 2, 0.0, 2.0, 3, 0.0, 3.0)
    buffered = cern_root.TH1D("buffered", "", 2, 0.0, 0.0)
    for each in (counts, buffered):
        each.SetDirectory(0)
    for number, label in ((2, "far"), (1, "near")):
        counts.GetXaxis().SetBinLabel(number, label)
    for x, y, weight in ((1.5, 0.5, 2), (1.5, 0.5, 3), (0.5, 9.0, 7)):
        counts.Fill(x, y, weight)
        buffered.Fill(x, weight)
    directory = cern_root.gDirectory.GetName()
    ds = cnp.from_hist(counts)
    assert ds.counts.sel(x="far").values.tolist() == [5, 0, 0]
    assert (ds.counts_variance.sum(), ds.counts.flow_left_out) == (13, 7)
    assert cnp.from_hist(buffered).counts.values.tolist() == [7, 5]
    assert cern_root.gDirectory.GetName() == directory
    cnp.write_root(tmp_path / "file.root", {"h": counts})
    assert cnp.read_root(tmp_path / "file.root").h.sum() == 12
    with pytest.raises(TypeError, match="Expected a hist"):
        cnp.from_hist(cern_root.TNamed())
