"""Checks of the arguments that several readers share."""

import reprlib
from collections.abc import Callable, Mapping, Sequence

from cnptools.errors import InvalidTypeError, InvalidValueError


def axis_names(axes: object) -> tuple[str, ...]:
    names = () if axes is None else (axes,) if isinstance(axes, str) else axes
    if not isinstance(names, Sequence) or not all(
        isinstance(name, str) and name for name in names
    ):
        raise InvalidTypeError(
            f"axes must be a name or a tuple of names, not {axes!r}."
        )
    if len(set(names)) < len(names):
        raise InvalidValueError(
            f"A name repeats in axes={axes!r}. For a matrix, give it once."
        )
    return tuple(names)


def check_encoding(encoding: object) -> None:
    if not isinstance(encoding, str | None):
        raise InvalidTypeError(
            f"encoding must be a name such as 'cp1252', not {encoding!r}."
        )


def check_variables(
    variables: object, is_key: Callable[[object], bool], keys: str
) -> None:
    """`keys` says in a message what `is_key` accepts."""
    if variables is not None and not (
        isinstance(variables, Mapping)
        and all(
            isinstance(name, str) and is_key(key) for name, key in variables.items()
        )
    ):
        raise InvalidTypeError(
            f"variables must map names to {keys}, not {reprlib.repr(variables)}."
        )


def wants_mask(missing: object) -> bool:
    if missing not in ("error", "mask"):
        raise InvalidValueError(f'missing must be "error" or "mask", not {missing!r}.')
    return missing == "mask"
