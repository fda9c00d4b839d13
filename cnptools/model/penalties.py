"""Terms of the user's own, which are added to the chi-square."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.graph import Constant, Input
from cnptools.engine.terms import Term
from cnptools.engine.tracer import kept_apart
from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.model.observed import OBSERVED, asks_for_data, parameters_of
from cnptools.model.tracing import Trace
from cnptools.spectra.labels import blank
from cnptools.stats.traced import numbers

_DEFAULT_NAME = "penalty"


class Penalties:
    """The `functions` of a `penalty` argument by name, and the parameters that each `takes`."""

    def __init__(self, argument: Any, prediction: Trace) -> None:
        named = argument if isinstance(argument, Mapping) else {_DEFAULT_NAME: argument}
        self.functions: dict[str, Callable[..., Any]] = (
            {} if argument is None else dict(named)
        )
        known = list(prediction.layout.parameters)
        for name, function in self.functions.items():
            _check(name, function, known)
        self.takes = {
            name: parameters_of(function, known, "penalty")
            for name, function in self.functions.items()
        }
        self.trace: Trace | None = None
        if self:
            self.trace = prediction.of(self._values, "penalty", None)

    def __bool__(self) -> bool:
        return bool(self.functions)

    def on(self, prediction: Trace) -> "Penalties":
        """The same for another trace of the same model."""
        if self.trace is None or self.trace.variables is prediction.variables:
            return self
        self.trace.require_unchanged()
        other = copy.copy(self)
        other.trace = prediction.of(other._values, "penalty", None)
        return other

    def _values(self, **parameters: Any) -> dict[str, xr.DataArray]:
        return {
            name: numbers(
                function(**{each: parameters[each] for each in self.takes[name]}),
                f"What the penalty {name!r} returns",
            )
            for name, function in self.functions.items()
        }

    def recorded(self) -> dict[str, tuple[xr.DataArray, Term]]:
        """The labels of each one's elements, and its term."""
        found = {}
        for name, array in (self.trace.recording.result if self.trace else {}).items():
            node = kept_apart(array.data)
            term = Term(
                _itself, node, node, Constant(0), Input(node.size), scored=False
            )
            found[name] = blank([array], array.dims), term
        return found


def _itself(value: Any, _: Any) -> Any:
    return np.positive(value)


def _check(name: Any, function: Any, known: list[str]) -> None:
    if not isinstance(name, str) or not callable(function):
        raise InvalidTypeError(
            "`penalty` is a function of some parameters, or a mapping from names to such "
            f"functions, but it has a {type(function).__name__}."
        )
    if name in known:
        raise InvalidValueError(
            f"{name!r} names both a penalty and a parameter. Give the penalty another "
            "name, in a mapping."
        )
    if asks_for_data(function, known):
        raise InvalidTypeError(
            f"The penalty {name!r} asks for {OBSERVED!r}, but it gets only parameters. "
            "Write a term that depends on the data as a cnp.Statistic."
        )
