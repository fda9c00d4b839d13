"""Run Python as a user does."""

import os
import subprocess
import sys


def python(*arguments, folder=None, **environment):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        check=False,
    )
