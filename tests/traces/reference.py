"""A plain simulator that plays one request at a time, to check the compiled one against.

Sizes and capacities are taken as the decimals that they are written as, so nothing here is rounded.
"""

from collections import Counter
from fractions import Fraction

DAY = 86_400
FIGURES = ("requests", "local_requests", "origin_requests", "origin_bytes", "fill_bytes")


def exact(number):
    return int(number) if number == int(number) else Fraction(str(number))


class Lru:
    """One cache. `recent` maps objects to sizes, with the least recently used first."""

    def __init__(self, capacity):
        self.capacity = capacity
        self.planned = {}
        self.recent = {}

    def room(self):
        return self.capacity - sum(self.planned.values())

    def hit(self, name):
        if name in self.recent:
            self.recent[name] = self.recent.pop(name)
        return name in self.recent or name in self.planned

    def keep(self, name, size):
        if size <= self.room():
            self.recent[name] = size
            self.shrink()

    def install(self, planned):
        fetched = sum(size for name, size in planned.items() if name not in self.planned | self.recent)
        self.planned = planned
        self.recent = {name: size for name, size in self.recent.items() if name not in planned}
        self.shrink()
        return fetched

    def shrink(self):
        while sum(self.recent.values()) > self.room():
            del self.recent[next(iter(self.recent))]


class S3Fifo:
    """One cache. Each queue maps objects to sizes, with the oldest first."""

    def __init__(self, capacity, whole_sizes):
        self.capacity = capacity
        self.small_limit = capacity // 10 if whole_sizes else Fraction(capacity) / 10
        self.planned = {}
        self.small, self.main, self.ghost = {}, {}, {}
        self.hits = Counter()
        self.has_been_full = False

    def hit(self, name):
        self.hits[name] = min(self.hits[name] + 1, 3)
        return name in self.small or name in self.main

    def keep(self, name, size):
        if size >= self.small_limit:
            return
        remembered = self.ghost.pop(name, None) is not None
        while sum(self.small.values()) + sum(self.main.values()) + size > self.capacity:
            self.has_been_full = True
            if self.small and sum(self.main.values()) <= self.capacity - self.small_limit:
                self.evict_from_small()
            else:
                self.evict_from_main()
        overflows = not self.has_been_full and sum(self.small.values()) >= self.small_limit
        (self.main if remembered or overflows else self.small)[name] = size
        self.hits[name] = 0

    def evict_from_small(self):
        for name in list(self.small):
            if self.hits[name] < 2:
                self.ghost[name] = self.small.pop(name)
                while 10 * sum(self.ghost.values()) > 9 * self.capacity:
                    del self.ghost[next(iter(self.ghost))]
                return
            self.main[name] = self.small.pop(name)
            self.hits[name] = 0

    def evict_from_main(self):
        while True:
            name = next(iter(self.main))
            size = self.main.pop(name)
            if not self.hits[name]:
                return
            self.hits[name] -= 1
            self.main[name] = size


def simulate(network, rows, policy, plans=None):
    """Return the totals of each day that has requests, by its number.

    A row is (time, site, object, size, count). `plans` has the placement to install as a day starts.
    """
    sizes = {}
    for _, _, name, size, _ in rows:
        sizes[name] = max(sizes.get(name, 0), exact(size))
    whole = all(isinstance(size, int) for size in sizes.values())
    caches = {
        cache["id"]: S3Fifo(exact(cache["capacity"]), whole)
        if policy == "s3fifo"
        else Lru(exact(cache["capacity"]))
        for cache in network["caches"]
    }
    origin = {client["id"]: client["origin_cost"] for client in network["clients"]}
    days = {}
    for time, site, name, _, count in sorted(rows, key=lambda row: row[0]):
        day = int(time // DAY)
        if day not in days:
            days[day] = Counter()
            for cache, held in caches.items() if day in (plans or {}) else ():
                days[day]["fill_bytes"] += held.install({n: sizes[n] for n in plans[day].get(cache, ())})
        for _ in range(count):
            costs = network["access_cost"][site]
            days[day].update(serve(caches, costs, origin[site], site, name, sizes[name], policy))
    return days


def serve(caches, costs, origin_cost, site, name, size, policy):
    """Serve one request, and return what it adds to the totals."""
    local = caches[site] if site in costs else None
    if local and local.hit(name):
        return {"requests": 1, "local_requests": 1, "cost": costs[site]}
    offers = [
        cost
        for cache, cost in costs.items()
        if cost <= origin_cost
        and name in (caches[cache].recent if policy == "shared-lru" else caches[cache].planned)
    ]
    if local and (policy == "shared-lru" or not offers):
        local.keep(name, size)
    if offers:
        return {"requests": 1, "cost": min(offers)}
    return {"requests": 1, "origin_requests": 1, "origin_bytes": size, "cost": origin_cost}
