"""Enumeration of the sets of copies within an object's budget. Near the optimum most have just one.

The free caches are decided one at a time, for all partial sets at once. With d_j for what client j pays so
far, r_j for its nearest undecided cache, and any fees β, no completion of a partial set costs less than

    Σ_{i chosen} (price_i − μ) + μ·needed + Σ_j w_j·min(d_j, max(β_j, r_j)) − Σ_{i undecided} bid_i⁺
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bools, Floats
from cacheplace.optimize.methods.exact.fixing import ReducedSubproblem

# Enumeration gives up after this many cells of partial sets for each variable that the object would need
# otherwise, and after about a tenth of a second's worth at most.
WORK_PER_VARIABLE = 3000
MAX_WORK = 20_000_000


class CopySets(NamedTuple):
    """A matrix of set × free cache, and each set's part of Φ beside that of the held copies."""

    sets: Bools
    cost: Floats


def enumerate_sets(reduced: ReducedSubproblem) -> CopySets | None:
    """Return the sets within the budget, or None if they are too many.

    Some sets with a copy that serves no client are left out, since they are never better.
    """
    variables = int(np.isfinite(reduced.access).sum()) + len(reduced.free) + 1
    rate = reduced.rate
    fees = np.minimum(reduced.fees, reduced.fallback)
    net_price = reduced.price - reduced.copy_price
    bids = rate @ np.maximum(fees[:, None] - reduced.access, 0) - net_price
    order = np.argsort(-bids, kind="stable")
    access = reduced.access.T[order]
    # Row k has max(β_j, r_j) and Σ bid_i⁺ for the caches that come after the k-th.
    min_costs = np.maximum(np.minimum.accumulate(np.vstack((access, reduced.fallback))[::-1])[-2::-1], fees)
    open_bids = np.append(np.maximum(bids[order], 0), 0)[::-1].cumsum()[-2::-1]

    sets = np.zeros((1, len(order)), np.bool_)
    nearest = reduced.fallback[None]
    paid = np.array([reduced.copy_price * reduced.needed])
    work = 0
    for cache, costs, min_cost, open_bid in zip(order, access, min_costs, open_bids, strict=True):
        work += len(sets) * (len(rate) + len(order))
        if work > min(WORK_PER_VARIABLE * variables, MAX_WORK):
            return None
        useful = (costs < nearest).any(axis=1) | (reduced.needed > 0)
        grown = sets[useful]
        grown[:, cache] = True
        nearest = np.concatenate((nearest, np.minimum(nearest[useful], costs)))
        paid = np.concatenate((paid, paid[useful] + net_price[cache]))
        within = paid + np.minimum(nearest, min_cost) @ rate <= reduced.budget + open_bid
        sets, nearest, paid = np.concatenate((sets, grown))[within], nearest[within], paid[within]

    # The incumbent's set stays, even if it is over the budget.
    if reduced.in_incumbent is not None and not (sets == reduced.in_incumbent).all(axis=1).any():
        served = np.minimum(
            reduced.fallback, reduced.access[:, reduced.in_incumbent].min(axis=1, initial=np.inf)
        )
        sets, nearest = np.vstack((sets, reduced.in_incumbent)), np.vstack((nearest, served))
    cost = sets @ reduced.cost + nearest @ rate
    allowed = np.isfinite(cost) & (sets.sum(axis=1) >= reduced.needed)
    return CopySets(sets[allowed], cost[allowed]) if allowed.sum() <= variables else None
