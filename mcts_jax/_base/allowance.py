"""The cores and the memory that this process may use, in a container or a Slurm job too."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MEBIBYTE = 2**20


def cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits: list[float] = [visible or 1, _of_slurm("CPUS_PER_TASK")]
    for group in _control_groups("cpu"):
        in_two_files = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        match _numbers(group / "cpu.max") or in_two_files:
            case [quota, period]:
                limits.append(quota / period)
    return math.ceil(min(limits))


def free_memory() -> float:
    """In bytes."""
    by_core = _of_slurm("MEM_PER_CPU") * _of_slurm("CPUS_ON_NODE")
    limits = [_MEBIBYTE * min(_of_slurm("MEM_PER_NODE"), by_core)]
    for group in _control_groups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(psutil.virtual_memory().available, min(limits) - psutil.Process().memory_info().rss)


def _of_slurm(name: str) -> float:
    """0 stands for no limit."""
    return int(os.environ.get(f"SLURM_{name}", 0)) or math.inf


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's and those above, whose limits hold too. Version 2 names no controller."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path).relative_to("/")
                yield from (_GROUPS / controllers / group for group in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """Without the "max" or −1 that stands for no limit."""
    try:
        return [int(word) for word in file.read_text().split() if word.isdigit()]
    except OSError:
        return []
