"""Read a histogram or a graph without the functions and drawings that are attached to it."""

from typing import Any

import uproot
from uproot.model import DispatchByVersion


class Model_TList(uproot.Model):  # type: ignore[misc]
    """An empty list in the place of a stored one. uproot takes its class from this name."""

    def read_members(self, chunk: Any, cursor: Any, context: Any, file: Any) -> None:
        cursor.move_to(self.cursor.index + self.num_bytes)

    def __iter__(self) -> Any:
        return iter(())


class _FileWithEmptyLists:
    """uproot's file, as its models see it while they read."""

    def __init__(self, file: Any) -> None:
        self._file = file

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def class_named(self, classname: str, version: Any = None) -> Any:
        if classname == "TList":
            return Model_TList
        # After a failure the file makes classes of its own, which would not ask here.
        known = uproot.classes.get(classname)
        if version is not None and issubclass(known or object, DispatchByVersion):
            known = known.class_of_version(version)
        return known or self._file.class_named(classname, version)


def without_attachments(key: Any) -> Any:
    """uproot's model of an object whose only lists are attachments."""
    file = _FileWithEmptyLists(key.file)
    chunk, cursor = key.get_uncompressed_chunk_cursor()
    context = {"breadcrumbs": (), "TKey": key}
    return file.class_named(key.fClassName).read(
        chunk, cursor, context, file, file.detached, None
    )
