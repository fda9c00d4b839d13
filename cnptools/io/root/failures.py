"""Our errors in place of uproot's, each with its true cause."""

from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPException
from urllib.error import URLError

from cnptools.errors import CnpError, FileError


@contextmanager
def reporting_cause(subject: str) -> Iterator[None]:
    """Damaged bytes make uproot raise errors of any type, but not every error is damage."""
    try:
        yield
    except (CnpError, Warning):
        raise
    except Exception as error:
        raise FileError(f"Cannot read {subject}: {_explanation(error)}") from error


def _explanation(error: Exception) -> str:
    cause = cause_of(error)
    if isinstance(error, MemoryError):
        return (
            "there is not enough memory to unpack it. Give the job more, or write a "
            "smaller part of it in ROOT."
        )
    if is_old_compression(error):
        return (
            "it has ROOT's old compression (algorithm 3), in which trees are not read. "
            "Convert the file with: hadd -f101 new.root old.root"
        )
    if isinstance(error, ImportError):
        return f"uproot needs a package that is missing ({cause}). Install it."
    if isinstance(error, RecursionError):
        return "it is nested too deeply. In ROOT, write what you need of it by itself."
    # uproot's own OSError, for a file that ends too soon, has no number.
    if isinstance(error, HTTPException | URLError | TimeoutError | ConnectionError) or (
        isinstance(error, OSError) and error.errno
    ):
        return (
            f"the disk or the server failed ({cause}). Try again, or read a local copy."
        )
    return f"it is damaged or cut short ({cause}). Copy the file, or write it, again."


def is_old_compression(error: Exception) -> bool:
    return isinstance(error, ValueError) and "algorithm: b'CS'" in str(error)


def cause_of(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"
