"""Read HEPData tables into Datasets."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from typing import Literal

import xarray as xr

from cnptools.disk.paths import PathLike, as_path, suggest
from cnptools.errors import InvalidTypeError, UnknownNameError
from cnptools.io.arguments import axis_names, check_variables, wants_mask
from cnptools.io.assembly import common_attrs
from cnptools.io.hepdata.datasets import to_dataset
from cnptools.io.hepdata.index import Index
from cnptools.io.hepdata.layout import Request
from cnptools.io.patterns import find_files
from cnptools.phrases import counted, printable


def read_hepdata(
    path: PathLike,
    variables: Mapping[str, str | int] | None = None,
    *,
    table: str | None = None,
    axes: str | Sequence[str] | None = None,
    missing: Literal["error", "mask"] = "error",
    encoding: str | None = None,
) -> xr.Dataset:
    """Read one HEPData table.

    Args:
        path: The table's YAML file, or a submission. Each ``{placeholder}`` in a
            file's path becomes a dimension, as in ``"{year}/submission.yaml"``.
        variables: For each name, a dependent variable's header or its position from 0.
            By default all are read, under their headers.
        table: The table's name or data file, if the submission has several.
        axes: Names for the independent variables, in order. One name for the two sides
            of a matrix, such as ``"energy"``, gives ``energy`` and ``energy_2``.
        missing: ``"mask"`` fills absent combinations of bins and labels with NaN.
        encoding: That of files that are not UTF-8 and have no byte-order mark.

    Returns:
        The variables in float64. The errors of ``on`` are the signed shifts
        ``on_error_plus`` and ``on_error_minus``, along ``on_source``. They never become
        ``on_variance``.
    """
    if not isinstance(table, str | None):
        raise InvalidTypeError(f"table must be a name or a data file, not {table!r}.")
    check_variables(
        variables, _is_key, "headers or positions, as in {'on': 'Data', 'off': 1}"
    )
    request = Request(axis_names(axes), wants_mask(missing))
    tables, attrs = [], []
    for file, labels in find_files(as_path(path)):
        index = Index(file, encoding)
        name = index.find(table)
        tables.append((labels, index.table(name)))
        attrs.append(index.attrs(name))
    dataset = to_dataset(tables, variables, request, str(path))
    return dataset.assign_attrs(common_attrs(attrs))


def read_submission(
    path: PathLike, *, encoding: str | None = None
) -> Mapping[str, xr.Dataset]:
    """Open a HEPData submission.

    Args:
        path: A folder, its ``submission.yaml``, a zip or tar archive, or a single YAML
            file that holds the tables too.
        encoding: That of files that are not UTF-8 and have no byte-order mark.

    Returns:
        The tables by name. Each is read when it is asked for, as ``read_hepdata`` reads
        it by default.
    """
    return _Submission(Index(as_path(path), encoding))


class _Submission(Mapping[str, xr.Dataset]):
    def __init__(self, index: Index) -> None:
        self._index = index

    def __getitem__(self, name: str) -> xr.Dataset:
        index = self._index
        if name not in self:
            raise UnknownNameError(
                f"{index.source} has no table {name!r}. {suggest(str(name), self)}"
            )
        table = index.table(name)
        dataset = to_dataset([({}, table)], None, Request((), mask=False), table.source)
        return dataset.assign_attrs(index.attrs(name))

    def __contains__(self, name: object) -> bool:
        return name in self._index.entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._index.entries)

    def __len__(self) -> int:
        return len(self._index.entries)

    def __repr__(self) -> str:
        title = f"{self._index.source}, with {counted(len(self), 'table')}:"
        return "\n  ".join([printable(title), *map(repr, self)])


def _is_key(key: object) -> bool:
    return isinstance(key, str | Integral) and not isinstance(key, bool)
