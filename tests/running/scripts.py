"""Run a script, without a main guard, in a process of its own."""

import os
import subprocess
import sys
import textwrap
from contextlib import contextmanager
from pathlib import Path

import psutil

_TESTS = Path(__file__).parent.parent
_IMPORTS = """\
import os, sys, time
from cnptools.running.run import run
from running.jobs import *
"""


@contextmanager
def script(folder, code, **options):
    path = folder / "script.py"
    path.write_text(_IMPORTS + textwrap.dedent(code))
    search = os.pathsep.join([str(_TESTS), str(_TESTS.parent)])
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    environment = {**os.environ, "PYTHONPATH": search, "TERM": "xterm", "COLUMNS": "80"}
    command = [sys.executable, "-W", "error", path]
    with subprocess.Popen(
        command, cwd=folder, env=environment, text=True, **options
    ) as child:
        try:
            yield child
        finally:
            child.kill()


def output_of(folder, code):
    with script(folder, code) as child:
        out, err = child.communicate(timeout=60)
    assert child.returncode == 0, err
    return out, err


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
