"""What is written comes back, or its reading is refused."""

import json
from pathlib import Path

import hist
import numpy as np
import pytest
import uproot
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import cnptools as cnp
from cnptools.io.root.stored import list_keys, read_dataset, read_text
from cnptools.io.root.writing import WithSlices, write_objects
from cnptools.spectra.axes import binned_coords

# sample() as each version of the format stored it. Never write these files again.
VERSION_1 = Path(__file__).parent / "samples" / "dataset_v1.root"
VERSION_2 = VERSION_1.with_name("dataset_v2.root")


def sample():
    on = np.arange(12.0).reshape(3, 4)
    on[1] = np.nan
    return xr.Dataset(
        {
            "on": (("detector", "energy"), on, {"units": "events"}),
            "on_variance": (("energy", "detector"), on.T / 4),
            "eps": 0.25,
            "eps_variance": np.nan,
            "at/bound": ("detector", [True, False, True]),
            "deep": (("side", "a", "b", "c"), np.arange(8).reshape(2, 2, 1, 2)),
            "remark": ("side", ["θ₁₃", ""]),
        },
        {
            "detector": [7, 3, 11],
            "hall": ("detector", ["EH2", "EH1", "EH3"]),
            "side": ["in/out", "a:b"],
            "run": 12,
            **binned_coords("energy", [0, 1, 2, 4, np.inf]),
        },
        {"seed": 2**100, "limits": (0, np.inf), "options": {"float": [None, True]}},
    )


def assert_same(actual, expected):
    xr.testing.assert_identical(actual, expected)
    assert list(actual) == list(expected)
    for name, variable in expected.variables.items():
        assert actual[name].dtype.kind == variable.dtype.kind
        assert variable.dtype.kind == "U" or actual[name].dtype == variable.dtype


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.root"


def test_version_1_stays_readable():
    assert_same(cnp.read_root(VERSION_1), sample())
    assert_same(cnp.read_root(VERSION_2), sample())


def test_a_dataset_comes_back_from_any_directory(path):
    ds = sample()
    write_objects(path, {"a": ds, "b": {"c": WithSlices(ds), "note": "χ² = 1"}})
    assert_same(read_dataset(path, "a"), ds)
    assert_same(read_dataset(path, "b/c"), ds)
    assert read_text(path, "b/note") == "χ² = 1"
    slices = [key for key in list_keys(path) if "_by_" in key]
    assert slices == ["b/c/on_by_detector/7", "b/c/on_by_detector/11"]
    part = cnp.read_root(path, {"on": slices[1]}, flow=True)
    assert part.on.values.tolist() == [0, 8, 9, 10, 11]
    assert part.on_variance.values.tolist() == [0, 2, 2.25, 2.5, 2.75]


NAMES = st.sampled_from(
    ["a", "a_variance", "a_variance_variance", "", "a/b", "a%2Fb", "a;1", "a:b", ".."]
) | st.sampled_from(["cnptools.json", "θ 13", "p_{T}", "\n", "n" * 300])
LABELS = [
    st.integers(-(2**63), 2**63 - 1),
    st.floats(allow_nan=False),
    st.booleans(),
    NAMES,
]


@st.composite
def coordinates(draw, dim):
    """The size and the coordinates of one dimension."""
    kind = draw(st.sampled_from(["bare", "labelled", "binned", "binned"]))
    if kind == "bare":
        return draw(st.integers(0, 2)), {}
    if kind == "labelled":
        labels = draw(st.lists(draw(st.sampled_from(LABELS)), min_size=1, max_size=3))
        return len(labels), {dim: labels}
    scale, shift = draw(st.sampled_from([(0.1, 0), (1e-9, 0), (1, 1.7e9)]))
    edges = [-np.inf, *(shift + scale * np.array([0, 1, 3, 4])), np.inf]
    bins = draw(st.lists(st.integers(0, 4), min_size=1, max_size=3))
    coords = binned_coords(dim, edges)
    return len(bins), {
        name: (dim, values[bins]) for name, (_, values) in coords.items()
    }


@st.composite
def datasets(draw):
    dims = {dim: draw(coordinates(dim)) for dim in ["x", "y/1", "z", "t", "u"]}
    variables = {}
    for name in draw(st.lists(NAMES, max_size=3, unique=True)):
        own = draw(st.permutations(list(dims)))[: draw(st.integers(0, 5))]
        shape = [dims[dim][0] for dim in own]
        dtype = draw(
            st.sampled_from([np.float64, np.float32, np.int32, np.uint8, bool])
        )
        variables[name] = xr.Variable(own, draw(arrays(dtype, shape)))
        if draw(st.booleans()):
            variances = xr.Variable(own, draw(arrays(np.float64, shape)))
            variables[f"{name}_variance"] = variances.T
    for name, variable in variables.items():
        if name.endswith("_variance"):
            variables[name] = abs(variable.astype(float))
    coords = {name: c for _, own in dims.values() for name, c in own.items()}
    return xr.Dataset(variables, coords)


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
@settings(max_examples=150)
@given(ds=datasets(), slices=st.booleans())
def test_random_datasets_come_back(tmp_path_factory, ds, slices):
    path = tmp_path_factory.getbasetemp() / "random.root"
    write_objects(path, WithSlices(ds) if slices else ds, overwrite=True)
    assert_same(cnp.read_root(path), ds)


def test_other_coordinates_and_attributes_come_back(path):
    ds = xr.Dataset(
        {"a": (("day", "mixed"), np.ones((2, 2)), {"edges": np.array([0.5, np.nan])})},
        {
            "day": np.array(["2021-03-01", "2020-01-01"], "datetime64[ns]"),
            "mixed": np.array([1, "1"], dtype=object),
            "table": (("mixed", "day"), [[1, 2], [3, 4]], {"count": np.int64(3)}),
        },
    )
    write_objects(path, ds)
    assert_same(cnp.read_root(path), ds)


def test_the_record_is_strict_json(path):
    write_objects(path, sample())
    record = json.loads(read_text(path, "cnptools.json"), parse_constant=pytest.fail)
    assert (record["format"], record["version"]) == ("cnptools.dataset", 2)


def test_an_attribute_that_json_cannot_hold_draws_a_warning(path):
    with pytest.warns(cnp.CnpWarning, match="'where' of the dataset is not written"):
        write_objects(path, xr.Dataset(attrs={"where": path, "run": 1}))
    assert cnp.read_root(path).attrs == {"run": 1}


@pytest.mark.parametrize("axes", [None, "energy"])
def test_a_named_variable_has_its_recorded_dimensions(path, axes):
    ds = sample().drop_vars("run")
    write_objects(path, ds)
    back = cnp.read_root(
        path, {"n": "on", "deep": "deep", "at": "at/bound"}, axes={"n": axes}
    )
    xr.testing.assert_identical(back.n, ds.on.rename("n"))
    xr.testing.assert_equal(back.n_variance, ds.on_variance.T)
    xr.testing.assert_equal(back.deep, ds.deep)
    assert back["at"].values.tolist() == [1, 0, 1]


def test_naming_every_axis_reads_the_plain_histogram(path):
    write_objects(path, sample())
    on = cnp.read_root(path, {"on": "on"}, axes=("d", "e")).on
    assert on.d.values.tolist() == ["7", "3", "11"]
    assert on.e_high.values.tolist() == [1, 2, 4]


def test_stored_variables_stack_by_label(path):
    first = sample()[["on"]]
    write_objects(path, {"r1": first, "r2": (2 * first).isel(detector=[2, 0, 1])})
    on = cnp.read_root(path, {"on": "{fill}/on"}).on
    assert on.dims == ("fill", "detector", "energy")
    np.testing.assert_array_equal(on, [first.on, 2 * first.on])


def test_a_file_of_several_datasets_is_read_whole(path):
    ds = sample()[["on", "on_variance", "eps", "remark"]]
    write_objects(path, {"a": WithSlices(ds), "b": ds.isel(detector=[0]), "note": ""})
    back = cnp.read_root(path)
    assert sorted(back)[:3] == ["a/eps", "a/on", "a/on_variance"]
    assert len(back) == 6
    assert back["b/on"].dims == ("detector1", "energy")
    assert back.skipped.splitlines() == [
        "a/remark: stored, but not as a histogram",
        "b/remark: stored, but not as a histogram",
        "note: TObjString",
    ]


def test_an_array_is_one_histogram_under_its_key(path):
    on = sample().on
    write_objects(path, {"d/50%": on, "d": {"other": on[:1]}})
    assert "d/50%" in list_keys(path)
    xr.testing.assert_identical(read_dataset(path, "d/50%")["50%"], on.rename("50%"))
    xr.testing.assert_equal(cnp.read_root(path, {"on": "d/50%"}).on, on)
    write_objects(path, xr.DataArray([1, 2]), overwrite=True)
    assert cnp.read_root(path).counts.values.tolist() == [1, 2]


def replace(path, key, content):
    with uproot.update(path) as file:
        del file[key]
        if content is not None:
            file[key] = content


def test_a_newer_format_is_refused(path):
    write_objects(path, sample())
    record = json.loads(read_text(path, "cnptools.json")) | {"version": 3}
    replace(path, "cnptools.json", json.dumps(record))
    with pytest.raises(cnp.CnpError, match=r"version 3 .*Upgrade"):
        cnp.read_root(path)


@pytest.mark.parametrize(
    ("key", "content", "message"),
    [
        ("cnptools.json", "{", "damaged"),
        ("cnptools.json", '{"format": "cnptools.dataset", "version": 1}', "damaged"),
        ("n", None, "removed"),
        ("n", hist.Hist.new.StrCat(["b", "a"]).Double(), "bins along 'd' differ"),
        ("n", hist.Hist.new.StrCat(["a", "b"]).Weight(), "gained or lost"),
    ],
)
def test_a_record_that_no_longer_fits_is_refused(path, key, content, message):
    write_objects(path, xr.Dataset({"n": ("d", [1, 2])}, {"d": ["a", "b"]}))
    replace(path, key, content)
    with pytest.raises(cnp.CnpError, match=message):
        cnp.read_root(path)


def test_missing_things_give_our_errors(path):
    with pytest.raises(FileNotFoundError):
        list_keys(path)
    write_objects(path, {"data": sample()})
    with pytest.raises(KeyError, match=r"no dataset 'date'.*nearest are 'data'"):
        read_dataset(path, "date")
    with pytest.raises(KeyError, match="no key 'note'"):
        read_text(path, "note")
    with pytest.raises(TypeError, match="TH2D, not a text"):
        read_text(path, "data/on")
