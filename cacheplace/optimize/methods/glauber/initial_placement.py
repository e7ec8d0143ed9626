"""Where the chains start."""

from cacheplace.arrays import Bits
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.state.context import Run


def first_placement(run: Run) -> Bits:
    """The run's best, or else greedy's, which fits the caches but may leave a request unserved."""
    if run.best.placement is not None:
        return run.best.placement
    placement = run.model.pinned.copy()
    fill_greedily(run, placement)
    # Greedy's float32 goes astray where costs span more than 1e30, and a chain has no slots for overload.
    if (run.resources.load(placement) > run.resources.limit).any() or (placement & run.model.forbidden).any():
        placement = run.model.pinned.copy()
    run.best.offer(placement)
    return placement
