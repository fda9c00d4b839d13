"""The command `cnptools limit`."""

import warnings
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

import cnptools as cnp
from cnptools.cli.analysing import Findings, grid_of, run_analysis
from cnptools.cli.values import by_name
from cnptools.errors import InvalidValueError
from cnptools.tables import Displayed, Row, Summary

_LEVEL = 0.95
_FOR_TOYS = ("seed", "nuisances", "workers", "scheduler", "checkpoint")


def run(options: Namespace) -> int:
    grid, null = _grid(options.grid), by_name(options.null, "--null")
    starts = by_name(options.starts, "--starts")
    _check_together(options)

    def compute(analysis: cnp.Analysis, where: dict[str, Any]) -> Findings:
        limits = cnp.cls_limits(
            analysis,
            grid,
            null=null,
            ordering=options.ordering,
            n=options.n,
            seed=options.seed,
            starts=starts,
            nuisances=options.nuisances or "frequentist",
            **where,
        )
        is_valid = not limits.failed
        if not limits.strength:
            return Findings(limits, (limits,), lambda: _of_points(limits), is_valid)
        cl = options.cl or _LEVEL
        upper = _Upper(limits, cl, limits.upper(cl))
        return Findings(limits, (upper,), upper.as_json, is_valid)

    return run_analysis(options, compute)


def _grid(given: list[Any]) -> str | dict[str, list[float]]:
    names = [each for each in given if isinstance(each, str)]
    if names and len(given) > 1:
        raise InvalidValueError(
            f"Values are chosen only for a name that stands alone. Write {names[0]!r} "
            "as NAME=LOW:HIGH:POINTS."
        )
    return names[0] if names else by_name(given, "The grid") or {}


def _check_together(options: Namespace) -> None:
    if options.n is None:
        if idle := [name for name in _FOR_TOYS if vars(options)[name] is not None]:
            raise InvalidValueError(
                f"--{idle[0]} is for toys. Leave it out, or add their number, such as -n 2000."
            )
    elif options.seed is None:
        raise InvalidValueError("-n draws toys at each point. Add, say, --seed 1.")
    if options.null is None and len(options.grid) > 1:
        raise InvalidValueError(
            "With several axes, say which value means that there is no signal: "
            "--null NAME=VALUE."
        )
    if options.cl and len(options.null or ()) > 1:
        raise InvalidValueError(
            "--cl is the level of an upper limit, and there is none if --null names "
            "several parameters. Leave it out."
        )


def _of_points(limits: cnp.Limits) -> dict[str, Any]:
    points = limits.points
    return {
        "grid": grid_of(points["cls"]),
        **{name: points[name] for name in ("cls", "cls_error") if name in points},
        "method": limits.method,
        "failed": limits.failed,
        "notes": limits.notes,
    }


@dataclass(frozen=True, repr=False)
class _Upper(Displayed):
    """The upper limits at one level, with a row for each point of any further axes."""

    limits: cnp.Limits
    cl: float
    values: xr.Dataset

    def as_json(self) -> dict[str, Any]:
        return {
            "name": self.limits.strength,
            "cl": self.cl,
            "observed": self.values["observed"],
            "expected": self.values["expected"].transpose(..., "band"),
            **_of_points(self.limits),
        }

    def _summary(self) -> Summary:
        limits, observed = self.limits, self.values["observed"]
        axes, bands = grid_of(observed), self.values["band"].values.tolist()
        columns = [observed, *(self.values["expected"].sel(band=b) for b in bands)]
        titles = (f"{band:+} σ" if band else "expected" for band in bands)
        rows: list[Row] = [(*axes, "observed", *titles)]
        for place in np.ndindex(observed.shape):
            point = (a.values[k] for a, k in zip(axes.values(), place, strict=True))
            found = (_text(column.item(*place), ".4g") for column in columns)
            rows.append((*(f"{value:g}" for value in point), *found))
        if limits.n and not axes:
            rows.append(self._errors_from_toys(bands))
        heading = (
            f"Upper limit on {limits.strength} at {100 * self.cl:.10g}% CL "
            f"(CLs, {limits.method})"
        )
        return Summary([heading, *limits.notes], [rows])

    def _errors_from_toys(self, bands: list[int]) -> Row:
        with warnings.catch_warnings():
            # `upper` has given them.
            warnings.simplefilter("ignore", cnp.FitWarning)
            intervals = [self.limits.interval(self.cl, band=b) for b in (None, *bands)]
        return tuple(
            f"± {_text(each.monte_carlo_errors[1], '.2g')}"
            * (each.upper_end == "crossing")
            for each in intervals
        )


def _text(value: float, form: str) -> str:
    return "unknown" if np.isnan(value) else format(value, form)
