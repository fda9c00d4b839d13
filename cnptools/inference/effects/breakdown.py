"""How much of a parameter's variance each group of uncertainties is responsible for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Mask
from cnptools.errors import InvalidTypeError, InvalidValueError, UnknownNameError
from cnptools.inference.effects.bands import prediction_slopes
from cnptools.inference.outcome import Outcome
from cnptools.inference.residuals import Residuals
from cnptools.model.elements import elements_of
from cnptools.model.problem import Problem
from cnptools.phrases import listing
from cnptools.stats.covariances.placed import PlacedParts

GROUP = "group"
_OTHER, _STATISTICAL, _TOTAL = "other systematics", "statistical", "total"
_UNNAMED = "covariance"


@dataclass
class Group:
    """Some elements of the parameters, and the names of some covariances."""

    elements: Mask
    covariances: set[str] = field(default_factory=set)


def grouped(problem: Problem, groups: Any, varied: Mask) -> dict[str, Group]:
    """By default, each parameter that has `varied` pulls is a group, and each covariance."""
    layout = problem.layout
    covariances = dict.fromkeys(s.name or _UNNAMED for s in problem.covariance.sources)
    if groups is None:
        pulled = [name for name, place in layout.places.items() if varied[place].any()]
        groups = {name: name for name in (*pulled, *covariances)}
    if not isinstance(groups, Mapping) or not all(isinstance(k, str) for k in groups):
        raise InvalidTypeError(
            "`groups` is a mapping from a title to names of pulled parameters or covariances, "
            "such as {'detector': ['eff', 'scale']}."
        )
    if reserved := [
        title for title in groups if title in (_OTHER, _STATISTICAL, _TOTAL)
    ]:
        raise InvalidValueError(
            f"The breakdown has its own {reserved[0]!r}. Use another title."
        )
    found, rest = {}, Group(varied.copy(), set(covariances))
    for title, names in groups.items():
        found[title] = group = Group(np.zeros_like(varied))
        for name in names if isinstance(names, list | tuple | set) else [names]:
            own = _named(problem, name, covariances)
            own.elements &= varied
            if not (own.elements.any() or own.covariances):
                raise InvalidValueError(
                    f"`groups` names {name!r}, which is fixed or has no pull. The error that "
                    "free parameters cause is statistical, so leave it out."
                )
            if (
                own.elements & ~rest.elements
            ).any() or own.covariances - rest.covariances:
                raise InvalidValueError(
                    f"`groups` has {name!r} twice. Put it in one group."
                )
            group.elements |= own.elements
            group.covariances |= own.covariances
            rest = Group(
                rest.elements & ~own.elements, rest.covariances - own.covariances
            )
    return found | ({_OTHER: rest} if rest.elements.any() or rest.covariances else {})


def _named(problem: Problem, name: Any, covariances: Mapping[str, None]) -> Group:
    layout = problem.layout
    group = Group(np.zeros_like(layout.free))
    if isinstance(name, str) and name in covariances:
        group.covariances.add(name)
        if name not in layout.parameters:
            return group
    try:
        group.elements[elements_of(layout, name, "`groups`")] = True
    except UnknownNameError as error:
        others = f" The covariances are {listing(list(covariances))}." * bool(
            covariances
        )
        raise UnknownNameError(f"{error}{others}") from None
    return group


def breakdown(
    problem: Problem,
    outcome: Outcome,
    total: Residuals | None,
    variable: int,
    groups: Mapping[str, Group],
) -> xr.Dataset:
    """Each source's width, times how far it moves the estimate. The squares add up.

    With v the covariance of all variables with this one, pulls of precision P give vᵀPv.
    A covariance C gives aᵀCa, where a = V⁻¹Jv is how the estimate follows the data.
    """
    layout, whole = problem.layout, outcome.errors[variable, 0] ** 2
    column = outcome.uncertainty.columns(0, np.array([variable]))[: len(outcome.x), 0]
    column = np.where(outcome.errors[:, 0] > 0, column, 0.0)
    moves, shares = np.zeros((2, layout.centre.size))
    best = layout.centre.copy()
    moves[problem.trace.free], best[problem.trace.free] = column, outcome.x[:, 0]
    for name, pull in layout.pulls.items():
        own = layout.places[name]
        shares[own] = pull.curvature_shares(moves[own], best[own])
    variances = {title: shares[each.elements].sum() for title, each in groups.items()}
    if total is not None:
        follows = total.solve(
            (prediction_slopes(problem, outcome.x) @ column)[:, None]
        )[:, 0]
        for title, each in groups.items():
            parts = [
                p
                for p in total.placed.parts
                if (p.source.name or _UNNAMED) in each.covariances
            ]
            variances[title] += PlacedParts(total.placed.grid, parts).variance_of_sum(
                follows
            )
    variances |= {_STATISTICAL: whole - sum(variances.values()), _TOTAL: whole}
    values: Floats = np.array(list(variances.values())) + 0 * whole
    return xr.Dataset(
        {
            "error": (GROUP, np.sign(values) * np.sqrt(np.abs(values))),
            "share": (GROUP, values / whole),
        },
        {GROUP: list(variances)},
    )
