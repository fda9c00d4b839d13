"""Check that the rows below a header are the data of one table, and nothing else."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from cnptools.errors import InvalidValueError, warn
from cnptools.io.characters import folded
from cnptools.io.text.headers import Layout
from cnptools.io.text.numbers import Notation, is_number, is_value, parse
from cnptools.io.text.options import WHITESPACE
from cnptools.io.text.records import Records, Row
from cnptools.io.text.words import is_name, is_total, is_word
from cnptools.phrases import counted

# A spreadsheet adds up the numbers that it holds, but saves them rounded.
_TOTAL_ROUNDING = 1e-4


def check_one_table(records: Records) -> None:
    """HEPData writes a block for each dependent variable, under comments with #:."""
    first, last = records.rows[0].line, records.rows[-1].line
    for line in records.comments:
        if line.text.startswith("#:") and first < line.number < last:
            raise _second_table(line.number, records.source)


def check_header_is_not_repeated(
    rows: Sequence[Row], names: list[str], source: str
) -> None:
    if any(map(is_word, names)):
        for row in rows:
            if row.cells == names:
                raise _second_table(row.line, source)


def _second_table(line: int, source: str) -> InvalidValueError:
    return InvalidValueError(
        f"Another table begins in line {line} of {source}, and a file may hold only "
        f"one. Save each in a file of its own, or pass skip={line - 1} to leave out "
        "those above."
    )


def without_footers(rows: list[Row], layout: Layout, records: Records) -> list[Row]:
    """Leave out the last rows if they are evidently notes or totals, and say so."""
    end = len(rows)
    while end > 1 and _is_footer(rows[end - 1], layout, records.delimiter):
        end -= 1
    for row in rows[end:]:
        warn(
            f"Line {row.line} of {records.source}, with {row.shown}, is taken for a "
            "footer and left out. Begin it with # to say that it is one."
        )
    return rows[:end]


def _is_footer(row: Row, layout: Layout, delimiter: str) -> bool:
    first = row.cells[0]
    if layout.length == 1 or not first[:1].isalpha() or is_value(first):
        return False
    if layout.numeric[:1] != [0]:
        # Among labels, only a sentence can be told from a row that was cut short.
        return len(row.cells) == 1 and len(first.split()) > 2
    if is_total(first):
        return True
    if delimiter != WHITESPACE:
        return row.reach == 1 and is_name(first.split()[0])
    return len(row.cells) != layout.length and not any(map(is_value, row.cells))


def warn_of_totals(
    rows: Sequence[Row], layout: Layout, notation: Notation, source: str
) -> None:
    """A row that is called a total, or is one, may also be wanted as it is."""
    *above, last = rows
    if len(above) < 2:
        return
    numeric = set(layout.numeric)
    labels = [i for i in range(len(last.cells)) if i == 0 or i not in numeric]
    totals = [row for position in labels for row in _called_total(rows, position)]
    is_alone_unlabelled = not last.cells[0] and all(row.cells[0] for row in above)
    if is_alone_unlabelled and any(_adds_up(rows, i, notation) for i in layout.numeric):
        totals.append(last)
    if totals:
        first, more = min(totals), len({row.line for row in totals}) - 1
        warn(
            f"Line {first.line} of {source}, with {first.shown}, looks like a total, but "
            "is read like the other rows. To leave it out, begin it with #."
            + f" The same holds for {counted(more, 'other line')}."
            * bool(more)
        )


def _called_total(rows: Sequence[Row], position: int) -> list[Row]:
    cells = [row.cells[position] for row in rows]
    words = set(filter(is_total, set(cells)))
    # Anywhere but once at the end, "all" is more likely a selection than a sum.
    words -= {
        w for w in words if folded(w) == "all" and cells.index(w) < len(cells) - 1
    }
    found = [row for row in rows if row.cells[position] in words] if words else []
    return found if len(rows) - len(found) > 1 else []


def _adds_up(rows: Sequence[Row], position: int, notation: Notation) -> bool:
    if not is_number(rows[-1].cells[position]):
        return False
    values = [parse(row.cells[position], notation.decimal) for row in rows]
    *parts, total = np.array(values, dtype=np.float64)
    return bool(np.isclose(np.nansum(parts), total, rtol=_TOTAL_ROUNDING, atol=0))


def common_width(rows: Sequence[Row], header: Row | None, records: Records) -> int:
    """The number of columns. A row may differ only by delimiters at its end."""
    lengths = Counter(len(row.cells) for row in rows)
    usual = lengths.most_common(1)[0][0]
    if header and lengths[len(header.cells)] == lengths[usual]:
        usual = len(header.cells)
    model = max((r for r in rows if len(r.cells) == usual), key=lambda row: row.reach)
    width = max(model.reach, min(header.reach, usual) if header else 0)
    if header and (
        header.reach > usual or (header.reach < width and len(header.cells) != usual)
    ):
        raise _ragged(model, header, rows, records)
    for row in rows:
        is_short = len(row.cells) < usual and row.reach < width
        if is_short or row.reach > width:
            raise _ragged(row, model, rows, records)
    return width


def warn_of_empty_last_column(rows: Sequence[Row], width: int, source: str) -> None:
    """A delimiter at the end of each row is usual, unless it would complete a square."""
    if 1 < width < len(rows) and all(len(row.cells) == len(rows) for row in rows):
        warn(
            f"The rows of {source} end in empty cells, which are left out, though they "
            "would make it square. If they are absent bins, write NaN in them."
        )


def _ragged(row: Row, model: Row, rows: Sequence[Row], records: Records) -> Exception:
    steps = {len(lower.cells) - len(upper.cells) for upper, lower in pairwise(rows)}
    if len(rows) > 2 and steps in ({1}, {-1}):
        return triangular(records.source)
    delimiter = records.delimiter
    remedy = "Give every row all its cells, with NaN where there is no such bin."
    if row is rows[0] and not all(map(is_value, row.cells)):
        remedy += f" If it is a title, pass skip={row.line}."
        lacks_corner = len(row.cells) + 1 == len(model.cells) and is_word(
            model.cells[0]
        )
        if lacks_corner and all(map(is_name, row.cells)):
            remedy += " If it is the header, begin it with a name for the first column."
    longer = max(row.cells, model.cells, key=len)
    if delimiter == WHITESPACE and sum(map(is_word, longer)) > 1:
        remedy += " If a label has spaces, put it in quotes."
    if delimiter == ",":
        remedy += " If numbers hold commas, quote them, or pass decimal=','."
    return InvalidValueError(
        f"The rows of {records.source} are ragged: line {row.line} has "
        f"{counted(len(row.cells), 'cell')} ({row.shown}), but line {model.line} has "
        f"{len(model.cells)}, with delimiter={delimiter!r}. {remedy}"
    )


def check_commas_delimit(rows: Sequence[Row], source: str) -> None:
    """Two columns of integers may be one with decimal commas. A leading zero tells."""
    if all(len(row.cells) == 2 and row.cells[1].isdigit() for row in rows):
        for row in rows:
            whole, fraction = row.cells
            if whole.lstrip("+-").isdigit() and fraction[0] == "0" != fraction:
                raise InvalidValueError(
                    f"Line {row.line} of {source} has '{whole},{fraction}', which may be "
                    "one number or two. Pass decimal=',' or delimiter=','."
                )


def check_commas_are_not_in_numbers(records: Records, header: Row | None) -> None:
    """In "AD 1,5" the label may be AD or AD 1. A header row with commas tells."""
    line = records.doubtful
    if line and not (header and any(header.line == row.line for row in records.rows)):
        raise InvalidValueError(
            f"Line {line.number} of {records.source} has {line.text.strip()[:60]!r}, in "
            "which a comma may separate two cells or lie inside a number. Pass "
            "delimiter=',' if it separates cells. Otherwise pass delimiter=' ', with "
            "decimal=',' for a decimal comma or decimal='.' for thousands."
        )


def triangular(source: str) -> InvalidValueError:
    return InvalidValueError(
        f"The numbers in {source} are triangular, and the other half is not guessed. "
        "Write out every row in full."
    )
