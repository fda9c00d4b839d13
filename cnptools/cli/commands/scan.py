"""The command `cnptools scan`."""

import warnings
from argparse import Namespace
from typing import Any

import xarray as xr

import cnptools as cnp
from cnptools.cli.analysing import Findings, grid_of, run_analysis
from cnptools.cli.values import by_name
from cnptools.errors import InvalidValueError

_LEVELS = (0.6827, 0.9, 0.95)
_FOR_TOYS = ("n", "seed", "nuisances", "adaptive")


def run(options: Namespace) -> int:
    grid = by_name(options.grid, "The grid") or {}
    starts = by_name(options.starts, "--starts")
    if options.feldman_cousins and None in (options.n, options.seed):
        raise InvalidValueError(
            "--feldman-cousins draws toys at each point. Add, say, -n 1000 --seed 1."
        )
    if not options.feldman_cousins and any(
        vars(options)[k] is not None for k in _FOR_TOYS
    ):
        raise InvalidValueError(
            "-n, --seed, --nuisances and --adaptive are for toys. Add --feldman-cousins."
        )

    def compute(analysis: cnp.Analysis, where: dict[str, Any]) -> Findings:
        if not options.feldman_cousins:
            scan = cnp.scan(analysis, grid, starts=starts, **where)
            is_valid = bool(scan["delta_chi2"].notnull().all())
            return Findings(
                scan, (cnp.summarise(scan),), lambda: _of_scan(scan), is_valid
            )
        belt = cnp.feldman_cousins(
            analysis,
            grid,
            options.n,
            seed=options.seed,
            adaptive=options.adaptive,
            starts=starts,
            nuisances=options.nuisances or "frequentist",
            **where,
        )
        points = belt.points
        is_valid = bool(
            points["p_value"].notnull().all() and not points["failed"].any()
        )
        return Findings(belt, (belt,), lambda: _of_belt(belt), is_valid)

    return run_analysis(options, compute)


def _of_scan(scan: xr.Dataset) -> dict[str, Any]:
    grid = grid_of(scan["delta_chi2"])
    return {
        "grid": grid,
        **{name: scan[name] for name in ("delta_chi2", "status")},
        "best_fit": {name: each.attrs["best_fit"] for name, each in grid.items()},
        "minimum": scan.attrs["minimum"],
        "notes": scan.attrs["notes"].splitlines(),
    }


def _of_belt(belt: cnp.FeldmanCousins) -> dict[str, Any]:
    grid = grid_of(belt.points["delta_chi2"])
    with warnings.catch_warnings():
        # Each has its warnings as notes.
        warnings.simplefilter("ignore", cnp.FitWarning)
        levels = (belt.adapted_to or _LEVELS) if len(grid) == 1 else ()
        intervals = [belt.interval(cl) for cl in levels]
    fields = ("cl", "lower", "upper", "lower_end", "upper_end", "pieces", "notes")
    return {
        "grid": grid,
        **{str(name): each for name, each in belt.points.items()},
        "best_fit": belt.best_fit,
        "minimum": belt.minimum,
        "intervals": [
            {name: getattr(each, name) for name in fields} for each in intervals
        ],
        "notes": belt.notes,
    }
