"""What this process may use of the machine."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_cpus() -> int:
    """Those that it may run on, or fewer if a container's limit says so."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.floor(min(own, cpu_limit())))


@cache
def cpu_limit() -> float:
    return min(_quotas(), default=math.inf)


def _quotas() -> Iterator[float]:
    """Of this process's control group and those above it, in either version of the interface."""
    try:
        groups = [line.split(":", 2) for line in OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in groups:
        if controllers and "cpu" not in controllers.split(","):
            continue
        own = Path(path.lstrip("/"))
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        for folder in (own, *own.parents):
            root = CGROUPS / "cpu" if controllers else CGROUPS
            try:
                quota, period = " ".join(
                    (root / folder / name).read_text() for name in names
                ).split()
                if int(quota) > 0:
                    yield int(quota) / int(period)
            except (OSError, ValueError):  # no such group here, or "max"
                continue
