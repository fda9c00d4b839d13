"""Upper limits and exclusion maps by the CLs method, asymptotic or from toys."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import log_ndtr, ndtr

from cnptools.engine.arrays import Floats, Indices
from cnptools.errors import InvalidValueError
from cnptools.inference.grid import Grid
from cnptools.inference.minimiser import Minima
from cnptools.inference.profiles.landscape import NONE, Landscape, require_differences
from cnptools.inference.profiles.neighbours import profiled
from cnptools.inference.profiles.scans import warn_of_failures
from cnptools.inference.profiles.walking import Walk
from cnptools.inference.reports import Notes
from cnptools.inference.starts import StartsLike
from cnptools.inference.toys.fingerprints import of_grid, of_numbers
from cnptools.inference.trials.asymptotics import gaussian_tail, one_sided_tails
from cnptools.inference.trials.doubts import doubt_counts, without_effect
from cnptools.inference.trials.ensemble import CheckpointLike, Toys
from cnptools.inference.trials.exclusion import BAND, BANDS, Limits
from cnptools.inference.trials.job import Hypothesis, Plan
from cnptools.inference.trials.tails import share, tail_counts, upper_quantile
from cnptools.model.analysis import Analysis
from cnptools.model.elements import element_of, given_values
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.model.layout import Layout
from cnptools.phrases import listing
from cnptools.spectra.labels import require_choice

_PARTS = ("q", "cls", "cl_sb", "cl_b", "cls_error", "expected", "expected_error", BAND)
_ORDERINGS = ("profile", "ratio")
# A grid of our own reaches where the weakest band, and the data, are excluded at 99.8%.
_ASIMOV_RISE, _OBSERVED_RISE = 5.1**2, 3.3**2
_OWN_POINTS, _OWN_PRECISION = 61, 0.01


@untraced_on_mismatch
def cls_limits(
    analysis: Analysis,
    grid: str | Mapping[str, Any],
    *,
    null: Mapping[str, Any] | None = None,
    ordering: str | None = None,
    n: int | None = None,
    seed: int | None = None,
    starts: StartsLike = None,
    nuisances: str = "frequentist",
    executor: Any = None,
    checkpoint: CheckpointLike = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Limits:
    """Test each point of a grid against a null hypothesis without signal.

    Args:
        analysis: What to fit.
        grid: As for `scan`, or just the name of a signal strength, for which one is chosen.
        null: The values of scanned parameters that mean no signal. With one, it is 0.
        ordering: With "profile", the default for one parameter, the test statistic is the
            one-sided q̃ in the parameter that `null` names. With "ratio", the default for
            maps, it is χ²(point) − χ²(null).
        n: The number of toys for each point and hypothesis. Without it CLs is asymptotic.
        seed: A whole number, which `n` needs.
        starts: As for `fit_toys`.
        nuisances: As for `fit_toys`.
        executor: As for `fit_toys`.
        checkpoint: As for `fit_toys`.
        workers: As for `fit_toys`.
        progress: As for `fit_toys`.
    """
    require_differences(analysis, "cls_limits")
    toys = Toys(
        n, seed, nuisances, executor, checkpoint, workers, progress, optional=True
    )
    layout, notes = analysis._problem.layout, Notes()
    axes = None if isinstance(grid, str) else Grid.of(layout, grid, "The grid")
    names = [grid] if axes is None else list(axes.axes)
    scanned = np.array([element_of(layout, name, "The grid") for name in names])
    nulls = _null_values(layout, scanned, null)
    floors = _floors(ordering, scanned, nulls)
    if stuck := [k for k, floor in floors.items() if floor >= layout.upper[k]]:
        raise InvalidValueError(
            f"{layout.name_of(stuck[0])} cannot lie above the null, so it has no upper limit. "
            "For a limit below the null, give a grid and ordering='ratio'."
        )
    landscape = Landscape(analysis, scanned, starts, floors)
    if axes is None:
        values = _own_values(landscape, scanned, nulls[0], notes)
        axes = Grid({str(grid): values}, [scanned])
    axes.require_free(_PARTS)
    axes = _from_null(axes, nulls, bool(floors))

    contest = _Contest(landscape, axes, nulls, one_sided=bool(floors), notes=notes)
    arrays = contest.asymptotic(notes) if n is None else contest.by_toys(toys, notes)
    points = axes.labelled(landscape.layout, q=contest.observed, **arrays)
    for (name, values), value in zip(axes.axes.items(), nulls, strict=True):
        # A limit is not cut short by a grid that begins or ends at the null.
        sides = zip(values[[0, -1]], points[name].attrs["bounds"], strict=True)
        points[name].attrs["bounds"] = tuple(e if e == value else b for e, b in sides)
    best = landscape.flat(landscape.fits(NONE, contest.points.lowest().x))[scanned, 0]
    named = [
        name
        for name, value in zip(axes.axes, nulls, strict=True)
        if not np.isnan(value)
    ]
    return Limits(
        points=points.assign_coords({BAND: list(BANDS)}),
        method=f"{_ORDERINGS[not floors]} ordering, "
        + (f"{n:,} toys" if n else "asymptotic"),
        best_fit=xr.Dataset(dict(zip(axes.axes, best, strict=True))),
        strength=named[0] if len(named) == 1 else "",
        n=toys.n or 0,
        failed=notes.failed + int(points["q" if n else "cls"].isnull().sum()),
        notes=notes.announced(),
    )


def _null_values(layout: Layout, scanned: Indices, null: Any) -> Floats:
    """For each axis, its value under the null, or NaN if that is the point's own."""
    if null is None:
        if scanned.size > 1 or not layout.lower[scanned] <= 0 <= layout.upper[scanned]:
            raise InvalidValueError(
                "Say which values mean that there is no signal, such as "
                f"null={{{layout.name_of(scanned[0])!r}: 0}}."
            )
        return np.zeros(1)
    flat = given_values(layout, null, "`null`")
    named = np.flatnonzero(~np.isnan(flat))
    if not named.size or not np.isin(named, scanned).all():
        raise InvalidValueError(
            f"`null` must name some of {listing(scanned.tolist(), layout.name_of)}, which are "
            "scanned, and nothing else. To hold another parameter, fix it in the model."
        )
    values: Floats = flat[scanned]
    return values


def _floors(ordering: Any, scanned: Indices, nulls: Floats) -> dict[int, float]:
    """For q̃, the best fit may not lie below the null. For the ratio this is empty."""
    ordering = _ORDERINGS[scanned.size > 1] if ordering is None else ordering
    require_choice("ordering", ordering, _ORDERINGS)
    named = ~np.isnan(nulls)
    if ordering == "profile" and named.sum() > 1:
        raise InvalidValueError(
            "With the ordering 'profile', `null` must name just the signal strength."
        )
    floors = zip(scanned[named].tolist(), nulls[named].tolist(), strict=True)
    return dict(floors) if ordering == "profile" else {}


def _from_null(grid: Grid, nulls: Floats, one_sided: bool) -> Grid:
    """A signal strength is not below the null, and by itself it is scanned from there."""
    for (name, values), null in zip(grid.axes.items(), nulls, strict=True):
        if one_sided and values[0] < null:
            raise InvalidValueError(
                f"The grid has {name} = {values[0]:g}, but an upper limit lies above the null "
                f"at {null:g}. Begin there, or use ordering='ratio'."
            )
        if one_sided and nulls.size == 1:
            return replace(grid, axes={name: np.union1d(values, null)})
    return grid


def _own_values(
    landscape: Landscape, element: Indices, null: float, notes: Notes
) -> Floats:
    variable, held = int(landscape.variables(element)[0]), np.nan * landscape.own
    held[variable] = null
    under_null, best = landscape.under(held), landscape.search(NONE, landscape.own)
    walks = [(landscape, best, landscape.required(best, notes) + _OBSERVED_RISE)]
    if np.isfinite(under_null.values[0]):
        asimov = landscape.on_asimov(under_null.x)
        origin = asimov.under(held, under_null.x)
        level = (
            asimov.required(origin, Notes(), "The fit to the Asimov data")
            + _ASIMOV_RISE
        )
        walks.append((asimov, origin, level))
    top = max(
        Walk(on, variable, level, _OWN_PRECISION).end(origin, 1).value
        for on, origin, level in walks
    )
    if not null < top < np.inf:
        raise InvalidValueError(
            f"The data exclude no value of {landscape.layout.name_of(element[0])} above the "
            "null by far. Give a grid of values instead of its name."
        )
    # Closer at first, where at low counts the strongest band lies.
    return np.minimum(null + (top - null) * np.linspace(0, 1, _OWN_POINTS) ** 2, top)


class _Contest:
    """The fits to the data at the `points`, and at the null that goes with each."""

    def __init__(
        self,
        landscape: Landscape,
        grid: Grid,
        nulls: Floats,
        *,
        one_sided: bool,
        notes: Notes,
    ) -> None:
        self._landscape, self._grid, self._nulls = landscape, grid, nulls
        self._one_sided, self._held = one_sided, landscape.variables(grid.scanned)
        named = ~np.isnan(nulls)
        self._strength, self._others = self._held[named][:1], self._held[~named]
        axes = {
            name: values if np.isnan(null) else np.array([null])
            for (name, values), null in zip(grid.axes.items(), nulls, strict=True)
        }
        distinct = replace(grid, axes=axes)
        numbers = np.arange(np.prod(distinct.shape)).reshape(distinct.shape)
        null_fits = profiled(landscape, distinct, landscape.own)
        warn_of_failures(null_fits, distinct, notes)
        self._null = null_fits.take(np.broadcast_to(numbers, grid.shape).ravel())
        # Where all points share their null, whatever follows from it is fitted once.
        self._shared_null = null_fits if numbers.size == 1 else self._null
        held = landscape.mask(self._held)
        if idle := without_effect(landscape, self._null.x[:, :1], held, ~held):
            notes.warn(
                f"Under the null, {idle} has no effect, so the limit is the weakest for "
                "any value of it, and the expected bands may not hold. Fix it, or put it on "
                "the grid."
            )
        self.points = profiled(landscape, grid, landscape.own)
        warn_of_failures(self.points, grid, notes)
        self.observed = self._statistic(landscape, self.points, self._shared_null)

    def _statistic(self, landscape: Landscape, points: Minima, null: Minima) -> Floats:
        if not self._one_sided:
            with np.errstate(invalid="ignore"):
                return points.values - null.values
        best = landscape.search(self._others, points.x)
        from_null = landscape.fits(self._others, null.x)
        every = np.arange(best.chi2.size)
        best.adopt(every, from_null.take(every % null.chi2.size))
        return self._one_sided_q(points.values - best.values, best.x[self._strength[0]])

    def _one_sided_q(self, differences: Floats, estimates: Floats) -> Floats:
        tested = self.points.x[self._strength[0]]
        tested = tested.reshape(-1, *(1,) * (differences.ndim - 1))
        return np.where(
            estimates > tested, 0 * differences.clip(max=1), differences.clip(min=0)
        )

    def _on_asimov(self, truths: Floats) -> Floats:
        asimov = self._landscape.on_asimov(truths)
        starts = self.points.x, self._null.x[:, : truths.shape[1]]
        points, null = (asimov.search(self._held, each) for each in starts)
        return self._statistic(asimov, points, null)

    def asymptotic(self, notes: Notes) -> dict[str, Any]:
        q, bands = self.observed, np.array(BANDS)
        mean = self._on_asimov(self._shared_null.x)
        # The point at which the median limit lies, at about two standard deviations.
        near = [int(np.nan_to_num(np.abs(mean - 4), nan=np.inf).argmin())]
        doubt_counts(
            self._landscape, self._null.x[:, near], self.points.x[:, near], notes
        )
        root = np.sqrt(mean.clip(min=0))[:, None]
        if self._one_sided:
            signal, null = one_sided_tails(q, mean)
            expected = log_ndtr(bands - root) - log_ndtr(bands)
        else:
            other = self._on_asimov(self.points.x)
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
        count = self.observed.size
        known = np.flatnonzero(~np.isnan(self.observed))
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

        observed = ratio(self.observed)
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
        landscape, analysis = self._landscape, self._landscape.analysis
        at_point = Hypothesis(analysis, landscape.mask(self._held), self.points.x)
        other = replace(at_point, values=self._null.x)
        if self._one_sided:
            fixed = landscape.mask(self._others)
            other = Hypothesis(analysis, fixed, np.where(fixed, self.points.x, np.nan))
        purpose = {"method": "CLs", "ordering": _ORDERINGS[not self._one_sided]}
        return Plan(
            analysis,
            np.hstack([self.points.x, self._null.x]),
            [at_point, other],
            self.points.x[:, [self.points.rank.argmin()]],
            landscape.starts,
            self._strength,
            {**purpose, "null": of_numbers(self._nulls), **of_grid(self._grid)},
        )
