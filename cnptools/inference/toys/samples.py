"""What a source of toys offers, and the source that is a user's own stack."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Mask
from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.inference.toys.fingerprints import Fingerprints, of_numbers
from cnptools.model.problem import Problem
from cnptools.phrases import listing
from cnptools.spectra.labels import as_floats, blank, refuse, reordered
from cnptools.stats.channels import named_data

TOY = "toy"


def centre_name(parameter: str) -> str:
    return f"{parameter}_centre"


def true_name(parameter: str) -> str:
    return f"{parameter}_true"


@dataclass(frozen=True)
class Column:
    """One array that each toy has. `absent` marks the elements that are NaN in any toy."""

    labels: xr.DataArray
    absent: Mask
    may_be_negative: bool = True


@dataclass(frozen=True)
class Sample:
    """Some toys, as (elements, toys). Those in `undrawn` hold no data, for that reason."""

    count: int
    arrays: Mapping[str, Floats]
    undrawn: Mapping[int, str] = field(default_factory=dict)


class Source(Protocol):
    """Its arrays have the data's names, and `centre_name` or `true_name` for parameters."""

    @property
    def columns(self) -> Mapping[str, Column]: ...

    @property
    def limit(self) -> float:
        """How many toys there are."""

    def draw(self, first: int, count: int) -> Sample: ...

    def typical(self) -> Sample:
        """One toy that is like them all."""

    def fingerprints(self) -> Fingerprints: ...


class Stack:
    """Toys that exist already. Only what a problem could use is taken from them."""

    def __init__(self, toys: Any, problem: Problem) -> None:
        if not isinstance(toys, xr.DataArray | Mapping):
            raise InvalidTypeError(
                f"The toys are a {type(toys).__name__}. Give a Dataset or a DataArray, "
                f"like the data but with the further dimension {TOY!r}."
            )
        channels = problem.construction.channels
        named = named_data(toys)
        if isinstance(toys, xr.DataArray) and len(channels) == 1:
            named = {channels[0].name: toys}
        data = problem.construction.data
        _refuse_strays(named, {*data, *map(centre_name, problem.pulls)})
        stacked = {n: a for n, a in named.items() if TOY in getattr(a, "dims", ())}
        if lacking := [each.name for each in channels if each.name not in stacked]:
            raise InvalidValueError(
                f"The toys must have {listing(lacking, repr)} with the dimension {TOY!r}. "
                "Add it, or rename the dimension that numbers them."
            )
        self.labels = blank(list(stacked.values()), [TOY])
        arrays = {}
        for name, array in named.items():
            is_own = (
                name in data
                and name not in stacked
                and xr.DataArray(array).equals(data[name])
            )
            if (name in data and not is_own) or str(name).endswith(centre_name("")):
                array = as_floats(array, f"The toys {name!r}")
                arrays[name] = (
                    array if name in stacked else array.broadcast_like(self.labels)
                )
        self.limit = self.labels.size
        self.columns: dict[str, Column] = {}
        self._arrays: dict[str, Floats] = {}
        for name, array in arrays.items():
            refuse(
                np.isinf(array), name, array, "is infinite. To leave it out, use NaN."
            )
            array = reordered(array, self.labels, (repr(name), "the other toys"))
            labels = blank([array], [dim for dim in array.dims if dim != TOY])
            values = array.transpose(..., TOY).values.reshape(labels.size, self.limit)
            absent, negative = np.isnan(values).any(axis=1), bool((values < 0).any())
            self.columns[name] = Column(labels, absent, negative)
            self._arrays[name] = values

    def draw(self, first: int, count: int) -> Sample:
        own = slice(first, first + count)
        return Sample(
            count, {name: each[:, own] for name, each in self._arrays.items()}
        )

    def typical(self) -> Sample:
        means = {}
        for name, each in self._arrays.items():
            present = (~np.isnan(each)).sum(axis=1, keepdims=True)
            total = np.nansum(each, axis=1, keepdims=True)
            means[name] = total / np.where(present, present, np.nan)
        return Sample(1, means)

    def fingerprints(self) -> Fingerprints:
        return {f"the toys {n!r}": of_numbers(each) for n, each in self._arrays.items()}


def _refuse_strays(named: Mapping[str, Any], wanted: set[str]) -> None:
    """A misspelt centre would otherwise leave its pull where it was."""
    for name in named:
        own = centre_name(str(name).removesuffix("_center"))
        if name not in wanted and own in wanted:
            raise InvalidValueError(
                f"The toys have {name!r}. If that holds the centres of a pull, rename it "
                f"to {own!r}, and else drop it."
            )
