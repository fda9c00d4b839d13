"""Our numbers beside their references, and Table 1."""

from itertools import groupby
from math import floor, hypot, log10
from typing import NamedTuple

from references import QUANTITIES
from rich import box
from rich.table import Table
from styles import NAMES

# A number agrees if it is within so many Monte Carlo errors, ours and the reference's.
SIGMAS = 3


class Row(NamedTuple):
    """`allowed` is the largest difference from any `reference` that is no disagreement."""

    title: str
    statistic: str
    value: float
    error: float
    failed: float
    reference: str | None
    allowed: float

    @property
    def agrees(self):
        return abs(self.value - float(self.reference)) <= self.allowed


def compared(found):
    """The rows for some studies, which are given by name."""
    rows = []
    for quantity in (each for each in QUANTITIES if each.study in found):
        results = found[quantity.study].sel(quantity.at)
        references = quantity.references()
        for statistic in results.statistic.values.tolist():
            own = results.sel(statistic=statistic)
            value, error = (own[quantity.variable + s].item() for s in ("", "_error"))
            failed = (own.failed / own.toys).item() if "failed" in own else 0.0
            text, margin = references.get(statistic, (None, 0.0))
            rounding = 0.5 * 10.0 ** -len((text or "").partition(".")[2])
            allowed = margin + rounding + SIGMAS * hypot(error, quantity.error)
            rows.append(
                Row(quantity.title, statistic, value, error, failed, text, allowed)
            )
    return rows


def with_error(value, error):
    """A quantile of discrete values may have none, beyond the rounding of the fits."""
    if not error > 1e-9 * abs(value):
        return f"{value:.3f}"
    digits = -floor(log10(error))
    digits = max(digits + (error * 10**digits < 3.5), 0)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def show(rows, console):
    for title, own in groupby(rows, lambda row: row.title):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        table.add_column("statistic", min_width=15)
        for heading, width in (("ours", 20), ("reference", 9), ("allowed", 7)):
            table.add_column(heading, justify="right", min_width=width)
        table.add_column("")
        for row in own:
            cells = ["", "", ""]
            if row.reference is not None:
                verdict = "agrees" if row.agrees else "DIFFERS"
                cells = [row.reference, f"{row.allowed:.2g}", verdict]
            if row.failed:
                cells[-1] += f" {100 * row.failed:.2g}% failed"
            ours = with_error(row.value, row.error)
            table.add_row(NAMES[row.statistic], ours, *cells)
        console.print(f"\n{title}", style="bold", highlight=False)
        console.print(table)
    if checked := [row.agrees for row in rows if row.reference is not None]:
        console.print(
            f"\n{sum(checked)} of {len(checked)} agree. Allowed are the reference's rounding, "
            f"any margin for the method, and {SIGMAS} Monte Carlo errors of the difference. "
            "docs/choosing.md explains those that differ in the full run.",
            highlight=False,
        )


def table_1(intervals):
    lines = [
        "Median 68% Feldman–Cousins intervals of example 1, with Monte Carlo errors\n",
        "| Statistic | Lower end | Upper end | Size |",
        "| --- | --- | --- | --- |",
    ]
    for statistic in intervals.statistic.values.tolist():
        own = intervals.sel(statistic=statistic)
        ends = map(with_error, own["median"].values, own.median_error.values)
        size = own["median"].diff("end").item()
        lines.append(f"| {NAMES[statistic]} | {' | '.join(ends)} | {size:.3f} |")
    return "\n".join(lines) + "\n"
