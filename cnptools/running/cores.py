"""Count the cores that this process may use. Importing loky to ask would slow short runs."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def available_cores() -> int:
    """The cores that the affinity mask and the quotas of a container or batch job allow."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return min([cores, *cgroup_quotas(Path("/"))])


def cgroup_quotas(root: Path) -> Iterator[int]:
    """The quotas, in cores, of this process's control group and of those above it."""
    try:
        memberships = (
            (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
        )
    except OSError:
        return
    for membership in memberships:
        controllers, _, name = membership.partition(":")[2].partition(":")
        if not controllers:
            mount, files = "sys/fs/cgroup", ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mount = "sys/fs/cgroup/cpu"
            files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            # A group without a quota has no file, or says "max" or -1.
            with suppress(OSError, ValueError):
                texts = [(root / mount / folder / file).read_text() for file in files]
                quota, period = map(int, " ".join(texts).split())
                if quota > 0 and period > 0:
                    yield math.ceil(quota / period)
