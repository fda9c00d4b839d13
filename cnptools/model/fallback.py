"""Doing a computation again without a record that has proved wrong on the way."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from cnptools.model.analysis import Analysis
from cnptools.model.tracing import RecordMismatch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def untraced_on_mismatch(
    function: Callable[_Arguments, _Result],
) -> Callable[_Arguments, _Result]:
    """Let a function of analyses start again with finite differences, and a warning."""

    @wraps(function)
    def wrapper(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        try:
            return function(*arguments, **options)
        except RecordMismatch as error:
            mismatch = error

        def untraced(value: Any) -> Any:
            return value._untracing(mismatch) if isinstance(value, Analysis) else value

        again: Callable[..., _Result] = wrapper
        return again(
            *map(untraced, arguments),
            **{name: untraced(value) for name, value in options.items()},
        )

    return wrapper
