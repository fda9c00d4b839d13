"""Many minimisations of one chi-square: compiled where that succeeds, else as `fit` does."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from cnptools.engine.arrays import Floats, Indices, Mask, batches, filled
from cnptools.engine.batch import SAME_MINIMUM
from cnptools.engine.graph import Node
from cnptools.engine.native.solver import CompiledSolver
from cnptools.engine.suspicion import may_be_caught, may_be_local
from cnptools.engine.terms import Data
from cnptools.engine.uncertainty import Flaw, estimate
from cnptools.inference.outcome import Fault, Outcome, Verdict, fit_batch
from cnptools.inference.roles import assign_roles
from cnptools.model.problem import Problem

# Fewer fits than this are done before a solver is compiled.
WORTH_COMPILING = 256
# The solvers' chi-squares are good to less than this, so smaller differences are ties.
TIE = 1e-5

_Item = TypeVar("_Item")


def _taken(by_fit: Mapping[int, _Item], fits: Indices) -> dict[int, _Item]:
    """The entries of some fits, by their places among those."""
    places = enumerate(fits.tolist() if by_fit else ())
    return {new: by_fit[old] for new, old in places if old in by_fit}


@dataclass(frozen=True)
class Minima:
    """Where some fits ended, also those with `faults`. The arrays end in the fit.

    `absent` marks the variables of x that belong only to bins which a fit left out.
    """

    x: Floats
    absent: Mask
    chi2: Floats
    faults: dict[int, Fault] = field(default_factory=dict)
    errors: Floats | None = None

    @classmethod
    def of(cls, outcome: Outcome) -> "Minima":
        return cls(outcome.x, outcome.roles.absent, outcome.chi2, dict(outcome.faults))

    @property
    def status(self) -> NDArray[np.int8]:
        status = np.zeros(self.chi2.size, dtype=np.int8)
        status[list(self.faults)] = [each.verdict for each in self.faults.values()]
        return status

    @property
    def values(self) -> Floats:
        """Each minimum, be it infinite or not unique, and NaN where none was found."""
        values = self.chi2.copy()
        failed = [fit for fit, fault in self.faults.items() if not fault.is_minimum]
        values[failed] = np.nan
        return values

    @property
    def rank(self) -> Floats:
        """The lower, the better. Of fits that end alike, a valid one comes first."""
        rank = np.where(np.isnan(self.chi2), np.inf, self.chi2)
        for fit, fault in self.faults.items():
            rank[fit] += TIE if fault.is_minimum else SAME_MINIMUM
        return rank

    def take(self, fits: Indices) -> "Minima":
        errors = None if self.errors is None else self.errors.take(fits, axis=1)
        x, absent = self.x.take(fits, axis=1), self.absent.take(fits, axis=1)
        return Minima(x, absent, self.chi2[fits], _taken(self.faults, fits), errors)

    def joined(self, other: "Minima") -> "Minima":
        """These fits and then the others, without errors."""
        later = {self.chi2.size + fit: each for fit, each in other.faults.items()}
        return Minima(
            np.hstack([self.x, other.x]),
            np.hstack([self.absent, other.absent]),
            np.append(self.chi2, other.chi2),
            self.faults | later,
        )

    def lowest(self) -> "Minima":
        return self.take(np.array([self.rank.argmin()]))

    def adopt(self, fits: Indices, other: "Minima", gain: float = 0.0) -> Indices:
        """Take further attempts at some fits if they are better, and return which were."""
        untried = np.isnan(self.chi2[fits]) & ~np.isnan(other.chi2)
        better = np.flatnonzero((other.rank < self.rank[fits] - gain) | untried)
        self.put(fits[better], other.take(better))
        return fits[better]

    def put(self, fits: Indices, other: "Minima") -> None:
        self.x[:, fits], self.chi2[fits] = other.x, other.chi2
        self.absent[:, fits] = other.absent
        if self.errors is not None:
            self.errors[:, fits] = other.errors
        for fit in self.faults.keys() & fits.tolist():
            del self.faults[fit]
        self.faults.update({int(fits[k]): each for k, each in other.faults.items()})

    def known(self, variables: Indices) -> Floats:
        """The first rows of x, which are these variables, with NaN for what was not found."""
        x = np.where(self.absent, np.nan, self.x)[: variables.size]
        for fit, fault in self.faults.items():
            if fault.verdict == Verdict.UNDETERMINED and fault.culprits is not None:
                x[fault.culprits[variables], fit] = np.nan
            else:
                x[:, fit] = np.nan
        return x


@dataclass(frozen=True)
class Batch:
    """The `inputs` of some fits, of which the `refused` cannot be made.

    The general solver gets its fits in groups that end at the `edges`.
    """

    count: int
    inputs: Data = field(default_factory=dict)
    edges: Sequence[int] = ()
    refused: Mapping[int, str] = field(default_factory=dict)

    def take(self, fits: Indices) -> "Batch":
        """Some of the fits. If there are any edges, they must be in rising order."""
        return Batch(
            fits.size,
            {node: each.take(fits, axis=1) for node, each in self.inputs.items()},
            np.searchsorted(fits, self.edges).tolist(),
            _taken(self.refused, fits),
        )


@dataclass(frozen=True)
class Setting:
    """One lane of a problem, with the data that its fits share, and the `varying` inputs.

    The general solver and the user's functions only ever run under the `lock`.
    """

    problem: Problem
    lane: int
    base: Data
    varying: Sequence[Node] = ()
    lock: threading.RLock = field(default_factory=threading.RLock)


class Minimiser:
    """Makes fits whose `fixed` variables stay where each starts, by default at `start`.

    Results have the `wanted` variables, by default all with the latent ones. A poor
    chi-square suggests a local minimum only in a fit that `should_fit`. Unless it
    `explains` them, impossible data may have an infinite chi-square and no fault.
    """

    def __init__(
        self,
        setting: Setting,
        start: Floats,
        fixed: Mask,
        *,
        wanted: Indices | None = None,
        errors: bool = False,
        compiles: bool = True,
        should_fit: bool = True,
        explains: bool = True,
    ) -> None:
        problem, self._setting, self._errors = setting.problem, setting, errors
        self._objective = objective = problem.objective
        self._should_fit = should_fit
        self._fixed, lanes = fixed, np.array([setting.lane])
        self._roles = assign_roles(problem, objective, fixed, lanes, setting.base)
        self._start, self._box = self._roles.boxed(objective, start)
        is_still = (self._box.lower == self._box.upper).all()
        self._only_evaluates = (
            is_still and not explains and problem.covariance_terms is None
        )
        every = np.arange(objective.size)
        self._wanted = every if wanted is None else wanted
        self._absent = self._of_wanted(self._roles.absent)
        self._needs_all = errors or objective.has_branches
        self._solver: CompiledSolver | None = None
        # Only the general solver looks on both sides of a kink.
        moves = (self._box.lower < self._box.upper)[:, 0]
        compiles &= not (problem.kinked & moves).any()
        if compiles and not (self._roles.unused.any() or problem.calls_user_code):
            self._solver = problem.compiled(setting.lane, setting.varying)
        if self._solver is not None:
            returned = every if self._needs_all else self._wanted
            self._task = self._solver.prepare(self._start, self._box, returned)

    @property
    def is_compiled(self) -> bool:
        return self._solver is not None

    def minimise(self, batch: Batch, starts: Floats | None = None) -> Minima:
        """`starts` has each fit's own, for the parameters or for all variables."""
        minima, left = self.attempt(batch, starts)
        self.finish(batch, starts, minima, left)
        return minima

    def attempt(
        self, batch: Batch, starts: Floats | None, ceilings: Floats | None = None
    ) -> tuple[Minima, Mask]:
        """What the compiled solver reaches, and the fits that it leaves to `finish`."""
        objective, shape = self._objective, (self._wanted.size, batch.count)
        errors = np.full(shape, np.nan) if self._errors else None
        absent = self._absent.repeat(batch.count, axis=1)
        if self._solver is None:
            unknown = Minima(
                np.full(shape, np.nan), absent, np.full(batch.count, np.inf)
            )
            return replace(unknown, errors=errors), np.ones(batch.count, dtype=bool)
        own = None if starts is None else self.whole(starts, batch.count)
        x, chi2, arrived = self._solver.minimise(
            self._task, batch.inputs, batch.count, own, ceilings
        )
        base, left = self._setting.base, ~arrived
        data = {**base, **batch.inputs}
        if self._should_fit:
            left |= may_be_local(objective, chi2, data)
        for term in objective.terms if self._solver.is_approximate else ():
            # Without some bins, it might be undetermined.
            if term.used in batch.inputs:
                left |= (batch.inputs[term.used] != base[term.used]).any(axis=0)
        start = self._start if own is None else own
        left |= may_be_caught(objective, x, start, data, self._box)
        if errors is not None:
            fits = np.flatnonzero(~left)
            for each in (fits[k] for k in batches(fits.size, objective.lane_size)):
                errors[:, each], left[each] = self._estimate(
                    x.take(each, 1), batch, each
                )
        x = x[self._wanted] if self._needs_all else x
        return Minima(x, absent, chi2, {}, errors), left

    def finish(
        self, batch: Batch, starts: Floats | None, minima: Minima, left: Mask
    ) -> None:
        """Make some fits afresh with the general solver."""
        for fit, reason in batch.refused.items():
            minima.faults[fit] = Fault(Verdict.BAD_DATA, reason)
            minima.chi2[fit] = np.nan
        fits = np.flatnonzero(left)
        fits = fits[~np.isin(fits, list(batch.refused))] if batch.refused else fits
        if not fits.size:
            return
        for group in np.split(fits, np.searchsorted(fits, batch.edges)):
            for places in batches(group.size, self._objective.lane_size):
                own = group[places]
                x = self.whole(
                    None if starts is None else starts.take(own, 1), own.size
                )
                with self._setting.lock:
                    if self._only_evaluates:
                        hopeless = self._impossible(x, self._data(batch, own))
                        minima.chi2[own[hopeless]] = np.inf
                        own, x = own[~hopeless], x.compress(~hopeless, axis=1)
                    if own.size:
                        self._fit_generally(own, x[: len(self._fixed)], batch, minima)

    def confirm(self, minima: Minima) -> None:
        """Raise `RecordMismatch` if the record proves wrong where some fits have ended."""
        count, x = len(self._fixed), minima.x
        if minima.faults:
            x = np.delete(x, list(minima.faults), axis=1)
        if not (is_parameter := self._wanted < count).all():
            x = x[is_parameter]
        with self._setting.lock:
            self._setting.problem.confirm_if_new(
                x, self._wanted[is_parameter], self._start[:count]
            )

    def whole(self, starts: Floats | None, count: int) -> Floats:
        """Some fits' starts for all variables."""
        if starts is None:
            return self._start.repeat(count, axis=1)
        latent = np.zeros((self._objective.size - len(starts), starts.shape[1]))
        return np.concatenate([starts, latent])

    def _of_wanted(self, flags: Mask) -> Mask:
        """Flags of the parameters' variables, which are false for the latent ones."""
        latent = self._objective.size - len(flags)
        return np.pad(flags, ((0, latent), (0, 0)))[self._wanted]

    def _data(self, batch: Batch, fits: Indices) -> dict[Node, Floats]:
        shared = {
            n: filled(v, n.size, fits.size) for n, v in self._setting.base.items()
        }
        return shared | dict(batch.take(fits).inputs)

    def _impossible(self, x: Floats, data: Data) -> Mask:
        """The fits whose predictions are defined, but could not have given their data."""
        values = self._objective.evaluate(x, data)
        impossible: Mask = np.isinf(self._objective.value(values))
        for term in self._objective.terms:
            defined = np.isfinite(values[term.prediction]) | (values[term.used] == 0)
            impossible &= (defined & ~np.isnan(values[term.contribution])).all(axis=0)
        return impossible

    def _estimate(self, x: Floats, batch: Batch, fits: Indices) -> tuple[Floats, Mask]:
        """The errors at some minima, and which of those have none."""
        count = len(self._fixed)
        box = self._roles.boxed(self._objective, x[:count])[1]
        with self._setting.lock:
            found = estimate(self._objective, x, self._data(batch, fits), box)
        errors = self._roles.errors(found.variances[:count])
        return errors[self._wanted], found.flaw != Flaw.NONE

    def _fit_generally(
        self, fits: Indices, x: Floats, batch: Batch, minima: Minima
    ) -> None:
        problem, lanes = self._setting.problem, np.full(fits.size, self._setting.lane)
        fixed = self._fixed.repeat(fits.size, axis=1)
        outcome = fit_batch(problem, x, fixed, lanes, self._data(batch, fits))
        whole = np.concatenate([outcome.x, outcome.values[problem.chi_square.latent]])
        found = replace(
            Minima.of(outcome),
            x=whole[self._wanted],
            absent=self._of_wanted(outcome.roles.absent),
            errors=outcome.errors[self._wanted] if self._errors else None,
        )
        minima.put(fits, found)
