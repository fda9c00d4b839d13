"""From one table, or the same table of several files, to a Dataset."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cnptools.errors import InvalidValueError, UnknownNameError
from cnptools.io.assembly import Piece, Stack, assemble, common_attrs
from cnptools.io.characters import folded
from cnptools.io.hepdata.columns import Column, Table
from cnptools.io.hepdata.dependent import (
    Content,
    error_names,
    read_content,
    text_name,
)
from cnptools.io.hepdata.layout import Field, Layout, Request, lay_out, take
from cnptools.io.hepdata.matrices import with_blank_half_mirrored
from cnptools.io.patterns import Labels
from cnptools.io.units import Units
from cnptools.limits import check_shape
from cnptools.spectra.grids import Axis, Grid

Variables = Mapping[str, str | int] | None


class _Part(NamedTuple):
    """What one file gives."""

    labels: Labels
    source: str
    layout: Layout
    columns: dict[str, Column]
    contents: dict[str, Content]


def to_dataset(
    tables: Sequence[tuple[Labels, Table]],
    variables: Variables,
    request: Request,
    pattern: str,
) -> xr.Dataset:
    """Read tables, stacked along the placeholders of `pattern` that label them."""
    parts = []
    _check_order([table for _, table in tables], request)
    chosen = _choose([table for _, table in tables], variables, request.mask)
    for (labels, table), columns in zip(tables, chosen, strict=True):
        if columns:
            layout = lay_out(
                table._replace(dependent=list(columns.values())), request, columns
            )
            contents = {
                name: read_content(each, name) for name, each in columns.items()
            }
            parts.append(_Part(labels, table.source, layout, columns, contents))
    _check_units(parts)
    fields: dict[str, list[tuple[_Part, Field]]] = {}
    for part in parts:
        for name, field in _fields(part, parts):
            own = fields.setdefault(name, [])
            if own and own[-1][0] is part:
                raise InvalidValueError(
                    f"Two arrays of {part.source} would be called {name!r}. Give other "
                    "names in read_hepdata's `variables` or `axes`."
                )
            own.append((part, field))
    dataset = _stacked(fields, [labels for labels, _ in tables], pattern, request.mask)
    for dim in {dim for part in parts for dim in part.layout.axis_attrs}:
        given = [part.layout.axis_attrs.get(dim, {}) for part in parts]
        dataset[dim].attrs = common_attrs(given)
    for name in dict.fromkeys(name for part in parts for name in part.layout.coords):
        dataset = dataset.assign_coords({name: _unstacked(dataset[name], tables[0][0])})
    return dataset


def _choose(
    tables: Sequence[Table], variables: Variables, mask: bool
) -> list[dict[str, Column]]:
    if variables is None:
        return [table.by_name() for table in tables]
    chosen: list[dict[str, Column]] = [{} for _ in tables]
    for name, key in variables.items():
        absences = []
        for table, columns in zip(tables, chosen, strict=True):
            try:
                columns[name] = table.choose(key)
            except UnknownNameError as error:
                absences.append(error)
        if len(absences) == len(tables):
            raise absences[0]
        if absences and not mask:
            raise UnknownNameError(f'{absences[0]} Or pass missing="mask" for NaN.')
    return chosen


def _check_order(tables: Sequence[Table], request: Request) -> None:
    """Dimensions are taken in order, so a file with another would be transposed."""
    orders = {tuple(folded(c.header) for c in t.independent): t for t in tables}
    for one, other in combinations(orders, 2):
        # A header that repeats, as on the sides of a matrix, has several places.
        fixed = {
            first for first, second in zip(one, other, strict=False) if first == second
        }
        moved = (set(one) & set(other)) - fixed
        if moved and (request.axes or set(one) == set(other)):
            first, second = (
                f"{[column.header for column in table.independent]} in {table.source}"
                for table in (orders[one], orders[other])
            )
            raise InvalidValueError(
                f"The independent variables come in different orders: {first}, but "
                f"{second}. Read the files separately, each with `axes` in its own order."
            )


def _check_units(parts: Sequence[_Part]) -> None:
    known = Units()
    for part in parts:
        own = {name: column.units for name, column in part.columns.items()}
        coords = {name: field.attrs for name, field in part.layout.coords.items()}
        for name, attrs in (part.layout.axis_attrs | coords).items():
            own[name] = attrs.get("units", "")
        for name, units in own.items():
            known.check(name, units, part.source)


def _fields(part: _Part, parts: Sequence[_Part]) -> Iterator[tuple[str, Field]]:
    """The arrays of one file. It gets blank errors and texts where others have some."""
    axes = part.layout.axes
    for name, (values, remarks, shifts) in part.contents.items():
        column = part.columns[name]
        cells = part.layout.cells_of(column)
        evidence = part.layout.symmetric.get(column)
        if evidence and values.dtype != object:
            cells = with_blank_half_mirrored(cells, values, column, evidence)
        yield name, Field(axes, take(values, cells), column.attrs(name))
        alike = [each.contents[name] for each in parts if name in each.contents]
        if any(each.remarks is not None for each in alike):
            texts = np.full(len(values), "", object) if remarks is None else remarks
            yield text_name(name), Field(axes, take(texts, cells), {})
        if sources := tuple({source: 0 for each in alike for source in each.shifts}):
            *sides, dim = error_names(name)
            check_shape(
                (cells.size, len(sources), 2), f"The array of errors of {name!r}"
            )
            blank = np.full((len(values), 2), np.nan)
            table = np.stack([shifts.get(source, blank) for source in sources], axis=-1)
            own = axes | {dim: Axis(len(sources), labels=sources)}
            for number, side in enumerate(sides):
                attrs = {"units": column.units} if column.units else {}
                yield side, Field(own, take(table[:, number], cells), attrs)
    yield from part.layout.coords.items()


def _stacked(
    fields: Mapping[str, Sequence[tuple[_Part, Field]]],
    file_labels: Sequence[Labels],
    pattern: str,
    mask: bool,
) -> xr.Dataset:
    stacks, vocabularies = {}, {}
    for name, pieces in fields.items():
        stacks[name] = Stack(
            f"{name!r} in {pattern}", tuple(file_labels[0]), file_labels=file_labels
        )
        if len({field.values.dtype == object for _, field in pieces}) > 1:
            raise InvalidValueError(
                f"{name!r} holds texts in some of the files {pattern} and numbers in "
                "others. Read them separately."
            )
        # Only floats can be stacked, so texts and integers pass through as their codes.
        if all(field.values.dtype.kind != "f" for _, field in pieces):
            every = np.concatenate([field.values.ravel() for _, field in pieces])
            vocabularies[name] = pd.Index(pd.unique(every), dtype=every.dtype)
        for part, (axes, values, attrs) in pieces:
            if name in vocabularies:
                codes = vocabularies[name].get_indexer(pd.Index(values.ravel()))
                values = codes.reshape(values.shape)
            grid = Grid(tuple(axes.values()), values.astype(np.float64), attrs=attrs)
            labels = tuple(part.labels.values())
            stacks[name].add(labels, Piece(grid, part.source), tuple(axes))
    dataset = assemble(stacks, mask=mask)
    for name, vocabulary in vocabularies.items():
        coded = dataset[name].variable
        codes = np.nan_to_num(coded.values, nan=-1).astype(np.intp)
        dataset[name] = coded.copy(data=take(vocabulary.to_numpy(), codes))
    return dataset


def _unstacked(coordinate: xr.DataArray, labels: Labels) -> xr.Variable:
    """A coordinate without the dimensions of the placeholders, if all files agree."""
    first = coordinate.variable.isel(dict.fromkeys(labels, 0))
    return first if first.broadcast_equals(coordinate.variable) else coordinate.variable
