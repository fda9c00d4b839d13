"""Find the keys that differ only in a label, such as `on/d1` and `on/d2`."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod

from cnptools.io.patterns import Pattern, natural_order
from cnptools.spectra.grids import Axis

_SEPARATOR = re.compile(r"([/_\-. ])")
_NUMBERED = re.compile(r".*\d|\d+[A-Za-z]{1,3}")
_DETECTOR = re.compile(r"(d|ad|det|detector)\d+", re.IGNORECASE)
_STEM = re.compile(r"([A-Za-z]{3,})\d+")
_MOST_PLACEHOLDERS, _MOST_WORDS = 3, 12

# The words and separators of a key, with None in the place of each label.
_Template = tuple[str | None, ...]


@dataclass(frozen=True)
class Family:
    """A pattern with the `labels` of its placeholders, or a key by itself with none."""

    pattern: str
    labels: dict[str, list[str]]
    axes: tuple[Axis, ...]
    is_complete: bool = True


def binning_of(axes: Sequence[Axis]) -> Hashable:
    return tuple((each.size, each.labels, each._bytes) for each in axes)


def families_of(
    objects: Mapping[str, tuple[Axis, ...]], every_key: Sequence[str]
) -> list[Family]:
    """Put each object in one family. No pattern matches any key beyond its own."""
    members: dict[_Template, dict[str, tuple[str, ...]]] = defaultdict(dict)
    for key in objects:
        for template, labels in _templates(key):
            members[template][key] = labels
    candidates = [(t, own) for t, own in members.items() if _varies(own)]
    left, families = set(objects), {}
    for template, own in sorted(candidates, key=lambda c: _merit(c[1]), reverse=True):
        if left.issuperset(own) and len({binning_of(objects[k]) for k in own}) == 1:
            first = next(iter(own))
            if family := _family(template, own, objects[first], every_key):
                families[first] = family
                left.difference_update(own)
    families |= {key: Family(key, {}, objects[key]) for key in left}
    return [families[key] for key in objects if key in families]


def _templates(key: str) -> Iterator[tuple[_Template, tuple[str, ...]]]:
    """A label may be the whole name, any one word, or several words that have digits."""
    directory, slash, name = key.rpartition("/")
    if slash and "{" not in directory:
        yield (*_SEPARATOR.split(directory), slash, None), (name,)
    pieces = _SEPARATOR.split(key)
    words = [k for k in range(0, len(pieces), 2) if pieces[k]]
    if "{" in key or "}" in key or len(words) > _MOST_WORDS:
        return
    numbered = [k for k in words if _is_numbered(pieces[k])]
    choices = [(k,) for k in words] + [
        each
        for count in range(2, _MOST_PLACEHOLDERS + 1)
        for each in combinations(numbered, count)
    ]
    for places in choices:
        template = tuple(None if k in places else p for k, p in enumerate(pieces))
        yield template, tuple(pieces[k] for k in places)
    # As in hData1, the number alone may be the label.
    for k in numbered:
        if found := re.fullmatch(r"(.*\D)(\d+)", pieces[k]):
            yield (*pieces[:k], found[1], None, *pieces[k + 1 :]), (found[2],)


def _is_numbered(word: str) -> bool:
    return _NUMBERED.fullmatch(word) is not None


def _varies(members: Mapping[str, tuple[str, ...]]) -> bool:
    columns = list(zip(*members.values(), strict=True))
    # `data` and `signal` are two variables, and not two labels of one.
    is_whole_key = all(key == labels[0] for key, labels in members.items())
    if is_whole_key and not all(map(_is_numbered, members)):
        return False
    return all(len(set(column)) > 1 for column in columns)


def _merit(members: Mapping[str, tuple[str, ...]]) -> tuple[bool, int, int]:
    """Mostly numbered labels come first, then large families, then whole words."""
    return (
        2 * sum(all(map(_is_numbered, each)) for each in members.values())
        > len(members),
        len(members),
        sum(map(len, next(iter(members.values())))),
    )


def _family(
    template: _Template,
    members: Mapping[str, tuple[str, ...]],
    axes: tuple[Axis, ...],
    every_key: Sequence[str],
) -> Family | None:
    labels: dict[str, list[str]] = {}
    for column in zip(*members.values(), strict=True):
        name = distinct(_placeholder(column), labels)
        labels[name] = sorted(set(column), key=natural_order)
    names = iter(labels)
    text = "".join(f"{{{next(names)}}}" if each is None else each for each in template)
    matches = Pattern(text, tuple(labels)).matches(every_key, {})
    if {key: tuple(found.values()) for key, found in matches} != members:
        return None
    return Family(text, labels, axes, len(members) == prod(map(len, labels.values())))


def _placeholder(labels: Sequence[str]) -> str:
    if all(map(_DETECTOR.fullmatch, labels)):
        return "detector"
    stems = {found and found[1].lower() for found in map(_STEM.fullmatch, labels)}
    return (stems.pop() if len(stems) == 1 else None) or "label"


def distinct(name: str, taken: Mapping[str, object]) -> str:
    """Numbers are joined to it, since `_2` would mark the second side of a matrix."""
    numbered = (f"{name}{number}" for number in range(2, len(taken) + 2))
    return next(each for each in (name, *numbered) if each not in taken)
