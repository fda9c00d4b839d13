"""Drawing from the pull terms of a parameter."""

import numpy as np

from cnptools.engine.arrays import Floats, Indices
from cnptools.engine.sampling.streams import Stream
from cnptools.errors import InvalidValueError
from cnptools.model.layout import Layout

_MOST_ATTEMPTS = 1000


class PullDraws:
    """For those of some `elements` of a parameter that are free and pulled.

    Nothing is drawn for an element that is `held`: that has its value in the flat vector,
    and the others NaN. Correlated ones are drawn on the condition that it stays there, and
    that the fixed ones stay at their centres.
    """

    def __init__(
        self,
        layout: Layout,
        name: str,
        elements: Indices,
        seed: int,
        lane: int,
        held: Floats,
    ) -> None:
        place = layout.places[name]
        self.name, self._seed, self._lane = name, seed, lane
        is_drawn = (layout.free & layout.pulled & np.isnan(held))[place]
        self.own = np.flatnonzero(is_drawn[elements])
        self._offsets: Floats | float = 0.0
        if not np.isnan(held[place]).all():
            values = np.where(np.isnan(held), layout.centre, held)[place]
            offsets = layout.pulls[name].given(~is_drawn, values)[0]
            self._offsets = offsets[elements[self.own], None]
        self.elements = place.start + elements[self.own]
        self._bounds = (
            layout.lower[self.elements, None],
            layout.upper[self.elements, None],
        )
        self._pull = layout.pulls[name].of(elements[self.own])
        self._is_correlated = self._pull.is_correlated

    def _stream(self, attempt: int) -> Stream:
        return Stream(self._seed, "pull", self.name, self._lane, attempt)

    def centres(self, true: Floats, first: int, count: int) -> Floats:
        """The outcomes of measuring some true values, as (elements, toys)."""
        return self._pull.centres(true - self._offsets, self._stream(0), first, count)

    def within_bounds(self, centre: Floats, first: int, count: int) -> Floats:
        """Values around a centre, drawn again until they are within the bounds."""
        values = np.full((self.own.size, count), np.nan)
        lower, upper = self._bounds
        for attempt in range(_MOST_ATTEMPTS):
            drawn = self._pull.values(centre, self._stream(attempt), first, count)
            allowed = (drawn >= lower) & (drawn <= upper)
            if self._is_correlated:
                allowed &= allowed.all(axis=0)
            values = np.where(np.isnan(values) & allowed, drawn, values)
            if not np.isnan(values).any():
                return values
        raise InvalidValueError(
            f"Hardly any draw from the pull of {self.name!r} is within its bounds. Widen "
            "them, or use nuisances='frequentist'."
        )
