"""What must leave an existing file, to make room for new objects."""

from collections.abc import Iterator, Mapping
from typing import Any

from cnptools.errors import ExistingFileError
from cnptools.io.root.file import RootFile
from cnptools.io.root.masks import mask_key
from cnptools.io.root.record import RECORD_KEY, RESULT_KEY
from cnptools.io.root.stored import StoredDataset

_MARKERS = (RECORD_KEY, RESULT_KEY)


def keys_to_remove(
    file: RootFile, new: Mapping[str, Any], *, overwrite: bool
) -> list[str]:
    """The keys that some new objects replace. A dict among those is a directory.

    Plain directories are merged. A dataset or a result is replaced whole or not at all,
    since what was left of the old one would be read as a part of the new.
    """
    existing = {*file.classes, *file.directories}
    clashes = _clashes(file, existing, new, "")
    for key in clashes:
        if owner := _owner(file, key):
            where = f"in {owner.rstrip('/')!r}" if owner != "/" else "at the top"
            raise ExistingFileError(
                f"{file.describe(key)} is a part of the dataset or result {where}, "
                "which would no longer be whole. Write under another name, as in "
                "{'new': content}, or replace all of it."
            )
        if not overwrite:
            raise ExistingFileError(
                f"{file.describe(key)} exists. Choose another name, or replace it with "
                "overwrite=True."
            )
    records = (f"{key}.{RECORD_KEY}" for key in clashes)
    removed = [*clashes, *(key for key in records if key in existing)]
    # A mask may have outlived its histogram, and must not pass to a new one.
    masks = [mask_key(key) for key in _all_keys(new, "") if file.has_mask(key)]
    gone = tuple(f"{key}/" for key in removed)
    return list(
        dict.fromkeys([*removed, *(m for m in masks if not m.startswith(gone))])
    )


def _all_keys(new: Mapping[str, Any], prefix: str) -> Iterator[str]:
    for name, item in new.items():
        yield prefix + name
        if isinstance(item, dict):
            yield from _all_keys(item, f"{prefix}{name}/")


def _clashes(
    file: RootFile, existing: set[str], new: Mapping[str, Any], prefix: str
) -> list[str]:
    clashes = []
    for name, item in new.items():
        key = prefix + name
        is_plain = isinstance(item, dict) and not _holds_unit(new, name)
        if is_plain and key in file.directories:
            clashes += _clashes(file, existing, item, f"{key}/")
        elif key in existing:
            clashes.append(key)
    return clashes


def _holds_unit(new: Mapping[str, Any], name: str) -> bool:
    """Whether a new directory is a dataset, a result, or an array of many dimensions."""
    return f"{name}.{RECORD_KEY}" in new or any(key in new[name] for key in _MARKERS)


def _owner(file: RootFile, key: str) -> str | None:
    """The directory of the dataset or result that a key is a part of, if there is one."""
    parts = key.split("/")
    for depth in range(len(parts)):
        prefix = "".join(f"{part}/" for part in parts[:depth])
        if depth and f"{prefix[:-1]}.{RECORD_KEY}" in file:
            return prefix
        if prefix + RECORD_KEY in file:
            own = StoredDataset(file, prefix + RECORD_KEY).own_keys
            if any(other == key or other.startswith(f"{key}/") for other in own):
                return prefix or "/"
        if prefix + RESULT_KEY in file:
            return prefix or "/"
    return None
