"""Redo the figures and the table of the CNP paper (arXiv:1903.07185) with cnptools."""

import argparse
import sys
import time
from pathlib import Path

import tables
from figures import FIGURES
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from steps import Steps
from studies import BY_FIGURE, STUDIES

import cnptools as cnp

QUICK = 500


def options():
    parser = argparse.ArgumentParser(
        prog="python tutorials/cnp_paper",
        description=__doc__,
        epilog="A run that was stopped resumes if it is given the same folder.",
    )
    add = parser.add_argument
    add("-o", "--output", type=Path, default="figures", help="default: figures")
    add(
        "--quick",
        action="store_true",
        help=f"use {QUICK} times fewer toys, and fewer points",
    )
    add(
        "--figure",
        type=int,
        choices=BY_FIGURE,
        nargs="+",
        action="extend",
        metavar="N",
        help="make only these, of 1 to 8. Table 1 comes with figure 5.",
    )
    add("--seed", type=int, default=1, help="default: 1")
    add("--workers", type=int, help="the most cores to use, by default all")
    return parser.parse_args()


def computed(number, quick, steps, log):
    """The studies of one figure, by name."""
    studies = {name: STUDIES[name] for name in BY_FIGURE[number]}
    if quick:
        studies = {name: each.reduced(QUICK) for name, each in studies.items()}
    total = sum(1 for study in studies.values() for _ in study.steps())
    columns = "Figure {task.fields[number]}", MofNCompleteColumn(), TimeElapsedColumn()
    found = {}
    with Progress(
        *columns,
        "{task.description}",
        console=log,
        transient=True,
        disable=not log.is_terminal,
    ) as bar:
        task = bar.add_task("", total=total, number=number)
        for name, study in studies.items():
            results = []
            for arguments in study.steps():
                bar.update(task, description=study.described(arguments))
                results.append(steps.result(study, arguments))
                bar.advance(task)
            found[name] = study.gathered(results)
    return found


def main(chosen):
    output, log = Console(markup=False), Console(stderr=True, markup=False)
    steps = Steps(
        chosen.output / "steps",
        seed=chosen.seed,
        workers=chosen.workers,
    )
    numbers, rows, began = sorted(set(chosen.figure or BY_FIGURE)), [], time.monotonic()
    for number in numbers:
        found = computed(number, chosen.quick, steps, log)
        path = chosen.output / f"figure_{number}.png"
        FIGURES[number](**found).savefig(path, dpi=130)
        rows += tables.compared(found)
        if "intervals" in found:
            text = tables.table_1(found["intervals"])
            (chosen.output / "table_1.md").write_text(text, encoding="utf-8")
        log.print(
            f"Wrote {path} after {time.monotonic() - began:.0f} s", soft_wrap=True
        )
    tables.show(rows, output)
    for note in steps.notes:
        output.print(f"\n{note}", highlight=False)


if __name__ == "__main__":
    try:
        main(options())
    except (cnp.CnpError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command resumes.")
