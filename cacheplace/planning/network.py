"""The caches, the costs and the rules that a trace is planned for, numbered as the trace is."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.demand.history import History, with_usual_size
from cacheplace.demand.requests import Requests
from cacheplace.errors import Fault, raise_if_any
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.reading import parse
from cacheplace.inputs.tables import Axis
from cacheplace.model.placement import add_copies, no_copies
from cacheplace.model.problem import Problem
from cacheplace.schema import Instance, Object, Placement
from cacheplace.simulate.routing import NO_CACHE, Topology
from cacheplace.wording import quoted


class Network:
    """An instance with no demand. Its `objects` are only those that have a size or a rule of their own."""

    def __init__(self, network: Instance | Mapping[str, Any]) -> None:
        if not isinstance(network, Instance):
            network = parse(Instance, {"demand": {}, **network})
        if any(network.demand.values() if isinstance(network.demand, dict) else network.demand):
            raise_if_any([Fault("demand", "must be left out, since the trace gives it")])
        self.current: Placement = network.current or {}
        given = {item.id: item for item in network.objects or ()}
        ruled = [*(network.pinned or {}).values(), *(network.forbidden or {}).values()]
        if isinstance(network.placement_cost, dict):
            ruled += [list(row) for row in network.placement_cost.values()]
        unlisted = [Object(id=name) for name in dict.fromkeys(chain(*ruled)) if name not in given]
        objects = [*(network.objects or ()), *unlisted]
        self.problem: Problem = build_problem(network.model_copy(update={"objects": objects, "demand": {}}))
        # NaN where the trace is to give the size.
        self.given_sizes: Floats = np.array([item.size for item in objects], np.float64)

    @property
    def object_ids(self) -> Iterator[str]:
        """Every object that the network names."""
        return chain(self.problem.object_ids, *self.current.values())


class Scenario:
    """A network and a trace together. The trace numbers the objects and sites, and the network the caches."""

    def __init__(self, network: Network, history: History, requests: Requests) -> None:
        self.network, self.history, self.requests = network, history, requests
        self.problem = network.problem
        self.caches = Axis("cache", self.problem.cache_ids)
        self.objects = Axis("object", requests.object_ids)
        # The network's client for each site, and the trace's number for each of the network's objects.
        self.site_client: Ints = Axis("site", self.problem.client_ids).positions(requests.site_ids)
        self.listed: Ints = self.objects.positions(self.problem.object_ids)
        raise_if_any(self._site_faults())

    @cached_property
    def topology(self) -> Topology:
        """The network as the simulator takes it, with each object at its largest size in the whole trace."""
        data, requests = self.problem.data, self.requests
        access = data.access[self.site_client]
        local_cache = self.caches.positions(requests.site_ids)
        reachable = (local_cache >= 0) & np.isfinite(access[np.arange(len(access)), local_cache])
        return Topology(
            capacity=data.capacity.copy(),
            access=access,
            origin=data.origin[self.site_client],
            local_cache=np.where(reachable, local_cache, NO_CACHE),
            size=self._with_given_sizes(with_usual_size(requests.size)),
            pair_object=requests.pair_object,
            pair_site=requests.pair_site,
        )

    def sizes_after(self, windows: int) -> Floats:
        """Return each object's size as it was known after this many windows."""
        return self._with_given_sizes(self.history.first(windows).sizes())

    def no_copies(self) -> Bits:
        return no_copies(len(self.objects), len(self.caches))

    def as_bits(self, placement: Mapping[str, Iterable[str]]) -> Bits:
        """Return a placement, all of whose ids are known, as bits."""
        bits = self.no_copies()
        for cache, names in placement.items():
            add_copies(bits, self.caches.position[cache], self.objects.positions(list(names)))
        return bits

    def _with_given_sizes(self, sizes: Floats) -> Floats:
        given = ~np.isnan(self.network.given_sizes)
        sizes[self.listed[given]] = self.network.given_sizes[given]
        return sizes

    def _site_faults(self) -> Iterator[Fault]:
        known = self.problem.client_ids
        for site, client in zip(self.requests.site_ids, self.site_client.tolist(), strict=True):
            if client < 0:
                examples = ", ".join(map(quoted, known[:3])) + (", …" if len(known) > 3 else "")
                yield Fault(
                    "the trace", f"has the site {quoted(site)}, which is not one of the sites {examples}"
                )
            elif np.isinf(self.problem.data.origin[client]):
                yield Fault(
                    f"site {quoted(site)}", "needs an origin_cost, for the requests that miss every cache"
                )
