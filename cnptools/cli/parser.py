"""The arguments of each command. Nothing heavy is imported here, so `--help` is quick."""

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cnptools.cli.values import assignment, axis, count, level, name_or_axis, whole

_STATUS = (
    "Exit status: 0 if all went well, 1 if a fit is not valid or some toys or points "
    "failed, 2 for bad input, 3 for any other error."
)
_GRID = "NAME=LOW:HIGH:POINTS"


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="cnptools",
        description="Fit binned counts with any chi-square. Start with: cnptools example demo",
        epilog=_STATUS,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=version("cnptools"))
    commands = top.add_subparsers(dest="command", required=True)
    for add, purpose in (
        (_example, "write a small ROOT file and an analysis of it"),
        (_ls, "list a ROOT file, and suggest how to read it"),
        (_fit, "fit the cnp.Analysis that a Python file calls `analysis`"),
        (_scan, "profile the chi-square on a grid, or run Feldman–Cousins there"),
        (_limit, "set an upper limit by the CLs method, asymptotic or from toys"),
        (_impacts, "rank the pulls by how far each moves a parameter"),
        (_toys, "draw toy experiments and fit each"),
        (_report, "write the HTML report of a result file"),
    ):
        command = commands.add_parser(
            add.__name__.lstrip("_"),
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=_STATUS,
            allow_abbrev=False,
        )
        add(command.add_argument)
        command.add_argument(
            "--json", action="store_true", help="print one JSON object"
        )
    return top


def _overwrite(add: Any) -> None:
    add("--overwrite", action="store_true", help="replace existing files")


def _example(add: Any) -> None:
    add("folder", type=Path, metavar="DIR", help="where to put them; it is created")
    _overwrite(add)


def _ls(add: Any) -> None:
    add("file", metavar="FILE", help="a ROOT file or its URL")


def _report(add: Any) -> None:
    add("file", metavar="RESULT.root", help="what -o or write_root wrote")
    add("-o", "--output", type=Path, metavar="OUT.html", help="by default RESULT.html")
    _overwrite(add)


def _fit(add: Any) -> None:
    add("analysis", type=Path, metavar="ANALYSIS.py", help="the file to run")
    add(
        "--statistic", metavar="S", help="another statistic, such as poisson or pearson"
    )
    add(
        "--starts",
        type=axis,
        action="append",
        metavar=_GRID,
        help="also start from these values, if there are several minima; may be repeated",
    )
    add("-o", "--output", type=Path, metavar="OUT.root", help="write the result here")
    add(
        "--report", type=Path, metavar="OUT.html", help="write a report with plots here"
    )
    _overwrite(add)


def _placement(add: Any) -> None:
    add(
        "--workers",
        type=count,
        metavar="N",
        help="the most cores of this machine to use",
    )
    add(
        "--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address"
    )
    add(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="keep finished work here, and resume from it",
    )


def _drawing(add: Any, each: str, *, required: bool) -> None:
    add(
        "-n",
        type=count,
        required=required,
        metavar="N",
        help=f"the number of toys{each}",
    )
    add("--seed", type=whole, required=required, metavar="S", help="any whole number")
    add(
        "--nuisances",
        choices=("frequentist", "prior", "fixed"),
        help="how toys vary the pulls; by default frequentist",
    )


def _scan(add: Any) -> None:
    _fit(add)
    add(
        "grid",
        type=axis,
        nargs="+",
        metavar=_GRID,
        help="an axis of the grid; add :log for a logarithmic one, or give NAME=A,B,C",
    )
    add("--feldman-cousins", action="store_true", help="rank each point among toys")
    _drawing(add, " at each point", required=False)
    add(
        "--adaptive",
        type=level,
        action="append",
        metavar="CL",
        help="spend the toys near the boundary at this level, such as 0.9",
    )
    _placement(add)


def _limit(add: Any) -> None:
    _fit(add)
    add(
        "grid",
        type=name_or_axis,
        nargs="+",
        metavar="NAME[=LOW:HIGH:POINTS]",
        help="the signal strength alone, to have its values chosen, or axes as for scan",
    )
    add(
        "--null",
        type=assignment,
        action="append",
        metavar="NAME=VALUE",
        help="the value that means no signal, by default 0 for one axis; may be repeated",
    )
    add(
        "--cl",
        type=level,
        metavar="CL",
        help="the level of the printed limit; by default 0.95, which a report always shows",
    )
    add(
        "--ordering",
        choices=("profile", "ratio"),
        help="the test statistic; by default profile, the LHC's, for one axis, else ratio",
    )
    _drawing(add, " for each point and hypothesis; by default none", required=False)
    _placement(add)


def _impacts(add: Any) -> None:
    _fit(add)
    add("name", metavar="NAME", help="the parameter of interest, or an element of one")


def _toys(add: Any) -> None:
    _fit(add)
    _drawing(add, "", required=True)
    add(
        "--truth",
        type=assignment,
        action="append",
        metavar="NAME=VALUE",
        help="draw at this value instead of the parameter's own; may be repeated",
    )
    add(
        "--keep",
        action="append",
        metavar="NAME",
        help="a parameter to return, by default the scalar ones; may be repeated",
    )
    _placement(add)
