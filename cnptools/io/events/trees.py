"""One way to read TTrees and RNTuples. Nothing is evaluated, and no cut is passed on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from functools import cache, cached_property, partial
from typing import Any

import awkward as ak
import numpy as np
from uproot.interpretation.identify import UnknownInterpretation
from uproot.interpretation.strings import AsStrings

from cnptools.disk.paths import suggest
from cnptools.errors import InvalidTypeError, InvalidValueError, UnknownNameError
from cnptools.io.root.classes import NTUPLES
from cnptools.io.root.failures import reporting_cause
from cnptools.io.root.file import TREES, RootFile
from cnptools.phrases import listing
from cnptools.spectra.axes import Indices

# The memory of larger chunks goes back to the system each time, which costs a fifth more.
_CHUNK_BYTES = 2**23
_CHUNK_ENTRIES = 2**18


def tree_keys(file: RootFile) -> list[str]:
    return [key for key, name in file.classes.items() if name in (*TREES, *NTUPLES)]


def only_tree(file: RootFile) -> str:
    keys = tree_keys(file)
    if len(keys) != 1:
        remedy = (
            "Name one in `tree`." if keys else "Histograms are read with read_root."
        )
        raise InvalidValueError(
            f"The trees in {file.path} are: {listing(keys, repr)}. {remedy}"
        )
    return keys[0]


def open_tree(file: RootFile, key: str) -> "Tree":
    classname = file.classname(key)
    if classname not in (*TREES, *NTUPLES):
        raise InvalidTypeError(
            f"{file.describe(key)} is a {classname}, not a TTree or an RNTuple. "
            f"The trees there are: {listing(tree_keys(file), repr)}."
        )
    with reporting_cause(source := file.describe(key)):
        if classname in NTUPLES:
            return _RNTuple(file.load(key), source)
        return _TTree(file.load(key), source, partial(file.load_bytes, key))


class Tree(ABC):
    """The branches of a tree by their full names, and the weight of all its entries."""

    weight = 1.0
    _separator: str

    def __init__(self, model: Any, source: str) -> None:
        self.source = source
        self.entries = int(model.num_entries)
        self._model = model
        self._branches: dict[str, Any] = dict(model.iteritems())

    @cached_property
    def _endings(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self._branches:
            found.setdefault(name.rpartition(self._separator)[2], []).append(name)
        return found

    @cached_property
    def _parents(self) -> set[str]:
        return {name.rpartition(self._separator)[0] for name in self._branches}

    def _matches(self, name: str) -> list[str]:
        return [name] if name in self._branches else self._endings.get(name, [])

    def full_name(self, name: str) -> str:
        """The branch that a name stands for, or that holds it as a member."""
        return self._locate(name)[0]

    def _locate(self, name: str) -> tuple[str, list[str]]:
        """A branch, whose parents may be left out, and the members after it, as in L.x."""
        found, parts = self._matches(name), name.split(".")
        end = len(parts)
        while not found and end > 1:
            end -= 1
            holders = self._matches(".".join(parts[:end]))
            found = [each for each in holders if each not in self._parents]
        if len(found) == 1:
            return found[0], parts[end:]
        if found:
            raise InvalidValueError(
                f"{self.source} has several branches {name!r}. Choose one of "
                f"{listing(found, repr)}."
            )
        hint = suggest(name, self._branches)
        if any(sign in name for sign in "<>=&|*+!("):
            hint += (
                " Write a formula as a function, such as lambda events: events.n > 0."
            )
        raise UnknownNameError(f"There is no branch {name!r} in {self.source}. {hint}")

    def leaves(self) -> list[str]:
        """The branches that have no others below them, by their shortest names."""
        return [
            ending if len(names) == 1 else name
            for ending, names in self._endings.items()
            for name in names
            if name not in self._parents
        ]

    def read(self, name: str, first: int, stop: int) -> Any:
        """An awkward array of some entries of a branch."""
        subject = f"branch {name!r} of {self.source}"
        full_name, members = self._locate(name)
        branch = self._branches[full_name]
        with reporting_cause(subject):
            try:
                array = self._array(branch, first, stop)
            except (UnknownInterpretation, NotImplementedError, ValueError) as error:
                if not self._is_of_unknown_type(branch):
                    raise
                raise InvalidTypeError(
                    f"The {subject} holds a {branch.typename}, which uproot cannot make "
                    "an array of. In ROOT, write its numbers to plain branches."
                ) from error
        if len(array) != stop - first:
            raise InvalidValueError(
                f"The {subject} ends before entry {stop - 1:,}, though the tree has "
                f"{self.entries:,}. Fill all its branches together."
            )
        for member in members:
            if member not in array.fields:
                raise UnknownNameError(
                    f"There is no {subject}: {full_name!r} has no member {member!r}. "
                    + suggest(member, array.fields)
                )
            array = array[member]
        return array

    def _array(self, branch: Any, first: int, stop: int) -> Any:
        return branch.array(entry_start=first, entry_stop=stop)

    def _is_of_unknown_type(self, branch: Any) -> bool:
        return False

    @abstractmethod
    def chunk_edges(self, names: Collection[str]) -> Indices:
        """Where to cut the entries, from 0 to their number, to read some branches."""


class _CStrings(AsStrings):  # type: ignore[misc]
    """ROOT writes no byte for an empty C string, where uproot expects its length."""

    def basket_array(self, data: Any, byte_offsets: Any, *rest: Any) -> Any:
        if byte_offsets is not None and (empty := np.diff(byte_offsets) == 0).any():
            data = np.insert(data, byte_offsets[:-1][empty], 0)
            byte_offsets = byte_offsets + np.append(0, np.cumsum(empty))
        return super().basket_array(data, byte_offsets, *rest)


class _TTree(Tree):
    _separator = "/"

    def __init__(self, model: Any, source: str, streamed: Callable[[], bytes]) -> None:
        super().__init__(model, source)
        self._streamed = cache(streamed)
        # TTree::Draw applies it, and uproot does not. Geant4's trees have none.
        if model.has_member("fWeight"):
            self.weight = float(model.member("fWeight"))

    def _array(self, branch: Any, first: int, stop: int) -> Any:
        for part in (branch, *branch.values()):
            if self._is_in_another_file(part):
                raise InvalidTypeError(
                    f"The branch {part.name!r} of {self.source} keeps its entries in "
                    "another file, by TBranch::SetFile. In ROOT, copy its values to an "
                    "ordinary branch."
                )
        if [leaf.classname for leaf in branch.member("fLeaves")] == ["TLeafC"]:
            return branch.array(_CStrings(), entry_start=first, entry_stop=stop)
        return super()._array(branch, first, stop)

    def _is_in_another_file(self, branch: Any) -> bool:
        """uproot would look for its baskets in this file, and may find other ones."""
        while branch.classname != "TBranch":
            branch = branch.bases[0]
        # The last member, which uproot skips, is that file's name. An empty one is a 0.
        end = branch.cursor.index + branch.num_bytes
        return any(self._streamed()[end - 1 : end])

    def _is_of_unknown_type(self, branch: Any) -> bool:
        try:
            branch.interpretation.awkward_form(self._model.file)
        except Exception:
            return True
        return False

    def chunk_edges(self, names: Collection[str]) -> Indices:
        branches = [
            each
            for name in names
            for top in [self._branches[self.full_name(name)]]
            for each in (top, *top.values())
        ]
        sizes = [each.member("fTotBytes") for each in branches]
        step = _CHUNK_BYTES * self.entries // max(sum(sizes), 1)
        edges = np.arange(0, self.entries, max(1, min(step, _CHUNK_ENTRIES)))
        if branches:
            # A basket is unpacked whole, so those of the largest branch are not cut.
            baskets = np.array(branches[np.argmax(sizes)].entry_offsets)
            edges = baskets[np.searchsorted(baskets, edges, side="right") - 1]
        return np.union1d(edges, [0, self.entries]).astype(np.intp)


class _RNTuple(Tree):
    _separator = "."

    def chunk_edges(self, names: Collection[str]) -> Indices:
        # uproot reads whole clusters. Small ones are joined, by all that they hold.
        edges, elements = [0], 0
        model = self._model
        for cluster, columns in zip(
            model.cluster_summaries, model.page_link_list, strict=True
        ):
            own = sum(abs(page.num_elements) for each in columns for page in each.pages)
            if elements and 8 * (elements + own) > _CHUNK_BYTES:
                edges.append(cluster.num_first_entry)
                elements = 0
            elements += own
        return np.unique([*edges, self.entries]).astype(np.intp)


def widened(array: Any) -> Any:
    """In 64 bits, since arithmetic in a branch's own type would overflow or round."""

    def widen(layout: Any, **_: Any) -> Any:
        if layout.parameter("__array__") in ("string", "bytestring"):
            return layout
        if layout.is_numpy and layout.dtype.kind in "iuf" and layout.dtype.itemsize < 8:
            wide = np.float64 if layout.dtype.kind == "f" else np.int64
            return ak.contents.NumpyArray(layout.data.astype(wide))
        # Differences of unsigned numbers, such as times, would wrap around.
        is_unsigned = layout.is_numpy and layout.dtype == np.uint64
        if is_unsigned and layout.data.max(initial=0) < 2**63:
            return ak.contents.NumpyArray(layout.data.view(np.int64))
        return None

    return ak.transform(widen, array)
