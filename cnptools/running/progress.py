"""Show how far a run is, on standard error.

The bar is one line, redrawn after a carriage return. Terminals and notebooks both show that,
whereas rich's live display needs a thread, and in a notebook ipywidgets.
"""

import os
import sys
import time
from collections import deque
from contextlib import suppress
from datetime import timedelta
from typing import TextIO

_SILENT_SECONDS = 1.0
_REDRAW_SECONDS = 0.2
_LOG_LINE_SECONDS = 30.0
_RATE_SAMPLES = 100
_WIDEST = 100


class Progress:
    """A bar for `count` items, `done` of which an earlier run finished."""

    def __init__(self, count: int, done: int, noun: str, wanted: bool | None) -> None:
        self._count = count
        self._done = done
        self._noun = noun
        self._stream = sys.stderr
        self._redraws = _is_watched(self._stream)
        self._enabled = self._stream is not None and (
            self._redraws if wanted is None else wanted
        )
        self._start = time.monotonic()
        self._next_draw = self._start + (0 if wanted else _SILENT_SECONDS)
        self._samples = deque([(self._start, done)], _RATE_SAMPLES)
        self._shown = bool(wanted)

    def update(self, done: int) -> None:
        self._done = done
        now = time.monotonic()
        if self._enabled and now >= self._next_draw and done < self._count:
            self._next_draw = now + (
                _REDRAW_SECONDS if self._redraws else _LOG_LINE_SECONDS
            )
            self._shown = True
            self._draw(last=False)

    def close(self) -> None:
        if self._enabled and self._shown:
            self._draw(last=True)

    def _draw(self, *, last: bool) -> None:
        # A terminal that has gone away must not end a long run.
        with suppress(OSError, ValueError):
            line = self._line(self._timing(last))
            start = "\r" if self._redraws else ""
            end = "\n" if last or not self._redraws else ""
            self._stream.write(start + line + end)
            self._stream.flush()

    def _timing(self, last: bool) -> str:
        now = time.monotonic()
        if self._done > self._samples[-1][1]:
            self._samples.append((now, self._done))
        (since, done_then), (until, _) = self._samples[0], self._samples[-1]
        elapsed = _clock(now - self._start)
        if until == since:
            return elapsed
        rate = (self._done - done_then) / (until - since)
        speed = f"{rate:,.0f}/s" if rate >= 100 else f"{rate:.3g}/s"
        if last:
            return f"{speed}, took {elapsed}"
        return f"{speed}, {_clock((self._count - self._done) / rate)} left"

    def _line(self, timing: str) -> str:
        from rich.console import Console
        from rich.progress_bar import ProgressBar
        from rich.text import Text

        console = Console(
            file=self._stream, force_terminal=self._redraws, force_jupyter=False
        )
        # A line that reached the last column would wrap, and could not be redrawn.
        width = min(console.width, _WIDEST) - 1
        total = f"{self._count:,}"
        text = f"{self._done:>{len(total)},}/{total} {self._noun}s, {timing}"
        if not self._redraws:
            return text
        bar_width = max(width - 2 * len(total) - len(self._noun) - 34, 0)
        line = Text()
        if bar_width:
            bar = ProgressBar(self._count, self._done, bar_width)
            for segment in console.render(bar):
                line.append(segment.text, segment.style)
            line.align("left", bar_width + 1)
        line.append(text)
        line.align("left", width)
        with console.capture() as capture:
            console.print(line, end="", soft_wrap=True)
        return capture.get()


def _is_watched(stream: TextIO | None) -> bool:
    """Whether this is a terminal or a notebook's output, rather than a log."""
    if any(kind.__module__.startswith("ipykernel") for kind in type(stream).mro()):
        return True
    try:
        return (
            stream is not None and stream.isatty() and os.environ.get("TERM") != "dumb"
        )
    except (AttributeError, ValueError):
        return False


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
