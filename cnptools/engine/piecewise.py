"""Tables of piecewise polynomials, as an elementwise function."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cnptools.engine.arrays import Floats

# A smaller change of slope at a knot, as a share of the curve's steepest, is rounding.
_SMOOTH = 1e-6


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A function of x and of the number of a curve.

    The `coefficients` are (powers from the highest, pieces, curves), in the distance
    from the knot that starts a piece. The first and last piece lie outside the knots,
    and start from the outermost ones.
    """

    knots: Floats
    coefficients: Floats

    def __call__(self, x: Floats, curve: Floats) -> Floats:
        piece = np.searchsorted(self.knots, x, side="right")
        # The last knot still belongs to the table.
        piece = piece - (x == self.knots[-1])
        distance = x - self.knots[np.maximum(piece - 1, 0)]
        place = piece * self.coefficients.shape[2] + curve.astype(np.int64)
        total: Floats = self.coefficients[0].take(place)
        for coefficient in self.coefficients[1:]:
            total = total * distance + coefficient.take(place)
        return total

    @cached_property
    def slope(self) -> "Piecewise | None":
        """The derivative in x, or None if it is zero."""
        if len(self.coefficients) == 1:
            return None
        powers = np.arange(len(self.coefficients) - 1, 0, -1)[:, None, None]
        return replace(self, coefficients=powers * self.coefficients[:-1])

    def jumps(self) -> Floats:
        """How much each curve's slope changes at each knot, as (knots, curves)."""
        curves = np.arange(self.coefficients.shape[2], dtype=np.float64)
        if (slope := self.slope) is None:
            return np.zeros((self.knots.size, curves.size))
        left, right = (
            slope(np.nextafter(self.knots, end)[:, None], curves)
            for end in (-np.inf, np.inf)
        )
        sharp = abs(right - left) > _SMOOTH * np.fmax.reduce(abs(right), axis=0)
        return np.where(sharp, right - left, 0.0)
