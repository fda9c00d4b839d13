"""Listing a file, and the calls that are suggested for reading it."""

import warnings

import hist
import pandas as pd
import pytest
import xarray as xr
from rich.console import Console
from support import fit_constant

import cnptools as cnp


def listed(folder, keys, **others):
    spectrum = hist.Hist(hist.axis.Variable([0, 1, 3], label="E reco (MeV)"))
    path = folder / 'a "file".root'
    cnp.write_root(path, dict.fromkeys(keys, spectrum) | others)
    return cnp.list_root(path)


def read(call):
    names = {"cnp": cnp}
    exec(call, names)
    return names[call.split()[0]]


@pytest.mark.parametrize(
    ("keys", "patterns"),
    [
        ("on/d1 on/d10 on/d2 off/d1 off/d2", ["off/{detector}", "on/{detector}"]),
        ("AD1/on AD2/on AD1/off AD2/off", ["{detector}/off", "{detector}/on"]),
        ("run1/h_AD1 run1/h_AD2 run2/h_AD1", ["{run}/h_{detector}"]),
        ("h_near h_far", ["h_{label}"]),
        ("pull0 pull1 nominal", ["pull{label}"]),
        ("raw/X1 raw/X2 raw/X3 raw/spare_{x} raw/spare", ["raw/{label}"]),
        ("data signal", []),
        ("p_{T}_1 p_{T}_2", []),
    ],
)
def test_patterns_read_every_object_once(tmp_path, keys, patterns):
    found = listed(tmp_path, keys.split())
    assert list(found.patterns) == patterns
    datasets = [read(call) for call in found.calls]
    bins = sum(int(each.count()) for ds in datasets for each in ds.values())
    assert bins == 2 * len(keys.split())
    assert all("e_reco" in ds.dims for ds in datasets)


def test_templates_that_are_named_as_for_combine(tmp_path):
    sides = [f"tt_bar_jes_{k}{side}" for k in range(50) for side in ("Up", "Down")]
    found = listed(
        tmp_path, [f"sr/{each}" for each in ("data_obs", "tt_bar", "w", *sides)]
    )
    (ds,) = map(read, found.calls)
    assert ds.up.sizes == {"process": 2, "source": 50, "e_reco": 2}
    assert (ds.process.values.tolist(), ds.data.ndim) == (["tt_bar", "w"], 1)
    assert "sr/w, sr/tt_bar, sr/data_obs and 100 more" in repr(found)


def test_a_pattern_that_would_match_other_bins_is_not_suggested(tmp_path):
    other = hist.Hist(hist.axis.Regular(5, 0, 1))
    assert not listed(tmp_path, ["h_a", "h_b"], h_c=other).patterns


def test_shapes_axes_trees_and_our_own_results(tmp_path):
    matrix = hist.Hist(
        hist.axis.Regular(4, 0, 2, label="[x]"), hist.axis.StrCategory(["a"])
    )
    stored = xr.Dataset({"u": ("k", [1.0, 2.0])})
    found = listed(
        tmp_path,
        ["[/b]"],
        matrix=matrix,
        tree=pd.DataFrame({"e": [1.0, 2.0, 3.0]}),
        stored=stored,
        fit=fit_constant([3, 5], "cnp"),
    )
    objects = {each["key"]: each for each in found.objects}
    assert objects["[/b]"]["axes"] == ["E reco (MeV): 0 to 3, uneven"]
    assert (objects["matrix"]["class"], objects["matrix"]["shape"]) == ("TH2D", [4, 1])
    assert (objects["tree"]["shape"], objects["tree"]["branches"]) == ([3], ["e"])
    result, dataset, _, _, table = map(read, found.calls)
    assert (result.valid, dataset.identical(stored), table.e.size) == (True, True, 3)
    console = Console(record=True, width=60)
    console.print(found, crop=False)
    assert all(
        text in console.export_text(clear=False) for text in ("[/b]", found.calls[0])
    )


def test_every_call_that_is_suggested_for_other_peoples_files_works(outside_data):
    calls = []
    for path in sorted((outside_data / "root-files").rglob("*.root")):
        try:
            calls += [each for each in cnp.list_root(path).calls if each[0] != "#"]
        except cnp.CnpError:
            assert path.parent.name == "quirks"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cnp.CnpWarning)
        assert len([read(call) for call in calls]) > 100
