"""Keep finished ranges in a file that only grows, so that a killed run can resume."""

import os
import stat
import sys
import time
import weakref
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import BinaryIO

from cnptools.disk.atomic import as_file_error
from cnptools.errors import FileError, InvalidValueError, MissingFileError, warn
from cnptools.running import records
from cnptools.running.identity import Identity, Probes, differences
from cnptools.running.job import Piece

_SYNC_SECONDS = 2.0
_locked_files: weakref.WeakSet[FileIO] = weakref.WeakSet()


class Checkpoint:
    """An open, locked checkpoint. Read all of `pieces` before the first `append`."""

    def __init__(
        self, path: Path, identity: Identity, probes: Probes | None = None
    ) -> None:
        self._path = path
        self._end = 0  # Of the last whole record.
        self._is_torn = True  # Whether there may be bytes beyond that.
        self._crc_start = 0
        self._is_empty = False
        self._unsynced = False
        self._synced_at = time.monotonic()
        with self._reporting_failure():
            self._file = _open(path)
            try:
                self._lock()
                self._begin(identity, probes)
            except BaseException:
                self._file.close()
                raise

    def pieces(self) -> Iterator[Piece]:
        """The stored ranges. A damaged one is left out, and so computed again."""
        self._end = self._first_piece
        with self._reporting_failure(), self._reading() as (stream, size):
            while True:
                try:
                    body = records.read_body(stream, size, self._crc_start)
                    yield records.decode_piece(body)
                except records.DamagedBody:
                    pass
                except records.TornRecord:
                    self._is_torn = self._end < size
                    return
                except records.DamagedFrame:
                    raise InvalidValueError(
                        f"The checkpoint {self._path} is damaged at byte {self._end}. Delete "
                        f"it to start afresh, or truncate it to {self._end} bytes to keep "
                        "what comes before."
                    ) from None
                self._end = stream.tell()

    def append(self, piece: Piece) -> None:
        """Hand a range to the system at once, so that killing this process cannot lose it."""
        with self._reporting_failure():
            self._write(records.framed(records.encode_piece(piece), self._crc_start))
        self._is_empty = False

    def sync_if_due(self) -> None:
        """Now and then force what was written to the disk or the file server."""
        if time.monotonic() - self._synced_at > _SYNC_SECONDS:
            with self._reporting_failure():
                self._sync()

    def close(self) -> None:
        with self._reporting_failure(), self._file:
            if self._is_empty:
                # A run that failed at once must not bar the corrected one from the file.
                self._file.truncate(0)
            self._sync()

    def _lock(self) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FileError(
                f"The checkpoint {self._path} is in use by another run. "
                "Wait for that run to end, or give this one another file."
            ) from None
        except OSError:
            return  # Some network file systems have no locks.
        _locked_files.add(self._file)

    def _begin(self, identity: Identity, probes: Probes | None) -> None:
        with self._reading() as (stream, size):
            try:
                version = self._version(stream.readline(len(records.FIRST_LINE) + 8))
                body = records.read_body(stream, size)
                self._check_identity(
                    records.decode_identity(body), identity, probes, version
                )
                self._end = stream.tell()
            except records.TornRecord:
                body = records.encode_identity(
                    {**identity, **(probes({}) if probes else {})}
                )
                self._write(records.FIRST_LINE + records.framed(body))
                self._is_empty = True
            except (records.DamagedFrame, records.DamagedBody):
                raise InvalidValueError(
                    f"The checkpoint {self._path} is damaged where it describes its run. "
                    "Delete it to start afresh, or give another file."
                ) from None
        self._crc_start, self._first_piece = zlib.crc32(body), self._end

    def _version(self, line: bytes) -> int:
        if line in records.FIRST_LINES:
            return records.FIRST_LINES[line]
        if any(each.startswith(line) for each in records.FIRST_LINES):
            raise records.TornRecord
        version = line.removeprefix(records.FORMAT_NAME).strip()
        is_checkpoint = line.startswith(records.FORMAT_NAME) and version.isdigit()
        if is_checkpoint and int(version) > records.VERSION:
            raise InvalidValueError(
                f"The checkpoint {self._path} has format version {int(version)}, but this "
                f"cnptools reads up to version {records.VERSION}. Upgrade cnptools."
            )
        raise InvalidValueError(
            f"{self._path} is not a cnptools checkpoint. Give the name of a new file."
        )

    def _check_identity(
        self, stored: Identity, current: Identity, probes: Probes | None, version: int
    ) -> None:
        # The stored points mean nothing to a run that differs in other ways.
        phrases = differences(
            {key: stored[key] for key in current if key in stored}, current
        )
        if not phrases:
            probed = probes(stored) if probes and version > 1 else {}
            phrases = differences(stored, {**current, **probed})
        if phrases:
            raise InvalidValueError(
                f"The checkpoint {self._path} is from another run, which differs in: "
                f"{', '.join(phrases)}. Give another file, or delete it to start afresh."
            )
        if probes and version == 1:
            warn(
                f"The checkpoint {self._path} has format version 1, which knows the model "
                "only near the parameters' own values. It is resumed. If the model has "
                "changed since, or is fitted by 'gauss' with a covariance and empty bins, "
                "delete the file to start afresh."
            )

    def _write(self, data: bytes) -> None:
        if self._is_torn:
            self._file.truncate(self._end)
        # Stays set if Ctrl-C or a full disk cuts the record short.
        self._is_torn = self._unsynced = True
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]
        self._end += len(data)
        self._is_torn = False

    def _sync(self) -> None:
        if self._unsynced:
            os.fsync(self._file.fileno())
            self._unsynced = False
            self._synced_at = time.monotonic()

    @contextmanager
    def _reading(self) -> Iterator[tuple[BinaryIO, int]]:
        """A buffered stream at the end of the last whole record, and the file's size."""
        with open(self._file.fileno(), "rb", closefd=False) as stream:
            stream.seek(self._end)
            yield stream, os.fstat(stream.fileno()).st_size

    def _reporting_failure(self) -> AbstractContextManager[None]:
        remedy = "Check the name, the permissions and the free space."
        return as_file_error(f"Cannot use the checkpoint {self._path}", remedy)


def stored_identity(path: Path) -> Identity:
    """What a checkpoint says of its run. If it cannot say, using it will tell why."""
    with suppress(
        OSError,
        ValueError,
        records.TornRecord,
        records.DamagedFrame,
        records.DamagedBody,
    ):
        if path.is_file():
            with path.open("rb") as stream:
                if stream.readline(len(records.FIRST_LINE)) in records.FIRST_LINES:
                    return records.decode_identity(
                        records.read_body(stream, path.stat().st_size)
                    )
    return {}


def _open(path: Path) -> FileIO:
    if not path.parent.is_dir():
        raise MissingFileError(
            f"Cannot write the checkpoint {path}: there is no folder {path.parent}. "
            "Create it first."
        )
    with suppress(FileNotFoundError):
        if not stat.S_ISREG(mode := path.stat().st_mode):
            kind = "a folder" if stat.S_ISDIR(mode) else "not an ordinary file"
            raise FileError(
                f"Cannot write the checkpoint {path}: it is {kind}. Give the name of a file."
            )
    return FileIO(path, "a+")


def _close_inherited_files() -> None:
    """A forked worker shares the lock, and would keep it after the run ends or is killed."""
    for file in _locked_files:
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_inherited_files)
