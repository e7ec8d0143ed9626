"""Makes a plan fit when its objects have turned out larger than they were when it was made."""

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.model.placement import flip_copies, held_by
from cacheplace.model.tolerances import SIZE_ALLOWANCE
from cacheplace.simulate.routing import Topology


def trimmed_to_fit(topology: Topology, placement: Bits, planned_sizes: Floats) -> Bits:
    """Return the placement, less the copies that have grown most in each cache that they overfill."""
    placement, size = placement.copy(), topology.size
    for cache, capacity in enumerate(topology.capacity):
        held = np.flatnonzero(held_by(placement, cache))
        if size[held].sum() > capacity * (1 + SIZE_ALLOWANCE):
            held = held[np.argsort(size[held] - planned_sizes[held], kind="stable")]
            dropped = held[size[held].cumsum() > capacity * (1 + SIZE_ALLOWANCE)]
            flip_copies(placement, cache, dropped)
    return placement
