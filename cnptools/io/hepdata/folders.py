"""Write a submission's folder so that it appears whole or not at all."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path

from cnptools.disk.atomic import (
    exists_error,
    hidden_beside,
    read_only_error,
    real_target,
    reporting_failure,
    sync_folder,
)
from cnptools.errors import CnpError, ExistingFileError, FileError
from cnptools.io.hepdata.containers import INDEX
from cnptools.io.hepdata.index import Index
from cnptools.phrases import listing


def write_folder(path: Path, files: Mapping[str, str], *, overwrite: bool) -> None:
    with reporting_failure(path):
        target = real_target(path)
        replaced = _replaced_files(path, target, overwrite)
        new = hidden_beside(target)
        new.mkdir()
        try:
            for name, text in files.items():
                with (new / name).open("wb") as stream:
                    stream.write(text.encode())
                    stream.flush()
                    os.fsync(stream.fileno())
            sync_folder(new)
            if replaced is None:
                new.rename(target)
            else:
                _swap(new, target, replaced)
        finally:
            shutil.rmtree(new, ignore_errors=True)
        sync_folder(target.parent)


def _replaced_files(path: Path, target: Path, overwrite: bool) -> list[str] | None:
    """The files in the folder, all of which may go. None if there is no folder yet."""
    if not target.exists():
        return None
    if not target.is_dir():
        raise ExistingFileError(
            f"Cannot write the folder {path}: a file has that name. Choose another."
        )
    names = sorted(child.name for child in target.iterdir())
    if names and not overwrite:
        raise exists_error(path)
    own = _submission_files(target)
    if others := [n for n in names if n not in own or not (target / n).is_file()]:
        raise ExistingFileError(
            f"{path} is not replaced, since it holds more than a submission's tables: "
            f"{listing(others)}. Move them, or choose another folder."
        )
    if not all(os.access(target / name, os.W_OK) for name in ["", *names]):
        raise read_only_error(path)
    if target.samefile(os.curdir):
        raise FileError(
            f"Cannot replace {target}, which is the current folder. Name a new one."
        )
    return names


def _submission_files(folder: Path) -> set[str]:
    try:
        entries = Index(folder, None).entries
    except CnpError:
        return set()
    return {INDEX, *(entry.data_file for entry in entries.values())}


def _swap(new: Path, target: Path, replaced: list[str]) -> None:
    shutil.copymode(target, new)
    old = target.rename(hidden_beside(target))
    try:
        new.rename(target)
    except BaseException:
        old.rename(target)
        raise
    # By name, so that a file which has appeared in the meantime is not lost.
    for name in replaced:
        (old / name).unlink()
    old.rmdir()
