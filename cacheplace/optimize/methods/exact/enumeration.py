"""Every set of copies that keeps an object within its budget. Near the optimum most objects have just one.

The free caches are decided one at a time, for all partial sets at once. With d_j for what client j pays so
far, r_j for its nearest undecided cache, and any fees β, no completion of a partial set costs less than

    Σ_{i chosen} (price_i − μ) + μ·needed + Σ_j w_j·min(d_j, max(β_j, r_j)) − Σ_{i undecided} bid_i⁺
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bools, Floats
from cacheplace.optimize.methods.exact.fixing import Doubt

# Cells of partial sets to look at before giving an object up: so many for each column that it would need
# otherwise, and about a tenth of a second's worth at most.
WORK_A_COLUMN = 3000
MOST_WORK = 20_000_000


class Listing(NamedTuple):
    """Set × free cache, and each set's part of Φ beside that of the held copies."""

    sets: Bools
    cost: Floats


def list_sets(doubt: Doubt) -> Listing | None:
    """None if they are too many. Some sets with a copy that serves nobody are left out: they never win."""
    columns = int(np.isfinite(doubt.access).sum()) + len(doubt.free) + 1
    rate, fees = doubt.rate, np.minimum(doubt.fees, doubt.fallback)
    net_price = doubt.price - doubt.copy_price
    bids = rate @ np.maximum(fees[:, None] - doubt.access, 0) - net_price
    order = np.argsort(-bids, kind="stable")
    access = doubt.access.T[order]
    # Row k is about the caches that come after the k-th.
    floors = np.maximum(np.minimum.accumulate(np.vstack((access, doubt.fallback))[::-1])[-2::-1], fees)
    refunds = np.append(np.maximum(bids[order], 0), 0)[::-1].cumsum()[-2::-1]

    sets, nearest = np.zeros((1, len(order)), np.bool_), doubt.fallback[None]
    paid, work = np.array([doubt.copy_price * doubt.needed]), 0
    for cache, costs, floor, refund in zip(order, access, floors, refunds, strict=True):
        work += len(sets) * (len(rate) + len(order))
        if work > min(WORK_A_COLUMN * columns, MOST_WORK):
            return None
        useful = (costs < nearest).any(axis=1) | (doubt.needed > 0)
        grown = sets[useful]
        grown[:, cache] = True
        nearest = np.concatenate((nearest, np.minimum(nearest[useful], costs)))
        paid = np.concatenate((paid, paid[useful] + net_price[cache]))
        within = paid + np.minimum(nearest, floor) @ rate <= doubt.budget + refund
        sets, nearest, paid = np.concatenate((sets, grown))[within], nearest[within], paid[within]

    if doubt.in_hand is not None and not (sets == doubt.in_hand).all(axis=1).any():
        served = np.minimum(doubt.fallback, doubt.access[:, doubt.in_hand].min(axis=1, initial=np.inf))
        sets, nearest = np.vstack((sets, doubt.in_hand)), np.vstack((nearest, served))
    cost = sets @ doubt.cost + nearest @ rate
    allowed = np.isfinite(cost) & (sets.sum(axis=1) >= doubt.needed)
    return Listing(sets[allowed], cost[allowed]) if allowed.sum() <= columns else None
