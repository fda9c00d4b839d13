"""Numbers, grids and names of files as they are typed."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TypeVar

from cnptools.errors import InvalidValueError

Value = TypeVar("Value")

ROOT, HTML = "ROOT", "HTML"
_SUFFIXES = {
    ".root": ROOT,
    ".html": HTML,
    ".htm": HTML,
    ".py": "",
    ".json": "",
    ".pdf": "",
}
_MOST_POINTS, _MOST_TOYS = 10**6, 10**12


def whole(text: str) -> int:
    """Also 1e6, and a seed with more digits than a float has."""
    try:
        number = Decimal(text)
        if 0 <= number < 10**40 and number == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise ArgumentTypeError(f"{text!r} is not a whole number from 0 on")


def count(text: str) -> int:
    if not 1 <= (number := whole(text)) <= _MOST_TOYS:
        raise ArgumentTypeError(f"give at least one, and at most {_MOST_TOYS:.0e}")
    return number


def _number(text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a finite number")


def level(text: str) -> float:
    if not 0 < (number := _number(text)) < 1:
        raise ArgumentTypeError(f"{text} is no level between 0 and 1, such as 0.9")
    return number


def _named(text: str, form: str) -> tuple[str, str]:
    # The name of an element has an equals sign of its own: eps_d[detector=d1].
    name, _, value = text.rpartition("=")
    if not name or "]" in value:
        raise ArgumentTypeError(f"write {text!r} as {form}")
    return name, value


def assignment(text: str) -> tuple[str, float]:
    name, value = _named(text, "NAME=VALUE")
    return name, _number(value)


def axis(text: str) -> tuple[str, list[float]]:
    form = "NAME=LOW:HIGH:POINTS, NAME=LOW:HIGH:POINTS:log or NAME=A,B,C"
    name, values = _named(text, form)
    if ":" not in values:
        return name, [_number(each) for each in values.split(",")]
    parts = values.removesuffix(":log").split(":")
    if len(parts) != 3:
        raise ArgumentTypeError(f"write {text!r} as {form}")
    low, high, points = _number(parts[0]), _number(parts[1]), whole(parts[2])
    if low == high or not 2 <= points <= _MOST_POINTS:
        raise ArgumentTypeError(
            f"{text!r} needs two different ends, and from 2 to {_MOST_POINTS:,} points"
        )
    if not values.endswith(":log"):
        # In decimals, so that -0.1:0.2:4 has a point at exactly 0.
        first, last = map(Decimal, map(repr, (low, high)))
        return name, [
            float(first + (last - first) * k / (points - 1)) for k in range(points)
        ]
    if min(low, high) <= 0:
        raise ArgumentTypeError(
            f"{text!r} is logarithmic, so its ends must be positive"
        )
    inner = (low * (high / low) ** (k / (points - 1)) for k in range(1, points - 1))
    return name, [low, *inner, high]


def name_or_axis(text: str) -> str | tuple[str, list[float]]:
    is_name = re.fullmatch(r"[^=\[]+(\[.*\])?", text)
    return text if is_name else axis(text)


def by_name(
    pairs: Iterable[tuple[str, Value]] | None, option: str
) -> dict[str, Value] | None:
    if pairs is None:
        return None
    found: dict[str, Value] = {}
    for name, value in pairs:
        if name in found:
            raise InvalidValueError(f"{option} names {name!r} twice. Give it once.")
        found[name] = value
    return found


def require_kind(path: Path, kind: str) -> None:
    if _SUFFIXES.get(path.suffix.lower(), kind) != kind:
        raise InvalidValueError(
            f"{path} is the wrong name for this {kind} file. A result goes to OUT.root, a "
            "report to OUT.html, and JSON to standard output."
        )
