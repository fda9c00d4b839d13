"""Long files, whose plain lower part is read at once, follow the rules of short ones."""

import cProfile
import pstats

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cnptools import read_matrix, read_table
from cnptools.errors import CnpError

ROWS = 300


def table(changes, row="{},0.5", header="e,n"):
    lines = [header, *(row.format(number) for number in range(ROWS))]
    for line, text in changes.items():
        lines[line - 1] = text
    return "\n".join(lines)


def test_labels_and_values(saved):
    path = saved("title\n" + table({200: "007,nan", 201: "199,1e-85"}))
    n = read_table(path, index="e", skip=1).n
    assert n.e.values[197:200].tolist() == ["197", "007", "199"]
    assert_array_equal(n, [0.5] * 198 + [np.nan, 1e-85] + [0.5] * 100)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("248", "line 250 has 1 cell"),
        ("248,1e999", "Line 250 .* '1e999'"),
        ("248,1-2", "Line 250 .* '1-2'"),
        ("3,0.5", "line 5 and line 250 are both"),
    ],
)
def test_a_slip_far_down_is_named(saved, text, message):
    with pytest.raises(CnpError, match=message):
        read_table(saved(table({250: text})), index="e")


def test_a_blank_line_far_down_does_not_shift_the_line_numbers(saved):
    with pytest.raises(CnpError, match="line 5 and line 250 are both"):
        read_table(saved(table({200: "", 250: "3,0.5"})), index="e")


def test_the_decimal_mark_holds_for_the_whole_file(saved):
    path = saved(table({250: "248;1.234"}, "{};7", "e;n"))
    with pytest.raises(CnpError, match=r"Line 250 .* '1\.234'"):
        read_table(path)
    assert read_table(path, decimal=",").n[248] == 1234


def test_a_labelled_matrix(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(2).normal(size=(ROWS, 3)))
    frame.to_csv(tmp_path / "m")
    matrix = read_matrix(tmp_path / "m")
    assert_array_equal(matrix, frame)
    assert_array_equal(matrix.x, frame.index)


def test_the_limit_names_the_size_of_the_whole_file(saved, monkeypatch):
    monkeypatch.setenv("CNPTOOLS_MAX_BINS", "10")
    with pytest.raises(CnpError, match=f"has {2 * ROWS} elements"):
        read_table(saved(table({}, header="# e,n")))


@pytest.mark.parametrize("variables", [None, {"on": "on_{d}"}])
def test_the_work_grows_in_proportion_to_the_columns(saved, variables):
    def calls(columns):
        names = ",".join(f"on_{n}" for n in range(columns))
        path = saved(names + f"\n{','.join(['1.5'] * columns)}" * 2)
        with cProfile.Profile() as profile:
            read_table(path, variables)
        return pstats.Stats(profile).total_calls

    calls(3)  # The first call imports modules.
    assert calls(1000) < 10.5 * calls(100)
