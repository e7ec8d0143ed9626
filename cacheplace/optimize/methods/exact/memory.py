"""How large a MILP this machine's memory can hold."""

from cacheplace.machine import memory_bytes

# For each entry of the matrix HiGHS takes about 400 bytes to begin with, and this once it is under way.
BYTES_PER_ENTRY = 1500
# HiGHS may use this share of the memory. Other jobs, and this one's own arrays, need the rest.
MEMORY_SHARE = 0.5


def max_entries_in_memory() -> float:
    """Return the most matrix entries that fit, on this machine and within any container's limit."""
    return MEMORY_SHARE * memory_bytes() / BYTES_PER_ENTRY
