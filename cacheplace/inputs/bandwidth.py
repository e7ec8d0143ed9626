"""Finds load limits that cannot carry the traffic of the clients with no origin, whatever the placement."""

from collections.abc import Iterator

import numpy as np

from cacheplace.arrays import group_sums
from cacheplace.errors import Fault
from cacheplace.model.load_limits import LoadLimits, name_limits
from cacheplace.model.placement import add_copies, no_copies
from cacheplace.model.problem import Problem, frozen, pair_objects, select_objects
from cacheplace.wording import figure, quoted

# An error names this many of the limits that are full.
MAX_NAMED = 5


def too_little_bandwidth(problem: Problem) -> Iterator[Fault]:
    """Yield a fault if some traffic would go unserved even if every cache held every object."""
    data = problem.data
    if not data.layout.has_load_limits or np.isfinite(data.origin).all():
        return
    traffic = group_sums(data.client, data.rate * data.size[pair_objects(data)], len(data.origin))
    clients = np.flatnonzero(np.isinf(data.origin) & (traffic > 0))
    if not len(clients):
        return
    from cacheplace.routing.router import Router  # It loads numba, which other instances do not need.

    one_object = select_objects(data, np.arange(1))._replace(
        request_size=np.ones(1),
        demand_indptr=np.array([0, len(clients)]),
        client=clients.astype(np.uint32),
        rate=traffic[clients],
    )
    everywhere = no_copies(1, len(data.capacity))
    for cache in range(len(data.capacity)):
        add_copies(everywhere, cache, np.arange(1))
    routing = Router(frozen(one_object), LoadLimits(data), everywhere).route()
    if not routing.unserved_traffic:
        return
    names = name_limits(problem)
    full = [names[at] for at in np.flatnonzero(routing.is_blocking)]
    listed = ", ".join(f"{kind} {quoted(name)}" for kind, name in full[:MAX_NAMED])
    others = f" and {len(full) - MAX_NAMED:,} more" if len(full) > MAX_NAMED else ""
    needed = float(traffic[clients].sum())
    # The router leaves a sliver of each limit unused, which is rounded away here.
    carried = float(f"{needed - routing.unserved_traffic:.11g}")
    yield Fault(
        "links" if all(kind == "link" for kind, _ in full) else "caches",
        f"can carry traffic of at most {figure(carried)} within their max_load, "
        f"but the clients with no origin need {figure(needed)}; raise the max_load of {listed}{others}",
    )
