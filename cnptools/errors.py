"""The errors that a user can cause, and the warnings that a user can filter."""

import sys
import warnings

from cnptools.phrases import printable


class CnpError(Exception):
    """Base of every error that bad input causes. Each is also a built-in error."""

    def __str__(self) -> str:
        # Exception's own, since KeyError would put the message in quotes.
        return printable(Exception.__str__(self), keep="\n")


class InvalidValueError(CnpError, ValueError):
    """An argument, a label or the content of a file cannot be used."""


class OutOfRangeError(InvalidValueError):
    """A function is not defined for a value. If a fit tried that, it tries another."""


class InvalidTypeError(CnpError, TypeError):
    """An argument is of the wrong kind."""


class UnknownNameError(CnpError, KeyError):
    """A key, variable, dimension or parameter does not exist."""


class FileError(CnpError, OSError):
    """A file cannot be read or written."""


class MissingFileError(FileError, FileNotFoundError):
    """A file or its folder does not exist."""


class ExistingFileError(FileError, FileExistsError):
    """Writing would replace a file."""


class UnsupportedVersionError(CnpError, RuntimeError):
    """An installed library does not behave as cnptools needs."""


class CnpWarning(UserWarning):
    """Base of every warning of cnptools."""


class FitWarning(CnpWarning):
    """A fit failed, or there is a doubt about an interval, a test or a limit."""


class TracingWarning(CnpWarning):
    """A prediction escaped tracing, so it is fitted by finite differences."""


def warn(text: str, category: type[CnpWarning] = CnpWarning) -> None:
    """Warn at the innermost line that is the user's own, however deep the call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith("cnptools."):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(text, keep="\n"), category, stacklevel=level)
