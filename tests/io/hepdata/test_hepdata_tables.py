"""What the variables, errors and bins of a HEPData table become."""

import pytest
import xarray as xr
import yaml
from numpy import inf, nan
from numpy.testing import assert_array_equal

import cnptools as cnp

BINS = ["low: 0, high: 1", "low: 1, high: 3"]
SHARED_HEADERS = """
independent_variables:
- header: {name: PT, units: GeV}
  values: [{low: 0, high: 60}, {low: 60, high: 100}]
dependent_variables:
- header: {name: SIG, units: fb}
  qualifiers: [&re {name: RE, value: P P --> Z X}, {name: SQRT(S), value: 7000, units: GeV}]
  values: [{value: 1, errors: [{symerror: 0.5, label: stat}]}, {value: 2}]
- header: {name: SIG, units: fb}
  qualifiers: [*re, {name: SQRT(S), value: 8000, units: GeV}]
  values: [{value: 3}, {value: 4}]
- header: {name: Total Background}
  values: [{value: 5}, {value: 6}]
- header: {name: twin}
  values: [{value: 7}, {value: 8}]
- header: {name: twin}
  values: [{value: 9}, {value: 10}]
"""


@pytest.fixture
def shared_headers(tmp_path):
    (tmp_path / "t.yaml").write_text(SHARED_HEADERS)
    return tmp_path / "t.yaml"


def test_qualifiers_tell_variables_apart(shared_headers):
    ds = cnp.read_hepdata(shared_headers)
    assert {name: v.values.tolist() for name, v in ds.items() if v.ndim == 1} == {
        "SIG (SQRT(S) = 7000 [GeV])": [1, 2],
        "SIG (SQRT(S) = 8000 [GeV])": [3, 4],
        "Total Background": [5, 6],
        "twin #3": [7, 8],
        "twin #4": [9, 10],
    }
    assert ds.PT.values.tolist() == [30, 80]
    assert ds.PT_high.values.tolist() == [60, 100]


def test_variables_are_chosen_by_name_or_position(shared_headers, tmp_path):
    keys = {"a": 0, "b": "sig(sqrt(s)=8000[GeV])", "c": "totalbackground", "d": -1}
    ds = cnp.read_hepdata(shared_headers, keys, axes="pt")
    assert [ds[name].values[0] for name in keys] == [1, 3, 5, 9]
    assert ds.a.attrs == {
        "long_name": "SIG",
        "units": "fb",
        "qualifiers": "RE = P P --> Z X\nSQRT(S) = 7000 [GeV]",
        "qualifier_RE": "P P --> Z X",
        "qualifier_SQRT_S": 7000,
    }
    assert ds.pt.attrs == {"long_name": "PT", "units": "GeV"}
    ds.to_netcdf(tmp_path / "t.nc", engine="scipy")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "t.nc", engine="scipy"), ds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": {"a": "SIG"}}, "more than one.*7000.*8000"),
        ({"variables": {"a": "Total Bkg"}}, "nearest are 'Total Background'"),
        ({"variables": {"a": 5}}, "at position 5"),
        ({"variables": {"a": True}}, "must map names"),
        ({"variables": {"a": 0, "a_error_plus": 1}}, "Two arrays"),
        ({"axes": ("a", "b")}, r"independent variables of .* are \['PT'\]"),
        ({"axes": 3}, "axes must be"),
        ({"missing": "drop"}, "missing must be"),
        ({"encoding": 1252}, "encoding must be"),
    ],
)
def test_bad_choices_are_refused(shared_headers, options, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.read_hepdata(shared_headers, **options)


def test_every_source_of_error_keeps_its_sign(table):
    rows = [
        "value: 200, errors: [{symerror: 5%, label: stat}, {symerror: -3, label: 'a,b'}]",
        "value: -50, errors: [{asymerror: {plus: '', minus: -2 %}, label: 'a,b'}]",
        "value: 7, errors: [{asymerror: {plus: 1, minus: 2}}, {symerror: 1e-1}]",
        "value: '-', errors: []",
    ]
    ds = cnp.read_hepdata(table([("x", range(4))], [("y", rows)]))
    assert list(ds) == ["y", "y_error_plus", "y_error_minus"]
    assert_array_equal(ds.y, [200, -50, 7, nan])
    assert ds.y_source.values.tolist() == ["stat", "a,b", "error", "error #2"]
    plus = [[10, -3, nan, nan], [nan] * 4, [nan, nan, 1, 0.1], [nan] * 4]
    minus = [[-10, 3, nan, nan], [nan, 1, nan, nan], [nan, nan, 2, -0.1], [nan] * 4]
    assert_array_equal(ds.y_error_plus, plus)
    assert_array_equal(ds.y_error_minus, minus)


def test_texts_are_kept(table):
    path = table([], [("y", [1, "<0.5"]), ("note", ["NO", "2021-03-04"])])
    with pytest.warns(cnp.CnpWarning, match="'<0.5' in line 6"):
        ds = cnp.read_hepdata(path)
    assert_array_equal(ds.y, [1, nan])
    assert ds.y_text.values.tolist() == ["", "<0.5"]
    assert ds.note.values.tolist() == ["NO", "2021-03-04"]
    assert ds.y.dims == ("row",)


@pytest.mark.parametrize(
    ("rows", "low", "high"),
    [
        (["low: -.inf, high: 0", "low: 0, high: .inf"], [-inf, 0], [0, inf]),
        (["high: 0", "low: 0"], [-inf, 0], [0, inf]),
        (["-5--1e-1", "'0 - 5'", "'> 5'"], [-5, 0, 5], [-0.1, 5, inf]),
        (["low: 2, high: 2", "low: 0, high: 2"], [2, 0], [2, 2]),
    ],
)
def test_bins(table, rows, low, high):
    ds = cnp.read_hepdata(table([("x", rows)], [("y", range(len(rows)))]))
    assert (ds.x_low.values.tolist(), ds.x_high.values.tolist()) == (low, high)
    assert_array_equal(ds.y, range(len(rows)))


@pytest.mark.parametrize(
    ("rows", "labels"),
    [
        (["010", "9"], [10, 9]),
        (["1e3", "'5'"], [1000.0, 5.0]),
        (["2", "'-'"], [2.0, nan]),
        (["'01'", "'2'"], ["01", "2"]),
        (["NO", "on", "1:30", "1_000"], ["NO", "on", "1:30", "1_000"]),
        (["'> 1'", "'> 2'"], ["> 1", "> 2"]),
        ([BINS[1], "7", "all"], ["1 to 3", "7", "all"]),
    ],
)
def test_labels_get_no_edges(table, rows, labels):
    ds = cnp.read_hepdata(table([("x", rows)], [("y", range(len(rows)))]))
    assert list(ds.coords) == ["x"]
    assert repr(ds.x.values.tolist()) == repr(labels)


@pytest.mark.parametrize("label", ["1_000", "'1 000'", "'1,000.5'"])
def test_a_label_with_thousands_is_refused_among_numbers(table, label):
    with pytest.raises(cnp.CnpError, match=r"line 5.* cannot be read as a number"):
        cnp.read_hepdata(table([("m", [500, label])], [("y", [1, 2])]))


def test_a_value_beside_the_edges_is_a_coordinate(table):
    ds = cnp.read_hepdata(
        table([("x", [f"{BINS[0]}, value: 0.4", BINS[1]])], [("y", [1, 2])])
    )
    assert_array_equal(ds.x, [0.5, 2])
    assert_array_equal(ds.x_value, [0.4, nan])


def test_a_grid_is_pivoted_whatever_the_order_of_its_rows(table):
    x = [BINS[1], BINS[0], BINS[0], BINS[1]]
    columns = [("m", [5, 5, 7, 7]), ("x", x), ("d", "baab")]
    ds = cnp.read_hepdata(table(columns, [("y", [1, 2, 3, 4])]))
    assert ds.y.dims == ("m", "x")
    assert_array_equal(ds.y.sortby("x"), [[2, 1], [3, 4]])
    assert ds.d.sortby("x").values.tolist() == ["a", "b"]


def test_rows_that_form_no_grid(table):
    contour = table([("a", [0, 1, 1, 0]), ("b", [0, 0, 2, 0])], [("y", [1, 2, 3, 4])])
    ds = cnp.read_hepdata(contour)
    assert ds.y.dims == ("row",)
    assert_array_equal([ds.a, ds.b, ds.y], [[0, 1, 1, 0], [0, 0, 2, 0], [1, 2, 3, 4]])
    with pytest.raises(ValueError, match=r"line 4 and line 7 are both.*Without `axes`"):
        cnp.read_hepdata(contour, axes=("p", "q"))
    holed = table([("a", [0, 1, 1]), ("b", [0, 0, 1])], [("y", [1, 2, 3])])
    assert cnp.read_hepdata(holed).y.dims == ("row",)
    assert_array_equal(cnp.read_hepdata(holed, missing="mask").y, [[1, nan], [2, 3]])
    with pytest.raises(ValueError, match="no row for a = 0, b = 1"):
        cnp.read_hepdata(holed, axes=("p", "q"))


def test_tables_without_bins_or_rows(table):
    assert cnp.read_hepdata(table([], [("y", ["1e5"])])).y.item() == 1e5
    assert not cnp.read_hepdata(table([], [])).variables


def matrix_table(table, header, cells, sides=("E", "E"), name="table.yaml"):
    rows, columns, values = zip(*cells, strict=True)
    bins = [[BINS[place] for place in side] for side in (rows, columns)]
    return table(list(zip(sides, bins, strict=True)), [(header, values)], name)


TRIANGLE = [(1, 1, 9), (1, 0, 2), (0, 0, 4)]


@pytest.mark.parametrize("rest", [[], [(0, 1, "'-'")], [(0, 1, 2)]])
def test_a_covariance_is_a_whole_matrix(table, rest):
    path = matrix_table(table, "Covariance", TRIANGLE + rest)
    assert cnp.read_hepdata(path).Covariance.dims == ("E", "E_2")
    matrix = cnp.read_hepdata(path, {"c": 0}, axes="energy").c
    assert_array_equal(matrix, [[4, 2], [2, 9]])
    data = cnp.read_hepdata(table([("E", BINS)], [("y", [1, 2])]), axes="energy").y
    found = cnp.chi2(data, 0 * data, "none", covariance=cnp.Covariance(matrix))
    assert found == pytest.approx((9 - 8 + 16) / 32)


@pytest.mark.parametrize(
    ("header", "rest"), [("C", []), ("C", [(0, 1, "'-'")]), ("cov", [(0, 1, 0)])]
)
def test_doubtful_mirroring_warns(table, header, rest):
    path = matrix_table(table, header, TRIANGLE + rest)
    with pytest.warns(cnp.CnpWarning, match="symmetric"):
        assert_array_equal(cnp.read_hepdata(path, axes="e")[header], [[4, 2], [2, 9]])


def test_other_triangles_are_not_mirrored(table):
    path = matrix_table(table, "response", TRIANGLE)
    assert cnp.read_hepdata(path).response.dims == ("row",)
    masked = cnp.read_hepdata(path, axes="e", missing="mask").response
    assert_array_equal(masked, [[4, nan], [2, 9]])
    path = matrix_table(table, "response", [*TRIANGLE, (0, 1, 0)])
    assert_array_equal(cnp.read_hepdata(path, axes="e").response, [[4, 0], [2, 9]])


def test_each_variable_is_mirrored_on_its_own_evidence(table):
    sides = [("true", [0, 1, 1]), ("reco", [0, 0, 1])]
    path = table(sides, [("Response", [7, 1, 8]), ("TotalCovariance", [4, 2, 9])])
    ds = cnp.read_hepdata(path, axes=("t", "r"), missing="mask")
    assert_array_equal(ds.to_array(), [[[7, nan], [1, 8]], [[4, 2], [2, 9]]])
    assert cnp.read_hepdata(path).Response.dims == ("row",)
    with pytest.warns(cnp.CnpWarning, match="'Response' in .* symmetric"):
        cnp.read_hepdata(path, axes="e")


@pytest.mark.parametrize(("rest", "kept"), [([], nan), ([(0, 1, 0)], 0)])
def test_the_name_of_a_table_only_suggests_symmetry(table, rest, kept):
    path = matrix_table(table, "R", TRIANGLE + rest, name="response_and_cov.yaml")
    with pytest.warns(cnp.CnpWarning, match="'R' in .* because of the table's name"):
        assert_array_equal(cnp.read_hepdata(path).R, [[4, 2], [2, 9]])
    assert_array_equal(cnp.read_hepdata(path, missing="mask").R, [[4, kept], [2, 9]])


@pytest.mark.parametrize("word", ["decorrelation", "covariant", "cross-correlation"])
def test_only_whole_words_say_symmetric(table, word):
    path = matrix_table(table, word, TRIANGLE, name=f"{word}_matrix.yaml")
    assert cnp.read_hepdata(path)[word].dims == ("row",)


def test_no_diagonal_is_invented(table):
    path = table([("p", "aab"), ("p", "bcc")], [("correlation", [1, 2, 3])])
    with pytest.raises(ValueError, match="no row for p = 'a', p = 'a'"):
        cnp.read_hepdata(path, axes="p")
    found = cnp.read_hepdata(path, missing="mask").correlation
    assert_array_equal(found, [[nan, 1, 2], [1, nan, 3], [2, 3, nan]])


def test_headers_say_which_side_is_the_row(table):
    path = matrix_table(table, "m", [*TRIANGLE, (0, 1, 7)], ("bin column", "bin row"))
    assert_array_equal(cnp.read_hepdata(path, axes="e").m, [[4, 2], [7, 9]])
    assert_array_equal(cnp.read_hepdata(path, axes=("a", "b")).m, [[4, 7], [2, 9]])


def test_placeholders_stack_files(table, tmp_path):
    with_error = "value: 3, errors: [{symerror: 1, label: stat}]"
    columns = [("x", BINS), ("name", "ab")]
    table(columns, [("y", [with_error, 4]), ("z", "pq")], "d10.yaml")
    table(columns, [("y", [1, 2])], "d2.yaml")
    pattern = tmp_path / "{detector}.yaml"
    ds = cnp.read_hepdata(pattern, {"y": "y", "z": "z"}, missing="mask")
    assert ds.detector.values.tolist() == ["d2", "d10"]
    assert_array_equal(ds.y, [[1, 2], [3, 4]])
    assert_array_equal(ds.y_error_plus.sel(y_source="stat"), [[nan, nan], [1, nan]])
    assert ds.z.values.tolist() == [["", ""], ["p", "q"]]
    assert ds["name"].values.tolist() == ["a", "b"]
    with pytest.raises(KeyError, match=r"d2\.yaml has no dependent variable 'z'"):
        cnp.read_hepdata(pattern, {"z": "z"})
    table(columns, [("y, units: pb", [1, 2])], "d2.yaml")
    with pytest.raises(ValueError, match="units 'pb'"):
        cnp.read_hepdata(pattern, {"y": "y"})


@pytest.mark.parametrize("axes", [None, "e", ("t", "r")])
def test_stacked_files_are_not_transposed(table, tmp_path, axes):
    sides = [("Etrue", [0, 0, 1, 1]), ("Ereco", [0, 1, 0, 1])]
    table(sides, [("R", [1, 2, 3, 4])], "a.yaml")
    table(sides[::-1], [("R", [1, 2, 3, 4])], "b.yaml")
    with pytest.raises(cnp.CnpError, match=r"different orders: .*a\.yaml.*b\.yaml"):
        cnp.read_hepdata(tmp_path / "{d}.yaml", axes=axes)


@pytest.mark.parametrize("rows", [[1.5, 2.5], BINS])
def test_stacked_coordinates_must_agree_on_units(table, tmp_path, rows):
    for unit in ("MeV", "keV"):
        columns = [("bin", [1, 2]), (f"E, units: {unit}", rows)]
        table(columns, [("y", [1, 2])], f"{unit}.yaml")
    with pytest.raises(cnp.CnpError, match="'E' has the units 'MeV'"):
        cnp.read_hepdata(tmp_path / "{d}.yaml")


def test_microboone(outside_data):
    folder = outside_data / "cases/microboone_wirecell"
    ds = cnp.read_hepdata(folder / "nueCC_FC.yaml", {"n": 0}, axes="energy")
    assert ds.n.sel(energy=slice(0, 0.6)).sum() == 56
    assert (ds.n_error_minus[1].item(), ds.energy_high[-1].item()) == (-2.48995, 2.6)
    file = "constrained_nueCC_FC_cov.yaml"
    matrix = cnp.read_hepdata(folder, table=file, axes="bin").Covariance
    plain = yaml.load((folder / file).read_text(), yaml.CSafeLoader)
    columns, rows, values = (
        [row["value"] for row in variable["values"]]
        for variable in plain["independent_variables"] + plain["dependent_variables"]
    )
    assert_array_equal(matrix.values[rows, columns], values)
    cnp.Covariance.from_matrix(matrix, over=ds.n)
    tables = cnp.read_submission(folder)
    assert "overflow" in tables[r"Constrained $\nu_e$CC FC"].description
    with pytest.raises(FileNotFoundError, match="nueCC_FC_eff"):
        tables[r"$\nu_e$CC FC Efficiency"]
