"""Where each resource is in an array of prices, usages or limits.

A resource is a constraint that objects share, and so one that the auction prices. Each kind of resource is a
block. The capacities come first, so a cache's index is also that of its capacity. Code finds every other
block by its name here, never from the length of an array.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats


class ResourceLayout(NamedTuple):
    """The blocks of an instance's resources. Kernels can read the fields, but not the properties."""

    caches: int
    has_fill_budgets: bool
    # The fill budget of cache i is resource `fill_start` + i, if there are fill budgets.
    fill_start: int
    # The load limits come last, in the order of `LoadLimits`. Requests use them, and copies do not.
    has_load_limits: bool
    load_start: int
    length: int

    @property
    def capacities(self) -> slice:
        """The block of the capacities."""
        return slice(0, self.caches)

    @property
    def fill_budgets(self) -> slice:
        """The block of the fill budgets, which is empty if no cache has one."""
        return slice(self.fill_start, self.fill_start + self.caches * self.has_fill_budgets)

    @property
    def storage(self) -> slice:
        """The blocks that copies use."""
        return slice(0, self.load_start)

    @property
    def loads(self) -> slice:
        """The block of the load limits, which is empty if there are none."""
        return slice(self.load_start, self.length)

    def join(self, capacities: Floats, fill_budgets: Floats) -> Floats:
        """Return one array over the resources, from two arrays by cache. It has 0 for each load limit."""
        joined = np.zeros(self.length)
        joined[self.capacities] = capacities
        if self.has_fill_budgets:
            joined[self.fill_budgets] = fill_budgets
        return joined


def lay_out_resources(fill_budget: Floats, load_limits: int) -> ResourceLayout:
    """Return the layout for caches with these fill budgets, of which an infinite one is no budget."""
    caches, has_fill_budgets = len(fill_budget), bool(np.isfinite(fill_budget).any())
    load_start = caches + caches * has_fill_budgets
    return ResourceLayout(
        caches, has_fill_budgets, caches, load_limits > 0, load_start, load_start + load_limits
    )
