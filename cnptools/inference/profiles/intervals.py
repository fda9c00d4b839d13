"""Intervals, and those at which the profiled chi-square rises by Wilks's threshold."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri

from cnptools.engine.arrays import EPSILON, Floats
from cnptools.inference.display import rounded
from cnptools.inference.elements import element_of
from cnptools.inference.minimiser import TIE, Minima
from cnptools.inference.profiles.landscape import NONE, Landscape, require_differences
from cnptools.inference.reports import Notes, Report, checked_level, percent
from cnptools.inference.starts import StartsLike
from cnptools.model.analysis import Analysis
from cnptools.model.options import one_number
from cnptools.tables import Summary

_MEANINGS = {
    "crossing": "",
    "bound": "stops at a bound",
    "open": "never closes",
    "edge": "the chi-square jumps there, or stops being defined",
    "failed": "the fits beyond it failed",
    "grid": "the end of the grid",
    "impossible": "the first point of the grid at which the data are impossible",
    "empty": "no value is accepted",
}
# In first steps: beyond the one a flat profile is followed in strides, up to the other.
_FAR, _HORIZON = 1e3, 1e12
_MOST_RESTARTS, _MOST_FITS = 20, 100
# An end is found to this share of its distance from the minimum.
_PRECISION = 1e-7


class End(NamedTuple):
    value: float
    kind: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Interval(Report):
    """The values of one parameter that are accepted at the confidence level `cl`.

    Attributes:
        best: The value at the best fit.
        lower, upper: The outermost ends. One that never closes is infinite.
        lower_end, upper_end: Why each is there. It is "crossing" where the level is
            reached, and else "bound", "open", "edge", "failed", "grid",
            "impossible" or "empty".
        pieces: The (lower, upper) of each piece, of which there is usually one.
        monte_carlo_errors: Those of `lower` and `upper`, if toys were used.
    """

    _format: ClassVar[str] = "cnptools.interval"
    name: str
    method: str
    cl: float
    best: float
    lower: float
    upper: float
    lower_end: str
    upper_end: str
    pieces: tuple[tuple[float, float], ...]
    monte_carlo_errors: tuple[float, float] = (0.0, 0.0)

    def _text(self, value: float) -> str:
        """A value to a thousandth of the distance from the best fit to the nearer end."""
        distances = np.abs(np.array([self.lower, self.upper]) - self.best)
        unit = min(distances[distances > 0], default=np.inf)
        return rounded(value, unit)[0] or f"{value}"

    def _range(self) -> str:
        texts = (" to ".join(map(self._text, piece)) for piece in self.pieces)
        return " and ".join(texts) or "none"

    def _summary(self) -> Summary:
        ends = zip(
            ("lower", "upper"),
            (self.lower, self.upper),
            (self.lower_end, self.upper_end),
            self.monte_carlo_errors,
            strict=True,
        )
        rows = [
            (
                side,
                self._text(value),
                self._text(value - self.best),
                _MEANINGS[kind] or (f"± {error:.2g} from the toys" if error else ""),
            )
            for side, value, kind, error in ends
        ]
        return self._shown(
            [
                f"{self.name}: {self._range()} at {percent(self.cl)} CL ({self.method})",
                f"Best fit: {self._text(self.best)}",
            ],
            [("end", "value", "from best fit", "note"), *rows],
        )


def from_pieces(pieces: list[tuple[End, End]], notes: Notes, **fields: Any) -> Interval:
    """The interval of some pieces, which may overlap. Its doubtful ends are warned of."""
    merged: list[tuple[End, End]] = []
    for lower, upper in sorted(pieces):
        if merged and lower.value <= merged[-1][1].value:
            merged[-1] = merged[-1][0], max(upper, merged[-1][1])
        else:
            merged.append((lower, upper))
    remedies = {
        "edge": "Check the prediction there, and give the parameter a bound.",
        "failed": "Try other `starts`, or bounds for the other parameters.",
        "grid": "The interval may go on, so extend the grid.",
    }
    for value, kind in (end for piece in merged for end in piece):
        if kind in remedies:
            notes.warn(
                f"The interval of {fields['name']} ends at {value:.6g}: {_MEANINGS[kind]}. "
                f"{remedies[kind]}"
            )
    if len(merged) > 1:
        notes.add(
            f"It has {len(merged)} pieces, and `lower` and `upper` enclose them all."
        )
    nowhere = End(np.nan, "empty")
    lower, upper = (merged[0][0], merged[-1][1]) if merged else (nowhere, nowhere)
    return Interval(
        lower=lower.value,
        upper=upper.value,
        lower_end=lower.kind,
        upper_end=upper.kind,
        pieces=tuple((low.value, high.value) for low, high in merged),
        notes=notes.announced(),
        **fields,
    )


def interval(
    analysis: Analysis,
    name: str,
    *,
    cl: float = 0.6827,
    starts: StartsLike = None,
    bias: float = 0.0,
) -> Interval:
    """The values at which the profiled chi-square is within Wilks's threshold of its minimum.

    Args:
        analysis: What to fit.
        name: A scalar parameter, or an element such as `"eps_d[detector=AD1]"`.
        cl: The confidence level. The default is a rise of 1, as in MINOS.
        starts: As for `fit`. Each minimum that they find within the threshold adds a piece.
        bias: The estimate's bias δ, for the corrected χ²(value + δ) − χ²(best fit).
    """
    require_differences(analysis, "interval")
    level, shift = checked_level(cl), one_number(bias, "bias")
    element = np.array([element_of(analysis._problem.layout, name, "interval")])
    landscape = Landscape(analysis, element, starts)
    notes = landscape.notes()
    variable, rise = int(landscape.variables(element)[0]), float(chdtri(1, 1 - level))

    minima = landscape.candidates(NONE, landscape.own)
    best = minima.lowest()
    for _ in range(_MOST_RESTARTS):
        walk = Walk(landscape, variable, landscape.required(best, notes) + rise)
        pieces = [walk.piece(best)]
        for fit in np.argsort(minima.rank)[:, None]:
            value = minima.x[variable, fit[0]]
            covered = any(low.value <= value <= high.value for low, high in pieces)
            if minima.values[fit[0]] < walk.level and not covered:
                pieces.append(walk.piece(minima.take(fit)))
        if walk.lowest >= best.chi2[0] or not landscape.descend(
            best, walk.deepest, notes
        ):
            break

    bounds = landscape.layout.lower[element[0]], landscape.layout.upper[element[0]]

    def corrected(end: End) -> End:
        value = float(np.clip(end.value - shift, *bounds))
        if end.kind in ("bound", "open"):
            return end
        return End(value, "bound" if shift and value in bounds else end.kind)

    return from_pieces(
        [(corrected(low), corrected(high)) for low, high in pieces],
        notes,
        name=name,
        method="profile" + f", corrected for a bias of {shift:g}" * bool(shift),
        cl=level,
        best=float(np.clip(best.x[variable, 0] - shift, *bounds)),
    )


class Walk:
    """Follows the profile of one variable until it passes the chi-square `level`.

    `lowest` is the least chi-square that it met, at the variables `deepest`.
    """

    def __init__(self, landscape: Landscape, variable: int, level: float) -> None:
        self._landscape, self._variable, self.level = landscape, variable, level
        self.lowest, self.deepest = np.inf, landscape.own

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
            return 0.0 if abs(beyond) < _PRECISION else float(beyond)

        value = brentq(excess, *ends, xtol=1e-300, maxiter=_MOST_FITS, disp=False)
        if abs(excess(value)) < 1e-3 and not np.isnan(known[value].values[0]):
            return End(value, "crossing")
        beyond = sides[1]
        failed = np.isnan(beyond.values[0]) and np.isfinite(beyond.chi2[0])
        return End(float(sides[0].x[self._variable, 0]), "failed" if failed else "edge")
