"""Gather every object of some files."""

from collections.abc import Container

import numpy as np

from cnptools.errors import (
    CnpError,
    InvalidTypeError,
    InvalidValueError,
    warn,
)
from cnptools.io.assembly import Stack
from cnptools.io.root.coordinates import RootStack
from cnptools.io.root.opening import Found
from cnptools.io.root.request import Request
from cnptools.io.root.sources import Source
from cnptools.io.root.summing import Gathering


class WholeFiles:
    """Every object of some files, and a line on each of those that cannot be used."""

    def __init__(self, request: Request) -> None:
        self.skipped: dict[str, None] = {}
        self._request = request
        self._gatherings: dict[str, Gathering] = {}
        self._given_up: set[str] = set()

    def collect(
        self, source: Source, found: Found, without: Container[str] = ()
    ) -> None:
        file, files = source.file, self._request.files
        for key in source.inline_keys():
            if key not in without:
                self.skipped[f"{key}: stored, but not as a histogram"] = None
        labels = tuple(found.labels[name] for name in files.placeholders)
        for key in source.all_keys():
            if key in self._given_up or key in without:
                continue
            if key not in file.unopened and source.refusal(key):
                self.skipped[f"{key}: {file.classname(key)}"] = None
                continue
            names = self._request.axis_names(key)
            try:
                reading, dims = source.read(key, names)
                gathering = self._gatherings.setdefault(key, Gathering(key, files))
                # Two stored datasets may use one name for different bins, so without
                # `axes` recorded names are only preferred.
                dims = dims if names else ()
                gathering.add(labels, reading, file.describe(key), dims, found)
            except (InvalidValueError, InvalidTypeError) as error:
                self._give_up(key, error)

    def stacks(self) -> dict[str, RootStack]:
        mask = self._request.mask
        stacks = {key: each.stack(mask=mask) for key, each in self._gatherings.items()}
        for key, stack in list(stacks.items()):
            for suffix in stack.suffixes if key in stacks else ():
                if (other := stacks.pop(name := f"{key}_{suffix}", None)) is None:
                    continue
                if not _repeats(other, stack, suffix):
                    self._give_up(
                        name,
                        InvalidValueError(
                            f"The name of {other.source} is needed for what comes with "
                            f"{key!r}. Give it another in `variables`."
                        ),
                    )
        return stacks

    def _give_up(self, key: str, error: CnpError) -> None:
        """Leave a key out altogether, since a sum without one of its terms is wrong."""
        warn(f"Skipped: {error}")
        self.skipped[f"{key}: {error}"] = None
        self._given_up.add(key)
        self._gatherings.pop(key, None)


def _repeats(stack: Stack, owner: Stack, suffix: str) -> bool:
    """Whether a stack holds just what comes with another under a suffix."""
    return stack.pieces.keys() == owner.pieces.keys() and all(
        np.array_equal(
            piece.grid.values, owner.pieces[labels].grid.array(suffix), equal_nan=True
        )
        for labels, piece in stack.pieces.items()
    )
