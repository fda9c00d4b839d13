"""Pulls as a covariance: the shift of each bin for one sigma of each pull."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array

from cnptools.engine.arrays import Floats, Mask, entry_rows
from cnptools.engine.derivatives import jacobian_at
from cnptools.engine.graph import value_at_start
from cnptools.engine.tracer import kept_apart
from cnptools.errors import CnpWarning, InvalidTypeError, InvalidValueError, warn
from cnptools.model.layout import Layout
from cnptools.model.observed import Observed
from cnptools.model.pulls import Pull
from cnptools.model.tracing import Trace
from cnptools.options import checked_flag
from cnptools.phrases import listing
from cnptools.stats.covariances.sources import (
    Shifts,
    by_variable,
    laid_out,
    require_divisible,
)

_BOUND_SIGMAS = 3


def chosen_pulls(layout: Layout, names: Sequence[str]) -> dict[str, Mask]:
    """The free and pulled elements of the named parameters, by default of all."""
    if not all(isinstance(name, str) for name in names):
        raise InvalidTypeError("Name each pulled parameter in an argument of its own.")
    layout.check_names(dict.fromkeys(names), "The list of pulls")
    moving = layout.free & layout.pulled
    having = [name for name, place in layout.places.items() if moving[place].any()]
    if not having or set(names) - set(having):
        raise InvalidValueError(
            f"Only free parameters with a pull can become a covariance. Those of this "
            f"model are: {listing(having)}."
        )
    return {
        name: moving[layout.places[name]]
        for name in having
        if name in (names or having)
    }


def linearised(
    function: Callable[..., Any],
    layout: Layout,
    observed: Observed,
    names: Sequence[str],
    at: Mapping[str, Any],
    fractional: bool,
) -> Shifts:
    """The covariance of a prediction from some pulls, at their centres."""
    chosen = chosen_pulls(layout, names)
    layout.check_names(at, "`at`")
    free, centre = np.zeros_like(layout.free), layout.centre.copy()
    for name, value in at.items():
        given = layout.given(name, value, layout.parameters[name].value).ravel()
        centre[layout.places[name]] = np.where(
            np.isnan(given), centre[layout.places[name]], given
        )
    for name, moving in chosen.items():
        free[layout.places[name]] = moving
    room = np.minimum(layout.upper - layout.centre, layout.centre - layout.lower)
    if tight := np.flatnonzero(free & (room < _BOUND_SIGMAS * layout.sigma)).tolist():
        warn(
            f"A covariance has no bounds, so those of {listing(tight, layout.name_of)} are "
            f"lost, although they lie within {_BOUND_SIGMAS} σ. Keep that a pull.",
            CnpWarning,
        )
    for name in chosen:
        if type(pull := layout.pulls[name]) is not Pull:
            warn(
                f"A covariance is Gaussian, so the {pull.title}s of {name!r} become "
                "symmetric ones of their mean width. To avoid that, keep them pulls.",
                CnpWarning,
            )
    # So `at` may be the values of a whole fit.
    centre = np.where(free | ~layout.exists, layout.centre, centre)
    trace = Trace(function, layout.centred_at(centre), free, observed)
    bins, table = laid_out(
        by_variable(trace.recording.result, "The prediction"), "The predictions"
    )
    node = kept_apart(table)
    nominal: Floats = value_at_start(node)
    roots = [layout.pulls[n].of(np.flatnonzero(own)).root for n, own in chosen.items()]
    start = trace.layout.centre[trace.free, None]
    shifts = csr_array(jacobian_at(node, trace.variables, start) @ block_diag(roots))
    rows, absent = entry_rows(shifts.indptr), np.isnan(nominal)
    values = np.where(absent[rows], 0.0, shifts.data)
    bins.refuse(
        np.bincount(rows, ~np.isfinite(values), bins.size),
        "The prediction of {bins} has no finite derivative at the centres of the pulls.",
    )
    if checked_flag(fractional, "`fractional`"):
        require_divisible(bins, np.bincount(rows, values != 0, bins.size) > 0, nominal)
        values = values / np.where(values == 0, 1.0, nominal[rows])
    return Shifts(
        bins=bins,
        absent=absent,
        values=values,
        rows=rows,
        columns=shifts.indices.astype(np.int64),
        fractional=fractional,
        origin=f"the pulls of {listing(list(chosen))}, linearised",
        pulls=tuple(chosen),
    )
