"""Whether tabs end cells, as a spreadsheet writes them, or align them, as people do."""

from collections.abc import Sequence
from itertools import dropwhile, pairwise

from cnptools.errors import InvalidValueError, warn
from cnptools.io.text.numbers import is_value
from cnptools.io.text.options import WHITESPACE
from cnptools.io.text.records import Records, Row


def with_alignment_removed(records: Records, *, is_matrix: bool) -> Records:
    """Take tabs for white space if no empty cell can be meant, and the rows then agree."""
    if not _may_be_aligned(records.rows, is_matrix):
        return records
    filled = zip(records.rows, map(_filled, records.rows), strict=True)
    data = [(row, len(cells)) for row, cells in filled if any(map(is_value, cells))]
    # Titles may have numbers too, so the middle row shows how wide the data are.
    width = data[len(data) // 2][1] if data else 0
    below_titles = list(dropwhile(lambda each: each[1] != width, data))
    if not data or any(count != width for _, count in below_titles):
        return records
    body = [row for row, _ in below_titles]
    above = [row.cells for row in records.rows if row.line < body[0].line]
    above += [line.text.lstrip("#").split("\t") for line in records.comments]
    # A header with more names than that shows that some cells are empty.
    if any(sum(bool(cell.strip()) for cell in cells) > width for cells in above):
        return records
    if not _is_ragged(body):
        if not (is_matrix and _has_spacers(body, records)):
            return records
        # A square leaves no doubt, and nor do several such columns.
        cells = body[-1].cells[: body[-1].reach]
        if cells.count("") == 1 and sum(map(is_value, cells)) != len(body):
            warn(
                f"Column {cells.index('')} of {records.source} is empty from top to bottom, "
                "so it is taken for alignment and left out. Pass delimiter='\\t' if it has "
                "absent bins, or delimiter=' ' if not."
            )
    rows = [_aligned(row, width) for row in records.rows]
    return records._replace(delimiter=WHITESPACE, rows=rows)


def _may_be_aligned(rows: Sequence[Row], is_matrix: bool) -> bool:
    """A quick look, which clears most files that a program wrote."""
    return (
        len({len(row.cells) for row in rows}) > 1
        or (is_matrix and "" in rows[-1].cells)
        or any(" " in "".join(row.cells) for row in rows)
    )


def _filled(row: Row) -> list[str]:
    """The cells that hold something. Spaces between numbers separate them too."""
    return [
        part
        for cell in row.cells
        for part in (cell.split() if _is_numbers(cell) else [cell])
    ]


def _is_numbers(cell: str) -> bool:
    """Whether a cell has several numbers, or is empty."""
    return not cell or (" " in cell and all(map(is_value, cell.split())))


def _is_ragged(rows: Sequence[Row]) -> bool:
    """Whether the rows cannot be those of a spreadsheet."""
    if min(len(row.cells) for row in rows) < max(row.reach for row in rows):
        return True
    # A space in every row may separate thousands.
    return any(map(_is_plain, rows)) and any(
        cell and _is_numbers(cell) for row in rows for cell in row.cells
    )


def _is_plain(row: Row) -> bool:
    return not any(map(_is_numbers, row.cells))


def _has_spacers(body: Sequence[Row], records: Records) -> bool:
    """Whether columns of a matrix are empty from top to bottom, and are no absent bins."""
    rows = [row for row in records.rows if row.line >= body[0].line or row.reach > 1]
    filled = sorted({i for row in rows for i, cell in enumerate(row.cells) if cell})
    if len(filled) != len(_filled(body[0])) or filled[-1] < len(filled):
        return False
    if filled[-1] + 1 == len(body):
        return False  # With those columns it is square.
    # A matrix may have a column of absent bins, but hardly one after every other column.
    steps = {after - before for before, after in pairwise(filled)}
    has_empty_row = any(gap.text for gap in records.gaps)
    return steps == {1} or not (has_empty_row or 1 in steps)


def _aligned(row: Row, width: int) -> Row:
    cells = _filled(row)
    if not row.cells[0] and len(cells) == width - 1:
        return Row(row.line, ["", *cells])  # The corner above the labels of the rows
    words = " ".join(cells).split()
    return Row(row.line, words if len(cells) < width == len(words) else cells)


def check_tabs_delimit(rows: Sequence[Row], names: Sequence[str], source: str) -> None:
    """Tabs that only align the columns move numbers out from under their names."""
    remedy = (
        "Pass delimiter=' ' if several tabs align the columns, or delimiter='\\t' if each "
        "ends a cell."
    )
    if not any(names):
        counts = {sum(map(bool, row.cells)) for row in rows}
        if len(counts) == 1 and min(counts) < len(names):
            warn(
                f"Each row of {source} has {min(counts)} of its {len(names)} cells "
                f"filled, and the others are read as NaN. {remedy}"
            )
        return
    # The labels of the rows often have no name above them.
    unnamed = [i for i, name in enumerate(names) if i and not name]
    for row in rows if unnamed else ():
        if any(is_value(row.cells[i]) for i in unnamed):
            for name, cell in zip(names, row.cells, strict=True):
                if name and not cell:
                    raise InvalidValueError(
                        f"Line {row.line} of {source} has nothing under {name!r}, but a "
                        f"number in a column with no name. {remedy}"
                    )
