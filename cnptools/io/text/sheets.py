"""A file as a rectangle of cells, without what is written above and below it."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from cnptools.errors import InvalidValueError, warn
from cnptools.io.characters import check_decoded, folded
from cnptools.io.text import bodies, tabs
from cnptools.io.text.blocks import Block
from cnptools.io.text.headers import HeaderSearch, Layout
from cnptools.io.text.margins import with_labels_first, without_remarks
from cnptools.io.text.numbers import Notation
from cnptools.io.text.options import Options
from cnptools.io.text.records import (
    Records,
    Row,
    read_lines,
    records_with_block,
    split,
    split_records,
)
from cnptools.io.text.words import bare_unit
from cnptools.phrases import listing
from cnptools.spectra.axes import Floats


@dataclass(frozen=True)
class Sheet:
    """Rows of one width. Without a header, `names` and `units` are empty strings."""

    source: str
    delimiter: str
    notation: Notation
    header_line: int | None
    names: list[str]
    units: list[str]
    rows: list[Row]
    block: Block | None  # More rows, below the others.
    gaps: list[int]  # The lines between the rows that may be rows of empty cells.

    @property
    def size(self) -> int:
        return len(self.rows) + (len(self.block.texts) if self.block else 0)

    @cached_property
    def column_names(self) -> list[str]:
        return [name or f"column_{place}" for place, name in enumerate(self.names)]

    @cached_property
    def positions(self) -> dict[str, list[int]]:
        """The columns that have each name."""
        return _grouped(self.column_names)

    @cached_property
    def folded_positions(self) -> dict[str, list[int]]:
        return _grouped(map(folded, self.column_names))

    def line(self, row: int) -> int:
        if self.block and row >= len(self.rows):
            return self.block.first_line + row - len(self.rows)
        return self.rows[row].line

    def upper_cells(self, position: int) -> list[str]:
        """A column without the block, which adds only more of the same numbers."""
        return [row.cells[position] for row in self.rows]

    def cells(self, position: int) -> list[str]:
        texts = self.block.texts if self.block else []
        lower = [split(text, self.delimiter)[position] for text in texts]
        return self.upper_cells(position) + lower

    def floats(self, position: int) -> Floats:
        where = partial(self.where, position=position)
        upper = self.notation.floats(self.upper_cells(position), where)
        return np.append(upper, self.block.values[:, position]) if self.block else upper

    def matrix(self, first: int) -> Floats:
        """The numbers of the columns from `first` on."""

        def floats(row: int) -> Floats:
            cells = self.rows[row].cells[first:]
            return self.notation.floats(cells, lambda i: self.where(row, first + i))

        lower = [self.block.values[:, first:]] if self.block else []
        return np.vstack([*map(floats, range(len(self.rows))), *lower])

    def where(self, row: int, position: int) -> str:
        """How a message begins that is about one cell."""
        column = repr(self.names[position]) if self.names[position] else position
        return f"Line {self.line(row)} of {self.source}, in column {column},"

    def warn_of_gaps(self, below: int = 0) -> None:
        """For when only its position says which bin a row is."""
        if gaps := [line for line in self.gaps if line > below]:
            warn(
                f"Line {listing(gaps)} of {self.source} has only empty cells, and "
                "is left out, so the rows below move up. If it is a row of absent "
                "bins, write NaN in it. Otherwise delete it."
            )


def _grouped(names: Iterable[str]) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        positions.setdefault(name, []).append(position)
    return positions


def read_sheet(
    path: Path, options: Options, wanted: Collection[str] | None = None
) -> Sheet:
    """Read a table, whose header has the `wanted` folded names, or else a matrix."""
    texts = read_lines(path, options)
    if records := records_with_block(texts, str(path), options):
        sheet = _sheet(records, options, wanted)
        if sheet.notation.decimal == "." and "." not in sheet.notation.doubtful:
            return sheet
    return _sheet(split_records(texts, str(path), options), options, wanted)


def _sheet(records: Records, options: Options, wanted: Collection[str] | None) -> Sheet:
    is_matrix = wanted is None
    if records.delimiter == "\t" and not options.delimiter:
        records = tabs.with_alignment_removed(records, is_matrix=is_matrix)
    if is_matrix:
        records = without_remarks(with_labels_first(records))
    source = records.source
    bodies.check_one_table(records)
    layout = Layout.of(records)
    search = HeaderSearch(records, layout, options.header, wanted or (), is_matrix)
    header, units, start = search.top()
    bodies.check_commas_are_not_in_numbers(records, header)
    rows = bodies.without_footers(records.rows[start:], layout, records)
    if not rows:
        raise InvalidValueError(f"{source} has a header, but no rows of data.")
    for row in filter(None, (header, units, *rows)):
        check_decoded(" ".join(row.cells), source, row.line)
    width = bodies.common_width(rows, header, records)
    if is_matrix and not header and not records.block:
        bodies.warn_of_empty_last_column(rows, width, source)
    rows = [r if len(r.cells) == width else Row(r.line, r.cells[:width]) for r in rows]
    names = _padded(header, width)
    bodies.check_header_is_not_repeated(rows, names, source)
    if records.delimiter == "," and not (
        header or options.delimiter or options.decimal
    ):
        bodies.check_commas_delimit(rows, source)
    if records.delimiter == "\t" and not options.delimiter:
        tabs.check_tabs_delimit(rows, names, source)
    numbered = [header, *rows] if header and is_matrix else rows
    notation = _notation(numbered, records, options)
    if not is_matrix:
        bodies.warn_of_totals(rows, layout, notation, source)
    # In a single column, an empty cell is a blank line.
    top = (
        records.rows[start - 1]
        if header and header in records.rows[:start]
        else rows[0]
    )
    gaps = [
        gap.number
        for gap in records.gaps
        if gap.text or (width == 1 and gap.number > top.line)
    ]
    above = header.line if header else rows[0].line if start else 0
    return Sheet(
        source,
        records.delimiter,
        notation,
        header.line if header else None,
        names,
        [bare_unit(cell) for cell in _padded(units, width)],
        rows,
        records.block,
        [line for line in gaps if above < line < rows[-1].line],
    )


def _notation(rows: list[Row], records: Records, options: Options) -> Notation:
    if options.decimal:
        return Notation(options.decimal)
    return Notation.detect(
        [row.cells for row in rows],
        records.delimiter,
        lambda position: f"line {rows[position].line}",
        records.source,
    )


def _padded(row: Row | None, width: int) -> list[str]:
    return ((row.cells if row else []) + [""] * width)[:width]
