"""The placements that the caller brought, as the first incumbent."""

import numpy as np

from cacheplace.arrays import Bits
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.methods.auction.repair import make_fit
from cacheplace.optimize.state.context import SolveContext


def offer_start(context: SolveContext) -> None:
    """Offer `current`, and then `start`, which is repaired if it is infeasible.

    They are offered before any search, so that only a better plan takes their place.
    """
    data, incumbent = context.data, context.incumbent
    if data.current.any() and not np.array_equal(data.current, data.start):
        incumbent.offer(data.current.copy())
    if data.start.any():
        placement: Bits = (data.start & ~data.forbidden) | data.pinned
        is_feasible = incumbent.offer(placement) < np.inf
        if not is_feasible and make_fit(context, placement, np.zeros(data.layout.length)):
            fill_greedily(context, placement)
            incumbent.offer(placement)
