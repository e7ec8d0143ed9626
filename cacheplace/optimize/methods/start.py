"""The placement that the caller brought, made to fit."""

import numpy as np

from cacheplace.arrays import Bits
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.methods.auction.repair import make_fit
from cacheplace.optimize.state.context import Run


def offer_start(run: Run) -> None:
    """It comes first, with `current`, so that only a better plan takes their place."""
    model = run.model
    if model.current.any() and not np.array_equal(model.current, model.start):
        run.best.offer(model.current.copy())
    if model.start.any():
        placement: Bits = (model.start & ~model.forbidden) | model.pinned
        if run.best.offer(placement) == np.inf and make_fit(run, placement, 0 * run.best.prices):
            fill_greedily(run, placement)
            run.best.offer(placement)
