"""YAML as mappings, lists and texts. What a text means is left to whoever reads it.

Building them from the parser's events evaluates nothing, needs no recursion, and avoids
YAML 1.1's guesses, by which 010 is eight, 1:30 is ninety and NO is false.
"""

import re
from collections.abc import Collection, Iterator
from typing import Any
from unicodedata import normalize

import yaml

from cnptools.errors import InvalidValueError
from cnptools.limits import YAML_NODES
from cnptools.phrases import listing

# A table is nested 8 deep.
_DEEPEST = 40
_CORE = "tag:yaml.org,2002:"
_TAGS = frozenset(
    [None, "!"]
    + [_CORE + name for name in ("str", "int", "float", "bool", "null", "map", "seq")]
)
_MERGE = "<<"
# Text pasted from a web page has these where YAML needs plain spaces.
_NO_BREAK = "\N{NO-BREAK SPACE}"
_LINE_START = re.compile(rf"^[- {_NO_BREAK}]*(?:\w+:[ {_NO_BREAK}]*)?", re.MULTILINE)
_COMMAS = (
    "Inside braces a comma ends a value: write a decimal comma as a point, "
    "and put a text with a comma in quotes."
)


class Quoted(str):
    """A text that stood in quotes."""

    __slots__ = ()


class Verbatim(Quoted):
    """A text with the tag ``!!str``, which is never a number or a range."""

    __slots__ = ()


class Record(dict[str, Any]):
    """A mapping with its keys in lower case, and the line on which it begins."""

    __slots__ = ("line",)
    line: int


def load(text: str, source: str) -> list[Any]:
    """The documents of a text. Aliases share what they stand for."""
    # Some systems store an accent apart from its letter, which nobody would type.
    text = normalize("NFC", text)
    if _NO_BREAK in text:
        text = _LINE_START.sub(lambda start: start[0].replace(_NO_BREAK, " "), text)
    try:
        parser = getattr(yaml, "CBaseLoader", yaml.BaseLoader)(text)
        return _documents(iter(parser.get_event, None), source)
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, text.find(chr(error.character))) + 1
        problem = f"the character U+{error.character:04X} is not allowed"
        raise fault(
            source, line, f"{problem}. Remove it, or name the encoding."
        ) from None
    except yaml.MarkedYAMLError as error:
        raise _syntax_fault(error, text, source) from None


def fault(source: str, line: int, complaint: str) -> InvalidValueError:
    return InvalidValueError(f"In {source}, line {line}: {complaint}")


def _syntax_fault(
    error: yaml.MarkedYAMLError, text: str, source: str
) -> InvalidValueError:
    line = error.problem_mark.line if error.problem_mark else 0
    start = error.context_mark.line if error.context_mark else line
    context = f", {error.context} from line {start + 1}" if error.context else ""
    shown = "".join(text.split("\n", line + 1)[line : line + 1])
    if "\t" in shown:
        remedy = "Replace its tabs with spaces."
    elif _NO_BREAK in shown:
        remedy = "Replace its no-break spaces with plain ones."
    else:
        remedy = (
            "Check the indentation, brackets and quotes, and that the file is whole."
        )
    problem = f"{shown.strip()[:40]!r} is not YAML ({error.problem}{context})."
    return fault(source, line + 1, f"{problem} {remedy}")


def _documents(events: Iterator[Any], source: str) -> list[Any]:
    items: list[Any] = []
    # For each open collection: its parent's items, its event, and the count before it.
    parents: list[tuple[list[Any], Any, int]] = []
    anchors: dict[str, tuple[Any, int]] = {}
    count, most = 0, YAML_NODES.value
    for event in events:
        kind = type(event)
        if kind is yaml.ScalarEvent:
            count += 1
            if event.style or event.tag or event.anchor:
                items.append(_marked_text(event, source))
                anchors[event.anchor] = items[-1], 1
            else:
                items.append(event.value)
        elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
            if event.tag or event.anchor or len(parents) == _DEEPEST:
                _check_collection(event, len(parents), source)
                anchors.pop(event.anchor, None)
            parents.append((items, event, count))
            items = []
            count += 1
        elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
            node: Any = items
            items, start, before = parents.pop()
            if kind is yaml.MappingEndEvent:
                node = _record(node, start.start_mark.line + 1, source)
            items.append(node)
            if start.anchor:
                anchors[start.anchor] = node, count - before
        elif kind is yaml.AliasEvent:
            node, size = _anchored(event, anchors, source)
            items.append(node)
            count += size
        elif kind is yaml.DocumentEndEvent:
            anchors.clear()
        if count > most:
            where = (
                f"Up to line {event.start_mark.line + 1}, with its aliases expanded,"
            )
            YAML_NODES.check(count, f"{where} {source}")
    return items


def _marked_text(event: Any, source: str) -> str:
    _check_tag(event, source)
    if event.tag == _CORE + "str":
        return Verbatim(event.value)
    return Quoted(event.value) if event.style and not event.tag else str(event.value)


def _check_tag(event: Any, source: str) -> None:
    if event.tag not in _TAGS:
        raise fault(
            source,
            event.start_mark.line + 1,
            f"the tag {event.tag!r} is not evaluated. Write plain numbers and texts.",
        )


def _check_collection(event: Any, depth: int, source: str) -> None:
    _check_tag(event, source)
    if depth == _DEEPEST:
        raise fault(
            source,
            event.start_mark.line + 1,
            f"it is nested over {_DEEPEST} deep, which no table is. Check the brackets.",
        )


def _anchored(
    event: Any, anchors: dict[str, tuple[Any, int]], source: str
) -> tuple[Any, int]:
    if event.anchor not in anchors:
        raise fault(
            source,
            event.start_mark.line + 1,
            f"the alias *{event.anchor} has no anchor before it, or is recursive. "
            "Write the value out, or put a text that begins with * in quotes.",
        )
    return anchors[event.anchor]


def _record(items: list[Any], line: int, source: str) -> Record:
    record = Record()
    record.line = line
    while items:
        value, key = items.pop(), items.pop()
        if not isinstance(key, str):
            raise fault(source, line, "a key is not a text. Check the brackets.")
        key = key.lower()
        if key in record:
            remedy = (
                _COMMAS if value == "" else "Remove one, or begin a new item with -."
            )
            raise fault(source, line, f"the key {key!r} is given twice. {remedy}")
        record[key] = value
    if _MERGE in record:
        merged = record.pop(_MERGE)
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, Record):
                raise fault(source, line, "<< must be followed by mappings to merge.")
            record.update(other | record)
    return record


def check_keys(record: Record, allowed: Collection[str], source: str) -> None:
    """Refuse other keys: they are misspelt, or the rest of a value that a comma cut."""
    for key in record:
        if key not in allowed:
            remedy = f" {_COMMAS}" if record[key] == "" else ""
            raise fault(
                source,
                record.line,
                f"the key {key!r} is not one of {listing(sorted(allowed))}.{remedy}",
            )


def text_at(record: Record, key: str, source: str, default: str | None = None) -> str:
    """The text under a key, which is required unless there is a default."""
    text = record.get(key, default)
    if not isinstance(text, str):
        raise _lacking(record, key, "a number or a text", source)
    return text


def record_at(
    record: Record, key: str, allowed: Collection[str], source: str
) -> Record:
    inner = record.get(key)
    if not isinstance(inner, Record):
        raise _lacking(record, key, f"a mapping of {listing(sorted(allowed))}", source)
    check_keys(inner, allowed, source)
    return inner


def records_at(
    record: Record,
    key: str,
    allowed: frozenset[str],
    source: str,
    *,
    required: bool = True,
) -> list[Record]:
    """The list of mappings under a key."""
    items = record.get(key)
    if not required and items in (None, "", "~", "null"):
        return []
    if not isinstance(items, list) or not set(map(type, items)) <= {Record}:
        wanted = f"a list of mappings of {listing(sorted(allowed))}"
        raise _lacking(record, key, wanted, source)
    if not allowed.issuperset(set().union(*items)):
        for item in items:
            check_keys(item, allowed, source)
    return items


def _lacking(record: Record, key: str, wanted: str, source: str) -> InvalidValueError:
    problem = f"{key!r} must be {wanted}."
    if key not in record:
        problem = f"there is no {key!r} beside {listing(list(record)[::-1], repr)}."
    return fault(
        source, record.line, f"{problem} Check the spelling and that the file is whole."
    )
