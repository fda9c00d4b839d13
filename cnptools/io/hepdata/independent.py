"""The bins or labels of an independent variable, row by row."""

import re
from dataclasses import dataclass, replace
from math import inf, isnan, nan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cnptools.errors import warn
from cnptools.io.hepdata import cells
from cnptools.io.hepdata.columns import Column
from cnptools.io.hepdata.loading import Quoted, Record, fault, text_at
from cnptools.io.pivot import RowIndex, by_edges, by_labels
from cnptools.spectra.axes import Floats

_is_integer = re.compile(r"[+-]?[0-9]{1,18}").fullmatch
_is_long_integer = re.compile(r"[+-]?[0-9]{19,}").fullmatch


@dataclass(frozen=True, eq=False)
class Positions:
    """Where each row lies along an independent variable."""

    column: Column
    # A label for each row, or a row of two edges.
    keys: NDArray[Any]
    # The `value` that each bin has beside its edges, if any has one.
    points: Floats | None = None

    @property
    def is_binned(self) -> bool:
        return self.keys.ndim == 2

    @property
    def is_text(self) -> bool:
        return self.keys.dtype == object

    def row_name(self, row: int) -> str:
        return f"line {self.column.rows[row].line}"

    def index(self) -> RowIndex:
        """The distinct bins or labels, in the order of their first rows."""
        if not self.is_binned:
            return by_labels(self.keys, name=self.column.header)
        low, high = self.keys[:, 0], self.keys[:, 1]
        # Published tables have bins of no width, which by_edges would refuse.
        widened = np.where(low == high, np.nextafter(high, inf), high)
        axis, places = by_edges(low, widened, self.column.source, self.row_name)
        rows = np.unique(places, return_index=True)[1]
        bounds = low[rows], high[rows]
        return RowIndex(replace(axis, bounds=bounds, name=self.column.header), places)


def read_positions(column: Column) -> Positions:
    if set().union(*column.rows) <= {"value"}:
        texts = column.texts()
        if not any(map(cells.closed_range, set(texts))):
            return Positions(column, _labels(column, texts))
    edges = [_edges(row, column.source) for row in column.rows]
    if None in edges:
        texts = [_described(row, column.source) for row in column.rows]
        return Positions(column, np.array(texts, dtype=object))
    keys = np.array(edges)
    _warn_of_reversed(keys, column)
    points = np.array([_point(row, column.source) for row in column.rows])
    return Positions(
        column, np.sort(keys, axis=1), None if np.isnan(points).all() else points
    )


def _warn_of_reversed(edges: Floats, column: Column) -> None:
    """Some tables give `low` above `high`. If such a bin covers others, it is in doubt."""
    is_reversed = edges[:, 0] > edges[:, 1]
    if not is_reversed.any():
        return
    bins, places = np.unique(np.sort(edges, axis=1), axis=0, return_inverse=True)
    low, high = bins.T
    overlaps = np.append(low[1:] < high[:-1], False)
    overlaps[1:] |= low[1:] < np.maximum.accumulate(high)[:-1]
    for row in np.flatnonzero(is_reversed & overlaps[places.ravel()])[:1]:
        warn(
            f"In {column.source}, line {column.rows[row].line}: the bin from "
            f"{edges[row, 0]} down to {edges[row, 1]} is read with its edges swapped, "
            "and then overlaps others. Check it, as it may be a slip or wrap around."
        )


def _labels(column: Column, texts: list[str]) -> NDArray[Any]:
    spellings = set(texts)
    numbers = {text: cells.number(text) for text in spellings}
    is_quoted = all(isinstance(text, Quoted) for text in texts)
    slips = list(filter(cells.has_decimal_comma, spellings))
    words = [text for text in spellings if numbers[text] is None]
    if not is_quoted and all(map(cells.has_thousands, words)):
        slips += words
    if slips:
        row = min(map(texts.index, slips))
        raise cells.not_a_number(texts[row], column.source, column.rows[row].line)
    if (
        is_quoted
        or None in numbers.values()
        or all(isnan(value or 0) for value in numbers.values())
        # As floats, they could lose the digits that tell them apart.
        or any(map(_is_long_integer, spellings))
    ):
        return np.array(list(map(cells.label, texts)), dtype=object)
    if all(map(_is_integer, spellings)):
        numbers = {text: int(text) for text in spellings}
    return np.array([numbers[text] for text in texts])


def _has_edges(row: Record) -> bool:
    return "low" in row or "high" in row


def _edges(row: Record, source: str) -> tuple[float, float] | None:
    if not _has_edges(row):
        text = text_at(row, "value", source)
        return cells.closed_range(text) or cells.open_range(text)
    low, high = (_number_at(row, key, source) for key in ("low", "high"))
    if isnan(low) and isnan(high):
        raise fault(
            source, row.line, "the bin has no edge. Give low and high, or a value."
        )
    return -inf if isnan(low) else low, inf if isnan(high) else high


def _point(row: Record, source: str) -> float:
    return _number_at(row, "value", source) if _has_edges(row) else nan


def _number_at(row: Record, key: str, source: str) -> float:
    return cells.required_number(text_at(row, key, source, ""), source, row.line)


def _described(row: Record, source: str) -> str:
    """A label for a row of a variable that mixes bins with points or words."""
    value = cells.label(text_at(row, "value", source, ""))
    edges = _edges(row, source) if _has_edges(row) else None
    if edges is None:
        return value
    low, high = (repr(edge).removesuffix(".0") for edge in edges)
    return f"{low} to {high}" + f" ({value})" * bool(value)
