"""The command `cnptools toys`."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import xarray as xr

import cnptools as cnp
from cnptools.cli.analysing import Findings, run_analysis
from cnptools.cli.values import by_name


def run(options: Namespace) -> int:
    truth, starts = (
        by_name(options.truth, "--truth"),
        by_name(options.starts, "--starts"),
    )

    def compute(analysis: cnp.Analysis, where: dict[str, Any]) -> Findings:
        toys = cnp.fit_toys(
            analysis,
            options.n,
            seed=options.seed,
            truth=truth,
            nuisances=options.nuisances or "frequentist",
            keep=options.keep,
            starts=starts,
            **where,
        )
        shown, is_valid = (cnp.summarise(toys),), not toys["status"].any()
        return Findings(toys, shown, lambda: _json(toys, options.seed), is_valid)

    return run_analysis(options, compute)


def _json(toys: xr.Dataset, seed: int) -> dict[str, Any]:
    numbers = toys.drop_vars(["status", "reason", "toy"])
    numbers = numbers.where(np.isfinite(numbers))
    with warnings.catch_warnings():
        # One toy has no spread, which is null.
        warnings.simplefilter("ignore", RuntimeWarning)
        mean, spread = numbers.mean("toy"), numbers.std("toy", ddof=1)
    return {
        "n": toys.sizes["toy"],
        "seed": seed,
        "failed": (toys["status"] != 0).sum("toy"),
        "mean": mean,
        "spread": spread,
        "dims": {name: array.dims for name, array in mean.items()},
        "labels": mean.indexes,
    }
