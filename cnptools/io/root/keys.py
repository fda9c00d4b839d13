"""Turn names and labels into keys that ROOT can find again."""

import re
from collections.abc import Container
from urllib.parse import quote

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.io.root.masks import MASK_NAME
from cnptools.io.root.record import RECORD_KEY
from cnptools.limits import DEEPEST

# A key's header, which holds the name, must fit in 32 kB.
MAX_KEY_LENGTH = 1000

# ROOT's Get takes "/" for a directory and ";" for a cycle. It takes ":" in the name of
# a directory for the end of a file name.
_FORBIDDEN = r"/;\x00-\x1f\ud800-\udfff"
_NOT_IN_OBJECT = re.compile(f"[{_FORBIDDEN}]")
_NOT_IN_DIRECTORY = re.compile(f"[{_FORBIDDEN}:]")


def escape(text: str, taken: Container[str] = (), *, directory: bool = False) -> str:
    """A free key for any text. The dataset's record says which key a variable got."""
    forbidden = _NOT_IN_DIRECTORY if directory else _NOT_IN_OBJECT
    key = forbidden.sub(
        lambda match: quote(match[0], safe="", errors="surrogatepass"),
        text,
    )[:MAX_KEY_LENGTH]
    if _is_reserved(key):
        key = key.replace(".", "%2E") or "%"
    while key in taken:
        key += "_"
    return key


def split_name(name: object, *, directory: bool) -> list[str]:
    """The keys along a name that the user chose, in which "/" makes a directory."""
    if not isinstance(name, str):
        raise InvalidTypeError(f"Names in a ROOT file must be strings, not {name!r}.")
    keys = name.split("/")
    if len(keys) > DEEPEST:
        raise InvalidValueError(
            f"Cannot write {name[:60]!r}…, whose directories are nested beyond the limit "
            f"of {DEEPEST} levels. Use fewer slashes."
        )
    for number, key in enumerate(keys, 1):
        is_directory = directory or number < len(keys)
        forbidden = _NOT_IN_DIRECTORY if is_directory else _NOT_IN_OBJECT
        if match := forbidden.search(key):
            reason = f"ROOT could not find a name with {match[0]!r} again"
        elif _is_reserved(key):
            reason = f"the name {key!r} is empty or reserved"
        elif len(key) > MAX_KEY_LENGTH:
            reason = f"it is longer than {MAX_KEY_LENGTH} characters"
        else:
            continue
        raise InvalidValueError(
            f"Cannot write {name!r}: {reason}. Choose another name."
        )
    return keys


def _is_reserved(key: str) -> bool:
    return key in ("", ".", "..", RECORD_KEY) or key.endswith(
        (f".{RECORD_KEY}", f".{MASK_NAME}")
    )
