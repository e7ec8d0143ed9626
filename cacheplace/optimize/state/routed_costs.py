"""What placements cost under load limits, each with its best routing."""

import math

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.threads import ThreadPool
from cacheplace.model.load_limits import LoadLimits
from cacheplace.model.objective import PlacementCosts
from cacheplace.model.problem import ProblemData
from cacheplace.routing.router import LimitedRouting, Router
from cacheplace.routing.sources import Map


class RoutedCosts:
    """Routes the placements of one problem. The last one is remembered, since it is often asked for again."""

    def __init__(self, data: ProblemData, threads: ThreadPool | None) -> None:
        self._map: Map = threads.map if threads else map
        self._data = data
        self._limits = LoadLimits(data)
        # The prices of the limits from which a routing starts. The auction sets them to its own.
        self.likely_prices: Floats | None = None
        self._last: tuple[Bits, LimitedRouting] | None = None

    def route(self, placement: Bits) -> LimitedRouting:
        if self._last is None or not np.array_equal(self._last[0], placement):
            self._last = None  # The old one is freed first, since it may be large.
            routing = Router(self._data, self._limits, placement, self.likely_prices, self._map).route()
            self._last = placement.copy(), routing
        return self._last[1]

    def measure(self, placement: Bits, unlimited: PlacementCosts) -> PlacementCosts:
        """Return the costs of a placement that has these without the limits, or infinity with no routing."""
        routing = self.route(placement)
        return unlimited._replace(access_cost=math.inf if routing.unserved_traffic else routing.cost)
