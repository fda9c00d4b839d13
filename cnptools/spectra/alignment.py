"""Whether the arrays that xarray is about to join have the same labels and bins."""

from collections.abc import Container, Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnptools.errors import InvalidValueError
from cnptools.spectra.axes import bound_names, edge_coords
from cnptools.spectra.labels import differing_labels, require_same_bins, same_labels

_NAMES = ("one array", "the other")
_Variables = Mapping[Hashable, xr.Variable]


def require_matching(
    coordinates: Iterable[xr.Coordinates],
    *,
    ignored: Container[Hashable] = (),
    by_position: bool = False,
) -> bool:
    """Refuse coordinates whose labels or edges differ, and say if their order does.

    Dimensions in `ignored` are not joined. If the join is `by_position`, the order must
    be the same too, and floating-point labels may differ by rounding.
    """
    first_labels: dict[Hashable, tuple[pd.Index[Any], bool]] = {}
    first_edges: dict[Hashable, tuple[pd.Index[Any], list[xr.Variable]]] = {}
    is_reordered = False
    for coords in coordinates:
        variables = coords.variables
        for name, variable in variables.items():
            if variable.ndim != 1 or (dim := variable.dims[0]) in ignored:
                continue
            if name != dim and not _is_further_index(coords, name, dim):
                continue
            labels, has_index = variable.to_index(), _has_index(coords, name)
            first, both = first_labels.setdefault(name, (labels, has_index))
            if first is not labels and not first.equals(labels):
                if by_position or not (both and has_index):
                    _require_same_order(name, first, labels)
                    continue
                _require_same_set(name, first, labels)
                is_reordered = True
            for key, edges in _edges(variables, dim, labels) if name == dim else ():
                _require_same_edges(
                    key, first_edges.setdefault(key, (labels, edges)), (labels, edges)
                )
    return is_reordered


def _has_index(coords: xr.Coordinates, name: Hashable) -> bool:
    is_pandas = isinstance(coords.variables[name], xr.IndexVariable)
    return is_pandas or name in coords.xindexes


def _is_further_index(coords: xr.Coordinates, name: Hashable, dim: Hashable) -> bool:
    """Whether xarray matches by this coordinate, other than as a level of stacked labels."""
    own = coords.variables.get(dim)
    is_level = isinstance(own, xr.IndexVariable) and name in (own.level_names or ())
    return isinstance(coords.variables[name], xr.IndexVariable) and not is_level


def _require_same_set(
    name: Hashable, first: "pd.Index[Any]", second: "pd.Index[Any]"
) -> None:
    is_alike = len(first) == len(second) and first.nlevels == second.nlevels
    if not (is_alike and first.is_unique and first.isin(second).all()):
        raise differing_labels(name, first, second, _NAMES)


def _require_same_order(
    name: Hashable, first: "pd.Index[Any]", second: "pd.Index[Any]"
) -> None:
    if not same_labels(first, second):
        _require_same_set(name, first, second)
        raise InvalidValueError(
            f"The labels of {name!r} differ in their order, and would be matched by "
            "position. Give both arrays an index and an ordinary join, or sort them."
        )


def _edges(
    variables: _Variables, dim: Hashable, labels: "pd.Index[Any]"
) -> Iterator[tuple[Hashable, list[xr.Variable]]]:
    """The lower and upper edges of a dimension, or of each level that it was stacked from."""
    if not isinstance(labels, pd.MultiIndex):
        if edges := edge_coords(variables, dim):
            yield dim, edges
        return
    for level in labels.names:
        edges = [variables[key] for key in bound_names(level) if key in variables]
        if [each.dims for each in edges] == [(dim,), (dim,)]:
            yield level, edges


def _require_same_edges(
    name: Hashable,
    first: tuple["pd.Index[Any]", list[xr.Variable]],
    second: tuple["pd.Index[Any]", list[xr.Variable]],
) -> None:
    if first[1] is second[1] or first[0].nlevels != second[0].nlevels:
        return
    wanted, own = (
        np.array([each.values for each in edges], dtype=np.float64)
        for _, edges in (first, second)
    )
    if not first[0].equals(second[0]):
        own = own[:, second[0].get_indexer(first[0])]
    if not np.array_equal(wanted, own):
        require_same_bins(name, (wanted[0], wanted[1]), (own[0], own[1]), _NAMES)
