"""Following a profiled chi-square outward, to where it passes a level."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from cnptools.engine.arrays import EPSILON, Floats
from cnptools.inference.minimiser import TIE, Minima
from cnptools.inference.profiles.landscape import Landscape

# In first steps: beyond the one a flat profile is followed in strides, up to the other.
_FAR, _HORIZON = 1e3, 1e12
_MOST_FITS = 100


class End(NamedTuple):
    """One end of an interval. The kinds are those of `Interval.lower_end`."""

    value: float
    kind: str


class Walk:
    """Follows the profile of one variable until it passes the chi-square `level`.

    `lowest` is the least chi-square that it met, at the variables `deepest`. An end is found
    to the share `precision` of its distance from the minimum.
    """

    def __init__(
        self, landscape: Landscape, variable: int, level: float, precision: float = 1e-7
    ) -> None:
        self._landscape, self._variable, self.level = landscape, variable, level
        self.lowest, self.deepest = np.inf, landscape.own
        self._precision = precision

    def piece(self, origin: Minima) -> tuple[End, End]:
        return self.end(origin, -1), self.end(origin, 1)

    def _at(self, value: float, *near: Floats) -> Minima:
        x = np.hstack(near)
        x[self._variable] = value
        found = self._landscape.search(np.array([self._variable]), x).lowest()
        if found.chi2[0] < self.lowest:
            self.lowest, self.deepest = found.chi2[0], found.x
        return found

    def end(self, origin: Minima, sign: int) -> End:
        """Go outward from a point below the level, in steps that aim just beyond it."""
        variables, floor = self._landscape.problem.trace.variables, origin.chi2[0]
        bound = float(
            (variables.upper if sign > 0 else variables.lower)[self._variable]
        )
        start, rise = float(origin.x[self._variable, 0]), self.level - floor
        first = distance = self._landscape.reach(origin.x, self._variable, sign, rise)
        inside, is_flat = origin, False
        while inside.x[self._variable, 0] != bound:
            value = start + sign * distance
            if not np.isfinite(value) or (is_flat and distance > _HORIZON * first):
                if np.isinf(bound):
                    return End(bound, "open")
                value = bound
            found = self._at(sign * min(sign * value, sign * bound), inside.x, origin.x)
            # A fit that failed still shows that the profile is no higher than it got.
            if not found.chi2[0] <= self.level:
                if is_flat and np.isnan(found.values[0]) and np.isinf(bound):
                    return End(bound, "open")  # So far out, the numbers fail.
                return self._crossing(origin, inside, found)
            risen, before = found.chi2[0] - floor, inside.chi2[0] - floor
            is_flat = distance > _FAR * first and risen < 1.5 * before + TIE
            aim = 1.1 * np.sqrt(rise / max(risen, EPSILON * rise))
            inside, distance = found, distance * (30 if is_flat else min(aim, 4.0))
        self._landscape.problem.confirm(inside.x)
        return End(bound, "bound")

    def _crossing(self, origin: Minima, inside: Minima, outside: Minima) -> End:
        floor, sides = origin.chi2[0], [inside, outside]
        ends = [float(each.x[self._variable, 0]) for each in sides]
        known = dict(zip(ends, sides, strict=True))

        def excess(value: float) -> float:
            """For a parabola this is a straight line."""
            if value not in known:
                found = known[value] = self._at(value, sides[0].x, origin.x)
                sides[not found.chi2[0] <= self.level] = found
            risen = (known[value].chi2[0] - floor) / (self.level - floor)
            beyond = np.sqrt(np.clip(np.nan_to_num(risen, nan=np.inf), 0, 100)) - 1
            return 0.0 if abs(beyond) < self._precision else float(beyond)

        value = brentq(excess, *ends, xtol=1e-300, maxiter=_MOST_FITS, disp=False)
        self._landscape.problem.confirm(sides[0].x)
        if abs(excess(value)) < 1e-3 and not np.isnan(known[value].values[0]):
            return End(value, "crossing")
        beyond = sides[1]
        failed = np.isnan(beyond.values[0]) and np.isfinite(beyond.chi2[0])
        return End(float(sides[0].x[self._variable, 0]), "failed" if failed else "edge")
