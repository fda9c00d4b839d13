"""The process of one case: runs `cases.<name>.run` and prints its rows as JSON."""

import json
import os
import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

from timing import Timer


def main(case, *, pinned, quick, cpu_time):
    # Threads inherit the core, so this comes before the imports that start any.
    if pinned and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    # The cases share their problems with the tests.
    sys.path.append(str(Path(__file__).parents[1]))
    with redirect_stdout(sys.stderr):
        rows = list(import_module(f"cases.{case}").run(Timer(quick, cpu_time)))
    print(json.dumps([asdict(row) for row in rows]))


if __name__ == "__main__":
    main(sys.argv[1], **json.loads(sys.argv[2]))
