"""The command `cnptools fit`."""

import argparse
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from rich.console import Console
from rich.text import Text

import cnptools as cnp
from cnptools.cli.script import load_analysis, stdout_to_stderr
from cnptools.disk.atomic import check_writable
from cnptools.errors import InvalidValueError
from cnptools.stats.builtin import NONE, resolve
from cnptools.tables import printable


def run(options: argparse.Namespace) -> int:
    """Fit, print and write. Return 0 if the fit is valid, and 1 if not."""
    if options.output is not None:
        if options.output.suffix in (".py", ".json"):
            raise InvalidValueError(
                f"-o writes a ROOT file, so {options.output} is the wrong name for it. "
                "For JSON, redirect the output of --json."
            )
        check_writable(options.output, overwrite=options.overwrite)
    if options.statistic is not None:
        resolve(options.statistic)
    with stdout_to_stderr() if options.json else nullcontext():
        analysis = load_analysis(options.analysis)
        if options.statistic is not None:
            _require_no_total(analysis, options.statistic)
            analysis = analysis.replace(statistic=options.statistic)
        result = cnp.fit(analysis)
    try:
        # The file must not depend on a pipe, nor the printed numbers on the disk.
        if options.output is not None:
            cnp.write_root(options.output, result, overwrite=options.overwrite)
    finally:
        with _tolerating_closed_pipe():
            if options.json:
                print(json.dumps(_as_json(result), allow_nan=False))
            else:
                _show(result)
    if options.output is not None:
        print(f"cnptools: wrote {printable(str(options.output))}", file=sys.stderr)
    return 0 if np.all(result.valid) else 1


def _require_no_total(analysis: "cnp.Analysis", statistic: str) -> None:
    channels = analysis._problem.construction.channels
    if resolve(statistic) is not NONE and any(c.statistic is NONE for c in channels):
        raise InvalidValueError(
            "The analysis has the statistic 'none', so its covariance is already the "
            f"total, and --statistic {statistic} would count the data's variance twice. "
            "Change both in the file."
        )


@contextmanager
def _tolerating_closed_pipe() -> Iterator[None]:
    try:
        yield
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _show(result: "cnp.FitResult") -> None:
    console = Console()
    description = printable(result.describe(), keep="\n")
    if console.is_terminal:
        console.print(result, Text(description))
    else:
        print(result, description, sep="\n\n")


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
