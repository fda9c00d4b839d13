"""Checks of options that are one plain value."""

from typing import Any

import numpy as np

from cnptools.errors import InvalidTypeError, InvalidValueError


def one_number(value: Any, what: str) -> float:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise InvalidTypeError(f"{what} is a {type(value).__name__}. Give one number.")
    if not np.isfinite(value):
        raise InvalidValueError(f"{what} is {float(value)}. Give a finite number.")
    return float(value)


def checked_flag(value: Any, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InvalidTypeError(f"{what} is {value!r}. Give True or False.")
    return bool(value)
