"""The command `cnptools fit`."""

from argparse import Namespace
from typing import Any

import numpy as np

import cnptools as cnp
from cnptools.cli.analysing import Findings, run_analysis
from cnptools.cli.values import by_name


def run(options: Namespace) -> int:
    starts = by_name(options.starts, "--starts")

    def compute(analysis: cnp.Analysis, _: dict[str, Any]) -> Findings:
        result = cnp.fit(analysis, starts=starts)
        shown = result, result.describe()
        return Findings(
            result, shown, lambda: _json(result), bool(np.all(result.valid))
        )

    return run_analysis(options, compute)


def _json(result: cnp.FitResult) -> dict[str, Any]:
    values = result.values
    return {
        "values": values,
        "errors": result.errors,
        "bias": result.bias,
        "at_bound": result.at_bound,
        "dims": {name: array.dims for name, array in values.items()},
        "labels": values.indexes,
        "chi2": result.chi2,
        "ndf": result.ndf,
        "valid": result.valid,
        "message": result.message,
        "description": result.describe(),
    }
