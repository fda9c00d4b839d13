"""Files that CERN ROOT wrote, against what CERN ROOT read from them."""

import json

import numpy as np
import pytest

import cnptools as cnp

BUFFERED = ("fixed", "h2", "auto", "via_write", "auto_via_write", "refilled")
REFUSED_OBJECTS = {
    **{("buffer.root", f"{key};1"): "fill buffer" for key in BUFFERED},
    ("labels_duplicate.root", "h;1"): "duplicate labels",
    ("nonfinite.root", "errors;1"): "negative variance",
}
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


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, np.array(expected, dtype=float), rtol=1e-12)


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
    assert ("h_variance" in ds) == expected["has_sumw2"]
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


def check_matrix(path, key, expected):
    matrix = cnp.read_root(path, {"m": key}).m
    assert list(matrix.shape) == expected["shape"]
    assert matrix.attrs.get("lower_bounds", [0, 0]) == expected["lower_bounds"]
    assert_close(matrix, expected["values"])


def test_each_object_matches_root_or_is_refused_with_its_cause(files):
    matched = 0
    for path, objects in files.items():
        for key, expected in objects.items():
            cause = REFUSED_FILES.get(path.name) or REFUSED_OBJECTS.get(
                (path.name, key)
            )
            if (
                expected["kind"] not in ("hist", "matrix")
                or "Sparse" in expected["class"]
            ):
                cause = f"is a {expected['class'].partition('<')[0]}"
            if cause:
                with pytest.raises(cnp.CnpError, match=cause):
                    cnp.read_root(path, {"h": key})
            else:
                check = check_histogram if expected["kind"] == "hist" else check_matrix
                check(path, key, expected)
                matched += 1
    assert matched > 20


@pytest.mark.filterwarnings("ignore:Skipped:cnptools.errors.CnpWarning")
def test_a_whole_file_accounts_for_each_object(files):
    for path, objects in files.items():
        if path.name in REFUSED_FILES:
            with pytest.raises(cnp.CnpError, match=REFUSED_FILES[path.name]):
                cnp.read_root(path)
            continue
        ds = cnp.read_root(path)
        for key in objects:
            name = key.rpartition(";")[0]
            assert name in ds or f"{name}: " in ds.attrs["skipped"], (path, key)


def test_variances_are_not_scrambled(outside_data):
    ds = cnp.read_root(outside_data / "root-files/quirks/sumw2.root", {"h": "on2d"})
    assert (ds.h[2, 0], ds.h_variance[2, 0]) == (13, 10.5625)


def test_a_latin_1_title_can_be_encoded(outside_data):
    ds = cnp.read_root(outside_data / "root-files/quirks/names.root", {"h": "latin1"})
    assert not ds.h.title.isascii()
    assert ds.h.title.encode().decode() == ds.h.title


def test_a_matrix_shares_the_bins_of_the_histograms(cern_root, tmp_path):
    path = tmp_path / "file.root"
    with cern_root.TFile(str(path), "RECREATE") as file:
        file.WriteObject(cern_root.TH1D("h", "", 2, 0.0, 1.0), "h")
        file.WriteObject(cern_root.TMatrixD(2, 2, np.array([1.0, 2, 3, 4])), "cov")
        file.WriteObject(cern_root.TMatrixDSym(3), "large")
    ds = cnp.read_root(path, {"cov": "cov", "h": "h"}, axes="energy")
    assert ds.cov.sel(energy=0.25, energy_2=0.75) == 2
    assert cnp.rebin(ds, energy=[0, 1]).cov.values.tolist() == [[10]]
    with pytest.raises(cnp.CnpError, match=r"2 bins from 0 to 1, and 'large'.* 3 bins"):
        cnp.read_root(path, {"h": "h", "cov": "large"}, axes="energy")
