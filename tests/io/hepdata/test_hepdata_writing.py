"""What is written passes HEPData's validator, and comes back the same."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

import cnptools as cnp
from cnptools.spectra.axes import binned_coords, bound_coords

SAMPLES = Path(__file__).parents[2] / "samples"
COUNTS = xr.DataArray([1.0, 2.0], binned_coords("e", [0, 1, 3]), "e", "on")
TRAPS = [
    "1",
    "010",
    "1,5",
    "0-5",
    "0-5 ",
    "1 to 2",
    "-",
    "",
    "NO",
    "a: b",
    '"$\\nu$/µ😀',
]
TEXTS = st.sampled_from(TRAPS) | st.text('ab1-.,#"\\ \n\té\x85', max_size=5)


@st.composite
def datasets(draw):
    def some(elements, size, unique=False):
        return draw(st.lists(elements, min_size=size, max_size=size, unique=unique))

    bins, labels = draw(st.integers(1, 3)), draw(st.integers(1, 3))
    edges = sorted(some(st.floats(allow_nan=False), bins + 1, unique=True))
    coords = {"d": some(TEXTS, labels, unique=True), **binned_coords("e", edges)}
    values = np.reshape(some(st.floats(), bins * labels), (labels, bins))
    notes = np.reshape(some(TEXTS, bins * labels), (labels, bins))
    name = "y" + draw(TEXTS)
    return xr.Dataset({name: (("d", "e"), values), "note": (("d", "e"), notes)}, coords)


@settings(max_examples=12)
@given(datasets())
def test_round_trip(published, dataset):
    xr.testing.assert_equal(published(dataset)[1]["data"], dataset)


def test_texts_that_look_like_something_else(published):
    for texts in (TRAPS, ["0-5", "5-10"], ["1", "2"]):
        array = xr.DataArray(texts, {"x": texts}, "x", "y")
        xr.testing.assert_equal(published(array)[1]["y"].y, array)


def test_any_parser_reads_the_numbers(published):
    numbers = [1e-85, 1e22, 0.1 + 0.2, -inf, 5e-324]
    path, _ = published(xr.DataArray(numbers, {"x": numbers}, "x"))
    plain = yaml.safe_load((path / "counts.yaml").read_text(encoding="ascii"))
    for (variable,) in plain.values():
        assert [row["value"] for row in variable["values"]] == numbers


def test_errors_coordinates_and_attributes(published):
    dims = ("e", "on_source")
    dataset = xr.Dataset(
        {
            "on": COUNTS.assign_attrs(units="1/s", qualifiers="SQRT(S) = 7000 [GeV]"),
            "on_error_plus": (dims, [[1, nan], [0.5, 0]]),
            "on_error_minus": (dims, [[-1, -3], [0.25, 0]]),
            "off": COUNTS,
            "off_variance": ("e", [0.0, 2.0]),
        },
        {"on_source": ["stat", "sys,a"], "region": ("e", ["low", "high"])},
        {"description": "Counts", "keyword_phrases": "a\nb"},
    )
    keywords = {"cmenergies": 13000, "reactions": ["NUE P --> E+ N"]}
    _, tables = published(dataset.assign_coords(run=7), "s.zip", keywords=keywords)
    found = tables["data"]
    xr.testing.assert_equal(found[list(dataset)], dataset)
    assert_array_equal(found.off_error_minus, [[nan], [-np.sqrt(2)]])
    assert found.on.attrs["units"] == "1/s"
    assert found.on.qualifiers == "SQRT(S) = 7000 [GeV]\nrun = 7"
    assert (found.description, found.keyword_phrases) == ("Counts", "a\nb")
    assert found.keyword_cmenergies == "13000"


def test_names_and_shapes(published):
    long = "a/b $x$ 'é' " * 6
    cuts = COUNTS.assign_coords(bound_coords("e", np.array([1.0, 2]), np.full(2, inf)))
    content = {
        "submission": xr.Dataset({"on": COUNTS, "total": 3.0}),
        "A": {"b": cuts, "B": COUNTS.e},
        long: COUNTS,
        long + "2": 2 * COUNTS,
    }
    with pytest.warns(cnp.CnpWarning, match="up to 64 characters"):
        _, tables = published(content, description="All")
    *names, first, second = tables
    assert names == ["submission on", "submission total", "A b", "A B"]
    assert tables["submission total"].total == 3
    xr.testing.assert_equal(tables["A b"].on, cuts)
    assert tables[first].description == f"{long}: All"
    assert_array_equal(tables[second].on, [2, 4])


def test_a_fit(published):
    result = cnp.read_result(SAMPLES / "result-v1.root")
    _, tables = published(result)
    assert list(tables) == [
        *("parameters", "covariance", "parameter drift", "parameter fakes"),
        *("spectrum on", "components on", "verdict"),
    ]
    scalars, fakes = tables["parameters"], tables["parameter fakes"]
    assert_array_equal(scalars.value, [result.values.signal, 0.5])
    assert_array_equal(scalars.value_error_plus, [[result.errors.signal], [nan]])
    assert scalars.note.values.tolist() == ["", "fixed"]
    assert fakes.note.values.tolist() == ["at bound", "", ""]
    assert_array_equal(fakes.value_error_minus[:, 0], -result.errors.fakes)
    xr.testing.assert_equal(tables["covariance"].covariance, result.covariance())
    assert_array_equal(tables["covariance"].correlation, [[1, nan], [nan, nan]])
    xr.testing.assert_equal(tables["spectrum on"]["data"], result.data.on)
    xr.testing.assert_equal(tables["spectrum on"].prediction, result.prediction.on)
    verdict = tables["verdict"]
    assert (verdict.chi2, verdict.ndf, verdict.valid) == (result.chi2, 4, 1)
    assert verdict.description == result.describe()


def test_separate_fits_of_which_one_failed(published):
    counts = xr.DataArray([[12.0, 17, 21], [5, 6, 7]], {"d": ["a", "b"]}, ("d", "t"))
    t = counts.copy(data=[[0.0, 1, 2], [0, 0, 0]])
    model = cnp.Model(lambda a, b: a + b * t, a=cnp.Parameter(10), b=cnp.Parameter(0))
    with pytest.warns(cnp.FitWarning):
        result = cnp.fit(cnp.Analysis(model, counts, dim="t"))
    with pytest.warns(cnp.FitWarning, match="NOT VALID in 1 of 2"):
        _, tables = published({"line": result})
    for table in tables.values():
        assert table.description.startswith("The fit is NOT VALID in 1 of 2")
        assert "NOT VALID" in next(iter(table.values())).qualifier_fit
    assert_array_equal(tables["line verdict"].valid, [1, 0])
    assert_array_equal(
        tables["line parameters"].value.sel(parameter="a"), result.values.a
    )
    matrix = result.covariance().values
    assert_array_equal(tables["line covariance"].covariance, matrix)
    wanted = matrix[0, 0, 1] / np.sqrt(matrix[0, 0, 0] * matrix[0, 1, 1])
    assert_allclose(tables["line covariance"].correlation[:, 0, 1], [wanted, nan])


def test_other_results(published):
    names = ("interval", "scan", "belt", "test", "limit")
    names += ("goodness", "comparison", "pulls")
    results = {
        name: cnp.read_result(SAMPLES / "reports-v1.root", name) for name in names
    }
    _, tables = published(results)
    summary = tables["interval summary"]
    assert (summary.lower, summary.upper) == (results["interval"].lower, inf)
    assert summary.upper_end == "open"
    assert summary.description == repr(results["interval"])
    xr.testing.assert_equal(tables["scan scan"].delta_chi2, results["scan"].delta_chi2)
    assert tables["scan best_fit"].b == 3
    line = cnp.contours(results["scan"], 0.9)[0]
    found = tables["scan contours cl_90 line_0"]
    assert_array_equal([found.a, found.b], [line.a, line.b])
    xr.testing.assert_equal(tables["belt points"], results["belt"].points)
    assert "too coarse" in tables["belt intervals cl_68_27"].description
    assert tables["test summary"].p_value == 0.6
    assert tables["limit upper cl_95 observed"].observed == pytest.approx(
        1.255, abs=1e-3
    )
    xr.testing.assert_equal(tables["pulls pulls"], results["pulls"].pulls)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ({}, {}, "nothing to write"),
        ({"a": [1, 2]}, {}, "'a' is a list"),
        ({"a b": COUNTS, "a": {"b": COUNTS}}, {}, "Two tables would be called 'a b'"),
        (COUNTS * 1j, {}, "of type complex"),
        (COUNTS[:0], {}, "no elements"),
        (xr.DataArray(np.zeros((600, 600))), {}, "10,485,760 bytes"),
        (xr.Dataset({"on": COUNTS, "on_variance": -COUNTS}), {}, "negative variance"),
        (COUNTS, {"keywords": {"topic": "a"}}, "no keyword 'topic'"),
        (COUNTS, {"keywords": {"phrases": "a" * 129}}, "up to 128"),
        (COUNTS, {"keywords": {"cmenergies": "13 TeV"}}, "numbers in GeV"),
    ],
)
def test_nothing_is_written_of_bad_content(tmp_path, content, options, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.write_hepdata(tmp_path / "out", content, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["out", "out.zip"])
def test_overwriting(tmp_path, name):
    cnp.write_hepdata(tmp_path / name, {"old": COUNTS})
    with pytest.raises(FileExistsError, match="overwrite=True"):
        cnp.write_hepdata(tmp_path / name, {"new": COUNTS})
    cnp.write_hepdata(tmp_path / name, {"new": COUNTS}, overwrite=True)
    assert list(cnp.read_submission(tmp_path / name)) == ["new"]
    assert {p.name for p in tmp_path.rglob("*")} <= {
        name,
        "submission.yaml",
        "new.yaml",
    }


def test_other_files_are_never_deleted(tmp_path):
    cnp.write_hepdata(tmp_path, COUNTS)
    (tmp_path / "notes.yaml").write_text("mine")
    with pytest.raises(FileExistsError, match=r"notes\.yaml"):
        cnp.write_hepdata(tmp_path, 2 * COUNTS, overwrite=True)
    assert (tmp_path / "notes.yaml").read_text() == "mine"
    assert_array_equal(cnp.read_hepdata(tmp_path).on, [1, 2])


@pytest.mark.parametrize("dim", ["value", "note", "data", "prediction", "value_source"])
def test_a_dimension_may_have_the_name_of_a_column(published, dim):
    counts = xr.DataArray([10.0, 20.0], {dim: ["a", "b"]})
    model = cnp.Model(lambda n: n, n=cnp.Parameter(counts * 0.7, bounds=(0, 15)))
    _, tables = published(cnp.fit(cnp.Analysis(model, counts, "poisson")))
    for name, wanted in (("parameter n", [10, 15]), ("spectrum counts", [10, 20])):
        assert next(iter(tables[name].values())).values == pytest.approx(wanted)
