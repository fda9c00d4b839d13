"""One channel's share of a chi-square with covariances, bin by bin."""

from typing import Any

import numpy as np

from cnptools.engine.arrays import Mask
from cnptools.engine.barriers import count_unit
from cnptools.engine.graph import Constant, Frozen
from cnptools.engine.terms import Term
from cnptools.engine.tracer import Traced, kept_apart, viewed
from cnptools.spectra.labels import scalar_labels
from cnptools.stats.covariances.placing import Target
from cnptools.stats.records import ChannelRecord

# In counts. Where an empty bin's variance vanishes with its prediction, their ratio has
# derivatives at zero only as a limit. So a prediction below this counts as this.
_LIFT = 1e-10


def _unfolded(array: Any) -> Any:
    """An array that arithmetic treats element by element, even if it is constant."""
    return array if isinstance(array, Traced) else Traced.flat(Frozen(Constant(array)))


class BinTerms:
    """`asked` says that the log-determinant was asked for, whatever the statistic."""

    def __init__(self, record: ChannelRecord, asked: bool) -> None:
        self.record = record
        self.statistic = statistic = record.channel.statistic
        self.log_determinant = asked or statistic._has_determinant
        self.observed, self.used = map(Traced.flat, (record.observed, record.used))
        self.expected, self.nominal = record.expected, record.nominal
        # A bare determinant has no limit at zero, so there is nothing to stand in for.
        self._bare = asked and not statistic._has_determinant
        # Gauss gives an empty bin the Poisson term, so that bin stays out of the determinant.
        self.in_determinant: Any = self.used
        if statistic._has_determinant:
            self.in_determinant = np.where(self.observed > 0, self.used, 0.0)
        vanishes = statistic.formula is None and statistic._empty_line is not None
        if vanishes and not self._bare and not record.still.all():
            self._lift()

    def _lift(self) -> None:
        record = self.record
        level = Traced.flat(Frozen(record.nominal))
        least = _LIFT * count_unit(record.channel.observed.values)
        low = (self.observed == 0) & (level >= 0) & (level < least) & ~record.still
        lift = np.where(low, least - level, 0.0)
        self.expected = self.nominal = kept_apart(viewed(record.expected) + lift)
        if record.nominal is not record.expected:
            self.nominal = kept_apart(viewed(record.nominal) + lift)

    def target(self) -> Target:
        """The channel as covariances see it, with a prediction of zero where unused."""
        record = self.record
        layers = (1,) * (record.parts.ndim - record.bins.ndim)
        used = self.used.reshape(record.bins.shape + layers)
        return Target(
            record.channel.name,
            record.bins,
            record.present,
            np.where(self.used, viewed(self.expected), 0.0),
            record.parts.copy(deep=False, data=np.where(used, record.parts.data, 0.0)),
            scalar_labels(record.channel.observed),
        )

    @property
    def is_always_recorded(self) -> bool:
        """Whether its plain term would be wrong even where no covariance applies."""
        return self._bare or self.statistic._allows_no_variance

    def variance(self) -> Any:
        """The statistic's variance in each bin, or zero if it has only a formula."""
        zeros = np.zeros(self.record.bins.size)
        if self.statistic.formula is not None:
            return zeros
        with np.errstate(all="ignore"):
            return self.record.variance(Traced.flat(self.nominal)) + zeros

    def residual(self, expected: Any) -> Any:
        return self.statistic._centre(self.observed) - expected

    def idle(self, expected: Any) -> Any:
        """The bins that have nothing observed, and nothing ever predicted."""
        nothing = (expected == 0) & (self.residual(expected) == 0)
        return nothing & _unfolded(self.record.still).astype(bool)

    def term(self, shift: Any, added: Any, influence: Any, in_block: Mask) -> Term:
        """The term, given the shifts by pulls and the variances of uncorrelated bins.

        For a bin that is `in_block`, it has only what the block's term lacks.
        """
        record = self.record
        prediction = self.expected
        if isinstance(shift, Traced):
            prediction = kept_apart(viewed(self.expected) + shift)
        for node in {self.expected, self.nominal}:
            influence = influence + np.abs(viewed(node))
        ends = record.observed, record.used, kept_apart(influence)
        if self.statistic.formula is not None:
            return Term(record.formula, prediction, prediction, *ends)
        # In the data's own units, the second derivative by a variance cannot overflow.
        counts = record.channel.observed.values
        largest = np.abs(counts[record.channel.used]).max(initial=0)
        unit = 2.0 ** np.frexp(largest)[1].item()
        added = _unfolded(viewed(kept_apart(added / unit**2)))
        inside = _unfolded(in_block)

        def formula(expected: Any, nominal: Any) -> Any:
            variance = record.variance(nominal)
            terms: Any = 0.0
            if not in_block.all():
                total = variance / unit**2 + added
                terms = np.where(inside, 0.0, self._alone(expected, total, unit))
            terms = self.statistic._normalised(terms, self.observed, 1.0)
            return np.where(variance >= 0, terms, np.inf)

        below_zero = record.variance(-count_unit(counts))
        walled = kept_apart((self.used != 0) & (below_zero < 0))
        return Term(formula, prediction, self.nominal, *ends, walled)

    def _alone(self, expected: Any, variance: Any, unit: float) -> Any:
        """The term of a bin without correlations, whose variance is in units squared."""
        residual = self.residual(expected) / unit
        terms = residual * (residual / variance)
        if self.log_determinant:
            logarithm = np.log(variance) + 2 * np.log(unit)
            terms = terms + np.where(self.in_determinant, logarithm, 0.0)
        nothing = np.where(self.idle(expected) & (variance == 0), 0.0, np.inf)
        return np.where(variance > 0, terms, nothing)
