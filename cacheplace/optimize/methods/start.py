"""The placement that the caller brought, made to fit."""

import numpy as np

from cacheplace.arrays import Bits
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.methods.auction.repair import make_fit
from cacheplace.optimize.state.context import SolveContext


def offer_start(context: SolveContext) -> None:
    """It comes first, with `current`, so that only a better plan takes their place."""
    data = context.data
    if data.current.any() and not np.array_equal(data.current, data.start):
        context.incumbent.offer(data.current.copy())
    if data.start.any():
        placement: Bits = (data.start & ~data.forbidden) | data.pinned
        if context.incumbent.offer(placement) == np.inf and make_fit(
            context, placement, 0 * context.incumbent.prices
        ):
            fill_greedily(context, placement)
            context.incumbent.offer(placement)
