"""Tell whether a checkpoint belongs to a run, and if not, what differs."""

import math
from collections.abc import Callable, Mapping, Sequence

Identity = Mapping[str, str | Sequence[float]]
# Gives the further entries of an identity. They are evaluated at points that it chooses, and
# returns among them. Given a stored identity, it uses the points that are in that.
Probes = Callable[[Identity], Identity]

# Numerical fingerprints may round differently on another machine.
_RELATIVE_TOLERANCE = 1e-9
_LONGEST_SHOWN = 40


def plain(identity: Identity) -> dict[str, str | list[float]]:
    """The same entries, in the types that JSON knows."""
    return {
        key: value if isinstance(value, str) else [float(number) for number in value]
        for key, value in identity.items()
    }


def differences(stored: Identity, current: Identity) -> list[str]:
    """A phrase for each entry that differs."""
    phrases = []
    for key in {**current, **stored}:
        there, here = stored.get(key), current.get(key)
        if there is None or here is None:
            phrases.append(f"{key} (only {'here' if there is None else 'in the file'})")
        elif not _same(there, here):
            shown = _is_short(there) and _is_short(here)
            phrases.append(
                f"{key} ({there!r} in the file, {here!r} here)" if shown else key
            )
    return phrases


def _same(one: str | Sequence[float], other: str | Sequence[float]) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return one == other
    return len(one) == len(other) and all(
        math.isclose(a, b, rel_tol=_RELATIVE_TOLERANCE)
        or (math.isnan(a) and math.isnan(b))
        for a, b in zip(one, other, strict=True)
    )


def _is_short(value: str | Sequence[float]) -> bool:
    return isinstance(value, str) and len(value) <= _LONGEST_SHOWN
