"""Reading files that uproot wrote, so that nothing here needs outside data."""

import hist
import numpy as np
import pytest
import uproot
from dayabay_data_official import get_path_data
from root_objects import labelled, th1

import cnptools as cnp


def test_placeholders_become_dimensions_in_natural_order(write):
    objects = {
        f"{kind}/d{n}": th1([n, 2 * n]) for kind in ("on", "off") for n in (10, 2)
    }
    ds = cnp.read_root(
        write(objects), {"on": "on/{detector}", "off": "/off/{detector}"}, axes="energy"
    )
    assert list(ds) == ["on", "off"]
    assert ds.on.dims == ("detector", "energy")
    assert ds.detector.values.tolist() == ["d2", "d10"]
    assert ds.off.values.tolist() == [[2, 4], [10, 20]]
    assert ds.energy.values.tolist() == [0.5, 1.5]
    assert ds.energy_low.values.tolist() == [0, 1]
    assert ds.on.attrs == {}


def test_given_labels_choose_the_keys_and_settle_their_split(write):
    keys = ["top", "top_jes_13Up", "W_jets", "W_jets_jes_13Up", "W_jets_pdfUp", "Z"]
    path = write({key: th1([k + 1]) for k, key in enumerate(keys)})
    variables = {"nominal": "{process}", "up": "{process}_{source}Up"}
    ds = cnp.read_root(
        path, variables, labels={"process": ["top", "W_jets"]}, missing="mask"
    )
    assert ds.source.values.tolist() == ["jes_13", "pdf"]
    np.testing.assert_array_equal(ds.nominal.squeeze(), [1, 3])
    np.testing.assert_array_equal(ds.up.squeeze(), [[2, np.nan], [4, 5]])
    for labels, message in (
        ({"process": ["top", "tpo"]}, "No key has the label 'tpo'"),
        ({"proces": ["top"]}, "no key in `variables` has that placeholder"),
        ({"process": [1, 2]}, "distinct strings"),
    ):
        with pytest.raises(cnp.CnpError, match=message):
            cnp.read_root(path, variables, labels=labels, missing="mask")


def test_a_key_of_a_label_that_is_not_given_is_not_taken_for_another(write):
    path = write({key: th1([1]) for key in ("tt", "tt_jesUp", "tt_ll", "tt_ll_jesUp")})
    variables = {"nominal": "{process}", "up": "{process}_{source}Up"}
    with pytest.raises(
        cnp.CnpError, match=r"tt_ll_jesUp.* the process 'tt' or to 'tt_ll'"
    ):
        cnp.read_root(path, variables, labels={"process": {"tt"}})
    ds = cnp.read_root(path, variables, labels={"process": "tt", "source": ["jes"]})
    assert ds.up.shape == (1, 1, 1)
    once = cnp.read_root(path, variables, labels={"process": iter(["tt", "tt_ll"])})
    assert once.process.values.tolist() == ["tt", "tt_ll"]


def test_earlier_placeholders_are_greedy_and_none_crosses_a_directory(write):
    path = write({"a_b_AD1": th1([1]), "sub_dir/c_AD1": th1([2]), "note_AD1": "text"})
    ds = cnp.read_root(path, {"h": "{source}_{detector}"})
    assert (ds.source.item(), ds.detector.item()) == ("a_b", "AD1")


def test_a_repeated_placeholder_has_one_label(write, tmp_path):
    for run in "12":
        objects = {f"{a}/h{b}_{run}": th1([int(run)]) for a, b in ("aa", "bb", "ab")}
        write(objects | {"a/ha_3": th1([9])}, f"run{run}/data_{run}.root")
    write({"a/ha_1": th1([9])}, "run1/data_2.root")
    ds = cnp.read_root(tmp_path / "run{r}/data_{r}.root", {"h": "{d}/h{d}_{r}"})
    assert ds.h.dims == ("r", "d", "x")
    assert ds.h.values[..., 0].tolist() == [[1, 1], [2, 2]]


def test_braces_that_exist_as_written_are_literal(write):
    objects = {"p_{T}": th1([1]), "p_x": th1([2]), "q_{T}_a_1": th1([3])}
    path = write(objects, "{x}.root")
    write(objects, "other.root")
    ds = cnp.read_root(path, {"pt": "p_{T}", "qt": "q_{T}_{detector}"})
    assert ds.pt.values.tolist() == [1]
    assert ds.qt.dims == ("detector", "x")
    assert ds.detector.item() == "a_1"


@pytest.mark.parametrize("name", ["a::b.root", "x.root:y.root", "q[1].root", "*.root"])
def test_awkward_names_open(write, tmp_path, name):
    write({"a:b": th1([9])}, "q1.root")
    path = write({"a:b": th1([1])}, name)
    write({"a:b": th1([2])}, f"z_{name}")
    assert cnp.read_root(str(path), {"h": "a:b"}).h.item() == 1
    assert cnp.read_root(tmp_path / f"{{p}}_{name}", {"h": "a:b"}).h.item() == 2


def test_absent_combinations_are_an_error_or_masked(write, tmp_path):
    write({"a": th1([1]), "b": th1([2], sumw2=[5])}, "p1.root")
    write({"a": th1([-3])}, "p2.root")
    write({"note": "no data"}, "p3.root")
    request = tmp_path / "p{period}.root", {"h": "{detector}"}
    with pytest.raises(KeyError, match=r"3 of the 6.*'b' in .*p2.root.*mask"):
        cnp.read_root(*request)
    ds = cnp.read_root(*request, missing="mask").squeeze("x")
    np.testing.assert_array_equal(ds.h, [[1, 2], [-3, np.nan], [np.nan] * 2])
    np.testing.assert_array_equal(ds.h_variance, [[1, 5], [3, np.nan], [np.nan] * 2])


def test_the_error_for_absent_keys_names_each_file_once(write, tmp_path):
    one = write({key: th1([1]) for key in ("a_x", "b_y")}, "p1.root")
    two = write({key: th1([1]) for key in ("a_y", "b_x", "b_y")}, "p2.root")
    for path, count, absent in (
        (one, "2 of the 4", "'a_y', 'b_x'"),
        (
            tmp_path / "p{period}.root",
            "3 of the 8",
            f"'a_y', 'b_x' in {one}; 'a_x' in {two}",
        ),
    ):
        with pytest.raises(KeyError) as raised:
            cnp.read_root(path, {"h": "{process}_{source}"})
        assert str(raised.value) == (
            f"{count} objects '{{process}}_{{source}}' in {path} are missing, such as "
            f'{absent}. Pass missing="mask" to fill them with NaN.'
        )


def test_variables_must_agree_on_the_labels_of_a_placeholder(write):
    path = write({"on/a": th1([1]), "on/b": th1([2]), "off/a": th1([3])})
    with pytest.raises(cnp.CnpError, match="'off/b'"):
        cnp.read_root(path, {"on": "on/{d}", "off": "off/{d}"})


def test_an_unreadable_object_is_not_masked_as_absent(write):
    path = write({"on/a": th1([1]), "on/b": th1([2]), "off/a": th1([3]), "off/b": "?"})
    with pytest.raises(cnp.CnpError, match=r"'off/b'.* TObjString"):
        cnp.read_root(path, {"on": "on/{d}", "off": "off/{d}"}, missing="mask")


def test_labels_go_by_bin_number_and_stay_strings(write):
    path = write({"h": th1([1, 2, 3], labels=[(3, "1_0"), (2, "02"), (1, "01")])})
    ds = cnp.read_root(path, axes="detector")
    assert ds.h.to_series().to_dict() == {"01": 1, "02": 2, "1_0": 3}
    assert "detector_low" not in ds.coords


def test_labelled_axes_and_placeholders_meet_by_label(write):
    path = write(
        {
            "one": labelled({"b": 2, "a": 1}),
            "two": labelled({"a": 10, "b": 20}, sumw2=[3, 4]),
            "short": labelled({"a": 5}),
            "s/a": th1([100]),
            "s/b": th1([200]),
        }
    )
    ds = cnp.read_root(
        path, {"one": "one", "two": "two", "s": "s/{d}"}, axes={"one": "d", "two": "d"}
    )
    assert ds.d.values.tolist() == ["b", "a"]
    assert (ds.one + ds.two + ds.s).values.tolist() == [[222], [111]]
    assert ds.two_variance.values.tolist() == [4, 3]
    request = path, {"one": "one", "short": "short"}
    with pytest.raises(cnp.CnpError, match=r"'short'.*lacks the labels \['b'\]"):
        cnp.read_root(*request, axes="d")
    masked = cnp.read_root(*request, axes="d", missing="mask")
    np.testing.assert_array_equal(masked.short, [np.nan, 5])


def test_partial_labels_leave_the_bins_and_spare_bins_go(write):
    path = write(
        {
            "partial": th1([1, 0], labels=[(1, "a")]),
            "grown": th1([1, 0], labels=[(1, "a")], fBits2=3),
        }
    )
    ds = cnp.read_root(path, axes={"partial": "p", "grown": "g"})
    assert ds.p_label.values.tolist() == ["a", ""]
    assert ds.p_high.values.tolist() == [1, 2]
    assert ds.g.values.tolist() == ["a"]


def test_flow_is_recorded_or_read(write):
    path = write(
        {
            "h/a": th1([1], flow=(2, 4)),
            "h/b": th1([1], flow=(0, 8)),
            "l/a": labelled({"p": 1}),
            "l/b": labelled({"p": 2}, flow=(7, 0)),
            "cancelled": th1([1], flow=(-1, 1)),
        }
    )
    variables = {"h": "h/{d}", "l": "l/{d}", "cancelled": "cancelled"}
    ds = cnp.read_root(path, variables)
    assert [ds[name].flow_left_out for name in variables] == [14, 7, 0]
    ds = cnp.read_root(path, variables, flow=True)
    assert ds.h.values.tolist() == [[2, 1, 4], [0, 1, 8]]
    assert ds.x_low.values.tolist() == [-np.inf, 0, 1]
    assert ds.l.sel(x1="(underflow)").values.tolist() == [0, 7]
    assert ds.h.attrs == ds.l.attrs == {}


def test_variances_stay_with_their_bins_in_three_dimensions(write):
    histogram = hist.Hist.new.Reg(4, 0, 4).Reg(3, 0, 3).Reg(2, 0, 2).Weight()
    values = np.arange(24.0).reshape(4, 3, 2)
    histogram[...] = np.stack([values, values**2], axis=-1)
    ds = cnp.read_root(write({"h": histogram}), axes=("a", "b"))
    assert ds.h.dims == ("a", "b", "z")
    np.testing.assert_array_equal(ds.h, values)
    np.testing.assert_array_equal(ds.h_variance, values**2)


def test_binnings_equal_up_to_rounding_share_a_dimension(write):
    path = write(
        {
            "a": th1([1, 2], [0, 0.3e-9, 1e-9]),
            "b": th1([1, 2], np.float32([0, 0.3e-9, 1e-9])),
            "c": th1([1, 2], [0, 0.5e-9, 1e-9]),
            "x": th1([1]),
        }
    )
    ds = cnp.read_root(path)
    assert [ds[name].dims for name in "abcx"] == [("x1",), ("x1",), ("x2",), ("x3",)]
    with pytest.raises(cnp.CnpError, match=r"'energy' differ: 'a'.*3e-10.*'c'.*5e-10"):
        cnp.read_root(path, {"a": "a", "c": "c"}, axes="energy")


def test_the_newest_cycle_is_read_unless_one_is_named(write):
    path = write([("h", th1([1])), ("h", th1([2]))])
    assert cnp.read_root(path).h.item() == 2
    assert cnp.read_root(path, {"h": "h;1"}).h.item() == 1


def test_a_whole_file_lists_what_it_skips(write):
    objects = {"d/h": th1([1]), "note": "text", "bad": th1([1], [1, 1])}
    objects |= {"w": th1([1], sumw2=[2]), "w_variance": th1([3]), "tree": {"x": [1]}}
    path = write(objects | {"v": th1([1], sumw2=[2]), "v_variance": th1([2])})
    with pytest.warns(cnp.CnpWarning) as caught:
        ds = cnp.read_root(path)
    assert "do not increase" in str(caught[0].message)
    assert "'w_variance'" in str(caught[1].message)
    assert set(ds) == {"d/h", "v", "v_variance", "w", "w_variance"}
    assert ds.w_variance == 2
    skipped = dict(line.split(": ", 1) for line in ds.skipped.splitlines())
    assert skipped.keys() == {"note", "bad", "tree", "w_variance"}
    assert (skipped["note"], skipped["tree"]) == ("TObjString", "ROOT::RNTuple")
    with pytest.raises(TypeError, match="use read_events"):
        cnp.read_root(path, {"t": "tree"})


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"h": "spectrun"}, {}, "No key matches 'spectrun'.*nearest are 'spectrum'"),
        ({"h": "spec_{d}"}, {"missing": "mask"}, "No key matches"),
        ({"h": "mixed"}, {}, "nearest are 'mixed/"),
        ({"h": "mixed/{d}"}, {}, "Cannot stack"),
        ({"h": "spectrum"}, {"axes": ("a", "b")}, "only 1"),
        ({"h": "spectrum"}, {"axes": {"g": "a"}}, "variable 'g'"),
        ({"h": "spectrum"}, {"axes": "h"}, "'h' is needed"),
        ({"h": "spectrum"}, {"axes": 3}, "axes must be"),
        ({"h": "spec{e}"}, {"axes": "e"}, "repeats"),
        ({"h": "spectrum", "h_variance": "spectrum"}, {}, "both a variable"),
        ({"h": "spectrum"}, {"missing": "skip"}, "missing must be"),
        (["spectrum"], {}, "must map names to keys"),
    ],
)
def test_bad_requests_name_their_cause(write, variables, options, message):
    path = write(
        {
            "spectrum": th1([1], sumw2=[2]),
            "mixed/a": th1([1]),
            "mixed/b": hist.Hist.new.Reg(1, 0, 1).Reg(1, 0, 1).Double(),
        }
    )
    with pytest.raises(cnp.CnpError, match=message):
        cnp.read_root(path, variables, **options)


def test_files_that_cannot_be_read_give_our_errors(write, tmp_path):
    whole = write({"h": th1([1])}).read_bytes()
    for content, message in [
        (b"", "is empty"),
        (b"energy,counts", "not a ROOT file"),
        (whole[:50], "cut short"),
        (whole[:-20], "cut short"),
    ]:
        (tmp_path / "bad.root").write_bytes(content)
        with pytest.raises(cnp.CnpError, match=message):
            cnp.read_root(tmp_path / "bad.root")
    for path, message in [
        (tmp_path / "fiel.root", "no file.*nearest are 'file.root'"),
        (tmp_path / "run{n}.root", "No file matches"),
        (tmp_path, "Cannot read"),
        (write({}, "empty.root"), "no keys"),
        (None, "must be a string"),
    ]:
        with pytest.raises(cnp.CnpError, match=message):
            cnp.read_root(path)


def test_daya_bay_counts():
    folder = get_path_data("root")
    ds = cnp.read_root(
        folder / "dayabay_dataset/dayabay_ibd_spectra_{period}.root",
        {"counts": "ibd_spectrum_{detector}"},
        axes="energy",
        missing="mask",
    )
    edges = np.loadtxt(folder / "parameters/final_erec_bin_edges.tsv", skiprows=1)
    counts = cnp.rebin(ds, energy=edges).counts
    assert counts.sizes == {"period": 3, "detector": 8, "energy": 26}
    assert (counts.count(), counts.sum(), counts.min()) == (546, 5_546_118, 36)
    assert counts.sel(period="7AD", detector="AD11").isnull().all()


def test_daya_bay_flux_and_matrix():
    folder = get_path_data("root")
    flux = cnp.read_root(folder / "reactor_antineutrino_spectra_hm.root", {"f": "{i}"})
    assert flux.i.values.tolist() == ["Pu239", "Pu241", "U235", "U238"]
    path = folder / "detector_iav_matrix.root"
    matrix = cnp.read_root(path, {"iav": "iav_matrix"}, axes="energy").iav
    assert matrix.sizes == {"energy": 240, "energy_2": 240}
    # Each column shares out the events of one deposited energy.
    np.testing.assert_allclose(matrix.sum("energy")[30:], 1, rtol=1e-6)


def test_a_matrix_is_not_put_on_labels_whose_order_is_in_doubt(outside_data, write):
    objects = {f"d{n}/on": th1([n]) for n in (1, 2, 10)}
    objects["efficiency"] = labelled({"d10": 0.7, "d1": 0.8, "d2": 0.9})
    path = write({})
    path.write_bytes((outside_data / "root-files/quirks/matrix_sym.root").read_bytes())
    with uproot.update(path) as file:
        file.update(objects)
    keys, axes = {"on": "{det}/on", "cov": "cov"}, {"on": "energy", "cov": "det"}
    assert cnp.read_root(path, keys, axes=axes).det_2.values.tolist() == [
        "d1",
        "d2",
        "d10",
    ]
    with pytest.raises(cnp.CnpError, match="Cannot tell the order of 'det'"):
        cnp.read_root(path, keys | {"eff": "efficiency"}, axes=axes | {"eff": "det"})
