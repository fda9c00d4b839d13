"""An open ROOT file: its keys, and the objects under them."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

from uproot.deserialization import DeserializationError

from cnptools.disk.paths import suggest
from cnptools.errors import InvalidTypeError, UnknownNameError, warn
from cnptools.io.root.attachments import without_attachments
from cnptools.io.root.failures import is_old_compression, reporting_cause
from cnptools.io.root.masks import MASK_NAME, StoredMasks, mask_key
from cnptools.io.root.old_compression import unpacked_key
from cnptools.io.root.record import RECORD_KEY

DIRECTORY_CLASSES = ("TDirectory", "TDirectoryFile")
# The classes that hold other objects, with the member that lists them if they have one.
CONTAINERS = {
    **dict.fromkeys(("TList", "THashList", "TObjArray")),
    "THStack": "fHists",
    "TMultiGraph": "fGraphs",
    "TFolder": "fFolders",
}
TREES = ("TTree", "TNtuple", "TNtupleD")
# The classes whose lists hold only functions and drawings.
_WITH_ATTACHMENTS = re.compile(
    r"TH[123].|TProfile.*|TGraph.*|TEfficiency|RooHist|RooCurve"
)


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
        self._masks: dict[str, list[_Entry]] = {}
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
            if classname == "TObjString" and name.endswith(f".{MASK_NAME}"):
                self._masks.setdefault(prefix + clean_text(name), []).append(entry)
                continue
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

    def masks(self, key: str) -> StoredMasks:
        """The masks that are stored beside a histogram. hadd leaves one from each file."""
        name = key if key in self.classes else key.rpartition(";")[0]
        entries = self._masks.get(mask_key(name), ())
        with reporting_cause(f"the mask of {self.describe(key)}"):
            texts = [str(_load(each)) for each in entries]
        return StoredMasks(texts, len(texts) > 1 or self._has_repeated_records)

    @cached_property
    def _has_repeated_records(self) -> bool:
        return any(key.endswith(RECORD_KEY) for key in self._repeated)

    def has_mask(self, key: str) -> bool:
        return mask_key(key) in self._masks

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
        with reporting_cause(self.describe(key)):
            try:
                return _load(entry)
            except (DeserializationError, NotImplementedError):
                if not _seems_intact(entry):
                    raise
        if _WITH_ATTACHMENTS.fullmatch(entry.classname):
            with suppress(DeserializationError, NotImplementedError):
                model = without_attachments(_key(entry))
                warn(
                    f"{self.describe(key)} is read without the objects in its list of "
                    "functions, since uproot does not know the layout of one of them."
                )
                return model
        raise InvalidTypeError(
            f"{self.describe(key)} is a {entry.classname} with a part whose layout "
            "uproot does not know. In ROOT, write what you need of it by itself."
        )

    def load_bytes(self, key: str) -> bytes:
        """An object as ROOT streamed it. A tree in a list has no bytes of its own."""
        if key in self._members and self.classes[key] in TREES:
            return b""
        entry = self._entry(key)
        with reporting_cause(self.describe(key)):
            # Only the old compression needs the classes' descriptions, which take long.
            with suppress(ValueError):
                return _streamed(entry.directory.key(entry.name))
            return _streamed(_key(entry))

    def _entry(self, key: str) -> _Entry:
        if key not in self:
            raise UnknownNameError(
                f"There is no key {key!r} in {self.path}. {suggest(key, self.classes)}"
            )
        return self._entries.get(key) or self._older[key]


def _load(entry: _Entry) -> Any:
    try:
        if "/" not in entry.name:
            return entry.directory.key(entry.name).get()
        # Looking such a name up would take its slash for a directory.
        name = entry.name.rpartition(";")[0]
        items = entry.directory.iteritems(
            recursive=False, filter_name=lambda n: n == name
        )
        return dict(items)[entry.name]
    except ValueError as error:
        # A tree's baskets lie all over the file.
        if (
            not is_old_compression(error)
            or entry.classname in TREES
            or "/" in entry.name
        ):
            raise
    return _key(entry).get()


def _key(entry: _Entry) -> Any:
    """uproot's key, for an object that it can unpack along with its class's description."""
    key = entry.directory.key(entry.name)
    try:
        _streamed(key)
        key.file.streamers  # noqa: B018 (it unpacks them)
    except ValueError as error:
        if not is_old_compression(error):
            raise
        return unpacked_key(key)
    return key


def _streamed(key: Any) -> bytes:
    return bytes(key.get_uncompressed_chunk_cursor()[0].raw_data)


def _seems_intact(entry: _Entry) -> bool:
    """Whether an object that was not understood unpacks as it should."""
    key = _key(entry)
    checksummed = key.is_compressed
    return bool(key.file.streamers) and (checksummed or entry.classname in CONTAINERS)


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
