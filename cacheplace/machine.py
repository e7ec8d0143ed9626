"""The cores and the memory that this process may use, within the limits of its container or other cgroup."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# The memory that is assumed where the system does not report it.
DEFAULT_MEMORY_BYTES = 8 * 2**30
PROC = Path("/proc")


def available_cores() -> int:
    """Return the number of cores on which this process may run, or its CPU quota, rounded up, if less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroups("cpu"):
        # Version 2 has the quota and the period in one file. No quota reads "max" there, and -1 in version 1.
        match _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota > 0 and period > 0:
                cores = min(cores, math.ceil(quota / period))
    return cores


def memory_bytes() -> int:
    """Return the machine's physical memory, or the cgroup's limit on it if that is less."""
    return min([_physical_bytes() or DEFAULT_MEMORY_BYTES, *_limits("memory.max", "memory.limit_in_bytes")])


def memory_and_swap_bytes() -> float:
    """Return the most that this process could ever hold. It is infinite where the system does not say."""
    try:
        swap = 1024 * int(re.findall(r"SwapTotal:\s*(\d+)", (PROC / "meminfo").read_text())[0])
        # This is the limit of `ulimit -v`. If there is none, it reads "unlimited".
        address_space = re.findall(r"Max address space\s+(\d+)", (PROC / "self" / "limits").read_text())
    except (OSError, IndexError):
        return math.inf  # Other systems than Linux add swap as it is needed.
    swap = min([swap, *_limits("memory.swap.max")])
    return min([memory_bytes() + swap, *_limits("memory.memsw.limit_in_bytes"), *map(int, address_space)])


def _physical_bytes() -> int | None:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else None


def _limits(*names: str) -> list[int]:
    """Return every number that files of these names hold in the memory cgroups."""
    return [limit for folder in _cgroups("memory") for name in names for limit in _numbers(folder, name)]


def _numbers(folder: Path, *names: str) -> list[int]:
    """Return the numbers in these files, or none if a file is missing or holds a word such as "max"."""
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []


def _cgroups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and of those above it, since each one's limit applies."""
    with suppress(OSError, ValueError):
        memberships = [line.split(":", 2) for line in _lines("cgroup")]
        # A line of version 2 names no controller.
        paths = {name: Path(path) for _, names, path in memberships for name in names.split(",")}
        for line in _lines("mountinfo"):
            _, _, _, root, mount_point, *_, kind, _, options = line.split(" ")
            if kind == "cgroup2":
                path = paths.get("")
            elif kind == "cgroup" and controller in options.split(","):
                path = paths.get(controller)
            else:
                continue
            # A container may have only its own part of the hierarchy mounted.
            if path and path.is_relative_to(root) and ".." not in path.parts:
                inside = path.relative_to(root)
                yield from (mount_point / folder for folder in (inside, *inside.parents))


def _lines(name: str) -> list[str]:
    return (PROC / "self" / name).read_text(errors="replace").splitlines()
