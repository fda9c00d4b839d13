"""Tell the header and the titles from the first rows of data."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cnptools.errors import InvalidValueError, warn
from cnptools.io.characters import folded
from cnptools.io.text.numbers import is_number, is_value, parse
from cnptools.io.text.options import WHITESPACE
from cnptools.io.text.records import Records, Row, split
from cnptools.io.text.words import (
    are_alike,
    is_name,
    is_odd_label,
    is_stand_in,
    is_unit,
    is_word,
)
from cnptools.phrases import counted
from cnptools.spectra.axes import Floats

_SAMPLED_ROWS = 15
# So many numbers hardly ascend by chance.
_SURE_LABELS = 5


class Layout(NamedTuple):
    """What the rows of data look like."""

    length: int
    numeric: list[int]  # The columns that hold numbers.

    @classmethod
    def of(cls, records: Records) -> "Layout":
        sample: list[list[str]] = []
        for row in reversed(records.rows):
            if any(map(is_value, row.cells)):
                sample.append(row.cells)
            if len(sample) == 2 * _SAMPLED_ROWS:
                break
        if not sample:
            last = records.rows[-1]
            raise InvalidValueError(
                f"{records.source} has no rows of numbers. Line {last.line} has "
                f"{last.shown}. If that is a row of data, pass its `delimiter`."
            )
        # The upper half may be details of the export, such as "Run,17".
        sample = sample[: max(len(sample) // 2, 3)]
        length = Counter(map(len, sample)).most_common(1)[0][0]
        columns = zip(*(cells for cells in sample if len(cells) == length), strict=True)
        numeric = [
            position
            for position, cells in enumerate(columns)
            if sum(map(is_value, cells)) >= max(sum(map(is_word, cells)), 1)
        ]
        return cls(length, numeric)

    def over_numbers(self, row: Row) -> list[str]:
        """The cells of a row that lie in the columns of numbers."""
        return [row.cells[i] if i < len(row.cells) else "" for i in self.numeric]


class Top(NamedTuple):
    header: Row | None
    units: Row | None
    start: int  # The position of the first row of data.


@dataclass(frozen=True)
class HeaderSearch:
    """Finds the top of one table.

    Args:
        wanted: The folded names of the columns that were asked for.
        is_matrix: Numbers may be labels, and comments are not expected to be.
    """

    records: Records
    layout: Layout
    header: bool | None
    wanted: Collection[str]
    is_matrix: bool

    def top(self) -> Top:
        if self.header is False:
            return Top(None, None, 0)
        rows = self.records.rows
        complete = (i for i, row in enumerate(rows) if self._is_complete(row))
        leading = [self._regrouped(i) for i in range(next(complete, len(rows) - 1) + 1)]
        position = self._header_among(leading)
        if position is None:
            top = self._without_words(leading)
            for row in () if top.header else leading[: top.start + 1]:
                if self._hits(row) and not self._spans(row):
                    raise self._doubt(
                        row,
                        f"has {counted(row.reach, 'name')} for "
                        f"{counted(self.layout.length, 'column')}",
                        "Give each column one name, in quotes if it has spaces, or give "
                        "the columns by position.",
                    )
            return top
        for row in leading[:position]:
            if is_number(row.cells[0]) or self._is_mostly_numbers(row):
                raise self._doubt(
                    row,
                    f"is above the header in line {leading[position].line}",
                    f"Pass skip={leading[position].line - 1} if it is not data.",
                )
        return self._below(leading[position], position + 1)

    def _below(self, header: Row, start: int) -> Top:
        rows = self.records.rows
        if start < len(rows) and self._is_units(rows[start]):
            return Top(header, rows[start], start + 1)
        return Top(header, self._comment_units(header, start), start)

    def _header_among(self, leading: Sequence[Row]) -> int | None:
        fitting = [i for i, row in enumerate(leading) if self._spans(row)]
        hits = {i: self._hits(leading[i]) for i in fitting}
        if any(hits.values()):
            return max(hits, key=lambda i: hits[i])
        found = [i for i in fitting if self._is_names(leading[i])]
        found = [
            i for i in found if i - 1 not in found or not self._is_units(leading[i])
        ]
        if len(found) > 1:
            upper, lower = leading[found[-2]], leading[found[-1]]
            if lower.line == upper.line + 1 and all(
                self.layout.over_numbers(upper)[1:]
            ):
                raise self._doubt(
                    lower,
                    f"follows other words in line {upper.line}",
                    f"Pass skip={upper.line} if it is the header. Otherwise correct "
                    "it, or begin it with #.",
                )
        return found[-1] if found else None

    def _without_words(self, leading: Sequence[Row]) -> Top:
        start = next(
            (i for i, row in enumerate(leading) if not self._is_title(row)),
            len(leading) - 1,
        )
        first = leading[start]
        if not self._spans(first):
            return Top(None, None, start)
        has_words = any(map(is_word, self.layout.over_numbers(first)))
        in_comment = self._comment_header(first.line)
        if self.header:
            if in_comment and self._is_complete(first) and first.cells[0]:
                if not self.is_matrix:
                    return self._below_comment(in_comment, start)
                self._warn_of_comment(in_comment, first)
            return self._below(first, start + 1)
        if self.is_matrix and self._has_labels_on_both_sides(first, start):
            return Top(first, None, start + 1)
        if in_comment and not self.is_matrix:
            return self._below_comment(in_comment, start)
        if has_words or self._may_be_labels(first, start):
            remedy = (
                "Pass header=True or header=False, correct a mistyped number, or pass "
                f"skip={first.line} if it is a title."
                if has_words or first.cells[0]
                else "Pass header=True if its empty first cell is the corner above labels, "
                "or header=False if that is an absent number."
            )
            if self.records.delimiter == "\t" and not first.cells[0]:
                remedy += " Pass delimiter=' ' if tabs only indent the rows."
            raise self._doubt(first, "may be a header or a row of data", remedy)
        if self._hints_at_labels(first, start):
            warn(
                f"Line {first.line} of {self.records.source}, with {first.shown}, is "
                "read as data, but may be a header of numbers. Pass header=False if it "
                "is data, and header=True if not."
            )
        return Top(None, None, start)

    def _is_complete(self, row: Row) -> bool:
        is_long_enough = len(row.cells) >= self.layout.length
        return is_long_enough and all(map(is_value, self.layout.over_numbers(row)))

    def _is_mostly_numbers(self, row: Row) -> bool:
        cells = self.layout.over_numbers(row)
        return (
            self._spans(row)
            and all(cells)
            and 2 * sum(map(is_value, cells)) >= len(cells)
        )

    def _spans(self, row: Row) -> bool:
        """Whether a row is as wide as the data."""
        if self.records.delimiter == WHITESPACE:
            return len(row.cells) == self.layout.length
        needed = max(self.layout.numeric, default=0) + 1
        return len(row.cells) >= needed and row.reach <= self.layout.length

    def _hits(self, row: Row) -> int:
        if self._is_complete(row) and self.layout.numeric[:1] == [0]:
            return 0
        return sum(is_word(cell) and folded(cell) in self.wanted for cell in row.cells)

    def _is_names(self, row: Row) -> bool:
        cells = self.layout.over_numbers(row)
        is_filled = 2 * sum(map(bool, cells)) > len(cells) or all(row.cells[1:] or [""])
        has_name = any(is_name(cell) and not is_stand_in(cell) for cell in cells)
        return is_filled and has_name and not any(map(is_value, cells))

    def _is_units(self, row: Row) -> bool:
        # A label beside the units would make it a row of data, with slips in it.
        is_all_units = all(
            cell in ("", "-", "1") or is_unit(cell) for cell in row.cells
        )
        is_numbered = row.cells[0] == "1"
        over_numbers = self.layout.over_numbers(row)
        return is_all_units and not is_numbered and any(map(is_unit, over_numbers))

    def _is_title(self, row: Row) -> bool:
        """Whether a row above headerless data can be nothing else."""
        cells = [cell for cell in row.cells if cell]
        words = re.split(r"[\s,;]+", " ".join(cells))
        if self.layout.numeric[:1] != [0] or not is_name(words[0]):
            return False
        if 2 * sum(map(is_value, words)) >= len(words):
            return False
        if self._spans(row) and all(map(is_stand_in, cells)):
            return False
        if self.records.delimiter == WHITESPACE:
            # A header that is one short may lack the corner above the rows' labels.
            return self.layout.length - len(cells) not in (0, 1)
        # One name over two columns may be over one column with decimal commas.
        is_split = (
            self.records.delimiter == "," and self.layout.length == len(row.cells) + 1
        )
        return len(cells) == 1 and bool(row.cells[0]) and not is_split

    def _regrouped(self, position: int) -> Row:
        """A row, widened or narrowed where that makes it the header of the data."""
        rows, length = self.records.rows, self.layout.length
        row = rows[position]
        # R writes no corner above the labels of the rows.
        if len(row.cells) == length - 1 == len(rows) - position - 1 > 1 and (
            row.cells == [below.cells[0] for below in rows[position + 1 :]]
        ):
            return Row(row.line, ["", *row.cells])
        if self.records.delimiter == "\t" and len(row.cells) != length:
            # A header that was typed above the numbers of a program is aligned by eye.
            filled = Row(row.line, [cell for cell in row.cells if cell])
            words = Row(row.line, " ".join(row.cells).split())
            if len(filled.cells) == length < row.reach and self._is_names(filled):
                return filled
            if (
                len(words.cells) == length
                and not self._spans(row)
                and self._hits(words)
            ):
                return words
        return self._with_units_joined(row)

    def _with_units_joined(self, row: Row) -> Row:
        """Spaces split "E (MeV)" into two cells."""
        if self.records.delimiter != WHITESPACE or len(row.cells) <= self.layout.length:
            return row
        cells = re.split(r" (?![\[(])", " ".join(row.cells))
        return Row(row.line, cells) if len(cells) == self.layout.length else row

    def _comments(self, before: int, delimiter: str) -> list[Row]:
        return [
            self._with_units_joined(Row(number, split(text.lstrip("# "), delimiter)))
            for number, text in self.records.comments
            if number < before and text[1:2] != ":" and re.search(r"\w", text)
        ]

    def _comment_header(self, before: int) -> Row | None:
        """The comment with the names that were asked for, or else the nearest one."""
        own = self._comments(before, self.records.delimiter)
        either = self._comments(before, WHITESPACE) + own
        named = [row for row in either if self._spans(row) and self._hits(row)]
        if len(own) > 1 and self._is_units(own[-1]) and self._spans(own[-2]):
            own.pop()
        nearest = [row for row in own[-1:] if self._spans(row) and self._is_names(row)]
        if not named:
            return nearest[0] if nearest else None
        # Units such as "counts" may repeat a name.
        best = max(
            reversed(named),
            key=lambda row: (len(self._places(row)), not self._is_units(row)),
        )
        self._check_comments_agree(named, best, nearest)
        return best

    def _places(self, row: Row) -> dict[str, set[int]]:
        """Where a row has the names that were asked for."""
        places: dict[str, set[int]] = {}
        for position, name in enumerate(map(folded, row.cells)):
            if name in self.wanted:
                places.setdefault(name, set()).add(position)
        return places

    def _check_comments_agree(
        self, named: list[Row], best: Row, nearest: list[Row]
    ) -> None:
        """A sentence may have a word for each column, and a wanted name among them."""
        first_with: dict[tuple[str, frozenset[int]], Row] = {}
        for row in named:
            for name, places in self._places(row).items():
                first_with.setdefault((name, frozenset(places)), row)
        rivals = [
            (first_with[one], first_with[other])
            for one, other in combinations(first_with, 2)
            if one[0] == other[0] and one[1].isdisjoint(other[1])
        ]
        # The nearest comment is the header when no name is asked for.
        rivals += [
            (best, row)
            for row in nearest
            if row.line > best.line and not (self._hits(row) or self._is_units(row))
        ]
        for one, other in rivals:
            if one.line != other.line and self.layout.length > 1:
                raise self._doubt(
                    one,
                    f"may be the header, but so may line {other.line}, with {other.shown}",
                    "Remove the # before the header, or give the columns by position.",
                )

    def _below_comment(self, header: Row, start: int) -> Top:
        return Top(header, self._comment_units(header, start), start)

    def _comment_units(self, header: Row, start: int) -> Row | None:
        """The units in a comment between the header and the data."""
        for first in self.records.rows[start : start + 1]:
            for delimiter in (self.records.delimiter, WHITESPACE):
                for row in self._comments(first.line, delimiter):
                    if (
                        row.line > header.line
                        and self._spans(row)
                        and self._is_units(row)
                    ):
                        return row
        return None

    def _warn_of_comment(self, comment: Row, first: Row) -> None:
        warn(
            f"Line {first.line} of {self.records.source}, with {first.shown}, is taken "
            f"for labels, although the comment in line {comment.line} has a word for "
            "each column. If those are the labels, remove the # before them. Otherwise "
            f"pass skip={comment.line}."
        )

    def _has_labels_on_both_sides(self, first: Row, start: int) -> bool:
        """Whether an empty corner has labels beside and below it, and is no absent bin."""
        below = self.records.rows[start + 1 :]
        sides = (first.cells[1 : first.reach], [row.cells[0] for row in below])
        if first.cells[0] or not all(
            side and (all(map(is_word, side)) or _ascends(side)) for side in sides
        ):
            return False
        if any(
            is_word(side[0]) or (side[1:] and _count_from_zero(side)) for side in sides
        ):
            return True
        # Two numbers ascend by chance, and so does a first row if all rows do.
        longest = max(map(len, sides))
        all_ascend = all(_ascends(row.cells[: row.reach]) for row in below)
        is_like_the_rest = sides[0] != sides[1] and all_ascend
        if longest < 3 + is_like_the_rest:
            return False
        is_even = all(map(_is_evenly_spaced, sides))
        if is_like_the_rest or (longest < _SURE_LABELS and not is_even):
            warn(
                f"Line {first.line} of {self.records.source}, with {first.shown}, and the "
                "first column are taken for labels, but may be numbers with one absent. "
                "Pass header=True if they are labels, and header=False if not."
            )
        return True

    def _may_be_labels(self, first: Row, start: int) -> bool:
        """Whether a row of numbers looks like the header that pandas writes."""
        cells = first.cells[: first.reach]
        if start + 1 == len(self.records.rows):
            return False
        if not cells[0] or (self.is_matrix and is_word(cells[0])):
            return True
        return _count_from_zero(cells) and len(cells) >= (2 if self.is_matrix else 3)

    def _hints_at_labels(self, first: Row, start: int) -> bool:
        """Whether a row of numbers may be a header, although data often look the same."""
        label, *others = cells = first.cells[: first.reach]
        below = [row.cells[0] for row in self.records.rows[start + 1 :]]
        if not below or not is_word(label):
            return bool(below) and _count_from_zero(cells)
        if any(are_alike(label, other) for other in below):
            return False
        return _count_from_zero(others) or is_odd_label(label, below)

    def _doubt(self, row: Row, problem: str, remedy: str) -> InvalidValueError:
        return InvalidValueError(
            f"Line {row.line} of {self.records.source}, with "
            f"{row.shown}, {problem}. {remedy}"
        )


def _count_from_zero(cells: Sequence[str]) -> bool:
    """Whether cells are 0, 1, 2 and so on, as pandas names columns by default."""
    return bool(cells) and all(cell == str(i) for i, cell in enumerate(cells))


def _numbers(cells: Sequence[str]) -> Floats:
    """With either decimal mark. They are NaN unless all the cells are numbers."""
    for decimal in ".,":
        values = np.array([parse(cell, decimal) for cell in cells], dtype=np.float64)
        if not np.isnan(values).any():
            return values
    return np.full(len(cells), np.nan)


def _ascends(cells: Sequence[str]) -> bool:
    values = _numbers(cells)
    return not np.isnan(values).any() and bool((values[:-1] < values[1:]).all())


def _is_evenly_spaced(cells: Sequence[str]) -> bool:
    with np.errstate(invalid="ignore"):
        steps = np.diff(_numbers(cells))
    return bool(np.allclose(steps, steps[:1], rtol=0.01, atol=0))
