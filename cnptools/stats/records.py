"""A channel on the graph: its prediction, and the inputs that bring its data."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Mask
from cnptools.engine.graph import Input, Node
from cnptools.engine.terms import Iterated, Term
from cnptools.engine.tracer import Traced, kept_apart
from cnptools.spectra.labels import element_name
from cnptools.stats.channels import Channel


class ChannelRecord:
    """`parts` is the prediction over `bins` and then any components, plain or traced.

    `nominal` is the same for the prediction to take the variance from, if that is
    another. A bin is `present` if some lane uses it. `probe` evaluates a node at a
    generic point of the parameters, if there are any.
    """

    def __init__(
        self,
        channel: Channel,
        bins: xr.DataArray,
        parts: xr.DataArray,
        present: Mask,
        nominal: Any = None,
        probe: Callable[[Node], Floats] | None = None,
    ) -> None:
        self.channel, self.bins, self.parts = channel, bins, parts
        self.present, self._probe = present, probe
        self.observed, self.given, self.used = (Input(bins.size) for _ in range(3))
        self.expected = self._summed(parts.data)
        self.nominal = self.expected if nominal is None else self._summed(nominal)
        self.iterated: list[Iterated] = []
        if channel.statistic.iterated and self.nominal.active:
            assert probe is not None
            self.iterated = [Iterated(self.nominal, probe(self.nominal))]
            self.nominal = self.iterated[0]

    def _summed(self, parts: Any) -> Node:
        components = tuple(range(self.bins.ndim, self.parts.ndim))
        return kept_apart(parts.sum(axis=components) if components else parts)

    @cached_property
    def still(self) -> Mask:
        """The bins in which a variance of zero would stay so whatever the parameters."""
        if self._probe is None or not self.nominal.active:
            return np.ones(self.bins.size, dtype=bool)
        return np.asarray(self._probe(self.nominal)[:, 0] == 0)

    def formula(self, expected: Any, nominal: Any) -> Any:
        """Each bin's contribution, without any covariance."""
        observed, given = Traced.flat(self.observed), Traced.flat(self.given)
        return self.channel.terms(observed, expected, nominal, given)

    def variance(self, nominal: Any) -> Any:
        """The statistic's own variance."""
        observed, given = Traced.flat(self.observed), Traced.flat(self.given)
        return self.channel.statistic._variance(observed, nominal, given)

    def plain_term(self) -> Term:
        return Term(self.formula, self.expected, self.nominal, self.observed, self.used)

    def name_of(self, position: int) -> str:
        """The name and labels of a bin."""
        return element_name(self.channel.name, self.bins, position)
