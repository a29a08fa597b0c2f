"""The memory and the cores that this process may use.

Containers and batch systems such as SLURM set both through Linux control groups (cgroups). A limit
on any group above the process's own binds it too.
"""

import math
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_ROOT = Path("/")


def memory() -> float:
    """The bytes of physical memory, or fewer under a cgroup's limit or `ulimit -v` or `-d`."""
    if sys.platform == "win32" or not hasattr(os, "sysconf"):
        return math.inf
    import resource

    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(size for size in (physical, *caps, _cgroup_memory(_ROOT)) if size > 0)


def cores() -> int:
    """The number of cores that the process may run on, or fewer under a cgroup's CPU quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(count or 1, _cgroup_cores(_ROOT)))


@cache
def _cgroup_memory(root: Path) -> float:
    files = ("memory.max", "memory.limit_in_bytes")  # of versions 2 and 1
    limits = [_numbers(group / file) for group in _cgroups(root, "memory") for file in files]
    return min((limit[0] for limit in limits if limit), default=math.inf)


@cache
def _cgroup_cores(root: Path) -> float:
    """A quota is the CPU time that a group may take in each period."""
    quotas = [
        _numbers(group / "cpu.max")
        or _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for group in _cgroups(root, "cpu")
    ]
    return min((quota[0] / quota[1] for quota in quotas if len(quota) == 2), default=math.inf)


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's groups and of all above them, where those may exist."""
    mount = root / "sys/fs/cgroup"
    yield from (mount, mount / controller)  # a container sees its own group at the top
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, _, entry = line.partition(":")
        controllers, _, path = entry.partition(":")  # version 2 names no controller
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(path.lstrip("/"))
            yield from (mount / controllers / group for group in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """The numbers in a file; none if it is missing or sets no limit, with `max` or −1."""
    words = _text(file).split()
    return list(map(int, words)) if all(word.isdecimal() and int(word) for word in words) else []


def _text(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
