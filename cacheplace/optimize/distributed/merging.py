"""The end of a distributed solve. The shards' parts are joined, and checked like any method's offers."""

from collections.abc import Callable

import numpy as np

from cacheplace.arrays import Bits, Ints
from cacheplace.model.problem import select_rows
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.solve_state import DistributedSolve
from cacheplace.optimize.methods.auction.method import auction
from cacheplace.optimize.methods.auto import auto
from cacheplace.optimize.state.bound import LagrangianBound, ObjectBounds
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.steps import run_until_stopped
from cacheplace.schema import Progress


def merge(
    context: SolveContext,
    state: DistributedSolve,
    arrays: ArrayStore,
    on_progress: Callable[[Progress], None] | None,
) -> None:
    """Offer the best placement and bounds of a distributed solve to the context's incumbent.

    Shards round less well than the whole problem does. So if they have stalled, the search goes on here.
    """
    incumbent, stop = context.incumbent, context.stop
    shard_objects = [arrays.array(name) for name in state.objects]
    incumbent.offer(_join_placement(context, shard_objects, state.best_placement, arrays), state.method)
    for names in dict.fromkeys(map(tuple, filter(None, (state.best_lagrangian, state.best_fees)))):
        incumbent.offer_lagrangian(_join_lagrangian(context, shard_objects, names, arrays))
    incumbent.raise_if_infeasible()
    if state.glauber_stats:
        context.glauber_stats.append(state.glauber_stats)
    if state.reason != "stalled":
        stop.request(state.reason or "converged")
    elif not stop.should_stop(incumbent.gap, use_target_gap=False):
        method = auto if context.options.method == "auto" else auction
        run_until_stopped(context, method(context), on_progress)


def _join_placement(
    context: SolveContext, shard_objects: list[Ints], names: list[str], arrays: ArrayStore
) -> Bits:
    """Return the shards' placements as one, or the pins alone if there was no time for any."""
    placement = context.data.pinned.copy()
    for objects, name in zip(shard_objects, names, strict=False):
        placement[objects] = arrays.array(name)
    return placement


def _join_lagrangian(
    context: SolveContext, shard_objects: list[Ints], names: tuple[str, ...], arrays: ArrayStore
) -> LagrangianBound:
    """Return the shards' bounds, which are all at the same prices, as one."""
    data = context.data
    fees = np.empty(len(data.rate), np.float32)
    object_bounds = np.empty((len(ObjectBounds._fields), len(data.size)))
    for objects, name in zip(shard_objects, names, strict=True):
        part = arrays.lagrangian(name)
        pairs, _ = select_rows(data.demand_indptr, objects)
        fees[pairs] = part.fees
        object_bounds[:, objects] = part.object_bounds
    limit_value = float((part.prices * context.resources.limit).sum())
    return LagrangianBound(part.prices, limit_value, fees, part.scale, ObjectBounds(*object_bounds))
