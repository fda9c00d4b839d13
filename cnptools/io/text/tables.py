"""Read the columns of CSV and whitespace-separated tables into a Dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from cnptools.disk.paths import PathLike, as_path
from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.io.arguments import check_variables, wants_mask
from cnptools.io.assembly import Piece, Stack, assemble
from cnptools.io.characters import folded
from cnptools.io.patterns import Labels, find_files
from cnptools.io.pivot import Pivot, RowIndex, by_edges, by_labels
from cnptools.io.text.columns import (
    Column,
    find_column,
    match_columns,
    no_column,
)
from cnptools.io.text.labels import parse_labels
from cnptools.io.text.numbers import is_absent, is_number
from cnptools.io.text.options import Options, is_position
from cnptools.io.text.sheets import Sheet, read_sheet
from cnptools.io.text.words import is_text, is_word
from cnptools.io.units import Units
from cnptools.spectra.axes import Floats, bound_names, tile, variance_name
from cnptools.spectra.grids import Axis, Grid, label_array

Index = Column | Mapping[str, Column | Sequence[Column]] | None
# The columns of each dimension. One with no name takes that of its column.
_Dimensions = dict[str | None, tuple[Column, ...]]


def read_table(
    path: PathLike,
    variables: Mapping[str, Column] | None = None,
    *,
    index: Index = None,
    missing: Literal["error", "mask"] = "error",
    header: bool | None = None,
    skip: int = 0,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read the columns of one text file or several.

    What is left as None is found from the file, and is an error if that is in doubt.

    Args:
        path: The file. Each ``{placeholder}`` in it becomes a dimension.
        variables: The column of each variable: its header, which may hold
            placeholders, or its position from 0. By default every column that is not
            in ``index`` is read, and those of text become coordinates.
        index: For each dimension, the column of its labels or the two columns of its
            edges, as in ``{"detector": "AD", "energy": ("low", "high")}``. One column
            alone makes a dimension of its own name. By default the dimension is ``row``.
        missing: ``"mask"`` fills absent combinations of labels with NaN.
        header: Whether the columns have a row of names.
        skip: The number of lines to pass over at the top.
        delimiter: The character between cells. ``" "`` stands for any white space.
        decimal: The decimal mark. The other mark may then separate thousands.
        encoding: That of a file that is neither UTF-8 nor UTF-16, such as "cp1252".

    Returns:
        The variables in float64, with NaN for empty cells.
    """
    mask = wants_mask(missing)
    options = Options(header, skip, delimiter, decimal, encoding)
    check_variables(
        variables,
        _is_column,
        "headers or to positions from 0, as in {'on': 'counts', 'off': 2}",
    )
    reader = _Reader(as_path(path), variables, _dimensions(index), mask)
    asked = [
        *(variables or {}).values(),
        *(c for d in reader.index.values() for c in d),
    ]
    wanted = {folded(column) for column in asked if isinstance(column, str)}
    files = find_files(reader.path)
    for file, known in files:
        sheet = read_sheet(file, options, wanted)
        reader.add(sheet, known)
    for name, column in (variables or {}).items():
        if name not in reader.stacks:
            raise no_column(sheet, column)
    return reader.dataset([known for _, known in files])


@dataclass
class _Reader:
    """Gathers the columns of each file into stacks."""

    path: Path
    variables: Mapping[str, Column] | None
    index: _Dimensions
    mask: bool
    stacks: dict[str, Stack] = field(default_factory=dict)
    # Stacks hold floats, so text goes through them as its number among these words.
    words: dict[str, int] = field(default_factory=lambda: {"": 0})
    is_text: dict[str, bool] = field(default_factory=dict)
    units: Units = field(default_factory=Units)

    def add(self, sheet: Sheet, known: Labels) -> None:
        pivot, taken = self._pivot(sheet)
        dims = tuple(axis.name for axis in pivot.axes)
        variances = set(map(variance_name, self.variables or sheet.names))
        for name, column in self._columns(sheet, taken).items():
            for position, labels in match_columns(sheet, column, known, taken):
                _check_names(name, labels, pivot, sheet.source)
                values = self._values(name, sheet, position)
                if name in variances and not self.is_text.get(name):
                    _check_variances(values, sheet, position)
                values = pivot.spread(values)
                unit = self._unit(name, sheet, position)
                grid = Grid(pivot.axes, values, attrs={"units": unit} if unit else {})
                key = f"column {column!r}"
                fresh = Stack(f"{key} of {self.path}", tuple(labels), key=key)
                stack = self.stacks.setdefault(name, fresh)
                if stack.placeholders != fresh.placeholders:
                    raise InvalidValueError(
                        f"Only some of the files {self.path} have a column that is "
                        f"called {column!r} with its braces. Read them separately."
                    )
                piece = Piece(grid, f"{key} of {sheet.source}")
                stack.add(tuple(labels.values()), piece, dims)

    def dataset(self, file_labels: Sequence[Labels]) -> xr.Dataset:
        for stack in self.stacks.values():
            stack.file_labels = file_labels
        dataset = assemble(self.stacks, mask=self.mask)
        words, texts = np.array(list(self.words), dtype=object), {}
        for name in (name for name in self.is_text if self.is_text[name]):
            codes = dataset.variables[name]
            own = words[np.nan_to_num(codes.values).astype(np.intp)]
            texts[name] = codes.dims, label_array(own.ravel()).reshape(own.shape)
        if not texts:
            return dataset
        return xr.Dataset({**dataset.variables, **texts}).set_coords(
            [*dataset.coords, *texts]
        )

    def _pivot(self, sheet: Sheet) -> tuple[Pivot, set[int]]:
        """How the rows are laid out, and the columns that say so."""
        indexes, taken = [], set()
        for dim, columns in self.index.items():
            positions = [find_column(sheet, column) for column in columns]
            name = dim or sheet.column_names[positions[0]]
            _check_edge_units(sheet, name, positions)
            for position in positions:
                self._unit(name, sheet, position)
            indexes.append(_row_index(sheet, name, positions))
            taken.update(positions)
        if not indexes:
            _check_rows_are_bins(sheet)
            indexes = [RowIndex(Axis(sheet.size, name="row"), np.arange(sheet.size))]
        row_name = partial(_row_name, sheet)
        return Pivot(indexes, sheet.source, row_name, mask=self.mask), taken

    def _columns(self, sheet: Sheet, taken: set[int]) -> Mapping[str, Column]:
        if self.variables is not None:
            return self.variables
        return {
            name: name
            for position, name in enumerate(sheet.column_names)
            if position not in taken
            and (sheet.names[position] or any(sheet.upper_cells(position)))
        }

    def _values(self, name: str, sheet: Sheet, position: int) -> Floats:
        if self.variables is None and self._holds_text(name, sheet, position):
            cells, words = sheet.cells(position), self.words
            return np.array(
                [words.setdefault(c, len(words)) for c in cells], np.float64
            )
        return sheet.floats(position)

    def _holds_text(self, name: str, sheet: Sheet, position: int) -> bool:
        cells = sheet.upper_cells(position)
        has_numbers = not is_text(cells)
        if all(map(is_absent, cells)):
            return self.is_text.get(name, False)
        if self.is_text.setdefault(name, not has_numbers) and has_numbers:
            raise InvalidValueError(
                f"The column {name!r} holds numbers in {sheet.source}, but only text in "
                f"{self.stacks[name].first.source}. Correct it, or choose the columns "
                "in `variables`."
            )
        return self.is_text[name]

    def _unit(self, name: str, sheet: Sheet, position: int) -> str:
        unit = sheet.units[position]
        if unit:
            self.units.check(name, unit, sheet.source)
        return unit


def _check_variances(values: Floats, sheet: Sheet, position: int) -> None:
    for row in np.flatnonzero(values < 0)[:1]:
        raise InvalidValueError(
            f"{sheet.where(row, position)} has the negative variance {values[row]}. "
            "Correct it, or write NaN if it is not known."
        )


def _check_names(
    variable: str, placeholders: Labels, pivot: Pivot, source: str
) -> None:
    """Assembly would refuse these too, but with advice on `axes`."""
    names = [variable, *placeholders]
    for axis in pivot.axes:
        names += [axis.name, *(bound_names(axis.name) if axis.bounds else ())]
    for name in (name for name in names if names.count(name) > 1):
        raise InvalidValueError(
            f"In {source}, {name!r} would name both a dimension and a column, an edge "
            "or another dimension. Give other names in `variables` or in `index`."
        )


def _check_edge_units(sheet: Sheet, name: str, positions: Sequence[int]) -> None:
    low, high = sheet.units[positions[0]], sheet.units[positions[-1]]
    if low and high and low != high:
        raise InvalidValueError(
            f"In {sheet.source}, the lower edges of {name!r} are in {low}, but the upper "
            f"ones in {high}. Correct the units, or choose other columns in `index`."
        )


def _check_rows_are_bins(sheet: Sheet) -> None:
    """With no index, nothing else would show a row of units or of means."""
    cells = sheet.upper_cells(0)
    for row in (0, len(cells) - 1):
        if is_word(cells[row]) and 2 * sum(map(is_number, cells)) >= len(cells):
            raise InvalidValueError(
                f"{sheet.where(row, 0)} has {cells[row][:60]!r} among numbers. Correct "
                "it, begin the line with # if it is not data, or give the column in "
                "`index` if it holds labels."
            )
    sheet.warn_of_gaps()


def _row_name(sheet: Sheet, row: int) -> str:
    return f"line {sheet.line(row)}"


def _row_index(sheet: Sheet, name: str, positions: Sequence[int]) -> RowIndex:
    first = positions[0]
    title = f"{name} [{sheet.units[first]}]" if sheet.units[first] else ""
    if len(positions) == 1:
        labels = parse_labels(
            sheet.cells(first), sheet.notation, lambda row: sheet.where(row, first)
        )
        return by_labels(labels, name=name, title=title)
    low, high = map(sheet.floats, positions)
    row_name = partial(_row_name, sheet)
    index = by_edges(low, high, sheet.source, row_name, name=name, title=title)
    if index.axis.bounds and tile(*index.axis.bounds) is None:
        order = np.lexsort((high, low))
        differs = np.diff(index.places[order]) != 0
        overlap = np.where(differs, high[order][:-1] - low[order][1:], -np.inf)
        one, other = order[overlap.argmax() :][:2]
        raise InvalidValueError(
            f"In {sheet.source}, the bin from {low[one]} to {high[one]} in "
            f"{row_name(one)} overlaps that from {low[other]} to {high[other]} in "
            f"{row_name(other)}. Correct the edges, or read the table without `index`."
        )
    return index


def _is_column(column: object) -> bool:
    return isinstance(column, str) or is_position(column)


def _as_tuple(columns: Any) -> tuple[Any, ...]:
    return tuple(columns) if isinstance(columns, tuple | list) else (columns,)


def _dimensions(index: Index) -> _Dimensions:
    if index is None:
        return {}
    if isinstance(index, Mapping):
        found: _Dimensions = {dim: _as_tuple(columns) for dim, columns in index.items()}
        if all(
            isinstance(dim, str)
            and dim
            and len(columns) in (1, 2)
            and all(map(_is_column, columns))
            for dim, columns in found.items()
        ):
            return found
    elif _is_column(index):
        return {index if isinstance(index, str) else None: (index,)}
    raise InvalidTypeError(
        "index must be one column, or map each dimension to a column or to the two of "
        f"its edges, as in {{'detector': 'AD', 'energy': ('low', 'high')}}, not {index!r}."
    )
