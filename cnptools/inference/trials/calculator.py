"""CLs at the points of a grid, asymptotic or from toys."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr

from cnptools.engine.arrays import Floats, Indices
from cnptools.inference.grid import Grid
from cnptools.inference.minimiser import TIE, Minima
from cnptools.inference.profiles.landscape import Landscape
from cnptools.inference.profiles.neighbours import profiled
from cnptools.inference.profiles.scans import warn_of_failures
from cnptools.inference.reports import Notes
from cnptools.inference.starts import deepest
from cnptools.inference.toys.fingerprints import of_numbers
from cnptools.inference.trials.asymptotics import gaussian_tail, one_sided_tails
from cnptools.inference.trials.doubts import doubt_counts, without_effect
from cnptools.inference.trials.ensemble import Toys
from cnptools.inference.trials.exclusion import BAND, BANDS
from cnptools.inference.trials.job import Hypothesis, Plan
from cnptools.inference.trials.tails import share, tail_counts, upper_quantile

ORDERINGS = ("profile", "ratio")
# Under this key a checkpoint keeps the values of a grid of one axis.
CHOSEN_GRID = "the values of the grid"
# The asymptotic formulas are checked for so many values of the axes that the null leaves.
_MOST_CHECKED = 16
# A grid that grows is fitted freely from so many of its local minima.
_MOST_DESCENTS = 8


class Calculator:
    """The fits to the data at the `points` of a `grid`, and at the null of each.

    Points that differ only in what the null names are a group. They share their null,
    and for the one-sided q̃ their best fit.
    """

    def __init__(
        self,
        landscape: Landscape,
        grid: Grid,
        nulls: Floats,
        *,
        one_sided: bool,
        notes: Notes,
    ) -> None:
        self.landscape, self.grid, self._nulls = landscape, grid, nulls
        self._one_sided, self._held = one_sided, landscape.variables(grid.scanned)
        named = ~np.isnan(nulls)
        self._named, self._others = self._held[named], self._held[~named]
        self._strength = self._named[:1]
        axes = {
            name: values if np.isnan(null) else np.array([null])
            for (name, values), null in zip(grid.axes.items(), nulls, strict=True)
        }
        self._distinct = replace(grid, axes=axes)
        self.null = profiled(landscape, self._distinct, landscape.own)
        warn_of_failures(self.null, self._distinct, notes)
        held = landscape.mask(self._held)
        if idle := without_effect(landscape, self.null.x[:, :1], held, ~held):
            notes.warn(
                f"Under the null, {idle} has no effect, so the limit is the weakest for "
                "any value of it, and the expected bands may not hold. Fix it, or put it on "
                "the grid."
            )
        self.points = profiled(landscape, grid, landscape.own)
        if one_sided:
            self._best = landscape.search(self._others, self.null.x)
            self._best.adopt(np.arange(self.null.chi2.size), self.null)
            self._descend(np.arange(self.points.chi2.size))

    @property
    def _groups(self) -> Indices:
        numbers = np.arange(self.null.chi2.size).reshape(self._distinct.shape)
        return np.broadcast_to(numbers, self.grid.shape).ravel()

    def _descend(self, points: Indices) -> None:
        """Fit the strength from some points. Of two minima as deep, the smaller counts."""
        found = self._best.joined(
            self.landscape.fits(self._others, self.points.x[:, points])
        )
        groups = np.append(np.arange(self._best.chi2.size), self._groups[points])
        lowest, rank = self._best.rank, found.rank
        np.minimum.at(lowest, groups, rank)
        is_higher = rank > lowest[groups] + 2 * TIE
        order = np.lexsort((found.x[self._strength[0]], is_higher, groups))
        self._best = found.take(order[np.unique(groups[order], return_index=True)[1]])

    @cached_property
    def asimov(self) -> Landscape:
        """For the Asimov data of each null."""
        return self.landscape.on_asimov(self.null.x)

    @cached_property
    def _asimov_points(self) -> Minima:
        return self.asimov.search(self._held, self.points.x, self._groups)

    @cached_property
    def _asimov_null(self) -> Floats:
        held = self._others if self._one_sided else self._held
        return self.asimov.fits(held, self.null.x).values

    @cached_property
    def _asimov_of_points(self) -> Floats:
        return self._on_own_asimov(self.points.x, self._groups)

    def _on_own_asimov(self, x: Floats, groups: Indices) -> Floats:
        """For the ratio: its value for the Asimov data of each of some points."""
        asimov = self.landscape.on_asimov(x)
        points, null = (
            asimov.search(self._held, each) for each in (x, self.null.x[:, groups])
        )
        with np.errstate(invalid="ignore"):
            return points.values - null.values

    def extend(self, values: Floats) -> None:
        """Add values to a grid of one axis. Each is fitted from a neighbour."""
        ((name, known),) = self.grid.axes.items()
        if not (values := np.setdiff1d(values, known)).size:
            return
        # Worked out before the grid grows, so that each point is fitted once.
        before = self._asimov_points
        ratios = None if self._one_sided else self._asimov_of_points
        below = np.searchsorted(known, values).clip(1) - 1
        sides = [below]
        if np.delete(self.landscape.problem.objective.nonlinear, self._held).any():
            sides.append((below + 1).clip(max=known.size - 1))
        new = self._from_neighbours(self.landscape, self.points, values, sides)
        order = np.argsort(np.append(known, values))
        if ratios is not None:
            own = self._on_own_asimov(new.x, np.zeros(values.size, dtype=np.int64))
            self._asimov_of_points = np.append(ratios, own)[order]
        expected = self._from_neighbours(self.asimov, before, values, sides)
        self._asimov_points = before.joined(expected).take(order)
        self.points = self.points.joined(new).take(order)
        self.grid = replace(self.grid, axes={name: np.append(known, values)[order]})
        if self._one_sided:
            lowest, (count,) = deepest(
                self.points.rank[:, None], self.grid.shape, _MOST_DESCENTS
            )
            minima = lowest[:count, 0]
            # One that lies next to the best fit has led there already.
            place = np.searchsorted(
                self.grid.axes[name], self._best.x[self._strength[0], 0]
            )
            is_known = (minima - place + 1) // 2 == 0
            is_known &= self.points.rank[minima] >= self._best.rank[0] - 2 * TIE
            if (minima := minima[(order[minima] >= known.size) & ~is_known]).size:
                self._descend(minima)

    def _from_neighbours(
        self, landscape: Landscape, known: Minima, values: Floats, sides: list[Indices]
    ) -> Minima:
        def starts(x: Floats, own: Indices) -> Floats:
            x = np.where(np.isfinite(x), x, landscape.own) + np.zeros(own.size)
            x[self._held] = values[own]
            return np.asarray(x)

        every = np.arange(values.size)
        found = landscape.search(self._held, starts(known.x[:, sides[0]], every))
        for side in sides[1:]:
            found.adopt(
                every, landscape.fits(self._held, starts(known.x[:, side], every))
            )
        if (failed := np.flatnonzero(~np.isfinite(found.values))).size:
            found.adopt(
                failed, landscape.fits(self._held, starts(landscape.own, failed))
            )
        return found

    def keep(self, count: int) -> None:
        """Drop all but the first points of a grid of one axis."""
        ((name, values),), kept = self.grid.axes.items(), np.arange(count)
        if not self._one_sided:
            self._asimov_of_points = self._asimov_of_points[kept]
        self._asimov_points = self._asimov_points.take(kept)
        self.points = self.points.take(kept)
        self.grid = replace(self.grid, axes={name: values[kept]})

    @property
    def observed(self) -> Floats:
        """The data's test statistic at each point."""
        other = (self._best if self._one_sided else self.null).take(self._groups)
        with np.errstate(invalid="ignore"):
            differences = self.points.values - other.values
        if not self._one_sided:
            return differences
        return self._one_sided_q(differences, other.x[self._strength[0]])

    def _one_sided_q(self, differences: Floats, estimates: Floats) -> Floats:
        tested = self.points.x[self._strength[0]]
        tested = tested.reshape(-1, *(1,) * (differences.ndim - 1))
        return np.where(
            estimates > tested, 0 * differences.clip(max=1), differences.clip(min=0)
        )

    @property
    def _expected(self) -> Floats:
        """The test statistic of the null's Asimov data at each point."""
        with np.errstate(invalid="ignore"):
            mean = self._asimov_points.values - self._asimov_null[self._groups]
        return mean.clip(min=0) if self._one_sided else mean

    def check_asymptotics(self, notes: Notes) -> None:
        """Warn of few counts and of a bias, for the first group that has them."""
        count, groups, own = self.null.chi2.size, self._groups, Notes().silenced()
        checked = np.unique(
            np.linspace(0, count - 1, _MOST_CHECKED).round().astype(int)
        )
        # The median limit lies at about two standard deviations.
        distances = np.nan_to_num(np.abs(self._expected - 4), nan=np.inf)
        nearest = np.argsort(distances)[:_MOST_CHECKED]
        self.asimov.check_asimov(
            self._asimov_points.x[:, nearest], groups[nearest], notes
        )
        for group in checked.tolist():
            (points,) = np.nonzero(groups == group)
            near = points[distances[points].argmin()]
            doubt_counts(
                self.landscape, self.null.x[:, [group]], self.points.x[:, [near]], own
            )
            if texts := own.announced():
                notes.warn(f"Near {self.grid.name_of(near)}: " * (count > 1) + texts[0])
                return
        held = self.landscape.mask(self._others)
        self.landscape.warn_of_bias(
            self.null.x[:, checked], self._named, notes, held=held, for_limit=True
        )

    def asymptotic(self) -> dict[str, Any]:
        q, mean, bands = self.observed, self._expected, np.array(BANDS)
        root = np.sqrt(mean.clip(min=0))[:, None]
        if self._one_sided:
            signal, null = one_sided_tails(q, mean)
            expected = log_ndtr(bands - root) - log_ndtr(bands)
        else:
            other = self._asimov_of_points
            signal, null = gaussian_tail(q, other), gaussian_tail(q, mean)
            values = mean[:, None] - 2 * bands * root
            expected = gaussian_tail(values, other[:, None]) - log_ndtr(bands)
        with np.errstate(invalid="ignore"):
            ratio = np.where(q == np.inf, -np.inf, signal - null)
        return {
            "cls": np.exp(ratio.clip(max=0)),
            "cl_sb": np.exp(signal),
            "cl_b": np.exp(null),
            "expected": (BAND, np.exp(expected.clip(max=0))),
        }

    def by_toys(self, toys: Toys, notes: Notes) -> dict[str, Any]:
        count, of_data = self.points.chi2.size, self.observed
        known = np.flatnonzero(~np.isnan(of_data))
        fitted = toys.fitted(
            self._plan(), notes, np.concatenate([known, count + known])
        )
        q = np.full((2, count, toys.n), np.nan)
        q[:, known] = fitted.differences().reshape(2, known.size, toys.n)
        if self._one_sided:
            estimates = np.full(q.shape, np.nan)
            estimates[:, known] = fitted.estimates[:, :, 1, 0].reshape(
                2, known.size, toys.n
            )
            q = np.array(
                [self._one_sided_q(*each) for each in zip(q, estimates, strict=True)]
            )

        def ratio(value: Floats) -> tuple[Floats, Floats, Floats, Floats]:
            (signal, null), errors = share(*tail_counts(q, value))
            divisor = np.where(null > 0, null, np.nan)
            found = np.minimum(signal / divisor, 1)
            return found, np.hypot(errors[0], found * errors[1]) / divisor, signal, null

        observed = ratio(of_data)
        bands = np.transpose(
            [ratio(upper_quantile(q[1], ndtr(b)))[:2] for b in BANDS], (1, 2, 0)
        )
        return {
            **dict(zip(("cls", "cls_error", "cl_sb", "cl_b"), observed, strict=True)),
            "expected": (BAND, bands[0]),
            "expected_error": (BAND, bands[1]),
        }

    def _plan(self) -> Plan:
        """The trials are the points, and then their nulls."""
        landscape, analysis = self.landscape, self.landscape.analysis
        null = self.null.x[:, self._groups]
        at_point = Hypothesis(analysis, landscape.mask(self._held), self.points.x)
        other = replace(at_point, values=null)
        if self._one_sided:
            fixed = landscape.mask(self._others)
            other = Hypothesis(analysis, fixed, np.where(fixed, self.points.x, np.nan))
        purpose = {"method": "CLs", "ordering": ORDERINGS[not self._one_sided]}
        return Plan(
            analysis,
            np.hstack([self.points.x, null]),
            [at_point, other],
            self.points.x[:, [self.points.rank.argmin()]],
            landscape.starts,
            self._strength,
            {**purpose, "null": of_numbers(self._nulls)},
            grid=self.grid,
            chosen={CHOSEN_GRID: self.grid.points[0].tolist()}
            if len(self.grid.axes) == 1
            else {},
        )
