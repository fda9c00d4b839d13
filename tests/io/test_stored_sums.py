"""Stored datasets that are stacked, added, projected or merged by hadd."""

import numpy as np
import pytest
import uproot
import xarray as xr
from root_objects import th1

import cnptools as cnp
from cnptools.spectra.axes import binned_coords


@pytest.fixture
def store(tmp_path):
    def store(**contents):
        for name, content in contents.items():
            cnp.write_root(tmp_path / f"{name}.root", content)
        return [tmp_path / f"{name}.root" for name in contents]

    return store


@pytest.fixture
def hadd(cern_root, tmp_path):
    def hadd(paths, name="sum.root"):
        merger = cern_root.TFileMerger(False)
        merger.OutputFile(str(tmp_path / name), "RECREATE")
        for path in paths:
            merger.AddFile(str(path), False)
        assert merger.Merge()
        return tmp_path / name

    return hadd


def period(livetimes, **coords):
    return xr.Dataset(
        {"on": ("det", 2.0 * np.array(list(livetimes.values())))},
        {
            "det": list(livetimes),
            "livetime": ("det", list(livetimes.values()), {"units": "d"}),
            "hall": ("det", [f"hall {det}" for det in livetimes]),
            **coords,
        },
    )


@pytest.mark.parametrize("variables", [None, {"on": "on"}])
def test_coordinates_that_differ_gain_the_placeholder(store, tmp_path, variables):
    store(
        p1=period({"a": 1, "b": 2}, pot=1e20, site="far", period=1),
        p2=period({"c": 5, "b": 4}, pot=2e20, site="far", period=2, note="new"),
    )
    ds = cnp.read_root(tmp_path / "p{period}.root", variables, missing="mask")
    xr.testing.assert_equal(ds.livetime.variable, ds.on.variable / 2)
    assert (ds.livetime.units, ds.site) == ("d", "far")
    assert ds.hall.values.tolist() == ["hall a", "hall b", "hall c"]
    assert ds.pot.to_series().to_dict() == {"1": 1e20, "2": 2e20}
    assert ds.note.values.tolist() == ["", "new"]


@pytest.mark.parametrize(
    "other", [period({"b": 3, "c": 1}), period({"b": 2, "c": 1}).drop_vars("livetime")]
)
def test_a_sum_leaves_out_the_coordinates_that_differ(store, other):
    paths = store(p1=period({"a": 1, "b": 2}), p2=other, p3=period({"d": 1}))
    with pytest.warns(
        cnp.CnpWarning, match=r"'livetime' is left out.*p1.root and .*p2"
    ):
        ds = cnp.read_root(paths)
    assert set(ds.coords) == {"det", "hall"}
    assert ds.hall.values.tolist() == [f"hall {det}" for det in "abcd"]


def test_variables_do_not_borrow_coordinates(store):
    (path,) = store(f={"data": period({"a": 1}), "mc": period({"a": 9})})
    with pytest.warns(cnp.CnpWarning, match="'livetime' is left out"):
        assert "livetime" not in cnp.read_root(path, {"n": "data/on", "m": "mc/on"})
    with pytest.warns(cnp.CnpWarning, match="'hall' of .* has its name"):
        cnp.read_root(path, {"hall": "data/on"})


def test_a_graph_that_was_written_back_is_not_added(write, store):
    points = {"x": np.array([1.0, 2]), "y": np.array([5.0, 6])}
    graph = cnp.read_root(write({"g": uproot.as_TGraph(points)}))
    paths = store(a=graph, b=graph)
    for key in ("g", "g_x"):
        for axes in (None, "x"):
            with pytest.raises(ValueError, match=f"Cannot add up '{key}'"):
                cnp.read_root(paths, {"v": key}, axes=axes)


def test_hadd_of_one_layout(write, store, hadd):
    ds = cnp.read_root(write({"n": th1([1, 2], flow=(0, 3))}))
    ds["mean"] = ds.n.assign_attrs(kind="mean")
    paths = store(**{f"j{n}": ds.assign_attrs(job=n, site="far") for n in range(3)})
    path = hadd([hadd(paths[:2], "part.root"), paths[2]])
    with pytest.warns(cnp.CnpWarning, match="'mean' in .* hadd has added it"):
        n = cnp.read_root(path).n
    assert (n.values.tolist(), n.flow_left_out) == ([3, 6], 9)
    with pytest.raises(ValueError, match="hadd has added it"):
        cnp.read_root(path, {"m": "mean"}, axes="x")


def test_hadd_of_records_that_disagree(store, hadd):
    def deep(label):
        return {"d": xr.Dataset({"n": (list("pabc"), [[[[1]]]])}, {"p": [label]})}

    path = hadd(store(a=deep("6AD"), b=deep("8AD")))
    for variables in (None, {"n": "d/n"}):
        with pytest.raises(OSError, match=r"disagree on the coordinate 'p'.* the list"):
            cnp.read_root(path, variables)
    assert cnp.read_root(path, {"n": "d/n/{p}"}).n.size == 2
    cnp.write_root(path, {"note": "text"}, update=True)
    cnp.write_root(path, deep("7AD"), update=True, overwrite=True)
    assert cnp.read_root(path, {"n": "d/n"}).p.values.tolist() == ["7AD"]


def test_named_axes_keep_what_the_record_says(store):
    n = xr.DataArray(np.ones((2, 2)), attrs={"flow_left_out": 3.0})
    (path,) = store(f={"n": n, "mean": n.assign_attrs(kind="mean")})
    assert cnp.read_root(path, {"n": "n"}, axes=("a", "b")).n.flow_left_out == 3
    with pytest.warns(cnp.CnpWarning, match="written without its under- and overflow"):
        assert cnp.read_root(path, {"n": "n"}, axes=("a", None)).n.flow_left_out == 3
    with pytest.raises(ValueError, match="does not hold sums"):
        cnp.read_root(path, {"m": "mean"}, axes=("a", None))


def test_a_projection_of_four_dimensions(store):
    n = xr.DataArray(np.arange(16.0).reshape(2, 2, 2, 2), dims=list("pdse"))
    n = n.assign_coords(d=[7, 3], days=("p", [1, 2]), hall=("d", [1, 2]))
    ds = xr.Dataset({"n": n, "n_variance": 2 * n})
    (path,) = store(f=ds)
    back = cnp.read_root(path, {"n": "n"}, axes=(None, "d", "s", "e"))
    xr.testing.assert_identical(back, ds.sum("p"))


def test_descending_bins_are_described(store):
    ds = xr.Dataset({"n": ("e", [1, 2])}, binned_coords("e", [0, 1, 2]))
    with pytest.raises(ValueError, match="2 bins from 0 to 2, descending"):
        cnp.read_root(store(a=ds, b=ds.isel(e=[1, 0])), {"n": "n"})


@pytest.mark.parametrize(
    ("dtype", "one", "other"),
    [(np.float32, 0.1, 1000.7), (np.uint8, 200, 100), (bool, True, True)],
)
def test_a_sum_by_hadd_may_outgrow_its_type(store, hadd, dtype, one, other):
    a, b = (xr.DataArray(np.array([each], dtype)) for each in (one, other))
    total = cnp.read_root(hadd(store(a=a, b=b))).counts
    assert total.item() == float(a.item()) + float(b.item())


@pytest.mark.parametrize("dims", ["d", "de", "ed", "edf"])
@pytest.mark.parametrize("labels", ["abc", "cab", "db"])
def test_hadd_adds_labelled_bins_by_label(store, hadd, dims, labels):
    def counts(labels):
        array = xr.DataArray([float(ord(each)) for each in labels], {"d": list(labels)})
        for dim in dims.replace("d", ""):
            array = array * xr.DataArray(
                [1, 7], binned_coords(dim, np.arange(3.0)), dim
            )
        return array.transpose(*dims)

    a, b = counts("abc"), 10 * counts(labels)
    total = cnp.read_root(hadd(store(a=a, b=b)), {"h": "counts"}, axes=tuple(dims)).h
    wanted = sum(xr.align(a, b, join="outer", fill_value=0))
    xr.testing.assert_equal(total.sortby("d"), wanted)


@pytest.mark.parametrize("scale", [0, 1])
@pytest.mark.parametrize("dims", ["d", "de", "def"])
def test_hadd_keeps_the_bins_of_equal_labels(store, hadd, dims, scale):
    values = scale * np.arange(-3.0, 2 ** len(dims) - 3).reshape([2] * len(dims))
    array = xr.DataArray(values, {dim: [f"{dim}1", f"{dim}2"] for dim in dims})
    total = cnp.read_root(hadd(store(a=array, b=array))).counts
    xr.testing.assert_equal(total, 2 * array)
