"""Find and open ROOT files, here or at a URL."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import uproot

from cnptools.disk.paths import PathLike, as_path, is_url, open_binary
from cnptools.errors import (
    CnpError,
    FileError,
    InvalidTypeError,
    InvalidValueError,
    MissingFileError,
)
from cnptools.io.patterns import Labels, find_files, has_placeholder
from cnptools.io.root.failures import cause_of, reporting_cause
from cnptools.io.root.file import RootFile
from cnptools.io.root.urls import local_path, locate_over_http
from cnptools.phrases import listing

Paths = PathLike | Iterable[PathLike]

_OPTIONS = {"object_cache": None, "array_cache": None, "use_threads": False}


class Found(NamedTuple):
    """A file or a URL, and the labels in its name."""

    location: Path | str
    labels: Labels


class Files(NamedTuple):
    """The files that some paths stand for. Those with the same labels are to be added."""

    found: list[Found]
    description: str

    @classmethod
    def matching(cls, paths: Paths) -> "Files":
        many = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
        if hasattr(paths, "read") or hasattr(paths, "keys"):
            raise InvalidTypeError(
                f"Give the name of a file, or a list of them, not a {type(paths).__name__}."
            )
        given: list[Any] = list(paths) if many else [paths]  # type: ignore[arg-type]
        if not given:
            raise InvalidValueError(
                "The list of files is empty. Check how it was made."
            )
        found = [each for path in given for each in _expand(path)]
        _check_together(found)
        return cls(found, listing(given, os.fspath, most=3))

    @property
    def placeholders(self) -> tuple[str, ...]:
        return tuple(self.found[0].labels)


def _expand(path: PathLike) -> list[Found]:
    if not is_url(path):
        return [Found(*each) for each in find_files(as_path(path))]
    if has_placeholder(str(path)):
        raise InvalidValueError(
            f"{path} has a placeholder, but a server's files cannot be listed. Read each "
            "URL by itself, and join the datasets with xarray.concat."
        )
    return [Found(str(path), {})]


def _check_together(found: list[Found]) -> None:
    seen: set[tuple[str, ...]] = set()
    for location, labels in found:
        if labels.keys() != found[0].labels.keys():
            raise InvalidValueError(
                f"{found[0].location} has the placeholders {list(found[0].labels)}, and "
                f"{location} has {list(labels)}. Give every path the same ones."
            )
        identity = (_real_name(location), *(labels[name] for name in sorted(labels)))
        if identity in seen:
            raise InvalidValueError(
                f"{location} is given twice, and would be counted twice. Give it once."
            )
        seen.add(identity)


def _real_name(location: Path | str) -> str:
    local = _local(location)
    return str(location) if local is None else os.path.realpath(local)


def _local(path: PathLike) -> Path | None:
    return local_path(str(path)) if is_url(path) else as_path(path)


@contextmanager
def open_root(path: PathLike, directory: str = "") -> Iterator[RootFile]:
    """Open a URL, or a local file whatever characters its name holds."""
    local = _local(path)
    name = str(path if is_url(path) else local)
    with ExitStack() as opened:
        if local is None:
            top, size = _open_url(name, opened)
        else:
            # Given a name, uproot would find URLs and object paths in its colons.
            top, size = _open_stream(name, opened.enter_context(open_binary(local)))
        with reporting_cause(name):
            _check_whole(name, top, size)
            file = RootFile(name, top, directory)
        yield file


def _open_stream(name: str, stream: IO[bytes]) -> tuple[Any, int]:
    """uproot's top directory, and the size of the file."""
    if (start := stream.read(4)) != b"root":
        raise FileError(f"{name} is {'not a ROOT file' if start else 'empty'}.")
    if not stream.seekable():
        raise FileError(
            f"{name} is a pipe, and a ROOT file is not read in order. Save it."
        )
    with reporting_cause(name):
        return uproot.open(stream, **_OPTIONS), os.fstat(stream.fileno()).st_size


def _open_url(url: str, opened: ExitStack) -> tuple[Any, int]:
    try:
        if not url.startswith(("http://", "https://")):
            top = opened.enter_context(uproot.open({url: None}, **_OPTIONS))
            return top, top.file.source.num_bytes
        found = locate_over_http(url, opened)
        if not isinstance(found, tuple):
            return _open_stream(url, found)
        address, size = found
        # Unlike uproot's default, this handler needs no further package.
        top = uproot.open({address: None}, handler=uproot.HTTPSource, **_OPTIONS)
        return opened.enter_context(top), size
    except CnpError:
        raise
    except FileNotFoundError:
        raise MissingFileError(
            f"There is no file at {url}. Check the address."
        ) from None
    except Exception as error:
        raise FileError(
            f"Cannot open {url} ({cause_of(error)}). Check the address and that its "
            "protocol's fsspec package is installed, or download the file."
        ) from error


def _check_whole(name: str, top: Any, size: int) -> None:
    end = top.file.fEND
    if size < end:
        raise FileError(
            f"{name} is cut short: it has {size} of its {end} bytes. Copy it again."
        )
    if size > end and not top.keys(recursive=False):
        raise FileError(
            f"{name} lists no keys: the program that wrote it has not closed it. "
            'ROOT can recover it: open it with the option "UPDATE", then write it.'
        )
