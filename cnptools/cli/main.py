"""The arguments of each command. Nothing heavy is imported until one of them runs."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from cnptools.errors import CnpError

_BAD_INPUT = 2
_INTERRUPTED = 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cnptools", description="Fit binned counts with any chi-square."
    )
    parser.add_argument("--version", action="version", version=version("cnptools"))
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit",
        help="fit the analysis that a Python file defines",
        description="Run a Python file, and fit the cnp.Analysis that it calls `analysis`.",
        epilog="Exit status: 0 for a valid fit, 1 for one that is not, 2 for bad input.",
    )
    fit.add_argument(
        "analysis", type=Path, metavar="ANALYSIS.py", help="the file to run"
    )
    fit.add_argument(
        "--statistic", metavar="S", help="another statistic, such as poisson or pearson"
    )
    fit.add_argument(
        "-o", "--output", type=Path, metavar="OUT.root", help="write the result here"
    )
    fit.add_argument(
        "--overwrite", action="store_true", help="replace an existing file"
    )
    fit.add_argument(
        "--json", action="store_true", help="print one JSON object instead"
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A batch job's locale may have no Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    from cnptools.cli.fit import run
    from cnptools.cli.script import explain, report

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: report("warning", str(message))
        try:
            return run(options)
        except KeyboardInterrupt:
            report("error", "Interrupted.")
            return _INTERRUPTED
        except Exception as error:
            explanation = explain(error, options.analysis)
            if explanation is None and not isinstance(error, CnpError):
                raise
            report("error", explanation or str(error))
            return _BAD_INPUT
