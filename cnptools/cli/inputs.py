"""Notice which files the user's script reads, for the record of how a result was made."""

import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

from cnptools.cli.script import module_files

_NOT_INPUTS = (".pyc", ".so", ".nbi", ".nbc", ".ttf", ".otf", ".mplstyle")
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/")


class Read(NamedTuple):
    """The `inputs` are those among `every` file that are not the business of a library."""

    inputs: list[Path]
    every: list[Path]


@contextmanager
def noticing_inputs(script: Path) -> Iterator[Read]:
    """The lists are filled at the end: the script, the user's modules, and what they opened.

    Files that compiled code opens by itself, as PyROOT does, are not seen.
    """
    libraries, before = _libraries(), module_files()
    is_asked: dict[str, bool] = {}
    is_active = True

    def notice(event: str, arguments: tuple[Any, ...]) -> None:
        if is_active and event == "open" and not isinstance(arguments[0], int):
            name = os.path.abspath(os.fsdecode(arguments[0]))  # noqa: PTH100
            if not (arguments[2] & os.O_WRONLY or is_asked.get(name)):
                is_asked[name] = _is_asked(sys._getframe(1), libraries)

    # Python cannot remove such a hook, so it is switched off instead.
    sys.addaudithook(notice)
    read = Read([], [])
    try:
        yield read
    finally:
        is_active = False
    modules = [file for name, file in module_files().items() if name not in before]
    for name in dict.fromkeys([str(script), *modules, *is_asked]):
        if name.startswith(_SYSTEM) or not os.path.isfile(name):  # noqa: PTH113
            continue
        read.every.append(Path(name))
        is_library = name.startswith(libraries) and name.endswith(".py")
        is_wanted = name in modules or is_asked.get(name)
        if name == str(script) or (
            is_wanted and not is_library and not name.endswith(_NOT_INPUTS)
        ):
            read.inputs.append(Path(name))


def _libraries() -> tuple[str, ...]:
    """The folders of installed code, ours included."""
    folders = [
        *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
        str(Path(__file__).parents[1]),
    ]
    return tuple(each + os.sep for each in folders)


def _is_asked(frame: FrameType | None, libraries: tuple[str, ...]) -> bool:
    """Whether the user's code wants a file, and not a library that is being imported."""
    while frame is not None:
        module, file = str(frame.f_globals.get("__name__")), frame.f_code.co_filename
        if module.startswith(("importlib", "_frozen_importlib")):
            return False
        if module == "cnptools.disk.paths" or not file.startswith(
            (*libraries, "<frozen")
        ):
            break
        frame = frame.f_back
    return True
