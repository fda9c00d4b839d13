"""Running the user's file, and telling them what went wrong in it."""

import os
import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import cnptools as cnp
from cnptools.errors import InvalidValueError, MissingFileError
from cnptools.tables import printable


def load_analysis(path: Path) -> "cnp.Analysis":
    """Run a file as Python would, but not as `__main__`, and return its `analysis`."""
    if not path.is_file():
        raise MissingFileError(f"There is no file {path}.")
    if path.suffix == ".root":
        raise InvalidValueError(
            f"{path} is a ROOT file. Give a Python file that reads it and defines `analysis`."
        )
    sys.path.insert(0, str(path.resolve().parent))
    sys.argv[:] = [str(path)]
    try:
        analysis = runpy.run_path(str(path.resolve())).get("analysis")
    except SystemExit as stop:
        raise InvalidValueError(f"{path} exited before its end: {stop.code}") from None
    if not isinstance(analysis, cnp.Analysis):
        found = "none" if analysis is None else f"a {type(analysis).__name__}"
        raise InvalidValueError(
            f"{path} must define `analysis = cnp.Analysis(model, data)` at its top level, "
            f"but has {found}."
        )
    return analysis


def explain(error: Exception, path: Path) -> str | None:
    """An error with the lines of the user's files that led to it, or None if none did."""
    if isinstance(error, SyntaxError):
        return "\n" + "".join(traceback.format_exception_only(error)).rstrip()
    beside = str(path.resolve().parent)
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if str(Path(frame.filename).parent) == beside and Path(frame.filename).is_file()
    ]
    if not frames:
        return None
    kind = "" if isinstance(error, cnp.CnpError) else f"{type(error).__name__}: "
    lines = [
        f"  {Path(frame.filename).name}, line {frame.lineno}: {frame.line}"
        for frame in frames[-3:]
    ]
    return "\n".join([f"{kind}{error}", *lines])


def report(kind: str, text: str) -> None:
    """Print a warning or an error, with any control character in it spelled out."""
    print("cnptools:", f"{kind}:", printable(text, keep="\n"), file=sys.stderr)


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Keep standard output free, also of what compiled code and child processes print."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
