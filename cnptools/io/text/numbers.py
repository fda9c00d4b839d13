"""How numbers are written, and which mark a file uses for decimals."""

import re
from collections.abc import Callable, Sequence
from math import isinf, nan
from typing import NamedTuple

import numpy as np

from cnptools.errors import InvalidValueError
from cnptools.spectra.axes import Floats

# The spaces that do not break, and apostrophes, can only separate thousands.
GROUPING_SPACES = "\u00a0\u2007\u2009\u202f"
_GROUPING = GROUPING_SPACES + "'’"
_OTHER_MARK = {".": ",", ",": "."}
# Programs that are built on Windows print NaN as -nan(ind).
_ABSENT = frozenset(
    {"", "nan", "+nan", "-nan", "nan(ind)", "-nan(ind)", "na", "n/a", "#n/a", "<na>"}
)
_TYPOGRAPHY = str.maketrans("−–‐‑－＋．", "-----+.")
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}dD", ".ee", other + _GROUPING)
    for mark, other in _OTHER_MARK.items()
}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
        rf"|[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+(?:[{mark}]\d*)?)"
    )
    for mark, other in _OTHER_MARK.items()
}


def parse(cell: str, decimal: str) -> float | None:
    """The number in a cell, NaN if it says that there is none, and otherwise None."""
    if not cell.isascii():
        cell = cell.translate(_TYPOGRAPHY)
    if _NUMBER[decimal].fullmatch(cell) and not cell.endswith(","):
        value = float(cell.translate(_TO_PYTHON[decimal]))
        return None if isinf(value) else value
    if _INFINITY.fullmatch(cell):
        return float(cell)
    return nan if is_absent(cell) else None


def is_absent(cell: str) -> bool:
    return cell.lower() in _ABSENT


def is_value(cell: str) -> bool:
    """Whether a cell has a number with either decimal mark, or spells out NaN."""
    return bool(cell) and (parse(cell, ".") is not None or parse(cell, ",") is not None)


def is_number(cell: str) -> bool:
    return is_value(cell) and not is_absent(cell)


class Notation(NamedTuple):
    """A file's decimal mark. The marks in `doubtful` may also separate thousands."""

    decimal: str
    doubtful: str = ""

    @classmethod
    def detect(
        cls,
        rows: Sequence[Sequence[str]],
        delimiter: str,
        where: Callable[[int], str],
        source: str,
    ) -> "Notation":
        """Take the mark from the numbers that can be read in only one way."""
        texts = ["\n".join(row) for row in rows]
        comma = _first_proof(rows, texts, ",")
        # Semicolons come from the countries in which 1.234 is over a thousand.
        if comma is None and delimiter != ";" and not any("," in t for t in texts):
            return cls(".")
        point = _first_proof(rows, texts, ".")
        if comma and point:
            raise InvalidValueError(
                f"In {source}, {where(point[0])} has {point[1]!r}, with a decimal point, "
                f"but {where(comma[0])} has {comma[1]!r}, with a decimal comma. "
                "Correct one, or pass decimal='.' or decimal=','."
            )
        if not (comma or point):
            return cls(".", ".," if delimiter == ";" else ",")
        decimal = "," if comma else "."
        other = _OTHER_MARK[decimal]
        # One mistyped mark must not make all the other numbers a thousand times larger.
        groups = any(
            other in cell and not _is_ambiguous(cell) and is_number(cell)
            for row, text in zip(rows, texts, strict=True)
            if other in text
            for cell in row
        )
        return cls(decimal, "" if groups else other)

    def floats(self, cells: Sequence[str], where: Callable[[int], str]) -> Floats:
        """Correctly rounded numbers. `where` names a cell by its position."""
        text = "\0".join(cells)
        # Python would read 1_0 as ten.
        unusual = "_" + _OTHER_MARK[self.decimal] + self.doubtful
        if not any(mark in text for mark in unusual) and ",\0" not in text + "\0":
            plain = cells if self.decimal == "." else text.replace(",", ".").split("\0")
            try:
                values = np.array([cell or "nan" for cell in plain], dtype=np.float64)
            except ValueError:
                pass
            else:
                if not np.isinf(values).any():
                    return values
        return np.array([self._float(cell, i, where) for i, cell in enumerate(cells)])

    def _float(self, cell: str, position: int, where: Callable[[int], str]) -> float:
        if any(mark in cell for mark in self.doubtful) and _is_ambiguous(cell):
            raise InvalidValueError(
                f"{where(position)} has {cell!r}, which is {parse(cell, '.'):g} with "
                f"decimal='.' and {parse(cell, ','):g} with decimal=','. Pass one of them."
            )
        value = parse(cell, self.decimal)
        if value is not None:
            return value
        remedy = (
            f"Its decimal mark is not {self.decimal!r}: correct it, or change `decimal`."
            if is_value(cell)
            else "Pass delimiter=' ' if spaces separate cells, or else remove the space."
            if all(map(is_value, cell.split()))
            else "Correct it, write NaN if there is no such bin, or begin the line "
            "with # if it is not data."
        )
        raise InvalidValueError(
            f"{where(position)} has {cell[:60]!r}, which is not a number. {remedy}"
        )


def _is_ambiguous(cell: str) -> bool:
    point, comma = parse(cell, "."), parse(cell, ",")
    return None not in (point, comma) and point != comma and not is_absent(cell)


def _first_proof(
    rows: Sequence[Sequence[str]], texts: Sequence[str], decimal: str
) -> tuple[int, str] | None:
    """The first row and cell that is a number with this decimal mark only."""
    other = _OTHER_MARK[decimal]
    repeated = re.compile(rf"[{other}]\d{{3}}[{other}]")
    for position, text in enumerate(texts):
        if decimal in text or (other in text and repeated.search(text)):
            for cell in rows[position]:
                if parse(cell, other) is None and parse(cell, decimal) is not None:
                    return position, cell
    return None
