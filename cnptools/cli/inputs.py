"""Notice which files the user's script reads, for the record of how a result was made."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

from cnptools.cli.script import is_beside, modules_beside

_NOT_INPUTS = (".py", ".pyc", ".so", ".nbi", ".nbc", ".ttf", ".otf", ".mplstyle")
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/")


@contextmanager
def noticing_inputs(script: Path) -> Iterator[list[Path]]:
    """The list is filled at the end: the script, its modules, and what they opened.

    Files that compiled code opens by itself, as PyROOT does, are not seen.
    """
    opened: dict[str, None] = {}
    is_active = True

    def notice(event: str, arguments: tuple[Any, ...]) -> None:
        if is_active and event == "open":
            name, _, flags = arguments
            is_read = not flags & (os.O_WRONLY | os.O_RDWR)
            if (
                is_read
                and not isinstance(name, int)
                and _is_asked(sys._getframe(1), script)
            ):
                opened[os.path.abspath(os.fsdecode(name))] = None  # noqa: PTH100

    # Python cannot remove such a hook, so it is switched off instead.
    sys.addaudithook(notice)
    found: list[Path] = []
    try:
        yield found
    finally:
        is_active = False
    data = [
        n for n in opened if not n.endswith(_NOT_INPUTS) and not n.startswith(_SYSTEM)
    ]
    names = [
        str(script),
        *(str(each.__file__) for each in modules_beside(script)),
        *data,
    ]
    found += [Path(name) for name in dict.fromkeys(names) if os.path.isfile(name)]  # noqa: PTH113


def _is_asked(frame: FrameType | None, script: Path) -> bool:
    """Whether the user's code wants the file, and not a library that is being imported."""
    while frame is not None:
        module, file = str(frame.f_globals.get("__name__")), frame.f_code.co_filename
        if module.startswith(("importlib", "_frozen_importlib")):
            return False
        is_own = file == str(script) or is_beside(module, file, script)
        if is_own or module == "cnptools.disk.paths":
            return True
        frame = frame.f_back
    return False
