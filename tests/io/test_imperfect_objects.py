"""Objects that have one sensible meaning are read, and the others name their true cause."""

import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose, assert_array_equal
from root_objects import labelled, th1

import cnptools as cnp

EDGES = [0.0, 1, 2, 3]
WORDS = {"low": 1, "mid": 2, "high": 3}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("flow", [False, True])
def test_labels_on_one_histogram_do_not_keep_it_from_the_others(write, order, flow):
    matrix = np.arange(9.0).reshape(3, 3)
    objects = {
        "data": labelled(WORDS, flow=(0, 7)),
        "some": th1([7, 8, 9], labels=[(2, "mid")]),
        "mc": th1([4, 5, 6]),
        "cov": (matrix, np.array(EDGES), np.array(EDGES)),
    }
    variables = {key: key for key in list(objects)[::order]}
    axes = dict.fromkeys(objects, "e") | {"cov": ("e", "e_2")}
    ds = cnp.read_root(write(objects), variables, axes=axes, flow=flow)
    if flow:
        assert ds.data.values.tolist() == [0, 1, 2, 3, 7]
        ds = ds.isel(e=slice(1, -1), e_2=slice(1, -1))
    assert (ds.data + ds.mc + ds.some).values.tolist() == [12, 15, 18]
    assert_array_equal(ds.cov, matrix)
    assert ds.e_low.values.tolist() == ds.e_2_low.values.tolist() == EDGES[:-1]
    assert ds.e_label.values.tolist() == list(WORDS)


def test_a_pattern_may_find_labelled_and_unlabelled_histograms(write):
    path = write({"h_a": labelled(WORDS), "h_b": th1([4, 5, 6])})
    assert cnp.read_root(path, {"h": "h_{k}"}).h.sum("k").values.tolist() == [5, 7, 9]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (labelled({"mid": 2, "low": 1, "high": 3}), "'low', 'mid'.*'mid', 'low'"),
        (th1([1, 2, 3], [0, 1, 2, 5]), "bin 3 is 2 to 3.*bin 3 is 2 to 5"),
    ],
)
def test_bins_meet_by_position_only_if_labels_and_edges_agree(write, other, message):
    path = write({"a": labelled(WORDS), "b": th1([4, 5, 6]), "c": other})
    with pytest.raises(cnp.CnpError, match=message):
        cnp.read_root(path, {key: key for key in "abc"}, axes="e")


def test_labels_that_repeat_stand_beside_the_edges(write):
    path = write({"h": th1([1, 2, 3], labels=[(1, "a"), (2, "b"), (3, "a")])})
    h = cnp.read_root(path).h
    assert (h.values.tolist(), h.x_low.values.tolist()) == ([1, 2, 3], EDGES[:-1])
    assert h.x_label.values.tolist() == ["a", "b", "a"]


@pytest.mark.parametrize("flaw", [-1, np.nan])
def test_a_sumw2_that_is_no_variance_costs_a_warning(write, flaw):
    with pytest.warns(cnp.CnpWarning, match="'h' in .* or NaN in 1 bin"):
        ds = cnp.read_root(write({"h": th1([1, 2], sumw2=[flaw, 3])}))
    assert ds.h.values.tolist() == [1, 2]
    assert_array_equal(ds.h_variance, [np.nan, 3])


def test_a_published_covariance_with_a_negative_sumw2(outside_data):
    path = outside_data / "failing-files/CCNp_data_MC_cov_dataRelease.root"
    with pytest.warns(cnp.CnpWarning, match="negative variance"):
        ds = cnp.read_root(path, {"c": "CovarianceMatrix_muangle"})
    with uproot.open(path) as file:
        stored = file["CovarianceMatrix_muangle"]
        sumw2 = np.reshape(stored.member("fSumw2"), (14, 14)).T[1:-1, 1:-1]
        assert_array_equal(ds.c, stored.values())
    assert_array_equal(ds.c_variance, np.where(sumw2 < 0, np.nan, sumw2))


def test_a_published_file_in_the_old_compression(outside_data):
    ds = cnp.read_root(outside_data / "failing-files/ccpipXSecs.root")
    assert ds.ENUXSec.size == 27
    assert ds.ENUXSec.sum() == pytest.approx(1.5521612e-36, rel=1e-7, abs=0)
    assert "skipped" not in ds.attrs


def with_tree(cern_root, path, compression, other_file=None):
    x, y = np.zeros(1), np.zeros(1)
    with cern_root.TFile(str(path), "RECREATE", "", compression) as file:
        tree = cern_root.TTree("t", "")
        tree.Branch("x", x, "x/D")
        branch = tree.Branch("y", y, "y/D")
        if other_file:
            branch.SetFile(str(other_file))
        for entry in range(9000):
            x[0], y[0] = entry % 5, entry % 3
            tree.Fill()
        matrix = cern_root.TMatrixD(30, 30, np.arange(900.0) % 7)
        file.WriteTObject(matrix, "m")
        file.WriteTObject(tree, "t")


def test_compression_301_and_its_remedy_for_trees(cern_root, tmp_path):
    old, new = tmp_path / "old.root", tmp_path / "new.root"
    with_tree(cern_root, old, 301)
    assert_array_equal(cnp.read_root(old).m.values.ravel(), np.arange(900) % 7)
    with pytest.raises(cnp.CnpError, match=r"old compression.*hadd -f101") as error:
        cnp.read_tree(old)
    assert "damaged" not in str(error.value)
    merger = cern_root.TFileMerger(False)
    merger.OutputFile(str(new), "RECREATE", 101)
    merger.AddFile(str(old), False)
    assert merger.Merge()
    assert cnp.read_tree(new).x.sum() == 18_000


@pytest.mark.parametrize("compression", [0, 101])
def test_a_branch_in_another_file(cern_root, tmp_path, compression):
    """Uncompressed, the baskets of x lie just where those of y lie in the other file."""
    path = tmp_path / "file.root"
    with_tree(cern_root, path, compression, tmp_path / "more.root")
    with pytest.raises(cnp.CnpError, match=r"'y' .* another file, by TBranch::SetFile"):
        cnp.read_events(path, weight="y")
    table = cnp.read_tree(path)
    assert (list(table), table.x.sum()) == (["x"], 18_000)
    assert "SetFile" in table.skipped


@pytest.mark.parametrize(
    ("failure", "cause"),
    [
        (MemoryError(), "not enough memory"),
        (OSError(5, "Input/output error"), "the disk or the server failed"),
    ],
)
def test_a_failure_of_the_machine_is_no_damage(write, monkeypatch, failure, cause):
    def fail(*_):
        raise failure

    path = write({"h": th1(np.zeros(999))})
    monkeypatch.setattr(uproot.compression, "decompress", fail)
    with pytest.raises(cnp.CnpError, match=cause) as error:
        cnp.read_root(path)
    assert "damaged" not in str(error.value)


def test_an_attachment_of_unknown_layout_costs_a_warning(cern_root, write_with_root):
    histogram, attached = cern_root.TH1D("h", "", 50, 0, 5), cern_root.TMatrixFSym(2)
    histogram.SetDirectory(0)
    histogram.Fill(1, 3)
    histogram.GetListOfFunctions().Add(attached)
    path = write_with_root({"h": histogram})
    histogram.GetListOfFunctions().Remove(attached)
    with pytest.warns(cnp.CnpWarning, match="without the objects in its list"):
        assert cnp.read_root(path).h_variance.sum() == 9


def efficiency(cern_root, option, mode=False, own_prior=False, weight=None):
    found = cern_root.TEfficiency("e", "", 4, 0.0, 4.0)
    found.SetDirectory(0)
    if weight:
        found.SetUseWeightedEvents()
    for x, passed, total in ((0.5, 4, 10), (1.5, 1, 1), (3.5, 0, 3)):
        for event in range(total):
            if weight:
                found.FillWeighted(event < passed, weight + event, x)
            else:
                found.Fill(event < passed, x)
    found.SetStatisticOption(getattr(cern_root.TEfficiency, option))
    found.SetPosteriorMode(mode)
    if own_prior:
        found.SetBetaAlpha(3)
        found.SetBetaBinParameters(1, 2, 5)
    return found


def test_a_bayesian_efficiency(cern_root, write_with_root):
    ds = cnp.read_root(write_with_root({"e": efficiency(cern_root, "kBUniform")}))
    assert_allclose(ds.e, [5 / 12, 2 / 3, 1 / 2, 1 / 5], rtol=1e-15)
    assert ds.e_passed.values.tolist() == [4, 1, 0, 0]
    assert set(ds) == {
        "e",
        "e_passed",
        "e_total",
        "e_passed_variance",
        "e_total_variance",
    }


@pytest.mark.parametrize("option", ["kFCP", "kBUniform", "kBJeffrey", "kBBayesian"])
@pytest.mark.parametrize(
    "options", [{}, {"mode": True}, {"own_prior": True}, {"weight": 0.5}], ids=str
)
def test_efficiencies_and_their_sums_are_those_of_root(
    cern_root, write_with_root, option, options
):
    one = efficiency(cern_root, option, **options)
    paths = [write_with_root({"e": one}, f"{name}.root") for name in "ab"]
    for files in (paths[:1], paths):
        wanted = [one.GetEfficiency(number) for number in (1, 2, 3, 4)]
        assert_allclose(cnp.read_root(files).e, wanted, rtol=1e-14)
        one.Add(efficiency(cern_root, option, **options))


def test_efficiencies_with_other_priors_are_not_added(cern_root, write_with_root):
    paths = [
        write_with_root({"e": efficiency(cern_root, option)}, f"{option}.root")
        for option in ("kBUniform", "kBJeffrey")
    ]
    with pytest.raises(cnp.CnpError, match="priors"):
        cnp.read_root(paths, {"e": "e"})


@pytest.mark.parametrize("flow", [False, True])
@pytest.mark.parametrize("sides", [("e", "e_2"), ("e_2", "e")])
def test_labels_on_a_covariance_alone(cern_root, write_with_root, sides, flow):
    matrix = cern_root.TH2D("cov", "", 3, 0, 3, 3, 0, 3)
    spectrum = cern_root.TH1D("h", "", 3, 0, 3)
    for each in (matrix, spectrum):
        each.SetDirectory(0)
    for number, word in enumerate(WORDS, 1):
        matrix.GetXaxis().SetBinLabel(number, word)
        matrix.GetYaxis().SetBinLabel(number, word)
        matrix.SetBinContent(number, number, 1 / number)
        spectrum.SetBinContent(number, 5)
    path = write_with_root({"cov": matrix, "h": spectrum})
    for dim in ("e", "e_2"):
        ds = cnp.read_root(path, axes={"h": dim, "cov": sides}, flow=flow)
        if flow:
            ds = ds.isel(e=slice(1, -1), e_2=slice(1, -1))
        assert ds.e_low.values.tolist() == ds.e_2_low.values.tolist() == EDGES[:-1]
        assert ds.e_label.values.tolist() == list(WORDS)
        assert_array_equal(ds.cov, np.diag([1, 1 / 2, 1 / 3]))
        if dim == "e":
            chi2 = cnp.chi2(ds.h, ds.h + 1, "none", covariance=cnp.Covariance(ds.cov))
            assert chi2 == pytest.approx(6)


def test_polygons_with_a_negative_sumw2(cern_root, write_with_root):
    polygons = cern_root.TH2Poly()
    polygons.Honeycomb(0, 0, 1, 1, 1)
    polygons.Sumw2()
    polygons.SetBinContent(1, 2)
    polygons.GetSumw2().SetAt(-1, polygons.GetSumw2().GetSize() - 1)
    with pytest.warns(cnp.CnpWarning, match="negative variance or NaN in 1 bin"):
        ds = cnp.read_root(write_with_root({"p": polygons}))
    assert_array_equal([ds.p, ds.p_variance], [[2], [np.nan]])
