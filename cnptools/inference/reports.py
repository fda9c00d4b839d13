"""What the results beyond a fit have in common: they never change, print, and have notes."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import xarray as xr

from cnptools.errors import FitWarning, InvalidTypeError, InvalidValueError, warn
from cnptools.tables import Displayed, Summary, Table

# Contours at these levels are written to files, and tables show some of them.
LEVELS = (0.6827, 0.9, 0.95, 0.9545, 0.9973)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report(Displayed):
    """Files hold a report's fields by name, under its `_format`: never rename either.

    Attributes:
        notes: What a reader should know, including all that was warned of.
    """

    _format: ClassVar[str]
    notes: tuple[str, ...]

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            """Hand out copies, so that nothing done to them changes the result."""
            value = object.__getattribute__(self, name)
            return value.copy(deep=True) if isinstance(value, xr.Dataset) else value

    def _shown(self, lines: list[str], *tables: Table) -> Summary:
        return Summary([*lines, *self.notes], [each for each in tables if each[1:]])

    def _derived(self) -> Mapping[str, xr.Dataset]:
        """Any numbers from its methods to write for plain ROOT, by their folder."""
        return {}

    def _lines(self) -> Mapping[str, list[xr.Dataset]]:
        """Any contours to write, by their folder."""
        return {}


class Notes:
    """Collects a report's notes while it is made, and counts the fits that `failed`."""

    def __init__(self) -> None:
        self._is_warning: dict[str, bool] = {}
        self._is_silent, self.failed = False, 0

    def add(self, text: str) -> None:
        self._is_warning.setdefault(text, False)

    def warn(self, text: str, *, failed: int = 0) -> None:
        self._is_warning[text] = True
        self.failed += failed

    def silenced(self) -> "Notes":
        """For a table, which shows the notes itself."""
        self._is_silent = True
        return self

    def announced(self) -> tuple[str, ...]:
        """All of them. The warnings are given now, once the result stands."""
        for text, is_warning in self._is_warning.items():
            if is_warning and not self._is_silent:
                warn(text, FitWarning)
        return tuple(self._is_warning)


def checked_level(cl: Any, what: str = "cl") -> float:
    remedy = "Give a confidence level between 0 and 1, such as 0.9."
    if isinstance(cl, bool) or not isinstance(cl, Real):
        raise InvalidTypeError(f"{what} is {cl!r}. {remedy}")
    if not 0 < float(cl) < 1:
        raise InvalidValueError(f"{what} is {cl}. {remedy}")
    return float(cl)


def percent(cl: float) -> str:
    return f"{100 * cl:.10g}%"


def level_key(cl: float) -> str:
    """A level as the name of a folder, which ROOT's prompt can take as a variable."""
    return f"cl_{100 * cl:g}".replace(".", "_")
