"""What is to be filled: the arguments of `read_events`, checked."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from cnptools.errors import InvalidTypeError, InvalidValueError, UnknownNameError
from cnptools.io.events.chunks import Expression
from cnptools.limits import check_shape
from cnptools.phrases import listing
from cnptools.spectra.axes import Floats, checked_edges

UNIVERSE = "universe"
# These end the names of a spectrum's other variables, as a set of universes does.
_TAKEN_SUFFIXES = ("variance", "generated", "response")


@dataclass(frozen=True)
class Booking:
    """`by` has the label of each value, or None if the values are the labels."""

    bins: Mapping[str, Floats]
    by: Mapping[str, Mapping[Any, Any] | None]
    values: Mapping[str, Expression]  # For each dimension, in the order of the axes.
    select: Expression | None
    weight: Expression | None
    factor: float
    universes: Mapping[str, Expression]
    true: tuple[str, ...]

    @property
    def expressions(self) -> list[Expression]:
        given = [
            self.select,
            self.weight,
            *self.values.values(),
            *self.universes.values(),
        ]
        return [each for each in given if each is not None]


def book(
    *,
    bins: Any,
    by: Any,
    define: Any,
    select: Any,
    weight: Any,
    universes: Any,
    true: Any,
) -> Booking:
    bins = _by_name("bins", bins, "{'energy': [0, 1, 2]}")
    edges = {dim: checked_edges(dim, each) for dim, each in bins.items()}
    check_shape([len(each) - 1 for each in edges.values()], "The array of `bins`")
    if isinstance(by, Mapping):
        by = _by_name("by", by, "{'detector': [1, 2]}")
    else:
        by = dict.fromkeys(_names("by", by))
    if not isinstance(universes, Mapping | None):
        universes = {UNIVERSE: universes}
    universes = _by_name("universes", universes, "{'flux': 'flux_weights'}")
    for name in universes.keys() & _TAKEN_SUFFIXES:
        raise InvalidValueError(
            f"A set of `universes` cannot be called {name!r}, because <name>_{name} has "
            "a meaning of its own. Choose another name."
        )
    dims = [*by, *bins]
    if len({*dims, *universes}) < len(dims) + len(universes):
        raise InvalidValueError(
            f"A name repeats among the dimensions {listing([*dims, *universes])}. Give "
            "each a name of its own, and say in `define` where its values come from."
        )
    define = _by_name("define", define, "{'energy': 'reco_energy'}")
    true = _names("true", true)
    for argument, names in (("define", define), ("true", true)):
        for name in set(names).difference(dims):
            raise UnknownNameError(
                f"`{argument}` names {name!r}, which is not a dimension. Those of `by` "
                f"and `bins` are: {listing(dims, repr)}."
            )
    is_number = isinstance(weight, Real) and not isinstance(weight, bool)
    if is_number and not np.isfinite(weight):
        raise InvalidValueError(f"weight is {weight}. Give a finite number.")
    booking = Booking(
        edges,
        {dim: _labels(dim, given) for dim, given in by.items()},
        {dim: define.get(dim, dim) for dim in dims},
        select,
        None if is_number else weight,
        float(weight) if is_number else 1.0,
        universes,
        tuple(dim for dim in dims if dim in true),
    )
    for each in (*booking.expressions, *define.values(), *universes.values()):
        if not (isinstance(each, str) or callable(each)):
            raise InvalidTypeError(
                f"Expected the name of a branch, or a function of the events such as "
                f"lambda events: events.n > 0, not a {type(each).__name__}."
            )
    return booking


def _by_name(argument: str, given: Any, example: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(
        isinstance(k, str) and k for k in given
    ):
        raise InvalidTypeError(
            f"`{argument}` must be a mapping by dimension, such as {example}."
        )
    return dict(given)


def _names(argument: str, given: Any) -> list[str]:
    if given is None:
        return []
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) and name for name in names):
        raise InvalidTypeError(
            f"`{argument}` must be the name of a dimension or a list of them, not "
            f"{given!r}. Where a dimension's values come from is said in `define`."
        )
    return names


def _labels(dim: str, given: Any) -> dict[Any, Any] | None:
    if given is None:
        return None
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InvalidTypeError(
            f"In `by`, {dim!r} takes its values, as in [1, 2], or a label for each, as "
            "in {1: 'near', 2: 'far'}. Its branch or function goes in `define`."
        )
    values = [_single(dim, value) for value in given]
    labels = values
    if isinstance(given, Mapping):
        labels = [_single(dim, label) for label in given.values()]
    if not values or len(set(values)) < len(values):
        raise InvalidValueError(
            f"In `by`, {dim!r} has the values {listing(values, repr)}. Give each once."
        )
    if len({isinstance(label, str) for label in labels}) > 1:
        raise InvalidTypeError(
            f"In `by`, {dim!r} has both strings and numbers as labels. Choose one kind."
        )
    return dict(zip(values, labels, strict=True))


def _single(dim: str, given: Any) -> Any:
    if np.ndim(given):
        raise InvalidTypeError(
            f"In `by`, {dim!r} has {given!r} in place of one value or label. To join "
            "values, give them the same label, as in {1: 'near', 2: 'near'}."
        )
    return np.asarray(given).item()
