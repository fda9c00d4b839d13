"""Sizes beyond which a request is more likely a mistake or a damaged file than meant.

Each is checked before anything is allocated, and an environment variable raises a `Limit`.
"""

import os
from collections.abc import Mapping, Sequence
from math import isqrt, prod
from typing import Any, NamedTuple

from cnptools.errors import InvalidValueError


class Limit(NamedTuple):
    variable: str
    default: int
    unit: str

    @property
    def value(self) -> int:
        text = os.environ.get(self.variable, "").strip()
        try:
            value = int(float(text)) if text else self.default
        except (ValueError, OverflowError):
            value = 0
        if value < 1:
            raise InvalidValueError(
                f"The environment variable {self.variable} is {text!r}. "
                f"Set it to a number of {self.unit}, such as {self.default}."
            )
        return value

    def check(self, size: int, subject: str, remedy: str = "") -> None:
        """Refuse a size beyond the limit. The subject begins the message."""
        if size > self.value:
            raise InvalidValueError(
                f"{subject} has {size:,} {self.unit}, and the limit is {self.value:,}. "
                f"{remedy and remedy + ' '}To raise the limit, set the environment "
                f"variable {self.variable}."
            )


BINS = Limit("CNPTOOLS_MAX_BINS", 50_000_000, "elements")
DENSE_ROWS = Limit("CNPTOOLS_MAX_DENSE_ROWS", 20_000, "rows")
RUN_NUMBERS = Limit("CNPTOOLS_MAX_RUN_NUMBERS", 2_000_000_000, "numbers")
TEXT_BYTES = Limit("CNPTOOLS_MAX_TEXT_BYTES", 500_000_000, "bytes")
YAML_BYTES = Limit("CNPTOOLS_MAX_YAML_BYTES", 100_000_000, "bytes")
YAML_NODES = Limit("CNPTOOLS_MAX_YAML_NODES", 20_000_000, "values")
# Python's call stack would not hold much more, so no variable raises this limit.
DEEPEST = 100


def check_dense_rows(rows: int) -> None:
    DENSE_ROWS.check(
        int(rows), "The covariance, as a dense matrix,", "Pulls need less memory."
    )


def check_shape(shape: Sequence[int], subject: str, remedy: str = "") -> None:
    """Refuse an array that is too large. A square one may be a dense covariance."""
    sizes = [int(size) for size in shape]
    if prod(sizes) <= BINS.value:
        return
    if len(sizes) == 2 and sizes[0] == sizes[1]:
        DENSE_ROWS.check(sizes[0], subject, remedy)
    else:
        BINS.check(prod(sizes), subject, remedy)


def check_length(values: Any, subject: str, uncounted: int = 0) -> None:
    """Refuse too many values before they are copied. A range or a view takes no memory."""
    size = len(values) if isinstance(values, range) else getattr(values, "size", 0)
    BINS.check(size - uncounted, subject, "Give fewer values.")


def check_coupling(entries: int) -> None:
    """Refuse derivatives with more entries than the largest dense matrix has."""
    DENSE_ROWS.check(
        isqrt(int(entries)),
        "The model couples its parameters densely: the matrix of its derivatives",
        "Use fewer parameters, or let each affect fewer bins.",
    )


def is_too_deep(value: Any) -> bool:
    """Whether mappings, lists and tuples are nested beyond the limit, or hold themselves."""
    level = [value]
    for _ in range(DEEPEST + 1):
        # A Dataset is a mapping too, but its values are never nested.
        holders = {
            id(each): each.values() if isinstance(each, Mapping) else each
            for each in level
            if isinstance(each, Mapping | list | tuple)
            and not hasattr(each, "data_vars")
        }
        if not holders:
            return False
        level = [item for items in holders.values() for item in items]
    return True


def check_depth(value: Any, subject: str) -> None:
    if is_too_deep(value):
        raise InvalidValueError(
            f"{subject} is nested beyond the limit of {DEEPEST} levels, or holds itself. "
            "Flatten it."
        )
