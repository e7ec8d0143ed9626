"""How large a program this machine can take."""

import os
from contextlib import suppress
from pathlib import Path

# For each entry of the matrix HiGHS takes about 400 bytes to begin with, and this once it is under way.
BYTES_AN_ENTRY = 1500
# Other jobs, and this one's own arrays, need the rest.
SHARE = 0.5
# Where the system does not say.
LIKELY_BYTES = 8 * 2**30
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def most_entries() -> float:
    limits = [
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else LIKELY_BYTES
    ]
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(Path(path).read_text()))
    return SHARE * min(limits) / BYTES_AN_ENTRY
