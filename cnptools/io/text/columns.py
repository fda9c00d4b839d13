"""Find the columns that a user names."""

from collections.abc import Collection

from cnptools.disk.paths import suggest
from cnptools.errors import InvalidValueError, UnknownNameError, warn
from cnptools.io.characters import folded
from cnptools.io.patterns import Labels, Pattern, fill
from cnptools.io.text.sheets import Sheet
from cnptools.io.text.words import is_total
from cnptools.phrases import counted, listing

Column = str | int


def find_column(sheet: Sheet, column: Column) -> int:
    found = _positions(sheet, column)
    if not found:
        raise no_column(sheet, column)
    return _only(sheet, found)


def match_columns(
    sheet: Sheet, column: Column, known: Labels, taken: Collection[int]
) -> list[tuple[int, Labels]]:
    """The columns that a name with placeholders stands for, each with its labels."""
    if not isinstance(column, str):
        return [(find_column(sheet, column), known)]
    names = sheet.column_names
    pattern = Pattern.among(column, sheet.positions, known)
    found = _positions(sheet, column)
    if found or known.keys() >= set(pattern.names):
        found = found or _positions(sheet, fill(column, known))
        return [(_only(sheet, found), known)] if found else []
    free = [name for position, name in enumerate(names) if position not in taken]
    exact = dict(pattern.matches(free, known))
    loose = dict(pattern.matches(free, known, any_case=True))
    known_labels = {tuple(labels.values()) for labels in exact.values()}
    others = [name for name in loose if tuple(loose[name].values()) not in known_labels]
    if exact and others:
        warn(
            f"In {sheet.source}, {listing(others, repr)} would match {column!r} in "
            "another letter case, and is left out. Spell the header in one way."
        )
    matches = exact or loose
    for name, labels in matches.items():
        own = (label for key, label in labels.items() if key not in known)
        if len(matches) > 2 and any(map(is_total, own)):
            warn(
                f"In {sheet.source}, {name!r} looks like a total, but matches {column!r} "
                "like the other columns. If it is not wanted, use a narrower pattern."
            )
    positions: dict[tuple[str, ...], list[int]] = {}
    for position, name in enumerate(names):
        if name in matches and position not in taken:
            positions.setdefault(tuple(matches[name].values()), []).append(position)
    return [
        (_only(sheet, same), matches[names[same[0]]]) for same in positions.values()
    ]


def no_column(sheet: Sheet, column: Column) -> UnknownNameError:
    if not isinstance(column, str):
        hint = f"It has {counted(len(sheet.names), 'column')}, counted from 0."
    elif sheet.header_line is None:
        hint = (
            f"No header was found that fits its {counted(len(sheet.names), 'column')}. "
            "Give positions from 0, or pass header=True if the first row is one."
        )
    else:
        hint = f"Its header is line {sheet.header_line}. "
        hint += suggest(column, sheet.column_names)
    return UnknownNameError(f"{sheet.source} has no column {column!r}. {hint}")


def _positions(sheet: Sheet, column: Column) -> list[int]:
    if not isinstance(column, str):
        return [int(column)] if column < len(sheet.names) else []
    return sheet.positions.get(column) or sheet.folded_positions.get(folded(column), [])


def _only(sheet: Sheet, positions: list[int]) -> int:
    if len(positions) > 1:
        names = [sheet.column_names[position] for position in positions]
        raise InvalidValueError(
            f"In line {sheet.header_line} of {sheet.source}, the columns "
            f"{listing(positions)} have the same name: {listing(names, repr)}. Choose "
            "columns by position in `variables` and `index`, or rename one."
        )
    return positions[0]
