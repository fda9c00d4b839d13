"""Filling as a job, whose items are the entries of all trees, end to end."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cnptools.disk.paths import suggest
from cnptools.errors import CnpError, UnknownNameError
from cnptools.io.assembly import Combination
from cnptools.io.events.booking import Booking
from cnptools.io.events.chunks import Chunk, Events
from cnptools.io.events.filling import Tally, fill
from cnptools.io.events.shelf import Shelf
from cnptools.io.events.trees import Tree, only_tree, open_tree, tree_keys
from cnptools.io.patterns import Labels, Pattern
from cnptools.io.root.failures import reporting_cause
from cnptools.io.root.file import RootFile
from cnptools.io.root.opening import Files, open_root
from cnptools.running.job import Rows
from cnptools.spectra.axes import Indices


class Input(NamedTuple):
    """A tree, the labels of the placeholders that found it, and where it is cut."""

    location: Path | str
    key: str
    labels: Labels
    edges: Indices
    weight: float


def survey(
    files: Files, key: str | None, booking: Booking, shelf: Shelf
) -> list[Input]:
    """Open every file, so that a mistake shows before the work begins.

    The first tree stays open on the shelf, for the first task.
    """
    inputs: list[Input] = []
    used: set[str] = set()
    for location, known in files.found:
        # A worker may have another working directory.
        whole = location if isinstance(location, str) else location.absolute()
        with ExitStack() as opened:
            file = opened.enter_context(open_root(location))
            for own_key, labels in _matching_trees(file, key, known):
                tree = open_tree(file, own_key)
                if not inputs:
                    used = _branches_used(booking, tree)
                    shelf.keep(whole, own_key, tree, opened)
                with reporting_cause(tree.source):
                    for name in used:
                        tree.full_name(name)
                    edges = tree.chunk_edges(used)
                inputs.append(Input(whole, own_key, labels, edges, tree.weight))
    return inputs


def _matching_trees(
    file: RootFile, key: str | None, known: Labels
) -> list[tuple[str, Labels]]:
    key = only_tree(file) if key is None else key.lstrip("/")
    if key in file:
        return [(key, known)]
    trees = tree_keys(file)
    matches = list(Pattern.among(key, trees, known).matches(trees, known))
    if not matches:
        raise UnknownNameError(
            f"No tree matches {key!r} in {file.path}. {suggest(key, trees)}"
        )
    return matches


def _branches_used(booking: Booking, tree: Tree) -> set[str]:
    """The branches that the functions ask for when they are given no events."""
    chunk = Chunk(tree, 0, 0)
    for expression in booking.expressions:
        try:
            events = Events(chunk)
            events[expression] if isinstance(expression, str) else expression(events)
        except CnpError:
            raise
        except Exception:
            # A function need not work without events. Only the chunks' size is at stake.
            continue
    return set(chunk.branches)


@dataclass(frozen=True)
class Filling:
    """Each chunk gives sums of its own, so that the total's rounding is always the same."""

    booking: Booking
    inputs: Sequence[Input]
    starts: Indices  # The first item of each chunk, and then the number of items.
    owners: Indices  # The input of each chunk.
    shelf: Shelf

    @classmethod
    def of(cls, booking: Booking, inputs: Sequence[Input], shelf: Shelf) -> "Filling":
        sizes = [np.diff(each.edges) for each in inputs]
        starts = np.append(0, np.cumsum(np.concatenate(sizes)))
        owners = np.repeat(np.arange(len(inputs)), [len(each) for each in sizes])
        return cls(booking, inputs, starts, owners, shelf)

    def edge(self, item: int) -> int:
        return int(self.starts[np.searchsorted(self.starts, item)])

    def chunks(self, first: int, stop: int) -> range:
        return range(*np.searchsorted(self.starts, [first, stop]))

    def __call__(self, first: int, stop: int) -> Rows:
        arrays: dict[str, NDArray[Any]] = {}
        for owner, numbers in groupby(
            self.chunks(first, stop), self.owners.__getitem__
        ):
            own = self.inputs[owner]
            offset = self.starts[np.searchsorted(self.owners, owner)]
            with self.shelf.lend(own.location, own.key) as tree:
                for number in numbers:
                    entries = (self.starts[number : number + 2] - offset).tolist()
                    tallies = fill(self.booking, Chunk(tree, *entries))
                    for name, tally in tallies.items():
                        for place, array in enumerate([*tally.labels, tally.sums]):
                            arrays[f"{number}/{place}/{name}"] = array
        return Rows(arrays, {})

    def tallies(self, rows: Rows) -> Iterator[tuple[Combination, str, Tally]]:
        """What a call has filled, chunk after chunk, with the labels of each tree."""
        for (number, name), items in groupby(
            rows.arrays.items(), lambda item: item[0].split("/", 2)[::2]
        ):
            *labels, sums = (array for _, array in items)
            own = self.inputs[self.owners[int(number)]].labels
            yield tuple(own[k] for k in self.placeholders), name, Tally(labels, sums)

    @property
    def placeholders(self) -> tuple[str, ...]:
        return tuple(self.inputs[0].labels)
