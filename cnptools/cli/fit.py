"""The command `cnptools fit`."""

import argparse
import json
from contextlib import nullcontext
from typing import Any

import numpy as np
from rich.console import Console

import cnptools as cnp
from cnptools.cli.script import load_analysis, stdout_to_stderr
from cnptools.inference.display import printable
from cnptools.io.atomic import check_writable
from cnptools.stats.builtin import resolve


def run(options: argparse.Namespace) -> int:
    """Fit, print and write. Return 0 if the fit is valid, and 1 if not."""
    if options.output is not None:
        check_writable(options.output, overwrite=options.overwrite)
    if options.statistic is not None:
        resolve(options.statistic)
    with stdout_to_stderr() if options.json else nullcontext():
        analysis = load_analysis(options.analysis)
        if options.statistic is not None:
            analysis = analysis.replace(statistic=options.statistic)
        result = cnp.fit(analysis)
    # Printing comes first, so that a full disk does not lose the numbers.
    if options.json:
        print(json.dumps(_as_json(result), allow_nan=False))
    else:
        console = Console()
        if console.is_terminal:
            console.print(result)
        else:
            print(result, end="\n\n")
        print("\n".join(map(printable, result.describe().split("\n"))))
    if options.output is not None:
        cnp.write_root(options.output, result, overwrite=options.overwrite)
        if not options.json:
            print(f"\nWrote {printable(str(options.output))}")
    return 0 if np.all(result.valid) else 1


def _as_json(result: "cnp.FitResult") -> dict[str, Any]:
    values = result.values
    return {
        "values": {name: _plain(array) for name, array in values.items()},
        "errors": {name: _plain(array) for name, array in result.errors.items()},
        "at_bound": {name: _plain(array) for name, array in result.at_bound.items()},
        "dims": {name: list(map(str, array.dims)) for name, array in values.items()},
        "labels": {str(dim): _plain(index) for dim, index in values.indexes.items()},
        "chi2": _plain(result.chi2),
        "ndf": _plain(result.ndf),
        "valid": _plain(result.valid),
        "message": _plain(result.message),
        "description": result.describe(),
    }


def _plain(value: Any) -> Any:
    """Nested lists or a scalar, with null for what JSON has no number for."""
    array = np.asarray(value)
    if array.dtype.kind == "f":
        return np.where(
            np.isfinite(array), array.astype(object), np.array(None)
        ).tolist()
    return (array if array.dtype.kind in "biu" else array.astype(str)).tolist()
