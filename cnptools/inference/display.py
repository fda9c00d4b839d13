"""A result as a table: in plain text, in a notebook and in a terminal."""

import html
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from math import floor, isfinite, isnan, log10
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from cnptools.spectra.axes import content_names
from cnptools.spectra.labels import element_name, span

if TYPE_CHECKING:
    from rich.console import RenderableType

    from cnptools.inference.result import ResultParts

# A parameter with more elements than this gets one row, with their range.
_MOST_ROWS = 6
_MOST_FITS = 20

_Row = tuple[str, ...]
Table = list[_Row]


@dataclass(frozen=True)
class Summary:
    """Lines of text, then tables whose first row is the header. All of it is plain text."""

    lines: list[str]
    tables: list[Table]

    def text(self) -> str:
        blocks = ["\n".join(map(printable, self.lines))]
        for table in self.tables:
            rows = [[printable(cell) for cell in row] for row in table]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            blocks.append(
                "\n".join(
                    "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows
                )
            )
        return "\n\n".join(blocks)

    def html(self) -> str:
        def cells(tag: str, row: _Row) -> str:
            style = 'style="text-align: left"'
            return (
                "<tr>"
                + "".join(f"<{tag} {style}>{html.escape(c)}</{tag}>" for c in row)
                + "</tr>"
            )

        parts = [f"<p>{html.escape(line)}</p>" for line in self.lines]
        for header, *rows in self.tables:
            body = "".join(cells("td", row) for row in rows)
            parts.append(
                f"<table><thead>{cells('th', header)}</thead><tbody>{body}</tbody></table>"
            )
        # Jupyter would read text between dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def renderable(self) -> "RenderableType":
        from rich import box
        from rich.console import Group
        from rich.table import Column
        from rich.table import Table as Grid
        from rich.text import Text

        parts: list[RenderableType] = [Text(printable(line)) for line in self.lines]
        for header, *rows in self.tables:
            table = Grid(
                *(Column(Text(c), overflow="fold") for c in header), box=box.SIMPLE_HEAD
            )
            for row in rows:
                table.add_row(*(Text(printable(cell)) for cell in row))
            parts.append(table)
        return Group(*parts)


class Displayed(ABC):
    """Prints as its summary, in a notebook and in a terminal too."""

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def __rich__(self) -> "RenderableType":
        return self._summary().renderable()


def printable(text: str, keep: str = "") -> str:
    """Spell out control characters, which a label could use to steer a terminal."""
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)


def summarise(parts: "ResultParts") -> Summary:
    """Choose what a printed result shows."""
    masked = sum(
        int(parts.data[name].isnull().sum()) for name in content_names(parts.data)
    )
    tables = []
    if isinstance(parts.chi2, xr.DataArray):
        count, valid = parts.chi2.size, int(parts.valid.sum())
        lines = [f"{count} separate fits, {valid} valid, {count - valid} not valid"]
        tables.append([("fit", "chi2", "ndf", "status"), *_fit_rows(parts)])
    else:
        verdict = "Valid fit" if parts.valid else "FIT NOT VALID"
        freedom = "degree" if parts.ndf == 1 else "degrees"
        lines = [
            f"{verdict}: chi2 = {parts.chi2:.6g} for {parts.ndf} {freedom} of freedom",
            parts.message,
        ]
    if masked:
        lines.append(f"Bins left out as NaN: {masked}")
    rows = [row for name in parts.values for row in _parameter_rows(parts, str(name))]
    return Summary(lines, [*tables, [("parameter", "value", "error", "note"), *rows]])


def _fit_rows(parts: "ResultParts") -> Iterator[_Row]:
    failed_first = np.argsort(parts.valid.values.ravel(), kind="stable")
    for lane in np.sort(failed_first[:_MOST_FITS]):
        chi2, ndf, valid, message = (
            each.values.flat[lane]
            for each in (parts.chi2, parts.ndf, parts.valid, parts.message)
        )
        status = str(message) if valid else f"NOT VALID. {message}"
        yield element_name("", parts.chi2, lane)[1:-1], f"{chi2:.6g}", str(ndf), status
    if parts.chi2.size > _MOST_FITS:
        yield f"and {parts.chi2.size - _MOST_FITS} more", "", "", ""


def _parameter_rows(parts: "ResultParts", name: str) -> Iterator[_Row]:
    array = parts.values[name]
    values, errors, at_bound = (
        each[name].values.ravel()
        for each in (parts.values, parts.errors, parts.at_bound)
    )
    if values.size <= _MOST_ROWS:
        for position, (value, error) in enumerate(zip(values, errors, strict=True)):
            note = "at bound" if at_bound[position] else "fixed" if error == 0 else ""
            note = "left out" if isnan(value) else note
            label = element_name(name, array, position, brief=True)
            yield label, *rounded(value, error), note
        return
    counts = {
        "at bound": at_bound.sum(),
        "fixed": (errors == 0).sum(),
        "left out": np.isnan(values).sum(),
    }
    notes = [
        f"{values.size} values",
        *(f"{n} {word}" for word, n in counts.items() if n),
    ]
    label = f"{name}[{', '.join(map(str, array.dims))}]"
    yield (
        label,
        span(values[~np.isnan(values)], ".4g"),
        span(errors[errors > 0], ".4g"),
        ", ".join(notes),
    )


def rounded(value: float, error: float, digits: int = 3) -> tuple[str, str]:
    """An error to some digits, and its value to the same decimal place."""
    if not (isfinite(value) and isfinite(error) and error > 0):
        return f"{value:.6g}" if isfinite(value) else "", ""
    last = floor(log10(float(f"{error:.{digits}g}"))) - digits + 1
    first = floor(log10(max(abs(value), error)))
    exponent = 0 if first >= -4 and last <= 0 else first
    suffix = f"e{exponent:+03d}" if exponent else ""
    decimals = min(max(exponent - last, 0), 16)
    one, other = (
        f"{number / 10.0**exponent:z.{decimals}f}{suffix}" for number in (value, error)
    )
    return one, other
