"""Write the calls of `read_root` that read some families of keys."""

import json
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from cnptools.io.root.families import Family, binning_of, distinct
from cnptools.io.root.templates import Templates
from cnptools.spectra.grids import Axis, default_name

_MOST_CALLS, _MOST_VARIABLES = 12, 8


def call(function: str, *arguments: Any, **options: Any) -> str:
    """JSON writes strings, and lists and dicts of them, as Python does."""

    def written(value: Any) -> str:
        return json.dumps(value, ensure_ascii=False)

    named = (f"{name}={written(value)}" for name, value in options.items())
    return f"cnp.{function}({', '.join([*map(written, arguments), *named])})"


def calls_for(path: str, families: Sequence[Family]) -> Iterator[str]:
    """One call for the families that have the same labels and bins. Patterns come first."""
    alike: dict[Hashable, list[Family]] = {}
    for each in sorted(families, key=lambda each: not each.labels):
        alike.setdefault((repr(each.labels), binning_of(each.axes)), []).append(each)
    for group in list(alike.values())[:_MOST_CALLS]:
        rest = len(group) - _MOST_VARIABLES
        more = f"  # {rest:,} more would fit in here" * (rest > 0)
        yield f"ds = {_reading(path, group[:_MOST_VARIABLES])}{more}"
    if len(alike) > _MOST_CALLS:
        yield f"# {len(alike) - _MOST_CALLS:,} more sets of objects have other bins or labels."


def call_for_templates(path: str, templates: Templates, axes: Sequence[Axis]) -> str:
    options = _named_axes(
        axes, dict.fromkeys([*templates.variables, "process", "source"])
    )
    if templates.directory:
        options["directory"] = templates.directory
    options |= {"labels": {"process": templates.processes}, "missing": "mask"}
    return f"ds = {call('read_root', path, templates.variables, **options)}"


def _named_axes(axes: Sequence[Axis], taken: dict[str, object]) -> dict[str, Any]:
    """The option `axes`, if their titles suggest names. These are added to those `taken`."""
    names, defaults = [], [default_name(number) for number in range(len(axes))]
    for axis, default in zip(axes, defaults, strict=True):
        # The unit, in brackets, is no part of the name.
        name = _identifier(re.split(r"[\[(]", axis.title)[0].lower()) or default
        names.append(distinct(name, taken))
        taken[names[-1]] = None
    return {} if names == defaults else {"axes": names[0] if len(names) == 1 else names}


def _reading(path: str, families: Sequence[Family]) -> str:
    taken: dict[str, object] = dict(families[0].labels)
    options = _named_axes(families[0].axes, taken)
    if not all(each.is_complete for each in families):
        options["missing"] = "mask"
    variables = {}
    for each in families:
        words = re.sub(r"\{\w+\}", "", each.pattern) if each.labels else each.pattern
        name = _identifier(words) or "counts"
        name = distinct(name, taken)
        variables[name] = taken[name] = each.pattern
    return call("read_root", path, variables, **options)


def _identifier(text: str) -> str:
    name = re.sub(r"^[\d_]+", "", "_".join(re.findall(r"[^\W_]+", text)))
    # These endings are those of what comes with another variable or dimension.
    return re.sub(r"_(variance|low|high)$", r"\1", name)
