"""Names of files, and opening them with our errors."""

import difflib
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from cnptools.errors import (
    FileError,
    InvalidTypeError,
    InvalidValueError,
    MissingFileError,
)

PathLike = str | os.PathLike[str]

# A scheme has two letters or more, unlike a Windows drive. "::" chains two of them.
_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+::)*[A-Za-z][A-Za-z0-9+.-]+://")


def is_url(path: object) -> bool:
    return isinstance(path, str) and _URL.match(path) is not None


def as_path(path: PathLike) -> Path:
    """A local file's name."""
    if not isinstance(path, str | os.PathLike):
        raise InvalidTypeError(
            f"A file name must be a string or a Path, not {type(path).__name__}."
        )
    if is_url(path):
        raise InvalidValueError(
            f"{path} is a URL, and only ROOT files are read from those. "
            "Give the name of a local file."
        )
    # Path.expanduser raises for a name such as "~old.root".
    return Path(os.path.expanduser(path))  # noqa: PTH111


def open_binary(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except (FileNotFoundError, NotADirectoryError):
        raise MissingFileError(
            f"There is no file {path.absolute()}. {suggest_files(path)}"
        ) from None
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from None


def suggest(wanted: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest of the names that exist."""
    nearest = difflib.get_close_matches(wanted, list(known), n=5, cutoff=0.0)
    if not nearest:
        return "There is nothing to choose from."
    return f"The nearest are {', '.join(map(repr, nearest))}."


def suggest_files(path: Path) -> str:
    try:
        return suggest(path.name, [other.name for other in path.parent.iterdir()])
    except OSError:
        return f"Check the folder {path.parent}."
