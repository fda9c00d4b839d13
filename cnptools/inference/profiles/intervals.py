"""Intervals, and those at which the profiled chi-square rises by Wilks's threshold."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import chdtri

from cnptools.inference.display import rounded
from cnptools.inference.profiles.landscape import NONE, Landscape, require_differences
from cnptools.inference.profiles.walking import End, Walk
from cnptools.inference.reports import Notes, Report, checked_level, percent
from cnptools.inference.starts import StartsLike
from cnptools.model.analysis import Analysis
from cnptools.model.elements import element_of
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.options import one_number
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
_MOST_RESTARTS = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Interval(Report):
    """The values of one parameter that are accepted at the confidence level `cl`.

    Attributes:
        name: The parameter or element.
        method: How it was found, in words.
        cl: The confidence level.
        best: The value at the best fit.
        lower: The lowest end. It is infinite if it never closes, and NaN if no value is
            accepted.
        upper: The same for the highest end.
        lower_end: Why `lower` is there. It is "crossing" where the level is reached, and
            else "bound", "open", "edge", "failed", "grid", "impossible" or "empty".
        upper_end: The same for `upper`.
        pieces: The (lower, upper) of each piece, of which there is usually one.
        monte_carlo_errors: Those of `lower` and `upper`, if toys were used.
        notes: What a reader should know, including all that was warned of.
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
            f"The interval of {fields['name']} has {len(merged)} pieces, and its ends "
            "enclose them all."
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


@untraced_on_mismatch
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
    landscape.require_continuous(element, "interval")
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

    if not shift:
        landscape.warn_of_bias(best.x, np.array([variable]), notes)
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
