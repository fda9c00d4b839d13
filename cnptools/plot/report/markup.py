"""Pieces of HTML. All text from outside is escaped here."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from cnptools.errors import CnpError, CnpWarning
from cnptools.tables import Summary, as_html

# The browser draws the text, so it has every script's letters, and needs no LaTeX.
_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "cnptools",
    "svg.image_inline": True,
    "text.usetex": False,
}
_METADATA = ("Date", "Creator", "Format", "Type")
# Both are matched in escaped HTML, where any "<" is of our own tags. A span stands as a word
# and crosses no comma of a list, so that stray backticks in labels do not pair up.
_CODE = re.compile(r"(?<![^\s(])`(?!\s)((?:[^`,()\n]|\([^`()\n]*\))+)(?<!\s)`(?![\w`])")
# Messages are lines, or in a table's last column. The other cells hold labels.
_MESSAGE = re.compile(r"(?<=>)[^<>]+(?=</p>|</li>|</td></tr>)")


def _with_code(html: str) -> str:
    """Set the `spans` of messages as code."""
    return _MESSAGE.sub(lambda text: _CODE.sub(r"<code>\1</code>", text[0]), html)


def heading(text: str, level: int) -> str:
    return f"<h{level}>{as_html(text)}</h{level}>"


def paragraph(text: str, kind: str = "") -> str:
    return _with_code(
        f'<p class="{kind}">{as_html(text)}</p>' if kind else f"<p>{as_html(text)}</p>"
    )


def warning_list(texts: Iterable[str]) -> str:
    items = "".join(f"<li>{as_html(text)}</li>" for text in texts)
    return f'<ul class="warnings">{_with_code(items)}</ul>'


def preformatted(text: str) -> str:
    return f"<pre>{as_html(text)}</pre>"


def details(title: str, *parts: str) -> str:
    return f"<details><summary>{as_html(title)}</summary>{''.join(parts)}</details>"


def summary(content: Summary) -> str:
    return f'<div class="wide">{_with_code(content.html())}</div>'


def picture(figure: Figure, caption: str) -> str:
    stream = io.BytesIO()
    with rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing|Matplotlib currently does not"
        )
        figure.savefig(stream, format="svg", dpi=150, metadata=dict.fromkeys(_METADATA))
    source = f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"
    text = as_html(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def plotted(
    caption: str, draw: Callable[..., Any], *arguments: Any, **options: Any
) -> str:
    """A plot that cannot be drawn costs the reader only itself. Its warnings go below it."""
    with rc_context(_SETTINGS), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CnpWarning)
        figure = Figure()
        try:
            draw(*arguments, ax=figure, **options)
        except CnpError as error:
            return paragraph(f"Not drawn: {caption} {error}", "remark")
    doubts = dict.fromkeys(str(each.message) for each in caught)
    return picture(figure, caption) + (warning_list(doubts) if doubts else "")
