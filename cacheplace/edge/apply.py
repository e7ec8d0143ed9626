"""Applies one cache's part of a plan. The disk is its only state, so it can be killed and run again."""

from collections.abc import Callable
from dataclasses import dataclass

from cacheplace.edge import ids
from cacheplace.edge.fill import Fill, FillOptions
from cacheplace.edge.nginx import Nginx
from cacheplace.edge.room import Room
from cacheplace.reports import CachePlan, PlannedCopy, PlannedRoute

# nginx evicts only every few seconds, so a small LRU would hold many times its share. Below this share of the
# capacity, there is none.
MIN_LRU_SHARE = 0.01


@dataclass
class Work:
    """What is to be done. `refused` gives the cause for each id that cannot be applied."""

    room: Room
    fetches: list[PlannedCopy]
    routes: list[PlannedRoute]
    refused: dict[str, str]


@dataclass
class Applied:
    """What was done. `left` counts the copies that the run did not get to."""

    work: Work
    fill: Fill
    left: int
    lru_bytes: int
    is_running: bool


def find_work(nginx: Nginx, plan: CachePlan, *, revalidate: bool) -> Work:
    """Compare the plan with the disk, and change nothing."""
    names = dict.fromkeys([*(row.object for row in plan.rows), *(route.object for route in plan.routes)])
    refused = {name: cause for name in names if (cause := ids.refusal(name))}
    room = Room(nginx.root, plan)
    held = room.copies.keys() - room.unfit
    copies = [row for row in plan.rows if row.object not in refused]
    fetches = [row for row in copies if row.object not in held]
    if revalidate:
        fetches += [row for row in copies if row.object in held]
    return Work(room, fetches, [route for route in plan.routes if route.object not in refused], refused)


def apply(
    nginx: Nginx,
    plan: CachePlan,
    whole_capacity: float,
    options: FillOptions,
    on_progress: Callable[[int, int], bool],
) -> Applied:
    """Fetch, evict and route. LRU gets what the copies leave of the whole capacity.

    `on_progress` gets the copies that are done and their total, and returns whether to go on.
    """
    with nginx.root.locked():
        work = find_work(nginx, plan, revalidate=options.revalidate)
        room, fill = work.room, Fill(nginx, work.room, options)
        for name in room.unfit:
            room.evict(name)
        room.make_room(0)
        fill.run(work.fetches, lambda: on_progress(fill.done, len(work.fetches)))
        left = len(work.fetches) - fill.done
        # An old copy is better than none, so it stays until the plan is complete.
        while room.unplanned and not left and not fill.failed:
            room.evict(room.unplanned.popleft())
        if room.evicted:
            nginx.root.remove_empty_folders()

        lru_bytes = int(whole_capacity - room.used)
        lru_bytes *= lru_bytes >= MIN_LRU_SHARE * whole_capacity
        types = {tag: fill.types[tag] for tag in sorted({copy.tag for copy in room.copies.values()})}
        held = {row.object for row in plan.rows} - work.refused.keys()
        return Applied(work, fill, left, lru_bytes, nginx.install(types, work.routes, held, lru_bytes))
