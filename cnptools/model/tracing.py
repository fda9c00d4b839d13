"""Running a prediction once on recording arrays, and checking the record."""

import copy
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from cnptools.engine import linear
from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.differences import Variables
from cnptools.engine.graph import Datum, Evaluation, Input, Node
from cnptools.engine.operations import EscapeError, Shaped, uncatchable_escapes
from cnptools.engine.tracer import recorded, viewed
from cnptools.engine.views import spoiling
from cnptools.errors import (
    CnpError,
    InvalidTypeError,
    InvalidValueError,
    TracingWarning,
    warn,
)
from cnptools.model.layout import Layout
from cnptools.model.observed import OBSERVED, Observed, asks_for_data
from cnptools.model.opaque import opaque, traced_in
from cnptools.spectra.joins import HelperThreadError, call_strictly
from cnptools.spectra.labels import float_values

_Record = TypeVar("_Record")

# The record may round differently from xarray: this much of an element, or of the largest.
_OWN_ROUNDING, _SHARED_ROUNDING = 1e-7, 1e-11
# A step beside a point, as a share of a nudge.
_BESIDE = 1e-4
# More than a run of operations can round a parameter by, as a share of its value.
_ROUNDED = 1e-14
_OTHER_VALUES = "its record gives other values than it does itself"
_LIBRARIES = {"cnptools", "contextlib", "numba", "numpy", "pandas", "scipy", "xarray"}


@dataclass(frozen=True)
class Recording:
    """What `predict` returned, as traced arrays, and why not if it was called opaquely."""

    result: Any
    escape: str | None


class RecordMismatch(Exception):
    """The record of a function has proved wrong at a point that matters."""

    def __init__(self, what: str, reason: str) -> None:
        super().__init__(what, reason)
        self.what, self.reason = what, reason


class Trace:
    """A prediction recorded as a function of the `free` elements of the flat vector.

    `centres` is the node of the centres of the `pulled` ones, if toys vary them.

    Args:
        constants: NaN, or the one value that a free element will be held at. The
            functions get that as a plain number, so they may branch on it.
        held_only: Further free elements that are never given values in between.
        untraced: The reason not to record a function, by what it is.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        layout: Layout,
        free: Mask,
        observed: Observed,
        *,
        constants: Floats | None = None,
        held_only: Mask | bool = False,
        untraced: Mapping[str, str] | None = None,
    ) -> None:
        self.layout, self.free, self.observed = layout, free, observed
        self._untraced = untraced or {}
        self.centres: Datum | None = None
        self.elements: Indices = np.flatnonzero(free)
        self.pulled: Indices = np.flatnonzero(free & layout.pulled)
        constants = np.nan * layout.centre if constants is None else constants
        self._is_constant = ~np.isnan(constants)
        self._start = np.where(self._is_constant, constants, layout.centre)
        data_key = OBSERVED if asks_for_data(function, layout.parameters) else None
        self._make_variables(self._is_constant | held_only)
        self._begin(function, "prediction", data_key)

    def _make_variables(self, held_only: Mask) -> None:
        layout, free, start = self.layout, self.free, self._start[self.free]
        guess = np.where(start != 0, np.abs(start), 1.0)
        self.variables = Variables(
            Input(start.size, start),
            layout.lower[free],
            layout.upper[free],
            np.where(layout.pulled[free], layout.sigma[free], guess),
            held_only[free],
        )
        # At the start many terms vanish, so a wrong record would not show there.
        self._probe = self.variables.generic_point(start[:, None])

    def _begin(
        self, function: Callable[..., Any], what: str, data_key: str | None
    ) -> None:
        self._function, self.what, self.data_key = function, what, data_key
        self._at_probe = self._plain(self.generic_values())
        self._confirmed = self._probe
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
        return self._record(moving, self._plain(self.generic_values(moving)))

    def with_free(self, free: Mask, constants: Floats, held_only: Mask) -> "Trace":
        """Record the same prediction as a function of other elements."""
        self.require_unchanged()
        return Trace(
            self._function,
            self.layout,
            free,
            self.observed,
            constants=constants,
            held_only=held_only,
            untraced=self._untraced,
        )

    def require_unchanged(self) -> None:
        """Make sure that calling the prediction again gives what it gave at first."""
        try:
            unchanged = _agree(self._at_probe, self._plain(self.generic_values()))
        except EscapeError:  # It has kept a traced array from the call before.
            unchanged = False
        if not unchanged:
            raise InvalidValueError(
                f"The {self.what} gave two different results for the same parameters. "
                "It must not draw random numbers or change arrays in place. If what it uses "
                "has changed since the analysis was made, make a new analysis."
            )

    def confirm(self, x: Floats) -> None:
        """Raise `RecordMismatch` if the function differs from its record at one point.

        A function whose inputs have changed since then cannot be compared, and the
        record stands for what it was.
        """
        # Several questions about one analysis share its best fit.
        is_known = np.allclose(x, self._confirmed, rtol=_OWN_ROUNDING, atol=0)
        if self.recording.escape is not None or is_known:
            return
        if self._agrees_at(x):
            self._confirmed = x
            return
        # Exactly on a threshold, rounding decides the branch.
        if self._agrees_at(self.variables.nudged(x, _BESIDE)):
            return
        # Far out, as in the sine of a huge angle, rounding decides the value.
        here, rounded = (
            self._replayed(self.recording.result, x * each)
            for each in (1, 1 + _ROUNDED)
        )
        if not _agree(here, rounded, self._at_probe):
            return
        try:
            self.require_unchanged()
        except Exception:
            return
        distances = abs(x[:, 0] - self._start[self.free]) / self.variables.scale
        farthest = int(distances.argmax())
        name = self.layout.name_of(self.elements[farthest])
        raise RecordMismatch(
            self.what, f"at {name} = {x[farthest, 0]:.6g}, {_OTHER_VALUES}"
        )

    def _agrees_at(self, x: Floats) -> bool:
        flat = self._start.copy()
        flat[self.free & ~self._is_constant] = x[~self._is_constant[self.free], 0]
        try:
            plain = self._plain(flat)
        except Exception:
            return False
        return _agree(plain, self._replayed(self.recording.result, x), self._at_probe)

    def parameter(
        self, name: str, moving: Mask, values: Floats | None = None
    ) -> Shaped:
        """One parameter, which follows the variables where `moving`.

        Elsewhere it has the `values`, by default its centres.
        """
        place = self.layout.places[name]
        values = self.layout.centre if values is None else values
        offset = np.where(moving[place], 0.0, values[place])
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
        if (escape := self._untraced.get(self.what)) is None:
            try:
                with uncatchable_escapes(), spoiling():
                    result = self._call(partial(self._arguments, moving))
                    is_right = _agree(plain, self._replayed(result, self._probe))
                if is_right:
                    return Recording(result, None)
                escape = _OTHER_VALUES
            except HelperThreadError:
                raise
            except Exception as error:
                escape = _explain(error)
        self.require_unchanged()
        return Recording(opaque(self._function)(**self._arguments(moving)), escape)

    def _arguments(self, moving: Mask) -> dict[str, Any]:
        values = np.where(moving, self._start, self.layout.centre)
        arguments: dict[str, Any] = {}
        for name, parameter in self.layout.parameters.items():
            own = self.parameter(name, moving & ~self._is_constant, values)
            data = viewed(own.node, own.shape)
            arguments[name] = parameter.value.copy(deep=False, data=data)
        if self.data_key is not None:
            arguments[self.data_key] = self.observed.traced()
        return arguments

    def _call(self, arguments: Callable[[], Mapping[str, Any]]) -> Any:
        with np.errstate(all="ignore"):
            return call_strictly(lambda: self._function(**arguments()), traced_in)

    def _plain(self, flat: Floats) -> dict[Any, Floats]:
        def arguments() -> dict[str, Any]:
            arrays: dict[str, Any] = self.layout.arrays(flat)
            if self.data_key is not None:
                arrays[self.data_key] = self.observed.plain()
            return arrays

        return {
            name: float_values(array, "What `predict` returns")
            for name, array in _named(self._call(arguments)).items()
        }

    def _replayed(self, result: Any, x: Floats) -> dict[Any, Floats]:
        values = Evaluation({self.variables.node: x})
        replayed = {}
        for name, array in _named(result).items():
            record = recorded(array.data if isinstance(array, xr.DataArray) else array)
            flat = np.broadcast_to(values[record.node][:, 0], record.size)
            replayed[name] = flat.reshape(record.shape)
        return replayed


def allowing_labels(record: Callable[[Mask], _Record], released: Mask) -> _Record:
    """Record an analysis's functions, given the elements that are `held_only`.

    What the user fixed and a call has `released` may be a label, which has no values in
    between. That shows as an error in any of the functions.
    """
    try:
        return record(np.zeros_like(released))
    except Exception as error:
        if isinstance(error, CnpError) or not released.any():
            raise
    return record(released)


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


def _agree(
    plain: Mapping[Any, Floats],
    other: Mapping[Any, Floats],
    typical: Mapping[Any, Floats] | None = None,
) -> bool:
    """Compare where both are numbers. The fit reports a NaN that xarray would hide.

    At a minimum a value may be a difference that cancels, and round as `typical` ones do.
    """
    if {k: v.shape for k, v in plain.items()} != {k: v.shape for k, v in other.items()}:
        return False
    for name, values in plain.items():
        finite = np.isfinite(values) & ~np.isnan(other[name])
        size = np.abs(values[finite])
        if typical is not None:
            usual = np.abs(typical[name][finite])
            size = np.where(np.isfinite(usual), np.maximum(size, usual), size)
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
