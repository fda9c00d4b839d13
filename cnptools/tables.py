"""Lines and tables of plain text, as shown in a log, a notebook or a terminal."""

import html
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from cnptools.phrases import printable

if TYPE_CHECKING:
    from rich.console import RenderableType

Row = tuple[str, ...]
Table = list[Row]


@dataclass(frozen=True)
class Summary:
    """Lines, then tables whose first row is the header, then `code` that is never wrapped.

    All of it is plain text.
    """

    lines: list[str]
    tables: list[Table]
    code: Sequence[str] = ()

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
        return "\n\n".join(filter(None, [*blocks, self._code()]))

    def _code(self) -> str:
        return "\n".join(map(printable, self.code))

    def html(self) -> str:
        def cells(tag: str, row: Row) -> str:
            style = 'style="text-align: left"'
            return (
                "<tr>"
                + "".join(f"<{tag} {style}>{as_html(c)}</{tag}>" for c in row)
                + "</tr>"
            )

        parts = [f"<p>{as_html(line)}</p>" for line in self.lines]
        for header, *rows in self.tables:
            body = "".join(cells("td", row) for row in rows)
            parts.append(
                f"<table><thead>{cells('th', header)}</thead><tbody>{body}</tbody></table>"
            )
        if self.code:
            parts.append(f"<pre>{as_html(self._code())}</pre>")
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
        if self.code:
            parts.append(Text(self._code(), overflow="ignore", no_wrap=True))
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


def as_html(text: str) -> str:
    return html.escape(printable(text, keep="\n"))
