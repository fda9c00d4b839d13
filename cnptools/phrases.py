"""Lists, numbers and ranges as they stand in a sentence."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from numpy.typing import NDArray


def listing(
    items: Sequence[Any], name: Callable[[Any], str] = str, *, most: int = 8
) -> str:
    """Some items for a message, cut short if they are many."""
    rest = len(items) - most
    shown = ", ".join(name(item) for item in items[:most])
    return f"{shown} and {rest} more" if rest > 0 else shown or "none"


def counted(count: int, noun: str) -> str:
    """A number with its noun, for a message."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def span(values: "NDArray[Any]", form: str = "g") -> str:
    """The range of some numbers for a message, or the one number that they all are."""
    if not values.size:
        return ""
    low, high = format(values.min(), form), format(values.max(), form)
    return low if low == high else f"{low} to {high}"


def capital(text: str) -> str:
    """Begin a sentence with some text, whose other letters stay as they are."""
    return text[:1].upper() + text[1:]


def printable(text: str, keep: str = "") -> str:
    """Spell out control characters, which a label could use to steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)
