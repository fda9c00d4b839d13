"""Read blocks of numbers from text files into a DataArray."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from cnptools.disk.paths import PathLike, as_path
from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.io.arguments import axis_names, wants_mask
from cnptools.io.assembly import Piece, Stack, assemble
from cnptools.io.characters import folded
from cnptools.io.patterns import find_files
from cnptools.io.text.bodies import triangular
from cnptools.io.text.labels import parse_labels
from cnptools.io.text.margins import Totals, with_totals_settled, without_spare_column
from cnptools.io.text.numbers import is_number
from cnptools.io.text.options import Options
from cnptools.io.text.sheets import Sheet, read_sheet
from cnptools.io.text.words import is_text, is_word
from cnptools.phrases import listing
from cnptools.spectra.axes import Floats, paired_name
from cnptools.spectra.grids import Axis, Grid

Header = bool | Literal["columns", "both"] | None

# No dimension can have this name.
_VARIABLE = ""
# The two halves of a symmetric matrix may be printed with few digits.
_ROUNDING = 1e-3


def read_matrix(
    path: PathLike,
    *,
    axes: str | Sequence[str] | None = None,
    missing: Literal["error", "mask"] = "error",
    header: Header = None,
    skip: int = 0,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    totals: Totals = None,
) -> xr.DataArray:
    """Read a matrix or a vector from one text file or several.

    What is left as None is found from the file, and is an error if that is in doubt.

    Args:
        path: The file. Each ``{placeholder}`` in it becomes a dimension.
        axes: The names of the rows and the columns. One name, such as "energy", gives
            ``energy`` and ``energy_2`` for a square, and a vector for one row or
            column.
        missing: ``"mask"`` fills absent combinations of labels with NaN.
        header: Whether the first row holds labels. ``"both"`` says that the first
            column does too, and ``"columns"`` that it does not.
        skip: The number of lines to pass over at the top.
        delimiter: The character between cells. ``" "`` stands for any white space.
        decimal: The decimal mark. The other mark may then separate thousands.
        encoding: That of a file that is neither UTF-8 nor UTF-16, such as "cp1252".
        totals: What becomes of a last row or column that is the sum of the others:
            ``"keep"`` or ``"drop"``.

    Returns:
        The numbers in float64, with the labels that the file has.
    """
    mask = wants_mask(missing)
    if isinstance(header, str) and header not in ("columns", "both"):
        raise InvalidValueError(
            f'header must be True, False, "columns", "both" or None, not {header!r}.'
        )
    if totals not in ("keep", "drop", None):
        raise InvalidValueError(
            f'totals must be "keep", "drop" or None, not {totals!r}.'
        )
    has_header = True if isinstance(header, str) else header
    options = Options(has_header, skip, delimiter, decimal, encoding)
    names = axis_names(axes)
    if len(names) > 2:
        raise InvalidTypeError(
            "axes must be a name, or the names of the rows and the columns, not "
            f"{axes!r}. Dimensions from placeholders need no name there."
        )
    pattern = as_path(path)
    files = find_files(pattern)
    stack = Stack(str(pattern), tuple(files[0][1]))
    for file, known in files:
        sheet = read_sheet(file, options)
        grid = without_spare_column(_grid(sheet, header), sheet.source)
        grid = with_totals_settled(grid, totals, sheet.source)
        grid, dims = _named(grid, names, sheet.source)
        stack.add(tuple(known.values()), Piece(grid, sheet.source), dims)
    matrix = assemble({_VARIABLE: stack}, mask=mask)[_VARIABLE]
    matrix.name = None
    return matrix


def _grid(sheet: Sheet, header: Header) -> Grid:
    first = int(_has_row_labels(sheet, header))
    values = _values(sheet, first)
    rows, columns = map(Axis, values.shape)
    if first:
        rows = _labelled(sheet.cells(0), sheet, lambda row: sheet.where(row, 0))
    elif rows.size != columns.size:
        sheet.warn_of_gaps()
    elif sheet.gaps and not _is_symmetric(values):
        # What lacks a row may be square by chance, but hardly symmetric too.
        sheet.warn_of_gaps(below=sheet.line(0))
    if sheet.header_line is not None:
        line = f"Line {sheet.header_line} of {sheet.source}"
        columns = _labelled(
            sheet.names[first:], sheet, lambda i: f"{line}, in column {first + i},"
        )
    return Grid((rows, columns), values)


def _is_symmetric(values: Floats) -> bool:
    return np.allclose(values, values.T, rtol=_ROUNDING, atol=0, equal_nan=True)


def _values(sheet: Sheet, first: int) -> Floats:
    if first == len(sheet.names):
        raise InvalidValueError(
            f"{sheet.source} has labels, but no numbers beside them."
        )
    values = sheet.matrix(first)
    if values.shape[0] == values.shape[1] > 1 and np.isnan(values).any():
        empty = np.array([[not c for c in row.cells[first:]] for row in sheet.rows])
        below = np.tri(len(values), k=-1, dtype=bool)
        if np.array_equal(empty, below) or np.array_equal(empty, below.T):
            raise triangular(sheet.source)
    return values


def _has_row_labels(sheet: Sheet, header: Header) -> bool:
    if isinstance(header, str):
        return header == "both"
    cells = sheet.upper_cells(0)
    if is_text(cells):
        return True
    if sheet.header_line is None or len(sheet.names) == 1:
        return False
    corner, *others = sheet.names
    if not corner or (is_word(corner) and all(map(is_number, others))):
        return True
    # Labels do not by chance repeat the first row.
    if sheet.size > 2 and sheet.cells(0) == sheet.rows[0].cells:
        return False
    raise InvalidValueError(
        f"In {sheet.source}, the column under {corner!r} in line {sheet.header_line} may "
        'hold the labels of the rows or numbers. Pass header="both" if it holds labels, '
        f'header="columns" if it holds numbers, or skip={sheet.header_line} if that '
        "line is a title."
    )


def _labelled(cells: list[str], sheet: Sheet, where: Callable[[int], str]) -> Axis:
    labels = parse_labels(cells, sheet.notation, where)
    for position in np.flatnonzero(pd.Index(labels).duplicated())[:1]:
        raise InvalidValueError(
            f"{where(position)} repeats the label {cells[position]!r}. Make the labels "
            "differ, or read the file with read_table if it has several sets of them."
        )
    return Axis(len(labels), labels=tuple(labels.tolist()))


def _named(
    grid: Grid, names: tuple[str, ...], source: str
) -> tuple[Grid, tuple[str, ...]]:
    """What a single name means: a vector, or both sides of a square."""
    rows, columns = grid.axes
    if len(names) != 1:
        return grid, names
    if 1 in (rows.size, columns.size):
        axis = rows if columns.size == 1 else columns
        return Grid((axis,), grid.values.ravel()), names
    if rows.size != columns.size:
        return grid, names
    if rows.labels and columns.labels and set(rows.labels) != set(columns.labels):
        spelling = {folded(str(label)): label for label in rows.labels}
        labels = tuple(spelling.get(folded(str(label))) for label in columns.labels)
        if set(labels) != set(rows.labels):
            odd = sorted(set(rows.labels) ^ set(columns.labels), key=str)
            raise InvalidValueError(
                f"The rows and the columns of {source} have different labels, so they "
                f"are not both {names[0]!r}: only one side has {listing(odd, repr)}. "
                "Correct the labels, or give two names in `axes`."
            )
        columns = replace(columns, labels=labels)
    sides = (rows if rows.labels else columns, columns if columns.labels else rows)
    return replace(grid, axes=sides), (names[0], paired_name(names[0]))
