"""Files that CERN ROOT wrote, against what CERN ROOT read from them."""

import json

import numpy as np
import pytest

import cnptools as cnp

BUFFERED = ("fixed", "h2", "auto", "via_write", "auto_via_write", "refilled")
REFUSED_OBJECTS = {
    **{("buffer.root", f"{key};1"): "fill buffer" for key in BUFFERED},
}
REFUSED_CLASSES = {"TCanvas": "GetPrimitive", "TNamed": "text", "TObjString": "text"}
REFUSED_FILES = {
    "never_closed.root": "has not closed it",
    "no_keys.root": "no keys",
    "not_root.root": "not a ROOT file",
    "truncated_half.root": "cut short",
    "truncated_head.root": "cut short",
    "truncated_tail.root": "cut short",
    "uproot-issue70.root": "no keys",
    "zero_bytes.root": "empty",
}


@pytest.fixture(params=["quirks", "public"])
def files(request, outside_data):
    folder = outside_data / "root-files" / request.param
    listed = json.loads((folder / "expected.json").read_text())["files"]
    return {folder / name: file.get("objects", {}) for name, file in listed.items()}


def assert_close(actual, expected, rtol=1e-12):
    np.testing.assert_allclose(actual, np.array(expected, dtype=float), rtol=rtol)


def check_axis(ds, dim, expected):
    labels = expected["labels"]
    if f"{dim}_low" in ds.coords:
        edges = np.append(ds[f"{dim}_low"], ds[f"{dim}_high"][-1])
        scale = np.abs(edges).max()
        np.testing.assert_allclose(edges, expected["edges"], rtol=0, atol=1e-14 * scale)
        assert labels is None or ds[f"{dim}_label"].values.tolist() == labels
    else:
        assert ds[dim].values.tolist() == [label for label in labels if label]


def check_histogram(path, key, expected):
    ds = cnp.read_root(path, {"h": key})
    full = cnp.read_root(path, {"h": key}, flow=True)
    for dim, axis in zip(ds.h.dims, expected["axes"], strict=True):
        check_axis(ds, dim, axis)
    assert ds.h.dtype == np.float64
    assert ("h_variance" in ds) == expected.get("has_sumw2", True)
    assert_close(ds.h.values.sum(), expected["sum"])
    assert_close(full.h.values.sum(), expected["sum_flow"])
    assert_close(
        ds.h.values.sum() + ds.h.attrs.get("flow_left_out", 0), expected["sum_flow"]
    )
    variances = full.get("h_variance", abs(full.h))
    assert_close(variances.values.sum(), expected["sum_variances_flow"])
    if "values" in expected:
        in_use = tuple(map(slice, ds.h.shape))
        assert_close(ds.h, np.array(expected["values"], dtype=float)[in_use])
        wanted = np.array(expected["variances"], dtype=float)[in_use]
        assert_close(ds.get("h_variance", abs(ds.h)), wanted)
    if full.h.shape == tuple(size + 2 for size in expected["shape"]):
        for sample in expected["bins"]:
            assert_close(full.h.values[*sample["index"]], sample["value"])
            assert_close(variances.values[*sample["index"]], sample["variance"])


def check_profile(path, key, expected):
    ds = cnp.read_root(path, {"h": key}, flow=True)
    for dim, axis in zip(ds.h.dims, expected["axes"], strict=True):
        check_axis(ds.isel({dim: slice(1, -1)}), dim, axis)
    assert ds.h.kind == "mean"
    assert_close(ds.h.sum(), expected["sum_flow"])
    assert_close(ds.h_variance.sum(), expected["sum_variances_flow"])
    assert_close(cnp.read_root(path, {"h": key}).h.sum(), expected["sum"])
    for sample in expected["bins"]:
        assert_close(ds.h.values[*sample["index"]], sample["value"])
        assert_close(ds.h_variance.values[*sample["index"]], sample["variance"])


def check_efficiency(path, key, expected):
    ds = cnp.read_root(path, {"e": key})
    check_axis(ds, "x", expected["total"]["axes"][0])
    passed, total = (np.array(expected[k]["values"]) for k in ("passed", "total"))
    assert_close(ds.e_passed, passed)
    assert_close(ds.e_total, total)
    assert_close(ds.e_total_variance, expected["total"]["variances"])
    assert_close(ds.e, passed / np.where(total, total, 1))


def check_graph(path, key, expected):
    ds = cnp.read_root(path, {"g": key})
    found = {"x": ds.g_x, "y": ds.g}
    if "g_variance" in ds:
        found["eyl"] = found["eyh"] = np.sqrt(ds.g_variance)
    for stem, short in (("g", "ey"), ("g_x", "ex")):
        if f"{stem}_error_low" in ds:
            found |= {short + s[0]: ds[f"{stem}_error_{s}"] for s in ("low", "high")}
    assert found.keys() == expected["sums"].keys()
    assert list(ds.g.shape) == expected["shape"]
    for name, array in found.items():
        assert_close(array.sum(), expected["sums"][name])
        for point in expected["points"]:
            assert_close(array[point["index"]], point[name])


def check_array(path, key, expected):
    array = cnp.read_root(path, {"m": key}).m
    assert list(array.shape) == expected.get("shape", [])
    assert array.attrs.get("lower_bounds", [0] * array.ndim) == expected.get(
        "lower_bounds", [0] * array.ndim
    )
    assert_close(array, expected.get("values", expected.get("value")))


def check_container(path, key, expected):
    name = key.rpartition(";")[0]
    members = cnp.read_root(path, {"h": name + "/{member}"}).member.values
    for member, item in zip(members, expected["items"], strict=True):
        check_histogram(path, f"{name}/{member}", item)


def check_tree(path, key, expected):
    def total(**options):
        ds = cnp.read_events(path, key, workers=1, **options)
        return ds.counts.sum() / (0.5 if path.name == "tree_weight.root" else 1)

    assert total() == expected["entries"]
    alike = {}
    for name, branch in expected["branches"].items():
        assert_close(total(weight=name), branch["sum"], rtol=1e-9)
        alike.setdefault((branch["count"], branch["jagged"]), []).append(name)
    # Opening a tree is slow. Branches are filled together only if their lengths agree.
    for (count, _), names in alike.items():
        for first in range(0, len(names), 6):
            define = dict(zip("uvwxyz", names[first:], strict=False))
            bins = {dim: [-np.inf, np.inf] for dim in define}
            assert total(bins=bins, define=define) == count


CHECKS = {
    **dict.fromkeys(("hist", "histn"), check_histogram),
    **dict.fromkeys(("matrix", "vector", "scalar", "poly"), check_array),
    **dict.fromkeys(("tree", "rntuple"), check_tree),
    "profile": check_profile,
    "efficiency": check_efficiency,
    "graph": check_graph,
    "container": check_container,
}


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:.errors.* in .*nonfinite.root has a negative variance"
)
def test_each_object_matches_root_or_is_refused_with_its_cause(files):
    matched = 0
    for path, objects in files.items():
        for key, expected in objects.items():
            cause = (
                REFUSED_FILES.get(path.name)
                or REFUSED_OBJECTS.get((path.name, key))
                or REFUSED_CLASSES.get(expected["class"])
            )
            if cause:
                with pytest.raises(cnp.CnpError, match=cause):
                    cnp.read_root(path, {"h": key})
            else:
                CHECKS[expected["kind"]](path, key, expected)
                matched += 1
    assert matched > 50


@pytest.mark.filterwarnings("ignore:Skipped:cnptools.errors.CnpWarning")
@pytest.mark.filterwarnings(
    "ignore:.errors.* in .*nonfinite.root has a negative variance"
)
def test_a_whole_file_accounts_for_each_object(files):
    for path, objects in files.items():
        if path.name in REFUSED_FILES:
            with pytest.raises(cnp.CnpError, match=REFUSED_FILES[path.name]):
                cnp.read_root(path)
            continue
        ds = cnp.read_root(path)
        listed = ds.attrs.get("skipped", "")
        for key in objects:
            name = key.rpartition(";")[0]
            assert name in ds or f"{name}/a" in ds or f"{name}: " in listed, (path, key)


@pytest.mark.filterwarnings("ignore:.*all its entries the weight")
def test_a_table_has_or_lists_each_branch(files):
    for path, objects in files.items():
        for key, expected in objects.items():
            if "branches" not in expected or "HZZ-" in path.name:
                continue
            table = cnp.read_tree(path, key)
            for name, branch in expected["branches"].items():
                if name in table:
                    assert table[name].size == branch["count"]
                    assert_close(table[name].sum(), branch["sum"], rtol=1e-9)
                else:
                    assert branch["jagged"], (path, name)
                    assert f"{name}: " in table.skipped


@pytest.mark.parametrize("name", ["tree", "rntuple"])
def test_a_selection_applies_to_both_kinds_of_tree(outside_data, name):
    path = outside_data / f"root-files/quirks/{name}.root"
    assert cnp.read_events(path, "events", select=lambda e: e.det == 1).counts == 3
    with pytest.raises(cnp.CnpError, match=r"no branch 'enrgy'.*nearest are 'energy'"):
        cnp.read_events(path, "events", bins={"enrgy": [0, 1]})
    with pytest.raises(cnp.CnpError, match="Write a formula as a function"):
        cnp.read_events(path, "events", select="det==1")


def test_the_weight_of_a_tree_is_applied_or_told(outside_data):
    path = outside_data / "root-files/quirks/tree_weight.root"
    ds = cnp.read_events(path)
    assert (ds.counts, ds.counts_variance) == (2, 1)
    with pytest.warns(cnp.CnpWarning, match="the weight 0.5"):
        assert cnp.read_tree(path).tree_weight == 0.5


def test_variances_are_not_scrambled(outside_data):
    ds = cnp.read_root(outside_data / "root-files/quirks/sumw2.root", {"h": "on2d"})
    assert (ds.h[2, 0], ds.h_variance[2, 0]) == (13, 10.5625)


def test_a_latin_1_title_can_be_encoded(outside_data):
    ds = cnp.read_root(outside_data / "root-files/quirks/names.root", {"h": "latin1"})
    assert not ds.h.title.isascii()
    assert ds.h.title.encode().decode() == ds.h.title


def test_a_matrix_shares_the_bins_of_the_histograms(cern_root, write_with_root):
    objects = {
        "h": cern_root.TH1D("h", "", 2, 0.0, 1.0),
        "cov": cern_root.TMatrixD(2, 2, np.array([1.0, 2, 3, 4])),
        "large": cern_root.TMatrixDSym(3),
    }
    path = write_with_root(objects)
    ds = cnp.read_root(path, {"cov": "cov", "h": "h"}, axes="energy")
    assert ds.cov.sel(energy=0.25, energy_2=0.75) == 2
    assert cnp.rebin(ds, energy=[0, 1]).cov.values.tolist() == [[10]]
    with pytest.raises(cnp.CnpError, match=r"2 bins from 0 to 1, and 'large'.* 3 bins"):
        cnp.read_root(path, {"h": "h", "cov": "large"}, axes="energy")
