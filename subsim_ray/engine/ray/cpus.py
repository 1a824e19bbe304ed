"""How many CPUs this process may use, which under a batch system is not the machine's number."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def usable_cpus(root: Path = Path("/")) -> int:
    """The CPUs of this process's affinity, or fewer if a cgroup rations their time.

    Ray knows nothing of affinity, and reads the topmost cgroup alone.
    """
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(int(min([allowed or 1, *_quotas(root)])), 1)


def _quotas(root: Path) -> Iterator[float]:
    """In CPUs, of this process's cgroup and of each above it."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers:  # Version 2.
            mount, files = root / "sys/fs/cgroup", ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mount, files = root / "sys/fs/cgroup/cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        group = PurePosixPath(name.lstrip("/"))
        for level in (group, *group.parents):
            # A container sees only some levels. No limit is written "max" or -1.
            with contextlib.suppress(OSError, ValueError):
                text = " ".join((mount / level / file).read_text() for file in files)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield quota / period
