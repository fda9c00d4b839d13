"""Keep compiled kernels between runs, in a way that many machines can share.

numba's own cache numbers its files without a lock, loads them unchecked, and watches only
a kernel's own source file. So numba gets a private folder, which is kept as one zip file.
That file is replaced atomically, has checksums, and is named after the processor, the
compiler and all the code that the kernels call.
"""

import hashlib
import inspect
import os
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from enum import EnumType
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding

from cnptools.disk.atomic import atomic_write, check_writable

# The settings of numba that change the machine code, or what it links to.
_SETTINGS = (
    "CPU_NAME",
    "CPU_FEATURES",
    "ENABLE_AVX",
    "OPT",
    "BOUNDSCHECK",
    "USING_SVML",
)


class KernelCache:
    """The file for some kernels, on this processor.

    Args:
        recipe: What else decides the machine code, such as signatures and options.
    """

    def __init__(self, kernels: Iterable[Callable[..., Any]], recipe: str) -> None:
        digest = hashlib.sha256()
        for part in (recipe, *_platform(), *_definitions(list(kernels), set())):
            digest.update(part if isinstance(part, bytes) else part.encode())
            digest.update(b"\0")
        name = f"kernels-{digest.hexdigest()[:32]}.zip"
        self._paths = [folder / name for folder in _folders()]

    def restore(self, folder: Path) -> None:
        """Fill numba's folder from the first file that is intact, if there is one."""
        for path in self._paths:
            # Damaged bytes make zipfile raise errors of many types.
            with suppress(Exception), zipfile.ZipFile(path) as archive:
                if archive.testzip() is None:
                    archive.extractall(folder)
                    return

    def save(self, folder: Path) -> None:
        if path := self.writable_path():
            with (
                suppress(OSError),
                atomic_write(path, overwrite=True) as stream,
                zipfile.ZipFile(stream, "w") as archive,
            ):
                for file in sorted(folder.iterdir()):
                    archive.writestr(file.name, file.read_bytes())

    def discard(self) -> None:
        for path in self._paths:
            with suppress(OSError):
                path.unlink()

    def writable_path(self) -> Path | None:
        for path in self._paths:
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                check_writable(path, overwrite=True)
                return path
        return None


@contextmanager
def privately_cached(
    functions: Iterable[Callable[..., Any]], options: dict[str, Any]
) -> Iterator[tuple[list[Any], Path]]:
    """Dispatchers that have yet to compile, and the folder in which only they cache.

    numba derives the folder from the name of a function's source file. So each dispatcher
    gets a copy of its function that claims to come from an empty, temporary file.
    """
    with tempfile.TemporaryDirectory(prefix="cnptools-") as scratch:
        source = Path(scratch, "kernels.py")
        source.touch()
        # Older versions of numba compare this time with the one in the cache.
        os.utime(source, (0, 0))
        copies = [_with_source(function, source) for function in functions]
        dispatchers = [numba.njit(cache=True, **options)(copy) for copy in copies]
        folder = Path(dispatchers[0].stats.cache_path)
        try:
            yield dispatchers, folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _with_source(function: Any, source: Path) -> FunctionType:
    code = function.__code__.replace(co_filename=str(source))
    return FunctionType(code, function.__globals__, closure=function.__closure__)


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "cnptools")]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    # A user with no home would get a folder called "~".
    own = [Path(home, "cnptools")] if Path(home).is_absolute() else []
    return [Path(__file__).with_name("__pycache__"), *own]


def _platform() -> Iterator[str]:
    yield from (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    yield from (binding.get_process_triple(), binding.get_host_cpu_name())
    with suppress(RuntimeError):  # LLVM cannot tell the features on every system.
        yield binding.get_host_cpu_features().flatten()
    yield from (repr(getattr(numba.config, name, None)) for name in _SETTINGS)


def _definitions(value: Any, seen: set[Any]) -> Iterator[str | bytes]:
    """All that numba compiles in for a value. It follows a function to what that uses."""
    if isinstance(value, FunctionType):
        if value not in seen:
            seen.add(value)
            yield from _function_definitions(value, seen)
    elif isinstance(value, CodeType):
        yield from (value.co_code, repr(value.co_names))
        yield from _definitions(value.co_consts, seen)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _definitions(item, seen)
    elif isinstance(value, np.ndarray):
        yield from (f"{value.dtype} {value.shape}", value.tobytes())
    elif isinstance(value, EnumType):
        yield repr(value.__members__)
    else:
        yield value.__name__ if isinstance(value, ModuleType) else repr(value)


def _function_definitions(function: Any, seen: set[Any]) -> Iterator[str | bytes]:
    # Only the source has the options that a function was registered with.
    with suppress(OSError):
        yield Path(inspect.getfile(function)).read_bytes()
    names = list(_names(function.__code__))
    used = [function.__globals__.get(name) for name in names]
    modules = [each for each in used if isinstance(each, ModuleType) and each is not np]
    used += [vars(module).get(name) for module in modules for name in names]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    yield from _definitions([function.__code__, function.__defaults__, used], seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
