"""Where each resource is in an array of prices, usages or limits.

A resource is a constraint that objects share, and so one that the auction prices. Each kind of resource is a
block with one entry for each cache. The capacities come first, so a cache's index is also that of its
capacity. Code finds every other block by its name here, never from the length of an array.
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
    length: int

    @property
    def capacities(self) -> slice:
        """The block of the capacities."""
        return slice(0, self.caches)

    @property
    def fill_budgets(self) -> slice:
        """The block of the fill budgets, which is empty if no cache has one."""
        return slice(self.fill_start, self.fill_start + self.caches * self.has_fill_budgets)

    def join(self, capacities: Floats, fill_budgets: Floats) -> Floats:
        """Return one array over the resources, from an array by cache for each kind."""
        return np.concatenate((capacities, fill_budgets)) if self.has_fill_budgets else capacities.copy()


def lay_out_resources(fill_budget: Floats) -> ResourceLayout:
    """Return the layout for caches with these fill budgets, of which an infinite one is no budget."""
    caches, has_fill_budgets = len(fill_budget), bool(np.isfinite(fill_budget).any())
    return ResourceLayout(caches, has_fill_budgets, caches, caches + caches * has_fill_budgets)
