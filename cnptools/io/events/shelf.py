"""Trees that stay open from one task to the next, since opening can take a second."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from cnptools.io.events.trees import Tree, open_tree
from cnptools.io.root.opening import open_root

_Idle = list[tuple[tuple[Path | str, str], Tree, ExitStack]]


class Shelf:
    """Lends each tree to one thread at a time. It keeps no more than were in use at once."""

    def __init__(self) -> None:
        self._idle: _Idle = []
        self._lock = threading.Lock()
        # On a worker, nothing else says when a job has ended.
        weakref.finalize(self, _close, self._idle)

    def __reduce__(self) -> tuple[Any, ...]:
        return Shelf, ()

    @contextmanager
    def lend(self, location: Path | str, key: str) -> Iterator[Tree]:
        wanted = location, key
        with self._lock:
            self._idle.sort(key=lambda idle: idle[0] == wanted)
            taken = self._idle.pop() if self._idle else (None, None, ExitStack())
        held, tree, opened = taken
        with opened:
            if tree is None or held != wanted:
                opened.close()
                tree = open_tree(opened.enter_context(open_root(location)), key)
            yield tree
            self.keep(location, key, tree, opened)

    def keep(
        self, location: Path | str, key: str, tree: Tree, opened: ExitStack
    ) -> None:
        """Take over an open tree, and the closing of its file."""
        with self._lock:
            self._idle.append(((location, key), tree, opened.pop_all()))

    def close(self) -> None:
        with self._lock:
            _close(self._idle)


def _close(idle: _Idle) -> None:
    while idle:
        idle.pop()[2].close()
