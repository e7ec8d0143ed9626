"""Where the chains start."""

from cacheplace.arrays import Bits
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.state.context import SolveContext


def first_placement(context: SolveContext) -> Bits:
    """The run's best, or else greedy's, which fits the caches but may leave a request unserved."""
    if context.incumbent.placement is not None:
        return context.incumbent.placement
    placement = context.data.pinned.copy()
    fill_greedily(context, placement)
    # Greedy's float32 goes astray where costs span more than 1e30, and a chain has no slots for overload.
    if (context.resources.usage(placement) > context.resources.limit).any() or (
        placement & context.data.forbidden
    ).any():
        placement = context.data.pinned.copy()
    context.incumbent.offer(placement, "glauber")
    return placement
