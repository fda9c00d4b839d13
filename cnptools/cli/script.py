"""Running the user's file, and telling them what went wrong in it."""

import os
import runpy
import sys
import traceback
from pathlib import Path
from types import ModuleType

import cnptools as cnp
from cnptools.errors import InvalidValueError, MissingFileError


def load_analysis(path: Path) -> "cnp.Analysis":
    """Run a file as Python would, but not as `__main__`, and return its `analysis`."""
    if not path.is_file():
        raise MissingFileError(f"There is no file {path}.")
    if path.suffix == ".ipynb":
        raise InvalidValueError(
            f"{path} is a notebook. Export it as a Python file first."
        )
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


def module_files() -> dict[str, str]:
    """Where each imported module came from, by its name."""
    # Asking for an attribute that is not in __dict__ might make a lazy module import itself.
    files = {
        name: getattr(module, "__dict__", {}).get("__file__")
        for name, module in list(sys.modules.items())
    }
    return {name: file for name, file in files.items() if isinstance(file, str)}


def modules_beside(script: Path) -> list[ModuleType]:
    """Those that were imported from the folder of the user's script."""
    found = []
    for name, file in module_files().items():
        top = script.parent / name.partition(".")[0]
        is_there = file == f"{top}.py" or file.startswith(f"{top}{os.sep}")
        if is_there and top.name not in ("cnptools", "__main__"):
            found.append(sys.modules[name])
    return found


def explain(error: BaseException, path: Path) -> str | None:
    """An error with the lines of the user's files that led to it, or None if none did."""
    if isinstance(error, SyntaxError):
        return "\n" + "".join(traceback.format_exception_only(error)).rstrip()
    own = {str(path), *(each.__file__ for each in modules_beside(path))}
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        # A module that failed as it was imported is no longer among the modules.
        if frame.filename in own
        or (
            Path(frame.filename).parent == path.parent
            and Path(frame.filename).is_file()
        )
    ]
    if not frames:
        return None
    kind = "" if isinstance(error, cnp.CnpError) else f"{type(error).__name__}: "
    lines = [
        f"  {Path(frame.filename).name}, line {frame.lineno}: {frame.line}"
        for frame in frames[-3:]
    ]
    return "\n".join([f"{kind}{error}", *lines])
