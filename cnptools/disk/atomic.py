"""Write a file so that it appears whole or not at all."""

import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from cnptools.disk.paths import PathLike, as_path
from cnptools.errors import CnpError, ExistingFileError, FileError, MissingFileError


def check_writable(path: PathLike, *, overwrite: bool) -> None:
    """Raise now the error that writing would raise later. Nothing is left behind."""
    path = as_path(path)
    with (
        reporting_failure(path),
        _temporary(_checked_target(path, overwrite=overwrite)),
    ):
        pass


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool) -> Iterator[BinaryIO]:
    """A stream whose bytes become the file if the block ends without an error."""
    path = as_path(path)
    with reporting_failure(path):
        target = _checked_target(path, overwrite=overwrite)
        with _temporary(target) as temporary:
            with temporary.open("r+b") as stream:
                yield stream
            # Opened anew, because whoever wrote to the stream may have closed it.
            with temporary.open("r+b") as stream:
                os.fsync(stream.fileno())
            if overwrite:
                with suppress(OSError):
                    shutil.copymode(target, temporary)
                temporary.replace(target)
            else:
                _publish_new(temporary, target, path)
        sync_folder(target.parent)


@contextmanager
def atomic_update(path: PathLike) -> Iterator[BinaryIO]:
    """A copy of a file, which replaces it if the block ends without an error."""
    path = as_path(path)
    with (
        reporting_failure(path),
        _locked(_checked_target(path, overwrite=True)) as original,
    ):
        before = _state(os.fstat(original.fileno()))
        with atomic_write(path, overwrite=True) as stream:
            shutil.copyfileobj(original, stream)
            stream.flush()
            yield stream
            if _state(path.stat()) != before:
                raise FileError(
                    f"Another program changed {path} meanwhile, so nothing was added. "
                    "Write again when it has finished."
                )


def _state(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns


@contextmanager
def _locked(target: Path) -> Iterator[BinaryIO]:
    """Wait for other updates, where the file system has locks."""
    while True:
        with target.open("r+b") as stream:
            _lock(stream.fileno())
            # The update that held the lock has put a new file in the place of this one.
            if os.path.samestat(os.fstat(stream.fileno()), target.stat()):
                yield stream
                return


def real_target(path: Path) -> Path:
    """Where to write. A symbolic link is written through, and stays a link."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise MissingFileError(
            f"Cannot write {path}: there is no folder {target.parent}. Create it first."
        )
    return target


def _checked_target(path: Path, *, overwrite: bool) -> Path:
    target = real_target(path)
    try:
        mode = target.stat().st_mode
    except FileNotFoundError:
        return target
    if not stat.S_ISREG(mode):
        kind = "a folder" if stat.S_ISDIR(mode) else "not an ordinary file"
        raise FileError(f"Cannot write {path}: it is {kind}. Give the name of a file.")
    if not overwrite:
        raise exists_error(path)
    # A rename needs no permission on the file, but its owner meant to protect it.
    if not os.access(target, os.W_OK):
        raise read_only_error(path)
    return target


def exists_error(path: Path) -> ExistingFileError:
    return ExistingFileError(
        f"{path} exists. Choose another name, or replace it with overwrite=True "
        "(--overwrite on the command line)."
    )


def read_only_error(path: Path) -> FileError:
    return FileError(f"Cannot write {path}: it is read-only. Choose another name.")


def hidden_beside(target: Path) -> Path:
    """A fresh name in the same folder, from which a rename is atomic."""
    return target.with_name(f".cnptools-{secrets.token_hex(8)}.tmp")


@contextmanager
def _temporary(target: Path) -> Iterator[Path]:
    # The tempfile module would make it private, whatever the umask says.
    temporary = hidden_beside(target)
    temporary.touch(exist_ok=False)
    try:
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)


def _publish_new(temporary: Path, target: Path, path: Path) -> None:
    try:
        # Unlike a rename, a link fails if the name was taken in the meantime.
        os.link(temporary, target)
    except OSError:
        # Where there are no hard links, jobs take turns to look and to rename.
        with _folder_lock(target.parent):
            if os.path.lexists(target):
                raise exists_error(path) from None
            temporary.replace(target)


@contextmanager
def _folder_lock(folder: Path) -> Iterator[None]:
    with ExitStack() as opened:
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            opened.callback(os.close, descriptor)
            _lock(descriptor)
        yield


def _lock(descriptor: int) -> None:
    """Wait for a lock that lasts until it is closed, if the file system has locks."""
    with suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX)


def sync_folder(folder: Path) -> None:
    """Make the new name survive a power cut, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def as_file_error(failure: str, remedy: str) -> Iterator[None]:
    """Turn the system's errors into ours."""
    try:
        yield
    except CnpError:
        raise
    except OSError as error:
        raise FileError(f"{failure}: {error.strerror or error}. {remedy}") from error


def reporting_failure(path: Path) -> AbstractContextManager[None]:
    remedy = "Check the name, and the folder's permissions and free space."
    return as_file_error(f"Cannot write {path}", remedy)
