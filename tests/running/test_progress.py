import io
import os
import re
import sys
from contextlib import suppress

import pytest
from running.jobs import Squares, assert_complete
from running.scripts import script

from cnptools.running.run import run

SLOW_RUN = """
    run(Squares(lambda first, stop: first or time.sleep(1.1)), 2000, workers=1, noun="point")
"""


class Notebook(io.StringIO):
    """Like a kernel's stream, this is no terminal."""

    __module__ = "ipykernel.iostream"


def drawings(text):
    return re.sub(r"\x1b\[[0-9;]*m", "", text).strip("\r\n").split("\r")


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_bar_and_a_pipe_nothing(tmp_path):
    reader, terminal = os.openpty()
    (tmp_path / "piped").mkdir()
    with (
        script(tmp_path, SLOW_RUN, stderr=terminal) as watched,
        script(tmp_path / "piped", SLOW_RUN) as piped,
    ):
        os.close(terminal)
        shown = b""
        with suppress(OSError):
            while block := os.read(reader, 4096):
                shown += block
        os.close(reader)
        assert watched.communicate(timeout=60)[0] == ""
        assert piped.communicate(timeout=60) == ("", "")
    lines = drawings(shown.decode())
    assert re.search(r" 1/2,000 points, [\d.]+/s, [\d:]+ left", lines[0])
    assert re.search(r"━+ 2,000/2,000 points, .*/s, took 0:00:", lines[-1])
    assert {len(line) for line in lines} == {79}


@pytest.mark.parametrize(
    ("progress", "shown"), [(None, False), (False, False), (True, True)]
)
def test_a_short_run_in_a_notebook_shows_a_bar_only_if_asked(
    monkeypatch, progress, shown
):
    monkeypatch.setattr(sys, "stderr", notebook := Notebook())
    run(Squares(), 1, progress=progress)
    assert bool(re.search(r"\r.*━.* 1/1 toys.*\n$", notebook.getvalue())) == shown
    assert bool(notebook.getvalue()) == shown


def test_a_log_that_asks_gets_plain_lines_which_count_resumed_items(capsys, tmp_path):
    run(Squares(), 40, checkpoint=tmp_path / "file")
    run(Squares(), 100, checkpoint=tmp_path / "file", progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert re.fullmatch(r" 40/100 toys, [\d:]+\n100/100 toys, .*/s, took [\d:]+\n", err)


def test_a_closed_or_missing_stream_does_not_stop_the_run(monkeypatch):
    closed = io.StringIO()
    closed.close()
    for stream in (closed, None):
        monkeypatch.setattr(sys, "stderr", stream)
        assert_complete(run(Squares(), 10, progress=True), 10)
