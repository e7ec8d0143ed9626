"""Rejects an input that cannot fit in memory, before the memory is taken.

Every estimate is a lower bound, and is compared with all the memory and swap that the process could ever
have. So nothing that would fit is rejected, while an input near the limit may pass and still run out.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from cacheplace.errors import Fault, TooLargeError
from cacheplace.machine import memory_and_swap_bytes
from cacheplace.wording import counted

# Python itself takes more than this, so a smaller need is not worth reading the limits for.
MIN_CHECKED_BYTES = 2**24
BYTES_PER_REFERENCE = 8
# An access cost is a float64. The solver holds three more of them while it makes its own tables.
BYTES_PER_ACCESS_CELL = 8
SOLVER_BYTES_PER_ACCESS_CELL = 32
# An id's entries in a list and a mapping, its position, and its numbers.
BYTES_PER_ID = 80
# A demand pair's client and rate, while they are sorted.
BYTES_PER_PAIR = 8
# The solver writes at least this many whole placements, each with a bit for every object and cache.
SOLVER_PLACEMENTS = 2
# The price update holds at least three float64 Hessians.
SOLVER_BYTES_PER_LINK_PAIR = 24
# What CPython needs at least for each of these marks in JSON: an item, a mapping's entry, a list, a mapping.
_BYTES_PER_JSON_MARK = {",": BYTES_PER_REFERENCE, '":': 16, "[": 56, "{": 64}


def check_fits(place: str, cause: str, needed: float, memory: float | None = None) -> None:
    """Raise `TooLargeError` if this many bytes cannot be had. `memory` saves reading the limits again."""
    if needed < MIN_CHECKED_BYTES:
        return
    memory = memory or memory_and_swap_bytes()
    if needed > memory:
        figures = f"at least {needed / 1e6:,.0f} MB of memory, but the limit is {memory / 1e6:,.0f} MB"
        raise TooLargeError([Fault(place, f"{cause}: it needs {figures}")])


def check_tables_fit(
    caches: int, clients: int, objects: int, *, to_solve: bool, other_bytes: int = 0
) -> None:
    """Check an instance from its counts. Its tables are dense in memory, however few cells are given."""
    needed = other_bytes + BYTES_PER_ID * (caches + clients + objects)
    if to_solve:
        needed += SOLVER_BYTES_PER_ACCESS_CELL * clients * caches + SOLVER_PLACEMENTS * objects * caches // 8
    else:
        needed += BYTES_PER_ACCESS_CELL * clients * caches
    counts = f"{counted(caches, 'cache')}, {counted(clients, 'client')} and {counted(objects, 'object')}"
    check_fits("the instance", f"is too large, with {counts}", needed)


def check_links_fit(links: int) -> None:
    """Check the dense tables, with a cell for each two limits, that the solver's price update needs."""
    check_fits("links", f"has {links:,} entries, which is too many", SOLVER_BYTES_PER_LINK_PAIR * links**2)


def check_json_fits(text: bytes | str) -> None:
    """Check the Python objects that JSON text would be decoded to."""
    if len(text) * max(_BYTES_PER_JSON_MARK.values()) < MIN_CHECKED_BYTES:
        return
    memory = memory_and_swap_bytes()
    if len(text) * max(_BYTES_PER_JSON_MARK.values()) > memory:
        needed = len(text) + sum(
            size * (text.count(mark) if isinstance(text, str) else text.count(mark.encode()))
            for mark, size in _BYTES_PER_JSON_MARK.items()
        )
        check_fits("the document", "holds too many values", needed, memory)


@contextmanager
def rejecting_memory_errors() -> Iterator[None]:
    """Raise `TooLargeError` in place of an allocation's failure that no estimate foresaw."""
    try:
        yield
    except MemoryError as error:
        cause = f"does not fit in memory: {error}" if str(error) else "does not fit in memory"
        raise TooLargeError([Fault("the input", cause)]) from error
