"""What goes to standard output, and what to standard error."""

import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from typing import Any

from cnptools.phrases import printable


def tell(text: str) -> None:
    """Print a remark, a warning or an error, with any control character spelled out."""
    print("cnptools:", printable(text, keep="\n"), file=sys.stderr)


def show(*items: Any) -> None:
    """Print results and texts: with rich in a terminal, and else as they are."""
    from rich.console import Console
    from rich.text import Text

    console = Console()
    texts = [
        printable(each, keep="\n") if isinstance(each, str) else each for each in items
    ]
    with _tolerating_closed_pipe():
        if console.is_terminal:
            for each in texts:
                console.print(Text(each) if isinstance(each, str) else each, crop=False)
        else:
            print(*texts, sep="\n\n")


def show_json(content: Mapping[str, Any]) -> None:
    with _tolerating_closed_pipe():
        print(json.dumps(_plain(content), allow_nan=False))


def _plain(value: Any) -> Any:
    """Nested lists, dicts or a scalar, with null for what JSON has no number for."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if hasattr(value, "dtype"):
        value = (value.astype(str) if value.dtype.kind in "mM" else value).tolist()
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else str(value)


@contextmanager
def _tolerating_closed_pipe() -> Iterator[None]:
    try:
        yield
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Keep standard output free, also of what compiled code and child processes print."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
