"""Testing one hypothesis against another by the difference of their chi-squares."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats
from cnptools.errors import InvalidValueError
from cnptools.inference.minimiser import Minima
from cnptools.inference.profiles.landscape import (
    NONE,
    ONLY,
    Landscape,
    require_differences,
)
from cnptools.inference.profiles.refinement import doubt_starts
from cnptools.inference.reports import Notes, Report
from cnptools.inference.starts import StartsLike, overlaid, raised_to
from cnptools.inference.toys.fingerprints import of_numbers
from cnptools.inference.toys.samples import TOY
from cnptools.inference.trials.asymptotics import chi2_tail, gaussian_tail, significance
from cnptools.inference.trials.doubts import doubt_counts, without_effect
from cnptools.inference.trials.ensemble import CheckpointLike, Toys
from cnptools.inference.trials.job import Hypothesis, Plan
from cnptools.inference.trials.tails import p_text, toy_p_value, upper_quantile
from cnptools.model.analysis import Analysis
from cnptools.model.elements import given_values
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.options import checked_flag
from cnptools.phrases import counted, listing
from cnptools.tables import Summary

_SIDES = ("null", "alternative")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HypothesisTest(Report):
    """How unlikely the data's `delta_chi2` is under the null hypothesis.

    Attributes:
        null: The null hypothesis in words.
        alternative: The alternative in words.
        method: How the p-value was found, in words.
        delta_chi2: χ²(null) − χ²(alternative), each minimised over what it leaves free.
        p_value: The chance of one at least as large.
        p_value_error: Its Monte Carlo error, which is 0 without toys.
        significance: The standard deviations beyond which one tail of a Gaussian holds it.
            If no toy reaches the data, the p-value is 0 and this is infinite.
        two_sided_significance: The same for both tails.
        expected_delta_chi2: That of the alternative's Asimov data.
        expected_significance: The one-sided significance of that.
        toys: Any toys' Δχ², drawn under the `null` and under the `alternative`.
        notes: What a reader should know, including all that was warned of.
    """

    _format: ClassVar[str] = "cnptools.hypothesis_test"
    null: str
    alternative: str
    method: str
    delta_chi2: float
    p_value: float
    p_value_error: float
    significance: float
    two_sided_significance: float
    expected_delta_chi2: float
    expected_significance: float
    toys: xr.Dataset

    def _summary(self) -> Summary:
        def sigmas(value: float) -> str:
            if value == -np.inf:
                return "none"
            beyond = value == np.inf and self.p_value_error
            return "beyond the toys" if beyond else f"{value:z.2f} σ"

        rows = [
            ("delta chi2", f"{self.delta_chi2:.6g}", f"{self.expected_delta_chi2:.6g}"),
            ("p-value", p_text(self.p_value, self.p_value_error), ""),
            (
                "significance",
                sigmas(self.significance),
                sigmas(self.expected_significance),
            ),
            ("with p in two tails", sigmas(self.two_sided_significance), ""),
        ]
        return self._shown(
            [
                f"Null: {self.null}",
                f"Alternative: {self.alternative}",
                f"Method: {self.method}",
            ],
            [("", "observed", "expected under the alternative"), *rows],
        )


@untraced_on_mismatch
def hypothesis_test(
    analysis: Analysis,
    null: Mapping[str, Any],
    alternative: Mapping[str, Any] | None = None,
    *,
    one_sided: bool = False,
    n: int | None = None,
    seed: int | None = None,
    starts: StartsLike = None,
    nuisances: str = "frequentist",
    executor: Any = None,
    checkpoint: CheckpointLike = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test the hypothesis `null` against an `alternative`, by default the best fit.

    Args:
        analysis: What to fit.
        null: The values that it holds, by parameter or element. All other parameters are
            fitted, and toys and Asimov data are made at that fit.
        alternative: The same for the other hypothesis.
        one_sided: Count only an excess over the null's value of the one parameter that is
            tested, as the LHC's q₀ does. A deficit then has Δχ² = 0.
        n: The number of toys under each hypothesis. Without it the p-value is asymptotic.
        seed: A whole number, which `n` needs.
        starts: As for `fit_toys`.
        nuisances: As for `fit_toys`.
        executor: As for `fit_toys`.
        checkpoint: As for `fit_toys`.
        workers: As for `fit_toys`.
        progress: As for `fit_toys`.
    """
    require_differences(analysis, "hypothesis_test")
    toys = Toys(
        n, seed, nuisances, executor, checkpoint, workers, progress, optional=True
    )
    if checked_flag(one_sided, "`one_sided`"):
        analysis, starts = _bounded_at_null(analysis, null, alternative, starts)
    landscape, held = Landscape.holding(
        analysis, starts, null=null, alternative=alternative
    )
    pair, notes = _Pair(landscape, *held), Notes()
    fits = pair.fitted(landscape)
    truths = [each.x for each in fits]
    minimum = landscape.required(fits[1], notes, "The fit of the alternative")
    if not np.isinf(observed := fits[0].values[0] - minimum):
        observed = landscape.required(fits[0], notes, "The fit of the null") - minimum
    observed, expected = (
        pair.limited(observed),
        pair.asimov_difference(truths, 1, notes),
    )

    if pair.is_two_sided:
        notes.add(
            "Either side of the null counts, so a deficit counts as much as an excess. To "
            "test for an excess alone, give one_sided=True."
        )
    samples, error = xr.Dataset(), 0.0
    if n is None:
        method, log_p = pair.asymptotic_tails([observed, expected], fits, notes)
    else:
        doubt_starts(landscape, truths[1], notes)
        if starts is None and (idle := pair.without_effect(truths[0])):
            notes.warn(
                f"Under the null, {idle} has no effect, so toys may fit best at any value of "
                "it. Give `starts` over its range, or the p-value comes out too small."
            )
        drawn = pair.limited(toys.fitted(pair.plan(truths), notes).differences())
        samples = xr.Dataset(
            {k: (TOY, each) for k, each in zip(_SIDES, drawn, strict=True)}
        )
        p, error = toy_p_value(drawn[0], observed, notes)
        median = upper_quantile(drawn[1], 0.5)
        with np.errstate(divide="ignore"):
            log_p = np.log([p, toy_p_value(drawn[0], median, Notes())[0]]).tolist()
        method = f"{n:,} toys"
    # All toys reach a deficit, which has no significance rather than an infinite one.
    least = 0.0 if one_sided else -np.inf
    return HypothesisTest(
        null=pair.in_words(held[0]),
        alternative=pair.in_words(held[1]),
        method=method + ", one-sided" * bool(one_sided),
        delta_chi2=float(observed),
        p_value=float(np.exp(log_p[0])),
        p_value_error=error,
        significance=max(significance(log_p[0]), least),
        two_sided_significance=significance(log_p[0] - np.log(2)),
        expected_delta_chi2=expected,
        expected_significance=max(significance(log_p[1]), least),
        toys=samples,
        notes=notes.announced(),
    )


def _bounded_at_null(
    analysis: Analysis, null: Any, alternative: Any, starts: StartsLike
) -> tuple[Analysis, StartsLike]:
    """The analysis and starts in which the tested parameter cannot lie below the null."""
    layout = analysis._problem.layout
    own = given_values(layout, null, "`null`")
    other = given_values(
        layout, {} if alternative is None else alternative, "`alternative`"
    )
    tested = np.flatnonzero(~np.isnan(own) & np.isnan(other) & layout.free).tolist()
    if len(tested) != 1:
        raise InvalidValueError(
            "A one-sided test needs exactly one parameter that the null holds and the "
            f"alternative fits, but there are: {listing(tested, layout.name_of)}. One that "
            "the model fixes does not count: set it free."
        )
    (element,) = tested
    if own[element] >= layout.upper[element]:
        raise InvalidValueError(
            f"{layout.name_of(element)} cannot lie above the null, so there can be no excess. "
            "Its bound makes the test one-sided already: leave `one_sided` out."
        )
    lower = {element: own[element]}
    return analysis._releasing(NONE, lower), raised_to(analysis._problem, starts, lower)


class _Pair:
    """Two hypotheses, each as the values that it holds and NaN for the free variables."""

    def __init__(self, landscape: Landscape, null: Floats, alternative: Floats) -> None:
        if np.array_equal(null, alternative, equal_nan=True):
            raise InvalidValueError(
                "The null and the alternative are the same. Give the null a value for a "
                "free parameter, or another value for one that the model fixes."
            )
        if np.array_equal(overlaid(alternative, null), alternative, equal_nan=True):
            raise InvalidValueError(
                "The alternative is a special case of the null, so it can never fit better. "
                "Swap the two."
            )
        self._landscape, self._held = landscape, (null, alternative)
        self._is_nested = np.array_equal(
            overlaid(null, alternative), null, equal_nan=True
        )
        bounds = landscape.problem.trace.variables
        self._tested = (~np.isnan(null) & ~(null == alternative))[:, 0]
        self._on_bound = self._tested & (
            (null[:, 0] == bounds.lower) | (null[:, 0] == bounds.upper)
        )

    @property
    def is_two_sided(self) -> bool:
        return self._is_nested and self._tested.sum() == 1 and not self._on_bound.any()

    def in_words(self, held: Floats) -> str:
        problem = self._landscape.problem

        def setting(variable: int) -> str:
            return f"{problem.names_of(np.array([variable]))} = {held[variable, 0]:.6g}"

        variables = np.flatnonzero(~np.isnan(held)).tolist()
        return listing(variables, setting) if variables else "the best fit"

    def without_effect(self, x: Floats) -> str:
        null, alternative = self._held
        return without_effect(
            self._landscape, x, ~np.isnan(null), np.isnan(alternative)
        )

    def limited(self, differences: Any) -> Any:
        return np.maximum(differences, 0) if self._is_nested else differences

    def fitted(
        self, landscape: Landscape, near: list[Floats] | None = None
    ) -> list[Minima]:
        """The fit of each hypothesis, which also starts from that of the other."""
        starts = near or [landscape.own] * 2
        fits = [landscape.under(*each) for each in zip(self._held, starts, strict=True)]
        for own, other, held in zip(fits, fits[::-1], self._held, strict=True):
            if np.isfinite(other.values[0]):
                x = overlaid(other.x, held)
                own.adopt(ONLY, landscape.fits(np.flatnonzero(~np.isnan(held)), x))
        return fits

    def asimov_difference(self, truths: list[Floats], side: int, notes: Notes) -> float:
        asimov = self._landscape.on_asimov(truths[side])
        null, alternative = self.fitted(asimov, truths)
        asimov.check_asimov(null.joined(alternative).x, ONLY.repeat(2), notes)
        return float(self.limited(null.values[0] - alternative.values[0]))

    def asymptotic_tails(
        self, values: list[float], fits: list[Minima], notes: Notes
    ) -> tuple[str, list[float]]:
        """The method's name, and ln p for each value."""
        null, alternative = self._held
        if not doubt_counts(self._landscape, fits[0].x, fits[1].x, notes):
            self._landscape.warn_of_bias(
                fits[0].x, np.flatnonzero(self._tested), notes, held=null == alternative
            )
        idle = self.without_effect(fits[0].x)
        if not self._is_nested:
            mean = self.asimov_difference([each.x for each in fits], 0, notes)
            tails = gaussian_tail(np.array(values), mean).tolist()
            if np.isnan(tails[0]) or idle:
                notes.warn(
                    "The null's Asimov data do not describe Δχ². Use toys, by giving `n`."
                )
            return "Gaussian, from Asimov data", tails
        ndf, on_bound = int(self._tested.sum()), self._on_bound
        reasons = {
            f"under the null, {idle} has no effect": idle,
            "the null lies on several bounds": ndf > 1 and on_bound.any(),
            "the null is impossible, or a fit leaves parameters open": any(
                f.faults for f in fits
            ),
        }
        if reason := next((text for text, holds in reasons.items() if holds), None):
            notes.warn(
                f"Wilks's theorem does not hold here: {reason}. Use toys, by giving `n`."
            )
        tails = [chi2_tail(each, ndf) for each in values]
        method = f"chi-square with {counted(ndf, 'degree')} of freedom"
        if ndf == 1 and on_bound.any():
            return f"half a {method}, for a bound", [each - np.log(2) for each in tails]
        return method, tails

    def plan(self, truths: list[Floats]) -> Plan:
        landscape, (null, alternative) = self._landscape, self._held
        # A toy's wider fit goes on from its narrower one, so it cannot end higher.
        starts = truths[0], alternative if self._is_nested else truths[1]
        return Plan(
            landscape.analysis,
            np.hstack(truths),
            [
                Hypothesis(landscape.analysis, ~np.isnan(held), start)
                for held, start in zip(self._held, starts, strict=True)
            ],
            truths[0],
            landscape.starts,
            NONE,
            {
                "method": "test",
                "null": of_numbers(null),
                "alternative": of_numbers(alternative),
            },
        )
