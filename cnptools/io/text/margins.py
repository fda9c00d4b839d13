"""What people write beside and below a matrix: labels, remarks and totals."""

import re
from dataclasses import replace
from typing import Literal

import numpy as np

from cnptools.errors import InvalidValueError, warn
from cnptools.io.text.headers import Layout
from cnptools.io.text.numbers import is_number, is_value
from cnptools.io.text.options import WHITESPACE
from cnptools.io.text.records import Records, Row
from cnptools.io.text.words import is_stand_in, is_total, is_word
from cnptools.spectra.axes import Floats
from cnptools.spectra.grids import Axis, Grid

Totals = Literal["keep", "drop"] | None

# A spreadsheet adds up the numbers that it holds, but saves them rounded.
_ROUNDING = 1e-3
# A letter, perhaps after a bracket or what begins a comment in some language.
_REMARK = re.compile(r"(?:[(\[!%]|//)? *[^\W\d_]")


def with_labels_first(records: Records) -> Records:
    """A column that repeats the words of the first row holds the labels, wherever it is."""
    header, *rows = records.rows
    if len(header.cells) != len(rows) + 1 or any(
        len(row.cells) != len(header.cells) for row in rows
    ):
        return records
    words = [i for i, cell in enumerate(records.rows[-1].cells) if i and is_word(cell)]
    for place in words[:1]:
        others = header.cells[:place] + header.cells[place + 1 :]
        if {row.cells[place] for row in rows} == set(others):
            moved = [
                Row(line, [cells[place], *cells[:place], *cells[place + 1 :]])
                for line, cells in records.rows
            ]
            return records._replace(rows=moved)
    return records


def without_remarks(records: Records) -> Records:
    """Leave out the words to the right of the numbers, and say so."""
    below_header = records.rows[0 if is_number(records.rows[0].cells[0]) else 1 :]
    if not any(is_word(row.cells[row.reach - 1]) for row in below_header):
        return records
    layout = Layout.of(records)
    data = [row for row in records.rows if any(map(is_value, layout.over_numbers(row)))]
    # Spaces split a remark into cells, so there one number does not make a column.
    enough = all if records.delimiter == WHITESPACE else any
    numeric = [
        place
        for place in layout.numeric
        if enough(place < row.reach and is_number(row.cells[place]) for row in data)
    ]
    end = max([max(numeric, default=0) + 1, *map(_end_of_numbers, data)])
    firsts = [(row, place) for row in data if (place := _first_word(row, end))]
    if not any(_is_remark(" ".join(row.cells[place:])) for row, place in firsts):
        return records
    end, (last, place) = min(place for _, place in firsts), firsts[-1]
    warn(
        f"In {records.source}, the words from column {end} on, such as "
        f"{last.cells[place][:60]!r} in line {last.line}, are taken for remarks and left "
        "out. If they are mistyped numbers, correct them."
    )
    return records._replace(rows=[Row(r.line, r.cells[:end]) for r in records.rows])


def _first_word(row: Row, start: int) -> int | None:
    return next((i for i in range(start, row.reach) if is_word(row.cells[i])), None)


def _end_of_numbers(row: Row) -> int:
    """Where a row's first run of numbers ends. A remark may have numbers of its own."""
    first = next(i for i, cell in enumerate(row.cells) if is_value(cell))
    run = row.cells[: _first_word(row, first)]
    return next((i for i in range(len(run), 0, -1) if is_number(run[i - 1])), first + 1)


def _is_remark(text: str) -> bool:
    """A slip in a number, or a dash in the place of one, is no remark."""
    return bool(_REMARK.match(text)) and not is_stand_in(text.strip())


def without_spare_column(grid: Grid, source: str) -> Grid:
    """A column for remarks may be empty. It then stands beside a square."""
    rows, columns = (axis.labels or () for axis in grid.axes)
    is_spare = len(rows) > 1 and len(columns) == len(rows) + 1
    if (
        is_spare
        and set(rows) == set(columns[:-1])
        and np.isnan(grid.values[:, -1]).all()
    ):
        warn(f"In {source}, the column {columns[-1]!r} is empty, and is left out.")
        return _without_last(grid, 1)
    return grid


def with_totals_settled(grid: Grid, totals: Totals, source: str) -> Grid:
    """Totals would pass for a bin, so the user must say what becomes of them."""
    if totals == "keep":
        return grid
    found = [n for n in (0, 1) if _ends_in_totals(grid, n, is_known=totals == "drop")]
    if totals is None and found:
        side = " and the last ".join(("row", "column")[number] for number in found)
        raise InvalidValueError(
            f"In {source}, the last {side} may be a total: it is the sum of the others. "
            'Pass totals="drop" to leave it out, or totals="keep" if it is a bin.'
        )
    if totals == "drop" and not found:
        warn(
            f"In {source}, neither the last row nor the last column is the sum of the "
            "others, so nothing is dropped."
        )
    for number in found:
        grid = _without_last(grid, number)
    for side, axis in zip(("row", "column"), grid.axes, strict=True):
        for label in (axis.labels or ()) if axis.size > 2 else ():
            is_last = label == (axis.labels or ())[-1]
            if is_total(str(label)) and (is_last or str(label).lower() != "all"):
                warn(
                    f"{source} has the {side} {label!r}, which looks like a total, but is "
                    f'read like the other {side}s. Delete it, or pass totals="keep".'
                )
    return grid


def _ends_in_totals(grid: Grid, number: int, *, is_known: bool) -> bool:
    """Unless totals are known to be there, a sum could also be one by chance."""
    values, labels = np.moveaxis(grid.values, number, 0), grid.axes[number].labels
    size, other = values.shape
    is_named = bool(labels and is_total(str(labels[-1])))
    if is_known:
        return size > 2 and (is_named or _adds_up(values))
    if is_named:
        is_likely = other > 1 or number == 0
    else:
        is_likely = size == other + 1 or (size == other > 3 and _adds_up(values.T))
    return size > 2 and is_likely and _adds_up(values)


def _adds_up(values: Floats) -> bool:
    parts, total = values[:-1], values[-1]
    # The first cell of a row of totals is often left empty.
    given = np.isfinite(total)
    with np.errstate(invalid="ignore"):
        misses = np.abs(np.nansum(parts, axis=0) - total)
    agrees = misses <= _ROUNDING * np.nansum(np.abs(parts), axis=0)
    return bool(total[given].any() and agrees[given].all())


def _without_last(grid: Grid, number: int) -> Grid:
    axes = list(grid.axes)
    labels = axes[number].labels
    axes[number] = Axis(axes[number].size - 1, labels=labels and labels[:-1])
    return replace(grid, axes=tuple(axes), values=np.delete(grid.values, -1, number))
