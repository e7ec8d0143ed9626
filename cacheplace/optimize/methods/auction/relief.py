"""Local search for a placement under load limits, at the tolls of its own routing.

The auction's tolls balance the loads only on average. Where objects are few, a placement may be far from
that, and with no origin it may have no routing at all. Its own tolls then show where copies would help.
"""

import math

import numpy as np

from cacheplace.arrays import Bits
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.methods.auction.packing import repack
from cacheplace.optimize.methods.auction.repair import use_spare_capacity
from cacheplace.optimize.state.context import SolveContext
from cacheplace.schema import Method

# The search is for placements that are more than this share above the dual. Tuned.
RELIEF_GAP = 0.015
# The search ends after this many rounds in a row that gain nothing. Tuned.
MAX_IDLE_ROUNDS = 3
# A round's tolls are this share of the routing's own, and the rest are the last round's. A routing's own
# tolls are extreme: alone they would send every copy to whichever cache has some bandwidth to spare. Tuned.
NEW_TOLL_SHARE = 0.5


def relieve_overloads(context: SolveContext, placement: Bits, found_by: Method) -> None:
    """Add and move copies while that serves more traffic or lowers Φ, and offer each placement."""
    incumbent, placement = context.incumbent, placement.copy()
    routed = incumbent.routed_costs
    assert routed is not None
    tolls = routed.likely_prices
    best, idle_rounds = (math.inf, math.inf), 0
    while idle_rounds < MAX_IDLE_ROUNDS and not context.halt[0]:
        routing = routed.route(placement)
        outcome = routing.unserved_traffic, incumbent.offer(placement, found_by)
        best, idle_rounds = min(best, outcome), 0 if outcome < best else idle_rounds + 1
        before = placement.copy()
        fill_greedily(context.with_tolls(routing.prices), placement)
        if np.array_equal(placement, before):
            tolls = routing.prices if tolls is None else tolls + NEW_TOLL_SHARE * (routing.prices - tolls)
            tolled = context.with_tolls(tolls)
            repack(tolled, placement)
            use_spare_capacity(tolled, placement)
