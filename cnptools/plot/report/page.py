"""Put chapters together as one page, with no script and nothing to fetch."""

from collections.abc import Iterator, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

from cnptools.disk.paths import is_url
from cnptools.inference.result import FitResult
from cnptools.phrases import listing
from cnptools.plot.report.markup import details, heading, paragraph, summary
from cnptools.plot.report.sections import sections_of
from cnptools.provenance import Provenance
from cnptools.tables import as_html

# Even if some label got past the escaping, a browser would neither run nor fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Chapter(NamedTuple):
    title: str
    content: Any
    provenance: Provenance | None


def page(title: str, chapters: Sequence[Chapter]) -> str:
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{as_html(title)}</title>\n<style>\n{style}</style>\n</head>\n<body>",
            heading(title, 1),
            *_body(chapters),
            "</body>\n</html>\n",
        ]
    )


def _body(chapters: Sequence[Chapter]) -> Iterator[str]:
    level = 2 + any(each.title for each in chapters)
    records = [each.provenance and each.provenance._as_json() for each in chapters]
    is_shared = len(set(records)) == 1
    if len(chapters) > 1:
        links = (
            f'<a href="#chapter-{k}">{as_html(each.title)}</a>'
            for k, each in enumerate(chapters)
        )
        yield f"<nav>{' '.join(links)}</nav>"
    for place, chapter in enumerate(chapters):
        yield f'<section id="chapter-{place}">'
        if chapter.title:
            yield heading(chapter.title, 2)
        # Warnings that several chapters share are shown with the first.
        is_first = records[place] not in records[:place]
        given = (
            chapter.provenance._warnings() if chapter.provenance and is_first else []
        )
        for name, parts in sections_of(chapter.content, given):
            yield from [heading(name, level)] * bool(name) + parts
        if not is_shared:
            yield details("Versions and input files", *_provenance([chapter]))
        yield "</section>"
    if is_shared:
        yield heading("Versions and input files", 2)
        yield from _provenance(chapters)


def _provenance(chapters: Sequence[Chapter]) -> Iterator[str]:
    provenance = chapters[0].provenance
    fits = [each.content for each in chapters if isinstance(each.content, FitResult)]
    origins = list(dict.fromkeys(name for fit in fits for name in fit._parts.origins))
    if provenance is None or not provenance._has_inputs():
        yield paragraph(
            "No list of all input files was recorded. The command line makes one, and in "
            "Python provenance=cnp.Provenance(inputs) does."
        )
    else:
        # A list that the command line made has every local file.
        origins = list(filter(is_url, origins))
    if origins:
        yield paragraph(f"The data were read from {listing(origins, most=200)}.")
    if provenance is not None:
        yield summary(provenance._summary())
