"""The kinds of pull: what each adds to the chi-square, and how toys draw from it.

A pull is a measurement of a parameter, whose outcome is the centre. Its term is −2 ln of
the likelihood, so exp(−term / 2) is the density of both the centre and the true value.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special
from scipy.sparse import csc_array

from cnptools.engine import linear
from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.graph import Constant, Frozen, Input, Node
from cnptools.engine.sampling.poisson import draw_poisson
from cnptools.engine.sampling.streams import Stream
from cnptools.engine.terms import Term
from cnptools.engine.tracer import Traced, kept_apart, viewed
from cnptools.model.whitening import root_of_pulls
from cnptools.phrases import span
from cnptools.stats.builtin import BUILTIN

# In events. A mean of zero would be known exactly.
_LEAST_MEAN = 1e-9


@dataclass(frozen=True, eq=False)
class Pull:
    """Gaussian pulls on the elements of a parameter, in C order.

    `down` and `up` are the widths on each side, and are infinite where there is no pull.
    In the other kinds, `whitening` is that of a Gaussian of the mean width.
    """

    title: ClassVar[str] = "pull"
    formula: ClassVar[str] = (
        "with d the distance from the centre, each adds (d/σ)², and correlated ones dᵀC⁻¹d"
    )

    whitening: Any
    centre: Floats
    down: Floats
    up: Floats

    def of(self, elements: Indices) -> Self:
        """Those of some elements, if the others stay at their centres."""
        return replace(
            self,
            whitening=csc_array(self.whitening)[:, elements],
            centre=self.centre[elements],
            down=self.down[elements],
            up=self.up[elements],
        )

    def centred_at(self, centre: Floats) -> Self:
        """The same measurements with other outcomes."""
        return replace(self, centre=centre)

    def information(self, values: Floats) -> Any:
        """Fisher's information on the prediction of its `term`, as (elements, lanes)."""
        return 1.0

    def mean_offset(self) -> Any:
        """The mean of the centre less the true value, in the units of that prediction."""
        return 0.0

    @cached_property
    def root(self) -> csc_array:
        """R with R Rᵀ the covariance, if every element has a pull."""
        return root_of_pulls(self.whitening)

    @property
    def is_correlated(self) -> bool:
        return bool(np.diff(self.whitening.tocsr().indptr).max(initial=0) > 1)

    def term(self, value: Node, centre: Node) -> Term:
        size = self.centre.size
        terms = [(self.whitening, value), (-self.whitening, centre)]
        node = kept_apart(viewed(linear.combine(terms, np.zeros(size)), (size,)))
        return Term(
            self._of_distance, node, node, Constant(0), Input(size), is_pull=True
        )

    def _of_distance(self, distance: Any, _: Any) -> Any:
        return np.square(distance)

    def shares(self, values: Floats) -> Floats:
        """What each element adds to the term: dᵢ (C⁻¹d)ᵢ."""
        return self.curvature_shares(values - self.centre, values)

    def curvature_shares(self, moves: Floats, values: Floats) -> Floats:
        """The same for moves from some values, by the term's curvature there."""
        moves = np.where(np.isnan(moves), 0.0, moves)
        shares = moves * (self.whitening.T @ (self.whitening @ moves))
        return np.asarray(shares * self._stiffness(values))

    def _stiffness(self, values: Floats) -> Any:
        """The curvature, as a multiple of that of the whitening."""
        return 1.0

    def given(self, held: Mask, values: Floats) -> tuple[Floats, float]:
        """The others' best offsets if some elements are held, and the term's least value."""
        distances = np.nan_to_num(np.where(held, values - self.centre, 0.0))
        if not self.is_correlated:
            return 0 * distances, float(self.shares(values)[held].sum())
        others = np.flatnonzero(~held & np.isfinite(self.up + self.centre))
        whitened = self.whitening @ distances
        if others.size:
            rest = self.of(others)
            distances[others] = -rest.root @ (
                rest.root.T @ (rest.whitening.T @ whitened)
            )
        least = float(np.square(self.whitening @ distances).sum())
        return np.where(held, 0.0, distances), least

    def centres(self, true: Floats, stream: Stream, first: int, count: int) -> Floats:
        """What toys measure, given the true values. Both are (elements, toys)."""
        return true + self._offsets(stream, first, count)

    def values(self, centre: Floats, stream: Stream, first: int, count: int) -> Floats:
        """The true values of toys, given the centres."""
        return centre + self._offsets(stream, first, count)

    def _offsets(self, stream: Stream, first: int, count: int) -> Floats:
        normals = stream.normals(self._response.shape[1], first, count)
        return np.asarray(self._response @ normals)

    @cached_property
    def _response(self) -> Any:
        """How a toy's normal numbers move the elements.

        Correlated ones have a number for each row of the whitening, held or not.
        """
        if self.whitening.nnz == self.centre.size:
            return self.root
        return self.root @ (self.whitening @ self.root).T

    def widths_text(self, elements: Mask) -> str:
        return f"σ {span(self.up[elements])}"


class AsymmetricPull(Pull):
    """Two halves of Gaussians that meet at the centre."""

    title = "asymmetric pull"
    formula = "an asymmetric one takes the σ of the side that d is on"

    def _of_distance(self, distance: Any, _: Any) -> Any:
        return np.square(distance) * np.where(distance < 0, *self._stiffnesses)

    @cached_property
    def _stiffnesses(self) -> list[Floats]:
        pulled = np.isfinite(self.up) & ~np.isnan(self.centre)
        down, up = (np.where(pulled, each, 1.0) for each in (self.down, self.up))
        return [np.square((down + up) / 2 / each) for each in (down, up)]

    def _stiffness(self, values: Floats) -> Any:
        return np.where(values < self.centre, *self._stiffnesses)

    def information(self, values: Floats) -> Any:
        return np.sqrt(np.multiply(*self._stiffnesses))[:, None]

    def mean_offset(self) -> Any:
        down, up = (each**-0.5 for each in self._stiffnesses)
        return np.sqrt(2 / np.pi) * (down - up)[:, None]

    def centres(self, true: Floats, stream: Stream, first: int, count: int) -> Floats:
        return true - self._offsets(stream, first, count)

    def _offsets(self, stream: Stream, first: int, count: int) -> Floats:
        """Each side is as likely as it is wide."""
        normals = stream.normals(2 * self.centre.size, first, count)
        down, up = self.down[:, None], self.up[:, None]
        is_down = normals[1::2] < special.ndtri(down / (down + up))
        return np.asarray(abs(normals[::2]) * np.where(is_down, -down, up))

    def widths_text(self, elements: Mask) -> str:
        return f"σ {span(self.down[elements])} down and {span(self.up[elements])} up"


class PoissonPull(Pull):
    """A count of (centre / σ)² events, whose mean is in proportion to the value.

    If the count is zero, so is the centre, and σ is the value that one event stands for.
    """

    title = "Poisson pull"
    formula = (
        "a Poisson one adds 2 (c/σ)² (x/c − 1 − ln(x/c)), for the value x and centre c, "
        "or 2x/σ if c is 0"
    )

    @cached_property
    def _rate(self) -> Floats:
        """The events for each unit of the parameter, or 1 where there is no pull."""
        rate = np.where(self.centre == 0, 1.0, self.centre / self.up) / self.up
        return np.where(rate > 0, rate, 1.0)

    def centred_at(self, centre: Floats) -> Self:
        """The same measurement with another count, and so another width."""
        counts = np.where(centre > 0, centre * self._rate, 1.0)
        widths = np.where(np.isfinite(self.up), np.sqrt(counts) / self._rate, np.inf)
        whitening = linear.diagonal(np.where(np.isnan(centre), 0.0, 1 / widths))
        whitening.eliminate_zeros()
        return replace(self, whitening=whitening, centre=centre, down=widths, up=widths)

    def information(self, values: Floats) -> Any:
        return 1 / np.maximum(self._rate[:, None] * values, _LEAST_MEAN)

    def term(self, value: Node, centre: Node) -> Term:
        size = self.centre.size
        mean, count = (
            kept_apart(viewed(each, (size,)) * self._rate) for each in (value, centre)
        )
        if isinstance(count, Constant):
            # A constant would turn the rule for no events into a linear map, and a term's
            # formula must be elementwise.
            count = Frozen(count)
        return Term(
            lambda mean, _: _poisson(Traced.flat(count), mean),
            mean,
            mean,
            count,
            Input(size),
            is_pull=True,
        )

    def shares(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            terms = _poisson(self._rate * self.centre, self._rate * values)
        return np.where(np.isfinite(self.up), terms, 0.0)

    def _stiffness(self, values: Floats) -> Any:
        return np.square(self.centre / np.where(values > 0, values, np.inf))

    def centres(self, true: Floats, stream: Stream, first: int, count: int) -> Floats:
        rate = self._rate[:, None]
        means = np.broadcast_to(rate * true, (rate.size, count))
        return draw_poisson(stream, first, means) / rate

    def values(self, centre: Floats, stream: Stream, first: int, count: int) -> Floats:
        rate, normals = self._rate[:, None], stream.normals(len(centre), first, count)
        shape, tail = rate * centre + 1, special.ndtr(-abs(normals))
        lower = special.gammaincinv(shape, tail)
        upper = special.gammainccinv(shape, tail)
        return np.asarray(np.where(normals < 0, lower, upper) / rate)


def _poisson(count: Any, mean: Any) -> Any:
    return BUILTIN["poisson"]._terms(count, mean, mean, None)
