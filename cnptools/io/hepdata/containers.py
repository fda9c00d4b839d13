"""The files of a submission, in a folder or in an archive that is never extracted."""

import gzip
import io
import lzma
import os
import posixpath
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import BinaryIO, NamedTuple

from cnptools.disk.paths import open_binary, suggest
from cnptools.errors import FileError, InvalidValueError, MissingFileError
from cnptools.io.characters import decode, read_bytes, read_up_to
from cnptools.limits import YAML_BYTES
from cnptools.phrases import listing

INDEX = "submission.yaml"
_GZIP = b"\x1f\x8b"
_TAR_MARK_END = 262  # Where "ustar" ends in the first header of a tar file.
_DAMAGE = (
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError),
    # The last stands for passwords and for unknown methods of compression.
    *(OSError, EOFError, KeyError, UnicodeError, RuntimeError),
)


@dataclass(frozen=True)
class Folder:
    path: Path
    index: str
    # The bytes of the index, if it is a pipe and so can be read only once.
    piped: bytes | None = None

    def describe(self, name: str) -> str:
        return str(self.path / name)

    def read(self, name: str, encoding: str | None) -> str:
        file = self.path / name
        if name != self.index:
            _check_inside(name, self)
            if not Path(os.path.realpath(file)).is_relative_to(
                os.path.realpath(self.path)
            ):
                raise _outside(name, self)
        if name == self.index and self.piped is not None:
            return _text(self.piped, str(file), encoding)
        return _text(read_bytes(file, YAML_BYTES), str(file), encoding)


def _text(raw: bytes, source: str, encoding: str | None) -> str:
    """The text of a file, which may be compressed with gzip."""
    if raw.startswith(_GZIP):
        with _reporting_damage(source, "gzip"), gzip.open(io.BytesIO(raw)) as stream:
            raw = read_up_to(stream, YAML_BYTES, f"{source}, unpacked,")
    return decode(raw, source, encoding)


@contextmanager
def _reporting_damage(source: object, form: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise FileError(
            f"{source} cannot be read as a {form} archive: {error}. "
            "Download it again, or unpack it."
        ) from None


class _Member(NamedTuple):
    size: int
    # Its name in a zip file, or where its bytes begin in a tar file.
    place: str | int


class Archive:
    """A zip or tar file. It is opened anew for each table, and so needs no closing."""

    index = INDEX

    def __init__(self, path: Path, *, is_zip: bool) -> None:
        self.path, self._stamp = path, _stamp(path)
        self._members: dict[str, list[_Member]] = {}
        with self._opened() as stream:
            for name, member in (_zip_members if is_zip else _tar_members)(stream):
                key = posixpath.normpath(name.replace("\\", "/"))
                self._members.setdefault(key, []).append(member)
        indexes = [name for name in self._members if posixpath.basename(name) == INDEX]
        if len(indexes) != 1:
            raise InvalidValueError(
                f"{path} must hold one {INDEX}, but holds {listing(indexes)}. "
                "Unpack it, and give the folder or the table to read."
            )
        self._folder = posixpath.dirname(indexes[0])

    def describe(self, name: str) -> str:
        return f"{name} in {self.path}"

    def read(self, name: str, encoding: str | None) -> str:
        _check_inside(name, self)
        source = self.describe(name)
        key = posixpath.normpath(posixpath.join(self._folder, name))
        if key not in self._members:
            raise MissingFileError(
                f"There is no {source}. {suggest(key, self._members)}"
            )
        (size, place), *twins = self._members[key]
        if twins:
            raise InvalidValueError(f"There is more than one {source}. Pack it anew.")
        YAML_BYTES.check(size, source)
        with self._opened() as stream:
            if isinstance(place, str):
                with zipfile.ZipFile(stream) as archive, archive.open(place) as member:
                    raw = member.read(size)
            else:
                with _unpacked(stream) as tar:
                    tar.seek(place)
                    raw = tar.read(size)
        return _text(raw, source, encoding)

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        with open_binary(self.path) as stream:
            if self._stamp != _stamp(self.path):
                raise FileError(
                    f"{self.path} has changed since it was opened. Read it anew."
                )
            with _reporting_damage(self.path, "zip or tar"):
                yield stream


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _zip_members(stream: BinaryIO) -> list[tuple[str, _Member]]:
    with zipfile.ZipFile(stream) as archive:
        return [
            (e.filename, _Member(e.file_size, e.filename)) for e in archive.infolist()
        ]


def _tar_members(stream: BinaryIO) -> list[tuple[str, _Member]]:
    with _unpacked(stream) as tar, tarfile.TarFile(fileobj=tar) as archive:
        files = [each for each in archive if each.isfile() and not each.issparse()]
        # Only the end of the stream holds gzip's checksum.
        tar.seek(0, os.SEEK_END)
    return [(each.name, _Member(each.size, each.offset_data)) for each in files]


def _unpacked(stream: BinaryIO) -> BinaryIO | gzip.GzipFile:
    is_compressed = stream.read(len(_GZIP)) == _GZIP
    stream.seek(0)
    return gzip.GzipFile(fileobj=stream) if is_compressed else stream


def open_container(path: Path) -> Folder | Archive:
    """What holds the files. A file's first bytes tell, whatever its name."""
    # Unlike Path's methods, those of os.path never raise for want of permission.
    if os.path.isdir(path):  # noqa: PTH112
        return Folder(path.absolute(), INDEX)
    with open_binary(path) as stream:
        if not stream.seekable():
            piped = read_up_to(stream, YAML_BYTES, str(path))
            return Folder(path.parent.absolute(), path.name, piped)
        with _reporting_damage(path, "zip or tar"), _unpacked(stream) as unpacked:
            start = unpacked.read(_TAR_MARK_END)
            is_compressed = unpacked is not stream
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Archive(path.absolute(), is_zip=True)
    # A tar file begins with a name that is padded with zeros, and old ones have no mark.
    if start.endswith(b"\0ustar") or (is_compressed and b"\0" * 8 in start):
        return Archive(path.absolute(), is_zip=False)
    return Folder(path.parent.absolute(), path.name)


def _check_inside(name: str, container: Folder | Archive) -> None:
    # A Windows path knows both kinds of slash, and drives.
    path = PureWindowsPath(name)
    if path.anchor or ".." in path.parts or "\0" in name:
        raise _outside(name, container)


def _outside(name: str, container: Folder | Archive) -> InvalidValueError:
    return InvalidValueError(
        f"The data_file {name!r} of {container.describe(container.index)} lies outside "
        "the submission. Move it there, or read it by itself with read_hepdata."
    )
