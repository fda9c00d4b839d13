"""What a statistic is: one bin's share of a chi-square, written once for any arrays."""

from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from cnptools.engine.arrays import Floats
from cnptools.engine.graph import Constant, Elementwise, Input, ordered
from cnptools.engine.tracer import Traced, recorded
from cnptools.errors import InvalidTypeError, InvalidValueError

Formula = Callable[[Any, Any], Any]

# Below this the square of a prediction, or of its inverse, nears the end of float64.
_UNDERFLOW = 1e-100
# The relative step of a finite difference. A slope that is smaller still is rounding.
_STEP = 1e-6


@dataclass(frozen=True)
class Statistic:
    """A chi-square of your own, defined by its formula or by its variance.

    Give one of the two as a function of `(observed, expected)`, written bin by bin with
    arithmetic, `np.where`, and NumPy or `scipy.special` ufuncs. It is differentiated
    exactly, like the built-in statistics. Each argument is kept as an attribute.

    Args:
        name: What results and messages call it.
        formula: One bin's contribution to the chi-square.
        variance: The V in (observed − expected)² / V. Where V is not positive the
            chi-square is infinite, but an empty bin with no prediction adds 0.
        counts: Whether it is meant for counts. Then negative data are refused, and a
            `formula` is never used for a negative prediction.
        iterated: Fit by iterated weighted least squares. The `variance` and any
            covariance are held during each minimisation, and updated until they settle.
        description: The formula in words, for `FitResult.describe`.
        empty_bins: Likewise, its rule for empty bins.

    Example:
        `Statistic("floored", variance=lambda observed, expected: expected + 1)`
    """

    name: str
    _: KW_ONLY
    formula: Formula | None = None
    variance: Formula | None = None
    counts: bool = True
    iterated: bool = False
    description: str | None = None
    empty_bins: str | None = None

    _has_determinant: ClassVar[bool] = False
    # Whether a used bin may have no variance of its own, if a covariance gives it one.
    _allows_no_variance: ClassVar[bool] = False

    def __post_init__(self) -> None:
        given = [each for each in (self.formula, self.variance) if each is not None]
        if not isinstance(self.name, str) or len(given) != 1 or not callable(given[0]):
            raise InvalidTypeError(
                "A Statistic takes a name and one function of (observed, expected): "
                "Statistic('mine', formula=...) or Statistic('mine', variance=...)."
            )
        if self.iterated and self.variance is None:
            raise InvalidValueError(
                "Only a Statistic with a `variance` can be iterated."
            )
        inputs = Input(2), Input(2, np.ones(2))
        try:
            with np.errstate(all="ignore"):
                result = recorded(given[0](*map(Traced.flat, inputs)))
        except Exception as error:
            raise InvalidValueError(
                f"The statistic {self.name!r} cannot be differentiated: {error}. Write "
                "it as a function of (observed, expected) with arithmetic, np.where, "
                "and NumPy or scipy.special ufuncs."
            ) from error
        kinds = Input | Constant | Elementwise
        if not all(isinstance(node, kinds) for node in ordered([result.node])):
            raise InvalidValueError(
                f"The statistic {self.name!r} mixes bins. Give one bin's term, not a sum."
            )

    def _terms(self, observed: Any, expected: Any, nominal: Any, given: Any) -> Any:
        """Each bin's contribution, with its variance taken at the `nominal` prediction.

        The arguments are plain or traced arrays. `given` is the data's own variance.
        """
        if self.formula is not None:
            terms = self.formula(observed, expected)
            return np.where(expected < 0, np.inf, terms) if self.counts else terms
        variance = self._variance(observed, nominal, given)
        residual = self._centre(observed) - expected
        terms = np.where(variance > 0, residual * (residual / variance), np.inf)
        terms = self._normalised(terms, observed, variance)
        if self._empty_line is None:
            return terms
        slope, reach = self._empty_line
        linear = (observed == 0) & (expected >= 0)
        if nominal is not expected:
            linear = linear & (np.abs(expected - nominal) < _UNDERFLOW)
        if reach < np.inf or nominal is not expected:
            linear = linear & (expected < _UNDERFLOW)
        return np.where(linear, slope * expected, terms)

    def _variance(self, observed: Any, nominal: Any, given: Any) -> Any:
        assert self.variance is not None
        return self.variance(observed, nominal)

    def _centre(self, observed: Any) -> Any:
        return observed

    def _normalised(self, terms: Any, observed: Any, variance: Any) -> Any:
        """The terms with the logarithm of the variance and a constant, if it has those."""
        return terms

    @cached_property
    def _moment_tables(self) -> dict[Hashable, Floats]:
        """What `moments` has worked out so far."""
        return {}

    @cached_property
    def _allows_no_prediction(self) -> bool:
        """Whether a bin with counts has a finite term if nothing is predicted."""
        zero = np.zeros(1)
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self._terms(np.ones(1), zero, zero, 1.0)).all())

    @cached_property
    def _for_asimov(self) -> "Statistic":
        """The statistic without its slope where the prediction equals the data, if any."""
        if self.formula is None:
            if type(self)._centre is Statistic._centre and not self._has_determinant:
                return self
            return Statistic(self.name, variance=self.variance)
        levels = np.array([0.7, 30.0])
        with np.errstate(all="ignore"):
            if not (abs(_slope_at_data(self.formula, levels)) > _STEP).any():
                return self
        return replace(self, formula=partial(_without_slope, self.formula))

    @cached_property
    def _empty_line(self) -> tuple[float, float] | None:
        """If an empty bin's variance vanishes with μ, then μ²/V is a line in μ.

        This is its slope and how far it holds. The line, unlike the quotient, has a
        value and derivatives at zero.
        """
        levels = np.array([0.0, _UNDERFLOW, *np.geomspace(1e-9, 1e9, 19)])
        with np.errstate(all="ignore"):
            variances = self._variance(np.zeros_like(levels), levels, 1.0) + 0 * levels
            slopes = levels[1:] / variances[1:]
        if variances[0] != 0 or not 0 < slopes[0] < np.inf:
            return None
        straight = (np.abs(slopes / slopes[0] - 1) < 1e-14).all()
        return float(slopes[0]), np.inf if straight else _UNDERFLOW


def _slope_at_data(formula: Formula, observed: Any) -> Any:
    step = _STEP * observed
    rise = formula(observed, observed + step) - formula(observed, observed - step)
    return np.where(observed != 0, rise / (2 * step), 0.0)


def _without_slope(formula: Formula, observed: Any, expected: Any) -> Any:
    slope = _slope_at_data(formula, observed)
    return formula(observed, expected) - slope * (expected - observed)
