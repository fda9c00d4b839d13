"""An open ROOT file: its keys, and our errors in place of uproot's."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from uproot.deserialization import DeserializationError

from cnptools.disk.paths import suggest
from cnptools.errors import CnpError, FileError, InvalidTypeError, UnknownNameError

DIRECTORY_CLASSES = ("TDirectory", "TDirectoryFile")
# The classes that hold other objects, with the member that lists them if they have one.
CONTAINERS = {
    **dict.fromkeys(("TList", "THashList", "TObjArray")),
    "THStack": "fHists",
    "TMultiGraph": "fGraphs",
    "TFolder": "fFolders",
}


class _Entry(NamedTuple):
    directory: Any
    name: str  # With its cycle, as uproot lists it.
    classname: str


class RootFile:
    """The objects of a directory by their full keys, each in its newest cycle.

    Args:
        path: How messages name the file.
        top: uproot's directory.
        directory: Take only what lies below this one, with keys that start there.
    """

    def __init__(self, path: str, top: Any, directory: str = "") -> None:
        self.path = path
        self.classes: dict[str, str] = {}
        self.directories: list[str] = []
        # Why the containers that could not be opened were not.
        self.unopened: dict[str, InvalidTypeError] = {}
        self._top = top
        self._entries: dict[str, _Entry] = {}
        self._older: dict[str, _Entry] = {}
        self._repeated: dict[str, dict[int, str]] = {}
        self._members: dict[str, Any] = {}
        self._closed: list[str] = []
        self._list(self._descend(directory.strip("/")), "")

    def _descend(self, directory: str) -> Any:
        if not directory:
            return self._top
        known = self._top.keys(cycle=False, filter_classname=DIRECTORY_CLASSES)
        for name in known:
            if clean_text(name) == directory:
                self.path = f"{self.path}:/{directory}"
                return self._top[name]
        raise UnknownNameError(
            f"There is no directory {directory!r} in {self.path}. "
            + suggest(directory, map(clean_text, known))
        )

    def _list(self, directory: Any, prefix: str) -> None:
        newest: dict[str, tuple[int, _Entry]] = {}
        for listed, classname in directory.iterclassnames(recursive=False):
            name, _, cycle = listed.rpartition(";")
            entry = _Entry(directory, listed, classname)
            self._older[prefix + clean_text(listed)] = entry
            # ROOT marks a cycle that is to be kept by a minus sign.
            if name in newest:
                cycles = self._repeated.setdefault(prefix + clean_text(name), {})
                for number, each in (newest[name], (abs(int(cycle)), entry)):
                    cycles[number] = prefix + clean_text(each.name)
            if name not in newest or abs(int(cycle)) > newest[name][0]:
                newest[name] = abs(int(cycle)), entry
        for name, (_, entry) in newest.items():
            key = prefix + clean_text(name)
            if entry.classname in DIRECTORY_CLASSES:
                self.directories.append(key)
                self._list(_load(entry), f"{key}/")
            elif "/" not in name or key not in self._entries:
                self._entries[key] = entry
                self._register(key, entry.classname)

    def _register(self, key: str, classname: str) -> None:
        self.classes[key] = classname
        if classname in CONTAINERS:
            self._closed.append(key)

    def open_containers(self, is_wanted: Callable[[str], bool]) -> None:
        """List what some stacks and lists hold, as if they were directories."""
        while wanted := list(filter(is_wanted, self._closed)):
            self._closed = [key for key in self._closed if not is_wanted(key)]
            for key in wanted:
                try:
                    members = _named_members(self.load(key), self.classes[key])
                except InvalidTypeError as error:
                    self.unopened[key] = error
                    continue
                for name, member in members.items():
                    if (inner := f"{key}/{name}") not in self.classes:
                        self._members[inner] = member
                        self._register(inner, member.classname)

    def __contains__(self, key: str) -> bool:
        if key in self.classes:
            return True
        entry = self._older.get(key)
        return entry is not None and entry.classname not in DIRECTORY_CLASSES

    def cycles(self, key: str) -> list[str]:
        """A key for each cycle of an object, the oldest first."""
        cycles = self._repeated.get(key, {0: key})
        return [cycles[number] for number in sorted(cycles)]

    def describe(self, key: str) -> str:
        """How messages name an object."""
        return f"{key!r} in {self.path}"

    def classname(self, key: str) -> str:
        return self.classes.get(key) or self._entry(key).classname

    def load(self, key: str) -> Any:
        """uproot's model of an object."""
        if key in self._members:
            return self._members[key]
        entry = self._entry(key)
        with reporting_damage(self.describe(key)):
            try:
                return _load(entry)
            except (DeserializationError, NotImplementedError):
                if not self._seems_intact(key):
                    raise
        raise InvalidTypeError(
            f"{self.describe(key)} is a {entry.classname} with a part whose layout "
            "uproot does not know. In ROOT, write what you need of it by itself."
        )

    def _seems_intact(self, key: str) -> bool:
        """Whether an object that was not understood unpacks as it should."""
        entry = self._entry(key)
        self.load_bytes(key)
        checksummed = entry.directory.key(entry.name).is_compressed
        return bool(self._top.file.streamers) and (
            checksummed or entry.classname in CONTAINERS
        )

    def load_bytes(self, key: str) -> bytes:
        """An object as ROOT streamed it."""
        entry = self._entry(key)
        with reporting_damage(self.describe(key)):
            chunk, _ = entry.directory.key(entry.name).get_uncompressed_chunk_cursor()
            return bytes(chunk.raw_data)

    def _entry(self, key: str) -> _Entry:
        if key not in self:
            raise UnknownNameError(
                f"There is no key {key!r} in {self.path}. {suggest(key, self.classes)}"
            )
        return self._entries.get(key) or self._older[key]


def _load(entry: _Entry) -> Any:
    if "/" not in entry.name:
        return entry.directory.key(entry.name).get()
    # Looking such a name up would take its slash for a directory.
    name = entry.name.rpartition(";")[0]
    items = entry.directory.iteritems(recursive=False, filter_name=lambda n: n == name)
    return dict(items)[entry.name]


def _named_members(container: Any, classname: str) -> dict[str, Any]:
    """Members by name. One that has none, or shares it, gets its position too."""
    holder = CONTAINERS[classname]
    items = container if holder is None else container.member(holder) or ()
    named = [
        (place, clean_text(item.member("fName", none_if_missing=True) or ""), item)
        for place, item in enumerate(items)
        if item is not None
    ]
    uses = Counter(name for _, name, _ in named)
    return {
        name if name and uses[name] == 1 else f"{name}#{place}": item
        for place, name, item in named
    }


@contextmanager
def reporting_damage(subject: str) -> Iterator[None]:
    """Damaged bytes make uproot raise errors of any type. Turn them into ours."""
    try:
        yield
    except CnpError:
        raise
    except Exception as error:
        raise FileError(
            f"Cannot read {subject}: it is damaged or cut short ({cause_of(error)}). "
            "Copy the file, or write it, again."
        ) from error


def cause_of(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"


def clean_text(text: str) -> str:
    """ROOT's strings are bytes. Take those that are not UTF-8 as Latin-1."""
    plain = str(text)
    if plain.isascii():
        return plain
    raw = plain.encode("utf-8", "surrogateescape")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1")
