"""Add up the sums of chunks, in their order."""

from typing import Any

import numpy as np

from cnptools.errors import InvalidValueError
from cnptools.io.assembly import Combination
from cnptools.io.events.filling import UNIVERSES, Tally
from cnptools.io.events.job import Filling
from cnptools.limits import check_shape
from cnptools.running.job import Piece
from cnptools.spectra.axes import Floats


class Total:
    """Sums whose first axes grow as more labels occur."""

    def __init__(self, first: Tally) -> None:
        self.places: list[dict[Any, int]] = [{} for _ in first.labels]
        inner = first.sums.shape[len(first.labels) :]
        self.sums: Floats = np.zeros([0] * len(first.labels) + list(inner))

    def add(self, tally: Tally) -> None:
        index = [
            [known.setdefault(label, len(known)) for label in labels.tolist()]
            for known, labels in zip(self.places, tally.labels, strict=True)
        ]
        shape = (*map(len, self.places), *self.sums.shape[len(index) :])
        if shape != self.sums.shape:
            inner = [size - 2 for size in shape[len(index) : -1]]
            check_shape([*shape[: len(index)], *inner], "The array of labels and bins")
            more = np.subtract(shape, self.sums.shape)
            self.sums = np.pad(self.sums, [(0, each) for each in more])
        self.sums[np.ix_(*index)] += tally.sums


class Totals:
    """The totals of a filling, by what they are of and by the labels of the trees."""

    def __init__(self, filling: Filling) -> None:
        self.by_name: dict[str, dict[Combination, Total]] = {}
        self._filling = filling
        self._next = 0
        self._early: dict[int, Piece] = {}

    def add(self, piece: Piece) -> None:
        self._early[piece.first] = piece
        while self._next in self._early:
            piece = self._early.pop(self._next)
            self._next = piece.stop
            for labels, name, tally in self._filling.tallies(piece.rows):
                self._add(labels, name, tally)

    def _add(self, labels: Combination, name: str, tally: Tally) -> None:
        own = self.by_name.setdefault(name, {})
        if labels not in own:
            own[labels] = Total(tally)
        before, now = next(iter(own.values())).sums.shape[-1], tally.sums.shape[-1]
        if before != now:
            raise InvalidValueError(
                f"The list of {name.removeprefix(UNIVERSES)!r} has {before} weights in "
                f"some events, and {now} in others. Cut or pad the lists in a function."
            )
        own[labels].add(tally)

    def values_found(self, place: int, name: str) -> set[Any]:
        """The labels that occurred along one axis, in any tree."""
        totals = self.by_name.get(name, {}).values()
        return {value for total in totals for value in total.places[place]}
