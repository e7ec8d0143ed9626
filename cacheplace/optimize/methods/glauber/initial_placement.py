"""The placement from which the chains start."""

from cacheplace.arrays import Bits
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.state.context import SolveContext


def first_placement(context: SolveContext) -> Bits:
    """Return the incumbent, or else greedy's placement, which fits but may leave a request unserved."""
    if context.incumbent.placement is not None:
        return context.incumbent.placement
    placement = context.data.pinned.copy()
    fill_greedily(context, placement)
    # Greedy's float32 fails where costs span more than 1e30, and a chain has no slots beyond the limits.
    is_overused = (context.resources.usage(placement) > context.resources.limit).any()
    if is_overused or (placement & context.data.forbidden).any():
        placement = context.data.pinned.copy()
    context.incumbent.offer(placement, "glauber")
    return placement
