"""Running a prediction once on recording arrays, and checking the record."""

import copy
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine import linear
from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.differences import Variables
from cnptools.engine.graph import Constant, Datum, Evaluation, Input, Node
from cnptools.engine.operations import EscapeError, Shaped
from cnptools.engine.tracer import Traced, recorded
from cnptools.errors import InvalidTypeError, InvalidValueError, TracingWarning, warn
from cnptools.model.layout import Layout
from cnptools.model.observed import OBSERVED, Observed, asks_for_data
from cnptools.model.opaque import opaque
from cnptools.spectra.joins import strict_joins
from cnptools.spectra.labels import as_floats

# The record may round differently from xarray: this much of an element, or of the largest.
_OWN_ROUNDING, _SHARED_ROUNDING = 1e-7, 1e-11
_LIBRARIES = {"cnptools", "contextlib", "numba", "numpy", "pandas", "scipy", "xarray"}


@dataclass(frozen=True)
class Recording:
    """What `predict` returned, as traced arrays, and why not if it was called opaquely."""

    result: Any
    escape: str | None


class Trace:
    """A prediction recorded as a function of the `free` elements of the flat vector.

    `centres` is the node of the centres of the `pulled` ones, if toys vary them.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        layout: Layout,
        free: Mask,
        observed: Observed,
    ) -> None:
        self.layout, self.free, self.observed = layout, free, observed
        self.centres: Datum | None = None
        self.elements: Indices = np.flatnonzero(free)
        self.pulled: Indices = np.flatnonzero(free & layout.pulled)
        start = layout.centre[free]
        guess = np.where(start != 0, np.abs(start), 1.0)
        self.variables = Variables(
            Input(start.size, start),
            layout.lower[free],
            layout.upper[free],
            np.where(layout.pulled[free], layout.sigma[free], guess),
        )
        # At the start many terms vanish, so a wrong record would not show there.
        self._probe = self.variables.generic_point(start[:, None])
        asks = asks_for_data(function, layout.parameters)
        self._begin(function, "prediction", OBSERVED if asks else None)

    def _begin(
        self, function: Callable[..., Any], what: str, data_key: str | None
    ) -> None:
        self._function, self.what, self.data_key = function, what, data_key
        self._at_probe = self._plain(self.free)
        self.recording = self._record(self.free, self._at_probe)

    def _copy(self) -> "Trace":
        other = copy.copy(self)
        vars(other).pop("at_centres", None)
        return other

    def of(
        self, function: Callable[..., Any], what: str, data_key: str | None
    ) -> "Trace":
        """Record another function on the same variables. It may take the data by a key."""
        other = self._copy()
        other._begin(function, what, data_key)
        return other

    def with_data(self, observed: Observed) -> "Trace":
        """The same for other data, recorded again if it asks for them."""
        other = copy.copy(self)
        other.observed = observed
        if self.data_key is None:
            return other
        self.require_unchanged()
        return other.of(self._function, self.what, self.data_key)

    def with_varying_centres(self) -> "Trace":
        other = self._copy()
        other.centres = Datum(self.layout.centre[self.pulled])
        return other

    def generic_values(self, moving: Mask | None = None) -> Floats:
        """The flat vector at a point near the start, where no value is special."""
        moving = self.free if moving is None else moving
        values = self.layout.centre.copy()
        values[moving] = self._probe[moving[self.free], 0]
        return values

    def probe(self, node: Node) -> Floats:
        """The values of a node at that point."""
        return Evaluation({self.variables.node: self._probe})[node]

    @cached_property
    def at_centres(self) -> Recording:
        """The prediction with every pulled element at its centre."""
        self.require_unchanged()
        moving = self.free & ~self.layout.pulled
        return self._record(moving, self._plain(moving))

    def with_free(self, free: Mask) -> "Trace":
        """Record the same prediction as a function of other elements."""
        self.require_unchanged()
        return Trace(self._function, self.layout, free, self.observed)

    def require_unchanged(self) -> None:
        """Make sure that calling the prediction again gives what it gave at first."""
        try:
            unchanged = _agree(self._at_probe, self._plain(self.free))
        except EscapeError:  # It has kept a traced array from the call before.
            unchanged = False
        if not unchanged:
            raise InvalidValueError(
                f"The {self.what} gave two different results for the same parameters. "
                "It must not draw random numbers or change arrays in place. If what it uses "
                "has changed since the analysis was made, make a new analysis."
            )

    def parameter(self, name: str, moving: Mask) -> Shaped:
        """One parameter, which follows the variables where `moving`, and else its centre."""
        place = self.layout.places[name]
        offset = np.where(moving[place], 0.0, self.layout.centre[place])
        terms: list[tuple[Any, Node]] = []

        def follow(node: Node, elements: Indices, where: Mask) -> None:
            if (rows := np.flatnonzero(where[place])).size:
                columns = np.searchsorted(elements, place.start + rows)
                shape = (offset.size, node.size)
                picks = linear.sparse_matrix(rows, columns, np.ones(rows.size), shape)
                terms.append((picks, node))
                offset[rows] = 0.0

        follow(self.variables.node, self.elements, moving)
        if self.centres is not None:
            follow(self.centres, self.pulled, self.layout.pulled & self.free & ~moving)
        node = linear.combine(terms, offset)
        return Shaped(node, self.layout.parameters[name].value.shape)

    def _record(self, moving: Mask, plain: Mapping[Any, Floats]) -> Recording:
        try:
            result = self._call(self._function, self._arguments(moving))
            if _agree(plain, self._replayed(result)):
                return Recording(result, None)
            escape = "its record gives other values than it does itself"
        except Exception as error:
            escape = _explain(error)
        self.require_unchanged()
        return Recording(opaque(self._function)(**self._arguments(moving)), escape)

    def _arguments(self, moving: Mask) -> dict[str, Any]:
        arguments: dict[str, Any] = self.layout.arrays(self.layout.centre)
        for name, array in arguments.items():
            if not isinstance((own := self.parameter(name, moving)).node, Constant):
                arguments[name] = array.copy(deep=False, data=Traced(own))
        if self.data_key is not None:
            arguments[self.data_key] = self.observed.traced()
        return arguments

    @staticmethod
    def _call(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
        with strict_joins(), np.errstate(all="ignore"):
            return function(**arguments)

    def _plain(self, moving: Mask) -> dict[Any, Floats]:
        arrays: dict[str, Any] = self.layout.arrays(self.generic_values(moving))
        if self.data_key is not None:
            arrays[self.data_key] = self.observed.plain()
        result = _named(self._call(self._function, arrays))
        return {
            name: as_floats(array, "What `predict` returns").values
            for name, array in result.items()
        }

    def _replayed(self, result: Any) -> dict[Any, Floats]:
        values = Evaluation({self.variables.node: self._probe})
        replayed = {}
        for name, array in _named(result).items():
            record = recorded(array.data if isinstance(array, xr.DataArray) else array)
            flat = np.broadcast_to(values[record.node][:, 0], record.size)
            replayed[name] = flat.reshape(record.shape)
        return replayed


def warn_of_escape(trace: Trace | None) -> None:
    if trace is not None and trace.recording.escape is not None:
        warn(
            f"The {trace.what} cannot be traced: {trace.recording.escape}. It will be "
            "fitted by finite differences, which is much slower. To keep the rest "
            "exact, wrap that step in cnp.opaque.",
            TracingWarning,
        )


def _named(result: Any) -> Mapping[Any, Any]:
    named = result if isinstance(result, Mapping) else {None: result}
    for each in named.values():
        if isinstance(each, list | tuple):
            raise InvalidTypeError(
                f"`predict` returns a {type(each).__name__}. Return a DataArray (xr.concat "
                "joins several), or a mapping such as {'on': ..., 'off': ...}."
            )
    return named


def _agree(plain: Mapping[Any, Floats], other: Mapping[Any, Floats]) -> bool:
    """Compare where both are numbers. The fit reports a NaN that xarray would hide."""
    if {k: v.shape for k, v in plain.items()} != {k: v.shape for k, v in other.items()}:
        return False
    for name, values in plain.items():
        finite = np.isfinite(values) & ~np.isnan(other[name])
        size = np.abs(values[finite])
        allowed = _OWN_ROUNDING * size + _SHARED_ROUNDING * size.max(initial=0)
        if not (np.abs(values[finite] - other[name][finite]) <= allowed).all():
            return False
    return True


def _explain(error: Exception) -> str:
    """Say what escaped, at the innermost line that is the user's own."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, EscapeError):
        cause = cause.__cause__ or cause.__context__
    reason = str(cause) if cause else f"it raised {type(error).__name__}: {error}"
    frames = traceback.walk_tb(error.__traceback__)
    summaries = traceback.extract_tb(error.__traceback__)
    own = [
        summary
        for (frame, _), summary in zip(frames, summaries, strict=True)
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES
    ]
    if not own:
        return reason
    line = own[-1]
    code = f" ({line.line})" if line.line else ""
    return f"at {Path(line.filename).name}, line {line.lineno}{code}, {reason}"
