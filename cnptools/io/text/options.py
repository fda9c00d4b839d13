"""What a user can say about how a text file is written."""

from dataclasses import dataclass
from numbers import Integral

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.io.arguments import check_encoding

# As a delimiter, it stands for any run of spaces and tabs.
WHITESPACE = " "


@dataclass(frozen=True)
class Options:
    """The keywords that the readers share. None leaves it to the file."""

    header: bool | None
    skip: int
    delimiter: str | None
    decimal: str | None
    encoding: str | None

    def __post_init__(self) -> None:
        if not isinstance(self.header, bool | None):
            raise InvalidTypeError(
                f"header must be True, False or None, not {self.header!r}. "
                "To pass over lines at the top, use skip."
            )
        if not is_position(self.skip):
            raise InvalidValueError(
                f"skip must be a number of lines, not {self.skip!r}."
            )
        if self.delimiter is not None and not _can_delimit(self.delimiter):
            raise InvalidValueError(
                f"delimiter must be one character such as ';', or ' ' for any white "
                f"space, not {self.delimiter!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InvalidValueError(
                f"decimal must be '.' or ',', not {self.decimal!r}."
            )
        check_encoding(self.encoding)


def is_position(value: object) -> bool:
    return (
        isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0
    )


def _can_delimit(text: object) -> bool:
    is_character = isinstance(text, str) and len(text) == 1 and not text.isalnum()
    return is_character and text not in tuple('"\n\r.+-')
