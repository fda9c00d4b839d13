"""Split a file into comments and rows of cells."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from cnptools.errors import InvalidValueError
from cnptools.io.characters import decode_leniently, read_bytes
from cnptools.io.text.blocks import EXAMINED_LINES, Block, plain_block
from cnptools.io.text.numbers import GROUPING_SPACES, is_number, is_value
from cnptools.io.text.options import WHITESPACE, Options
from cnptools.limits import TEXT_BYTES, check_shape
from cnptools.phrases import listing

# A spreadsheet's errors, such as #N/A and #DIV/0!, begin rows of data.
_COMMENT = re.compile(r"\s*(#(?!N/A\b|NV\b|[A-Z][A-Z/0]+[!?]|#{3,}[,;\t])|```)")
_REMARK = re.compile(r"(?:(?<=\d)|(?<=\d\.)|(?<=\b(?i:nan|inf)))\s+#\s.*")
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_BEGINS_WITH_NUMBER = re.compile(r"\s*[+-]?\.?\d")
_CONTENT = re.compile(r'[^\s,;"]')
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}( \d{3})+([.,]\d+)?")
_JOINED_THOUSANDS = re.compile(rf"(?<![\w.,])\d{{1,3}}[{GROUPING_SPACES}]\d{{3}}(?!\d)")
_SAMPLED_LINES = 15
_SAMPLED_CELLS = 20
_SAMPLED_CHARACTERS = 4000


class Line(NamedTuple):
    number: int
    text: str


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def reach(self) -> int:
        """The number of cells without the empty ones at the end."""
        count = len(self.cells)
        while count and not self.cells[count - 1]:
            count -= 1
        return count

    @property
    def shown(self) -> str:
        return listing(self.cells, lambda cell: repr(cell[:60]))


class Records(NamedTuple):
    source: str
    delimiter: str
    rows: list[Row]
    comments: list[Line]
    gaps: list[Line]  # The lines that are blank, or hold nothing but delimiters.
    # A line whose commas were taken for delimiters, but may lie inside its numbers.
    doubtful: Line | None
    block: Block | None = None  # More rows, below the others.


def read_lines(path: Path, options: Options) -> list[str]:
    """The lines after those that are skipped, up to the last that is not blank."""
    text = decode_leniently(read_bytes(path, TEXT_BYTES), str(path), options.encoding)
    # Joining files leaves byte-order marks inside, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\u200b", "").removesuffix("\x1a")
    # An accented label is one label, however the system that saved it composes accents.
    texts = unicodedata.normalize("NFC", text).split("\n")[options.skip :]
    while texts and not texts[-1].strip():
        texts.pop()
    return texts


def records_with_block(
    texts: list[str], source: str, options: Options
) -> Records | None:
    """Split only the top of a long file, if the rest is plain numbers."""
    top = texts[:EXAMINED_LINES]
    if len(texts) == len(top) or not _BEGINS_WITH_NUMBER.match(top[-1]):
        return None
    records = split_records(top, source, options, unread=len(texts) - len(top))
    length = len(records.rows[-1].cells)
    # A header without a corner is recognised by comparing it with every row.
    if any(len(row.cells) == length - 1 for row in records.rows):
        return None
    check_shape((len(texts) - len(top) + len(records.rows), length), source)
    block = plain_block(texts, options.skip + 1, records.delimiter)
    return records._replace(block=block) if block else None


def split_records(
    texts: list[str], source: str, options: Options, *, unread: int = 0
) -> Records:
    """`unread` more lines follow, and count towards the limit on the size."""
    delimiter = options.delimiter
    lines: list[Line] = []
    comments, gaps = [], []
    for number, text in enumerate(texts, options.skip + 1):
        if not lines and (declared := _DECLARATION.fullmatch(text)):
            delimiter = delimiter or declared[1]
        elif _COMMENT.match(text):
            comments.append(Line(number, text.strip()))
        elif _CONTENT.search(text) or text.count('"') % 2:
            has_remark = "#" in text and '"' not in text
            lines.append(Line(number, _REMARK.sub("", text) if has_remark else text))
        else:
            gaps.append(Line(number, text.strip(" ")))
    if not any(character.isalnum() for line in lines for character in line.text):
        after = f" after line {options.skip}" if options.skip else ""
        raise InvalidValueError(f"{source} is empty{after}, or has only comments.")
    doubtful = None
    if not delimiter:
        # Titles are at the top, so the lower half shows best how the data are written.
        sample = [
            Line(number, text[:_SAMPLED_CHARACTERS])
            for number, text in lines[len(lines) // 2 :][:_SAMPLED_LINES]
        ]
        delimiter = _detect_delimiter([line.text for line in sample], options.decimal)
        doubtful = _with_commas_in_numbers(sample) if delimiter == "," else None
    typical = lines[len(lines) // 2].text
    spaced = delimiter == WHITESPACE
    width = len(typical.split()) if spaced else typical.count(delimiter) + 1
    check_shape((len(lines) + unread, width), source)
    rows = []
    for row in _rows(lines, delimiter, source):
        if any(row.cells):
            rows.append(row)
        else:
            gaps.append(Line(row.line, delimiter))
    if spaced and any("#" in line.text for line in lines):
        rows = _without_comments(rows)
    return Records(source, delimiter, rows, comments, gaps, doubtful)


def _without_comments(rows: list[Row]) -> list[Row]:
    """After a number, "#7" may be a label. It begins a comment if other rows end there."""
    plain = (row.cells for row in rows if not any(map(_COMMENT.match, row.cells)))
    end = max((len(cells) for cells in plain if is_value(cells[-1])), default=0)
    return [
        Row(line, cells[:end])
        if 0 < end < len(cells)
        and is_value(cells[end - 1])
        and _COMMENT.match(cells[end])
        else Row(line, cells)
        for line, cells in rows
    ]


def split(text: str, delimiter: str) -> list[str]:
    """The cells of a single line."""
    if '"' in text:
        return [cell.strip() for cell in _quoted_cells(text, delimiter)[0]]
    if delimiter == WHITESPACE:
        return text.split()
    cells = text.split(delimiter)
    is_padded = (
        " " in text or not text.isascii() or ("\t" in text and delimiter != "\t")
    )
    return [cell.strip() for cell in cells] if is_padded else cells


def _quoted_cells(text: str, delimiter: str) -> tuple[list[str], bool]:
    """The cells of a line with quotes, and whether the last quote is still open.

    The csv module has a limit on a cell's length, which only a global setting raises.
    """
    if delimiter == WHITESPACE:
        text = " ".join(text.split())
    mark = re.escape(delimiter)
    pattern = re.compile(rf' *(?:"((?:[^"]++|"")*+)("?))?([^{mark}]*)({mark}?)')
    cells = []
    for match in pattern.finditer(text):
        quoted, closing, plain, end = match.groups()
        cells.append((quoted or "").replace('""', '"') + plain)
        if not end:
            break
    return cells, closing == ""


def _rows(lines: Sequence[Line], delimiter: str, source: str) -> Iterator[Row]:
    remaining = iter(lines)
    for line in remaining:
        if delimiter == WHITESPACE and not line.text.isascii():
            _check_spaces(line, source)
        if '"' in line.text:
            yield _quoted_row(line, remaining, delimiter, source)
        else:
            yield Row(line.number, split(line.text, delimiter))


def _quoted_row(first: Line, rest: Iterator[Line], delimiter: str, source: str) -> Row:
    """A row that may go on over more lines, inside its quotes."""
    cells, is_open = _quoted_cells(first.text, delimiter)
    below: list[list[str]] = []  # For each cell that goes on, its further lines.
    while is_open:
        lines, more = list[str](), list[str]()
        for line in rest:
            (part, *more), is_open = _quoted_cells('"' + line.text, delimiter)
            lines.append(part)
            if more or not is_open:
                break
        else:
            is_open = False
        cells[-1:] = [" ".join([cells[-1], *lines]), *more]
        below.append(lines)
    if any(" ".join(lines).count(delimiter) >= len(cells) - 1 for lines in below):
        raise InvalidValueError(
            f"Line {first.number} of {source} opens a quote that takes in the rows below "
            "it. Close the quote, or remove it."
        )
    return Row(first.number, [cell.strip() for cell in cells])


def _check_spaces(line: Line, source: str) -> None:
    if found := _JOINED_THOUSANDS.search(line.text):
        raise InvalidValueError(
            f"Line {line.number} of {source} has {found[0]!r}, which may be one number "
            "or two. Remove the non-breaking space, or make it a plain one. If the "
            "file has one column, pass delimiter=';'."
        )


def _detect_delimiter(sample: Sequence[str], decimal: str | None) -> str:
    """The first delimiter that most lines have, and that leaves no numbers joined."""
    present: list[str] = []
    for delimiter in "\t;," + WHITESPACE:
        rows = [split(text, delimiter)[:_SAMPLED_CELLS] for text in sample]
        rows = [row for row in rows if len(row) > 1 and any(map(is_value, row))]
        if delimiter != WHITESPACE and 3 * len(rows) < len(sample):
            continue
        if delimiter == decimal and not any('"' in text for text in sample):
            continue
        joined = sum(any(_is_joined(cell, delimiter) for cell in row) for row in rows)
        if 2 * joined <= len(rows) and (rows or not present):
            return delimiter
        present.append(delimiter)
    return present[0]


def _with_commas_in_numbers(sample: Sequence[Line]) -> Line | None:
    """A line like "AD1 1,5", if most of those with commas are like it."""
    with_commas = [line for line in sample if "," in line.text]
    found = [
        line
        for line in with_commas
        if len(cells := split(line.text, WHITESPACE)) > 1
        and all(is_number(cell) for cell in cells if "," in cell)
    ]
    return found[0] if found and 2 * len(found) >= len(with_commas) else None


def _is_joined(cell: str, delimiter: str) -> bool:
    """Whether a cell is numbers with another delimiter between or after them."""
    if is_value(cell) or (delimiter != "," and _SPACED_THOUSANDS.fullmatch(cell)):
        return False
    parts = [part for part in re.split(r"[\s,;]+", cell) if part]
    return bool(parts) and all(map(is_number, parts))
