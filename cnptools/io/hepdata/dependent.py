"""The values and errors of a dependent variable, row by row."""

from math import nan
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cnptools.errors import warn
from cnptools.io.hepdata.cells import (
    is_misspelt_number,
    not_a_number,
    number,
    required_number,
)
from cnptools.io.hepdata.columns import Column, distinct
from cnptools.io.hepdata.loading import Record, fault, record_at, records_at, text_at
from cnptools.limits import check_shape
from cnptools.phrases import counted
from cnptools.spectra.axes import ERROR_SUFFIXES, Floats

UNLABELLED = "error"
_ERROR_KEYS = frozenset({"symerror", "asymerror", "label"})


class Content(NamedTuple):
    values: NDArray[Any]  # Floats, or texts if no row has a number.
    remarks: NDArray[np.object_] | None  # The texts that stand among numbers.
    shifts: dict[str, Floats]  # For each source, the plus and minus shift of each row.


def error_names(name: object) -> tuple[str, str, str]:
    """The variables of the plus and the minus shifts, and their dimension of sources."""
    plus, minus = ERROR_SUFFIXES
    return f"{name}{plus}", f"{name}{minus}", f"{name}_source"


def text_name(name: str) -> str:
    return f"{name}_text"


def read_content(column: Column, name: str) -> Content:
    texts = column.texts()
    numbers = list(map(number, texts))
    values = np.array(numbers, dtype=np.float64)
    shifts = _shifts(column, values)
    worded = [row for row, value in enumerate(numbers) if value is None]
    if not worded:
        return Content(values, None, shifts)
    remarks = np.full(len(texts), "", dtype=object)
    for row in worded:
        if is_misspelt_number(texts[row]):
            raise not_a_number(texts[row], column.source, column.rows[row].line)
        remarks[row] = str(texts[row])
    if np.isnan(values).all():
        return Content(remarks, None, shifts)
    warn(
        f"In {column.source}, {column.header!r} has {counted(len(worded), 'text')} among "
        f"its numbers, such as {remarks[worded[0]]!r} in line "
        f"{column.rows[worded[0]].line}. Each is read as NaN, which a fit leaves out, and "
        f"kept in {text_name(name)!r}."
    )
    return Content(values, remarks, shifts)


def _shifts(column: Column, values: Floats) -> dict[str, Floats]:
    shifts: dict[str, Floats] = {}
    source = column.source
    for place, row in enumerate(column.rows):
        if "errors" not in row:
            continue
        seen: set[str] = set()
        for error in records_at(row, "errors", _ERROR_KEYS, source, required=False):
            label = distinct(
                str(text_at(error, "label", source, "")) or UNLABELLED, seen
            )
            seen.add(label)
            if label not in shifts:
                shape = (len(values), len(shifts) + 1, 2)
                check_shape(
                    shape, f"The array of errors of {column.header!r} in {source}"
                )
                shifts[label] = np.full((len(values), 2), nan)
            shifts[label][place] = _sides(error, float(values[place]), source)
    return shifts


def _sides(error: Record, value: float, source: str) -> tuple[float, float]:
    if ("symerror" in error) == ("asymerror" in error):
        raise fault(source, error.line, "an error needs either symerror or asymerror.")
    if "symerror" in error:
        shift = _shift(error, "symerror", value, source)
        return shift, -shift
    sides = record_at(error, "asymerror", ("plus", "minus"), source)
    return _shift(sides, "plus", value, source), _shift(sides, "minus", value, source)


def _shift(record: Record, key: str, value: float, source: str) -> float:
    text = text_at(record, key, source).strip()
    shift = required_number(text.removesuffix("%"), source, record.line)
    return shift * value / 100 if text.endswith("%") else shift
