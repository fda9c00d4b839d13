"""The warning that is due if the intervals of an estimate would miss the truth too often."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from cnptools.engine.arrays import Floats, Mask
from cnptools.inference.bias import few_counts
from cnptools.inference.bias.estimate import Bias
from cnptools.inference.bias.few_counts import LARGE_BIAS, TOYS
from cnptools.inference.bias.scores import Scores
from cnptools.inference.bias.spread import spreads_of
from cnptools.inference.interest import free_by_bin
from cnptools.phrases import listing
from cnptools.stats.builtin import BUILTIN

# In errors. Such a bias moves a limit at 95% by a tenth.
_LARGE_FOR_LIMIT = 0.25
# Without such a bias, a scatter of so many errors is told of if it leaves this coverage.
_WIDE, _LEAST_COVERAGE = 1.08, 0.635
# A statistic is a remedy if it leaves less than this.
_SMALL_BIAS = 0.2
_REMEDIES = ("poisson", "cnp", "gauss", "iterated")


def _coverage(sizes: Any, spreads: Any) -> Any:
    """That of a 68% interval, for a bias and a standard deviation in units of the error."""
    return ndtr((1 - sizes) / spreads) - ndtr((-1 - sizes) / spreads)


def coverage_warnings(
    bias: Bias, interest: Mask, errors: Floats | None = None, *, for_limit: bool = False
) -> dict[int, str]:
    """What to tell of the variables of `interest`, for each lane that needs it.

    A bias from a penalty does not count, as it is meant. Nor does one from the choice of
    those variables, such as a width or its square: that leaves intervals as they are.
    """
    found: dict[int, str] = {}
    with np.errstate(all="ignore"):
        coverage = _Coverage(bias, interest & bias.is_known, errors)
        known = interest & bias.is_known
        checks = [
            few_counts.collapses(bias),
            coverage.of_leading_order(),
            few_counts.beside_free_values(bias, known),
            few_counts.with_falling_predictions(bias, known),
            few_counts.of_own_variances(bias, known),
            coverage.of_limit() if for_limit else (),
        ]
        for check in checks:
            found = dict(check) | found
    return dict(sorted(found.items()))


class _Coverage:
    def __init__(self, bias: Bias, interest: Mask, errors: Floats | None) -> None:
        self._bias, self._at, self._interest = bias, bias.expansion, interest
        own = bias.errors
        self._errors = own if errors is None else np.where(errors > 0, errors, own)
        self._names = self._at.problem.names_of
        self._largest: dict[str, Floats] = {}

    @cached_property
    def _profile(self) -> Scores:
        return Scores(self._at, self._interest)

    def _profiled(self, name: str | None) -> Floats:
        """The bias that matters to intervals, in errors: that of the profile's slope.

        It is for the analysis's own statistics, or for another.
        """
        scores = self._profile.mean(None if name is None else BUILTIN[name])
        return np.where(self._interest, self._bias.moves(scores) / self._errors, 0.0)

    def of_leading_order(self) -> Iterator[tuple[int, str]]:
        biases = self._bias.of_data
        sizes = np.where(self._interest, biases / self._errors, 0.0)
        spreads = spreads_of(self._bias, self._interest)
        if not (_coverage(sizes, spreads) < _coverage(LARGE_BIAS, 1.0)).any():
            return
        profiled = self._profiled(None)
        coverages = _coverage(profiled, spreads)
        is_biased = np.minimum(abs(sizes), abs(profiled)) > LARGE_BIAS
        is_wide = (coverages < _LEAST_COVERAGE) & (spreads > _WIDE)
        is_wrong = np.where(is_biased.any(axis=0), is_biased, is_wide)
        for lane in np.flatnonzero(is_wrong.any(axis=0)).tolist():
            wrong = np.flatnonzero(is_wrong[:, lane])
            wrong = wrong[np.argsort(coverages[wrong, lane], kind="stable")]
            worst = wrong[0], lane
            if is_biased[worst]:
                fault = (
                    f"is biased by about {biases[worst]:+.2g}, which is "
                    f"{sizes[worst]:+.2g} times its error"
                )
                remedy = self._remedy(lane)
            else:
                fault = (
                    f"scatters {spreads[worst]:.2f} times as widely as its error says"
                )
                remedy = self._remedy_for_scatter(lane)
            others = f" The same goes for {self._names(wrong[1:], most=3)}." * (
                wrong.size > 1
            )
            yield (
                lane,
                f"The estimate of {self._names(wrong[:1])} {fault}.{others} {remedy}",
            )

    def of_limit(self) -> Iterator[tuple[int, str]]:
        """A limit moves with the bias of the profile's slope, even if the estimate has none."""
        sizes = self._profiled(None)
        largest = np.take_along_axis(sizes, abs(sizes).argmax(axis=0)[None], 0)[0]
        if not (is_large := abs(largest) > _LARGE_FOR_LIMIT).any():
            return
        is_large &= abs(self._profiled("poisson")).max(axis=0) < _LARGE_FOR_LIMIT / 2
        for lane in np.flatnonzero(is_large).tolist():
            side = "strong" if largest[lane] < 0 else "weak"
            yield (
                lane,
                f"With this statistic the asymptotic limit is too {side}, by a tenth or more: "
                f"the chi-square is biased by {largest[lane]:+.2g} errors. The statistic "
                "'poisson' would avoid that, and so would toys, by giving `n`.",
            )

    def _avoids(self, name: str, lane: int) -> bool:
        if name not in self._largest:
            self._largest[name] = abs(self._profiled(name)).max(axis=0)
        return bool(self._largest[name][lane] < _SMALL_BIAS)

    def _remedy(self, lane: int) -> str:
        construction = self._at.problem.construction
        own = {c.statistic.name for c in construction.channels if c.statistic.counts}
        if construction.skip_empty and own:
            return "Keep the empty bins, and use the statistic 'poisson'."
        if self._at.with_varying_data is not None and not self._avoids(
            "iterated", lane
        ):
            return (
                "The covariance is built from the data that are fitted. Build it from the "
                "prediction instead, with fractional=True, and use 'poisson' for counts."
            )
        if not (own or construction.log_determinant) and self._avoids("gauss", lane):
            return "Give log_determinant=True, or a covariance that is constant."
        for name in _REMEDIES if own else ():
            if (own != {name} or construction.log_determinant) and self._avoids(
                name, lane
            ):
                text = f"The statistic {name!r} would avoid that"
                text += ", without log_determinant" * construction.log_determinant
                if BUILTIN[name].iterated:
                    text += f" in a fit. For intervals and tests, use {TOYS}"
                return f"{text}."
        return (
            f"None of {listing(_REMEDIES, repr)} would avoid that. Merge bins, constrain the "
            f"nuisance parameters, or use {TOYS}."
        )

    def _remedy_for_scatter(self, lane: int) -> str:
        """Free values in every bin make estimates scatter whatever the statistic."""
        if not free_by_bin(self._at.problem).any() and self._avoids("poisson", lane):
            return "The statistic 'poisson' would avoid that."
        return f"Merge bins, or use {TOYS}."
