"""The room for planned copies. What is on disk and what is being fetched never exceed it together."""

from collections import deque

from cacheplace.edge.root import Copy, Root
from cacheplace.reports import CachePlan


def has_size(actual: int, planned: float) -> bool:
    """Return whether a file has its planned size. Logs give an empty object the size 1."""
    return actual == planned or (actual, planned) == (0, 1)


class Room:
    """The copies on disk. Unplanned ones are evicted just in time."""

    def __init__(self, root: Root, plan: CachePlan) -> None:
        self._root, self._capacity = root, plan.capacity
        self.copies = root.copies()
        self.used = sum(copy.size for copy in self.copies.values())
        self.evicted = 0
        sizes = {row.object: row.size for row in plan.rows}
        # These go first, whether or not their room is needed.
        self.unfit = {
            name
            for name, copy in self.copies.items()
            if name in sizes and not has_size(copy.size, sizes[name])
        } | (self.copies.keys() & plan.forbidden)
        # A copy that the plan does not know is worth least.
        place = {name: at for at, name in enumerate(plan.evictions)}
        unplanned = self.copies.keys() - sizes.keys() - self.unfit
        self.unplanned = deque(sorted(unplanned, key=lambda name: (place.get(name, -1), name)))

    def evict(self, object_id: str) -> None:
        if copy := self.copies.pop(object_id, None):
            self._root.remove(object_id, copy.tag)
            self.used -= copy.size
            self.evicted += 1

    def make_room(self, size: float) -> None:
        """Evict unplanned copies until this size fits, or none is left."""
        while self.unplanned and self.used + size > self._capacity:
            self.evict(self.unplanned.popleft())

    def reserve(self, size: int) -> bool:
        """Take room for a fetch, and return whether there was enough."""
        self.make_room(size)
        fits = self.used + size <= self._capacity
        self.used += size * fits
        return fits

    def release(self, size: int) -> None:
        """Give back reserved room that no copy has taken."""
        self.used -= size

    def add(self, fetched: str, object_id: str, copy: Copy) -> None:
        """Keep a complete file, for which room was reserved."""
        self._root.add(fetched, object_id, copy.tag)
        self.copies[object_id] = copy
