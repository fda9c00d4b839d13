"""Whether the arrays that xarray is about to join have the same labels and bins."""

from collections.abc import Container, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnptools.errors import InvalidValueError
from cnptools.spectra.axes import Floats, bound_names, edge_coords
from cnptools.spectra.labels import differing_labels, require_same_bins, same_labels

_NAMES = ("one array", "the other")
_Variables = Mapping[Hashable, xr.Variable]


class Match(Enum):
    """How some arrays with the same labels have to be aligned."""

    IDENTICAL = auto()
    # The order is the same, but one of them has no index to take part.
    SAME_ORDER = auto()
    REORDERED = auto()


def require_matching(
    coordinates: Iterable[xr.Coordinates],
    *,
    ignored: Container[Hashable] = (),
    by_position: bool = False,
) -> Match:
    """Refuse coordinates whose labels or edges differ.

    Dimensions in `ignored` are not joined. If the join is `by_position`, the order must
    be the same too, and floating-point labels may differ by rounding.
    """
    labelled: dict[Hashable, list[_Labels]] = {}
    dims: list[Hashable] = []
    for coords in coordinates:
        variables = dict(coords.variables)
        dims += coords.dims
        for name, variable in variables.items():
            if variable.ndim == 1 and variable.dims[0] not in ignored:
                is_pandas = isinstance(variable, xr.IndexVariable)
                if name == variable.dims[0] or (
                    is_pandas and not _is_level(variables, name)
                ):
                    has_index = is_pandas or name in coords.xindexes
                    labelled.setdefault(name, []).append(
                        _Labels(variables, name, has_index)
                    )
    is_reordered, is_complete = False, True
    for name, (first, *others) in labelled.items():
        is_complete &= first.has_index and dims.count(name) == len(others) + 1
        for other in others:
            is_complete &= other.has_index
            _require_same_levels(name, first.index, other.index)
            if not first.index.equals(other.index):
                if by_position or not (first.has_index and other.has_index):
                    _require_same_order(name, first.index, other.index)
                    is_complete = False
                    continue
                _require_same_set(name, first.index, other.index)
                is_reordered = True
        _require_same_edges([first, *others] if others else [])
    if is_reordered:
        return Match.REORDERED
    return Match.IDENTICAL if is_complete else Match.SAME_ORDER


@dataclass
class _Labels:
    """One coordinate by which an array is matched, among all its `variables`."""

    variables: _Variables
    name: Hashable
    has_index: bool

    @cached_property
    def index(self) -> "pd.Index[Any]":
        return self.variables[self.name].to_index()

    def edges(self) -> Iterator[tuple[Hashable, Floats]]:
        """The lower and upper edges, also of each level that labels were stacked from."""
        variables, dims = self.variables, self.variables[self.name].dims
        found = {self.name: edge_coords(variables, self.name)}
        if isinstance(self.index, pd.MultiIndex):
            found = {
                level: [
                    variables[key] for key in bound_names(level) if key in variables
                ]
                for level in self.index.names
            }
        for name, edges in found.items():
            if [each.dims for each in edges] == [dims, dims]:
                yield name, np.array([each.values for each in edges], dtype=np.float64)


def _is_level(variables: _Variables, name: Hashable) -> bool:
    """Whether a coordinate is a part of stacked labels, which are compared as a whole."""
    own = variables.get(variables[name].dims[0])
    return isinstance(own, xr.IndexVariable) and name in (own.level_names or ())


def _require_same_levels(
    name: Hashable, first: "pd.Index[Any]", second: "pd.Index[Any]"
) -> None:
    """pandas compares stacked labels without the names of their levels."""
    own, other = list(first.names), list(second.names)
    if own != other and set(own) == set(other):
        raise InvalidValueError(
            f"In one array {name!r} is stacked from {own}, and in the other from {other}. "
            "Stack both in the same order."
        )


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


def _require_same_edges(arrays: Sequence[_Labels]) -> None:
    firsts: dict[Hashable, tuple[_Labels, Floats]] = {}
    for each in arrays:
        for name, own in each.edges():
            first, wanted = firsts.setdefault(name, (each, own))
            if first is each or first.index.nlevels != each.index.nlevels:
                continue
            if not (
                first.index.equals(each.index) or same_labels(first.index, each.index)
            ):
                own = own[:, each.index.get_indexer(first.index)]
            if not np.array_equal(wanted, own):
                require_same_bins(
                    name, (wanted[0], wanted[1]), (own[0], own[1]), _NAMES
                )
