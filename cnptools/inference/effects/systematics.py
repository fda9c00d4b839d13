"""What a fit says of its systematic uncertainties, and what they do to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Indices, batches
from cnptools.errors import InvalidValueError
from cnptools.inference.diagnostics import NUISANCE, along_nuisances, standardised
from cnptools.inference.effects.bands import after_fit, before_fit
from cnptools.inference.effects.breakdown import GROUP, breakdown, grouped
from cnptools.inference.interest import of_interest
from cnptools.inference.minimiser import Minima
from cnptools.inference.outcome import Outcome, fit_batch
from cnptools.inference.profiles.landscape import Landscape, require_one_fit
from cnptools.inference.reports import Notes, Report
from cnptools.inference.residuals import Residuals
from cnptools.inference.starts import StartsLike, overlaid
from cnptools.model.analysis import Analysis
from cnptools.model.elements import element_of
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.model.problem import Problem
from cnptools.tables import Summary, Table

_IMPACTS = ("down", "up", "prefit_down", "prefit_up")
_MOST_ROWS = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Systematics(Report):
    """The systematic uncertainties of a fit, and their effect on the parameter `name`.

    Attributes:
        name: The parameter of interest, or an empty string.
        pulls: Along `nuisance`: its fitted `value` and `error`, its `pull`, which is
            (value − centre) / sigma, and its `constraint`, error / sigma.
        impacts: Along `nuisance`: how `name` moves if it is held one error `up` or `down`
            from its fitted value, or one sigma (`prefit_up`, `prefit_down`).
        breakdown: Along `group`: the `error` of `name` that it causes, and its `share` of
            the variance. The shares add up to one.
        prefit: The prediction of each variable, with a `<variable>_variance`.
        postfit: The same at the best fit, where the data constrain covariances too.
        failed: The number of fits for `impacts` that failed.
    """

    _format: ClassVar[str] = "cnptools.systematics"
    name: str
    pulls: xr.Dataset
    impacts: xr.Dataset
    breakdown: xr.Dataset
    prefit: xr.Dataset
    postfit: xr.Dataset
    failed: int

    def _ranked(self) -> xr.Dataset:
        """The pulls with any impacts, the largest impact or else the largest pull first."""
        table = self.pulls.merge(self.impacts)
        sizes = abs(table["pull"].values)
        if self.name:
            sizes = np.fmax(abs(table["up"].values), abs(table["down"].values))
        return table.isel({NUISANCE: np.argsort(-sizes, kind="stable")})

    def _summary(self) -> Summary:
        table, columns = self._ranked(), {"pull": "+z.2f", "constraint": ".2f"}
        if self.name:
            columns |= {"down": "+.3g", "up": "+.3g"}
        shown = table.isel({NUISANCE: slice(_MOST_ROWS)})
        pulls = _rows(shown, NUISANCE, columns)
        if (rest := table.sizes[NUISANCE] - _MOST_ROWS) > 0:
            pulls.append((f"and {rest:,} more", *[""] * len(columns)))
        if not self.name:
            return self._shown(["Pulls, the largest first"], pulls)
        shares = _rows(self.breakdown, GROUP, {"error": ".3g", "share": "z.1%"})
        return self._shown(
            [f"The error of {self.name}, and the impacts on it"], shares, pulls
        )


def _rows(table: xr.Dataset, dim: str, columns: Mapping[str, str]) -> Table:
    cells = [
        ["" if np.isnan(each) else format(each, form) for each in table[name].values]
        for name, form in columns.items()
    ]
    return [(dim, *columns), *zip(table[dim].values.tolist(), *cells, strict=True)]


@untraced_on_mismatch
def systematics(
    analysis: Analysis,
    name: str | None = None,
    *,
    groups: Mapping[str, str | Sequence[str]] | None = None,
    fix: Mapping[str, Any] | None = None,
    starts: StartsLike = None,
) -> Systematics:
    """Fit, and find the pulls, the error bands, and what the error of a parameter is made of.

    Args:
        analysis: What to fit.
        name: The parameter or element of interest. Without it there are no impacts, which
            take four fits for each pull, and no breakdown.
        groups: For the breakdown: by title, names of pulled parameters, of their elements,
            or of covariances. By default each parameter and each covariance is a group.
        fix: As for `fit`.
        starts: As for `fit`.
    """
    require_one_fit(analysis, "systematics")
    (landscape, (held,)), notes = Landscape.holding(analysis, starts, fix=fix), Notes()
    problem, layout = landscape.problem, landscape.layout
    free = np.isnan(held[:, 0])
    pulled = free & layout.pulled[problem.trace.free]
    variable = _of_interest(landscape, name, groups, free)
    varied = np.isin(np.arange(layout.centre.size), problem.trace.elements[pulled])
    members = grouped(problem, groups, varied)

    outcome = landscape.outcome(np.flatnonzero(~free), landscape.under(held).x)
    if outcome.faults:
        raise InvalidValueError(
            f"The fit is not valid, so it has no errors to study. {outcome.faults[0].text}"
        )
    if (np.isnan(outcome.errors) & outcome.roles.fitted).any():
        notes.add(
            f"{outcome.message[0]} Such a value has no error, and adds none to others."
        )
    landscape.required(Minima.of(outcome), notes)
    studied = np.flatnonzero(of_interest(problem)) if name is None else variable
    landscape.warn_of_bias(outcome.x, studied, notes, held=~free[:, None])
    for caveat in outcome.one_sided(0):
        notes.add(caveat)
    if problem.penalties:
        notes.add(
            "A penalty is no pull. Its share of an error counts as statistical, and it is "
            "not in the band before the fit."
        )
    total = None
    if problem.covariance_terms is not None:
        total = Residuals(problem.covariance_terms, outcome.values)
    pulls = _pulls(problem, outcome, np.flatnonzero(pulled))
    impacts = shares = xr.Dataset()
    if np.isnan(outcome.errors[variable]).any():
        notes.warn(
            f"{name} has no error, so its breakdown is NaN and its impacts mean little. Study "
            "Asimov data with a signal, or remove its bound."
        )
    if name is not None:
        moves = _impacts(
            problem, outcome, np.flatnonzero(pulled), variable[0], ~free, notes
        )
        impacts = xr.Dataset({k: (NUISANCE, v) for k, v in moves.items()}, pulls.coords)
        shares = breakdown(problem, outcome, total, variable[0], members)
    return Systematics(
        name=name or "",
        pulls=pulls,
        impacts=impacts,
        breakdown=shares,
        prefit=before_fit(problem, overlaid(landscape.own, held), pulled),
        postfit=after_fit(problem, outcome, total),
        failed=notes.failed,
        notes=notes.announced(),
    )


def _of_interest(landscape: Landscape, name: Any, groups: Any, free: Any) -> Indices:
    """The variable that is named, if one is."""
    if name is None:
        if groups is not None:
            raise InvalidValueError(
                "`groups` divide the error of a parameter. Give its name."
            )
        return np.zeros(0, dtype=np.int64)
    element = np.array([element_of(landscape.layout, name, "systematics")])
    if not (landscape.layout.free[element] and free[landscape.variables(element)]):
        raise InvalidValueError(f"{name!r} is fixed, so it has no error. Name another.")
    return landscape.variables(element)


def _pulls(problem: Problem, outcome: Outcome, pulled: Indices) -> xr.Dataset:
    layout, elements = problem.layout, problem.trace.elements[pulled]
    columns = standardised(
        layout, elements, outcome.x[pulled, 0], outcome.errors[pulled, 0]
    )
    return along_nuisances(columns, [layout.name_of(each) for each in elements])


def _impacts(
    problem: Problem,
    outcome: Outcome,
    pulled: Indices,
    variable: int,
    held: Any,
    notes: Notes,
) -> dict[str, Floats]:
    bounds, layout = problem.trace.variables, problem.layout
    elements = problem.trace.elements[pulled]
    errors = outcome.errors[pulled, 0]
    steps = np.concatenate(
        [-errors, errors, -layout.sigma_down[elements], layout.sigma_up[elements]]
    )
    moved, impacts = np.tile(pulled, len(_IMPACTS)), np.full(steps.size, np.nan)
    values = (outcome.x[moved, 0] + steps).clip(
        bounds.lower[moved], bounds.upper[moved]
    )
    short = abs(values - outcome.x[moved, 0]) < 0.999 * abs(steps)
    if short.any():
        names = problem.names_of(np.unique(moved[short]), most=3)
        notes.add(f"For the impacts, bounds keep {names} from moving by a whole step.")
    wanted = np.flatnonzero(~np.isnan(steps) & (moved != variable))
    for own in (wanted[k] for k in batches(wanted.size, problem.objective.lane_size)):
        lanes, place = (
            np.zeros(own.size, dtype=np.int64),
            (moved[own], np.arange(own.size)),
        )
        x, fixed = (
            outcome.x.repeat(own.size, axis=1),
            held[:, None].repeat(own.size, axis=1),
        )
        x[place], fixed[place] = values[own], True
        again = fit_batch(problem, x, fixed, lanes, problem.inputs(lanes))
        found = Minima.of(again).known(np.arange(len(x)))
        impacts[own] = found[variable] - outcome.x[variable, 0]
    if failed := int(np.isnan(impacts[wanted]).sum()):
        notes.warn(
            f"{failed:,} of the fits for impacts failed, and are NaN.", failed=failed
        )
    return dict(zip(_IMPACTS, impacts.reshape(len(_IMPACTS), -1), strict=True))
