"""Tabs that align, empty corners, remarks and totals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cnptools import CnpError, CnpWarning, read_matrix, read_table

NAN = np.nan
SQUARE = [[4, 1, 0.5], [1, 9, 2], [0.5, 2, 16]]
LABELLED = ",a,b,c\na,4,1,0.5\nb,1,9,2\nc,0.5,2,16\n"


def test_a_published_table_with_one_doubled_tab(outside_data):
    path = outside_data / "failing-files/asqq_con.txt"
    assert_array_equal(read_matrix(path), np.loadtxt(path))
    assert_array_equal(read_table(path).to_array().T, np.loadtxt(path))


@pytest.mark.parametrize(
    "text",
    [
        "1\t2\t3\n4\t\t5\t6\n7\t8\t9\n",
        "1\t\t2\t3\n4\t5\t6\n7\t8\t9\n",
        "1\t2 3\n4\t5\t6\n7 \t 8\t9\n",
        "1 2 3\n4\t5\t6\n7\t8\t9\n",
        "1\t2\n" * 300 + "3\t\t4\n",
        "3\t\t4\n" + "1\t2\n" * 300,
    ],
    ids=range(6),
)
def test_tabs_that_align_are_white_space(saved, text):
    path = saved(text)
    wanted = np.loadtxt(path)
    assert_array_equal(read_matrix(path), wanted)
    assert_array_equal(read_table(path, {"second": 1}).second, wanted[:, 1])


@given(
    st.lists(
        st.sampled_from(["\t", "\t\t", " ", " \t", "\t  "]), min_size=6, max_size=6
    )
)
def test_any_white_space_beside_one_plain_row(tmp_path_factory, gaps):
    path = tmp_path_factory.mktemp("tabs") / "m.txt"
    path.write_text("1.5{}2{}3\n4\t5\t6\n7{}8{}9\n10{}11{}12\n".format(*gaps))
    assert_array_equal(read_matrix(path), np.loadtxt(path))


def test_a_tab_too_many_after_every_column(saved):
    path = saved("1\t\t2\t\t3\n4\t\t5\t\t6\n")
    assert_array_equal(read_matrix(path), np.loadtxt(path))
    with pytest.warns(CnpWarning, match="delimiter=' '"):
        assert read_table(path, {"third": 2}).third.values.tolist() == [2, 5]
    with pytest.warns(CnpWarning, match="delimiter=' '"):
        assert read_matrix(saved("1\t\t2\n3\t\t4\n5\t\t6\n")).shape == (3, 3)


@pytest.mark.parametrize("mark", ["", "# "])
def test_a_wider_header_shows_that_cells_are_empty(saved, mark):
    with pytest.raises(CnpError, match="ragged"):
        read_table(saved(mark + "E\tnear\tfar\n1\t10\n2\t11\n3\t\t20\n4\t\t21\n"))


def test_tabs_that_indent(saved):
    path = saved("\t1\t2\n\t3\t4\n")
    assert_array_equal(read_matrix(path), [[1, 2], [3, 4]])
    with pytest.raises(CnpError, match="delimiter=' ' if tabs only indent"):
        read_table(path, {"second": 1})


def test_names_with_spaces_above_aligned_columns(saved):
    ds = read_table(saved("E (MeV)\t\tall counts\n1\t\t5\n1000000.5\t6\n"))
    assert ds["all counts"].values.tolist() == [5, 6]


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("1\t\t3\n4\t5\t6\n", [[1, NAN, 3], [4, 5, 6]]),
        ("1\t2\n3\t\n", [[1, 2], [3, NAN]]),
    ],
)
def test_an_empty_cell_between_tabs_is_an_absent_number(saved, text, wanted):
    assert_array_equal(read_matrix(saved(text)), wanted)


def test_empty_cells_that_may_only_align_are_told_of(saved):
    path = saved("1\t\t2\t3\n4\t5\t\t6\n")
    with pytest.warns(CnpWarning, match="3 of its 4 cells.*delimiter=' '"):
        assert read_matrix(path).shape == (2, 4)
    assert read_matrix(path, delimiter="\t").shape == (2, 4)
    assert read_matrix(path, delimiter=" ").shape == (2, 3)


@pytest.mark.parametrize(
    "text",
    [
        ",2,3\n4,5,6\n7,8,9\n",
        ",0.2,0.5\n0.2,9,2\n0.5,2,16\n",
        ",2,3,4\n5,6,7,8\n9,10,11,12\n13,14,15,16\n",
    ],
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_an_empty_first_cell_may_be_a_corner_or_a_number(saved, text, delimiter):
    path, size = saved(text.replace(",", delimiter)), text.count("\n")
    with pytest.raises(CnpError, match=r"Line 1 .* empty first cell .* header=False"):
        read_matrix(path)
    assert read_matrix(path, header=False).shape == (size, size)
    assert read_matrix(path, header=True).shape == (size - 1, size - 1)


def test_a_few_uneven_numbers_are_labels_with_a_warning(saved):
    with pytest.warns(CnpWarning, match="taken for labels, but may be numbers"):
        matrix = read_matrix(saved(",1,2,5\n1,4,1,0.5\n2,1,9,2\n5,0.5,2,16\n"))
    assert_array_equal(matrix, SQUARE)


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        (LABELLED + "Total,5.5,12,18.5\n", (4, 3)),
        ("4 1 0.5\n1 9 2\n0.5 2 16\n5.5 12 18.5\n", (4, 3)),
        ("4,1,0.5\n1,9,2\n0.5,2,16\n,12,18.5\n", (4, 3)),
        ("4 1 .5 5.5\n1 9 2 12\n.5 2 16 18.5\n5.5 12 18.5 36\n", (4, 4)),
        ("4 1 0.5 5.5\n1 9 2 12\n0.5 2 16 18.5\n", (3, 4)),
        (
            ",a,b,c,All\na,4,1,.5,5.5\nb,1,9,2,12\nc,.5,2,16,18.5\nAll,5.5,12,18.5,36",
            (4, 4),
        ),
    ],
    ids=range(6),
)
def test_totals_must_be_kept_or_dropped(saved, text, shape):
    path = saved(text)
    with pytest.raises(CnpError, match=r'may be a total.*totals="drop"'):
        read_matrix(path)
    assert_array_equal(read_matrix(path, totals="drop"), SQUARE)
    assert read_matrix(path, totals="keep").shape == shape


def test_a_total_that_does_not_add_up_is_told_of(saved):
    with pytest.warns(CnpWarning, match="row 'Total', which looks like a total"):
        assert read_matrix(saved(LABELLED + "Total,1,1,1\n")).shape == (4, 3)
    assert read_matrix(saved(LABELLED + "Total,1,1,1\n"), totals="drop").shape == (3, 3)
    with pytest.warns(CnpWarning, match="nothing is dropped"):
        read_matrix(saved(LABELLED), totals="drop")


@pytest.mark.parametrize(
    "ends",
    [
        (",notes", ",fine", ",see run 7", ',"low, but fine"'),
        (",notes", ",", ",checked", ","),
        ("", "", ",checked", ""),
        (",,notes", ",,a", ",,", ",,b"),
    ],
    ids=range(4),
)
def test_a_last_column_of_remarks_is_left_out(saved, ends):
    text = "\n".join(map(str.__add__, LABELLED.splitlines(), ends))
    with pytest.warns(CnpWarning, match="taken for remarks and left out"):
        matrix = read_matrix(saved(text), axes="p")
    assert_array_equal(matrix, SQUARE)
    assert matrix.p_2.values.tolist() == ["a", "b", "c"]


def test_remarks_beside_plain_numbers_and_a_column_without_any(saved):
    with pytest.warns(CnpWarning, match="such as 'to' in line 2"):
        assert_array_equal(
            read_matrix(saved("1 2 fine\n3 4 to check\n")), [[1, 2], [3, 4]]
        )
    with pytest.warns(CnpWarning, match="'notes' is empty, and is left out"):
        matrix = read_matrix(saved(",a,b,notes\na,1,2,\nb,3,4,\n"), axes="p")
    assert matrix.dims == ("p", "p_2")


@pytest.mark.parametrize("last", [("-", "-"), ("3x", "6x"), ("3", "six")])
def test_mistyped_numbers_are_no_remarks(saved, last):
    with pytest.raises(CnpError, match=r"Line \d"):
        read_matrix(saved("1,2,{}\n4,5,{}\n".format(*last)))


def test_quotes_that_span_lines_and_hold_quotes(saved):
    ds = read_table(saved('d,note,n\n"a ""b""","one\ntwo",1\nc,"x, y",2\n'))
    assert ds.d.values.tolist() == ['a "b"', "c"]
    assert ds.note.values.tolist() == ["one two", "x, y"]


def test_labels_in_the_last_column_are_no_remarks(saved):
    reversed_rows = (",".join(line.split(",")[::-1]) for line in LABELLED.splitlines())
    matrix = read_matrix(saved("\n".join(reversed_rows)), axes="p")
    assert_array_equal(matrix.sel(p=list("abc"), p_2=list("abc")), SQUARE)


def test_an_empty_last_column_of_a_square_is_told_of(saved):
    with pytest.warns(CnpWarning, match="would make it square"):
        assert read_matrix(saved("1,2,\n3,5,\n7,6,\n")).shape == (3, 2)


@pytest.mark.parametrize(
    "text",
    [
        "det a b note\na 4 1 looks fine\nb 1 9 see run 12\n",
        "a b\na 4 1 looks fine\nb 1 9\n",
        ",a,b,note\na,4,1,n/a\nb,1,9,ok\n",
        ",a,b,note\na,4,1,(prelim.)\nb,1,9,\n",
        "4 1 ! first\n1 9\n",
        "4 1 // run 7\n1 9 // the run is short\n",
    ],
)
def test_remarks_of_any_length_and_beginning(saved, text):
    with pytest.warns(CnpWarning, match="taken for remarks"):
        assert_array_equal(read_matrix(saved(text)), [[4, 1], [1, 9]])


@pytest.mark.parametrize(
    "text",
    [
        "1,two,3\n4,five,6\n7,eight,nine\n",
        "1 x 3 ok\n4 5 6\n",
        "5 eV 3 eV\n6 eV 4 eV\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*from column 3 on")
def test_numbers_beyond_a_word_are_not_dropped_as_remarks(saved, text):
    with pytest.raises(CnpError, match=r"[Ll]ine \d"):
        read_matrix(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "4 1 #first bin\n1 9\n",
        "4 1\n1 9 #2\n3 3\n",
        "4. 1. # one\n1. 9. # two\n",
        "4 nan # masked\n1 9\n",
    ],
)
def test_comments_after_numbers(saved, text):
    assert_array_equal(read_matrix(saved(text)), np.loadtxt(saved(text)))


def test_a_column_of_labels_may_begin_with_a_hash(saved):
    ds = read_table(saved("n run\n4 #1\n9 #2\n"), index="run")
    assert ds.run.values.tolist() == ["#1", "#2"]


@pytest.mark.parametrize("header", ["low high n", "low\t\thigh\tn", "low  high\tn"])
def test_a_typed_header_above_tabs(saved, header):
    path = saved(f"{header}\n0\t1\t5\n1\t2\t6\n")
    ds = read_table(path, index={"e": ("low", "high")})
    assert (ds.n.values.tolist(), ds.e_high.values.tolist()) == ([5, 6], [1, 2])


def test_a_header_without_a_corner_is_told_of(saved):
    with pytest.raises(CnpError, match="a name for the first column"):
        read_matrix(saved("   u  v\na  4  1\nb  1  9\nc  2  3\n"))


def test_spaces_in_names_and_labels_are_told_of(saved):
    with pytest.raises(CnpError, match=r"Line 1 .* 3 names for 2 columns.*in quotes"):
        read_table(saved("true energy n\n1 5\n2 6\n"), {"on": "n"})
    with pytest.raises(CnpError, match="If a label has spaces, put it in quotes"):
        read_matrix(saved("det a b\nfar hall 4 1\nnear 1 9\nmid 2 3\n"))
    ds = read_table(saved('"true energy" n\n1 5\n2 6\n'), {"on": "n"})
    assert ds.on.values.tolist() == [5, 6]


def test_one_empty_column_may_be_absent_bins(saved):
    path = saved("1\t\t2\n3\t\t4\n5\t\t7\n6\t\t9\n")
    with pytest.warns(CnpWarning, match="Column 1 .* is empty from top to bottom"):
        assert_array_equal(read_matrix(path), np.loadtxt(path))
    assert_array_equal(read_matrix(path, delimiter="\t")[0], [1, NAN, 2])
