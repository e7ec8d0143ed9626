"""How large a MILP this machine's memory can hold."""

import os
from contextlib import suppress
from pathlib import Path

# For each entry of the matrix HiGHS takes about 400 bytes to begin with, and this once it is under way.
BYTES_PER_ENTRY = 1500
# HiGHS may use this share of the memory. Other jobs, and this one's own arrays, need the rest.
MEMORY_SHARE = 0.5
# The memory that is assumed where the system does not report it.
DEFAULT_BYTES = 8 * 2**30
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def max_entries_in_memory() -> float:
    """Return the most matrix entries that fit, on this machine and within any container's limit."""
    limits = [
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else DEFAULT_BYTES
    ]
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # The file may be missing, or say "max".
            limits.append(int(Path(path).read_text()))
    return MEMORY_SHARE * min(limits) / BYTES_PER_ENTRY
