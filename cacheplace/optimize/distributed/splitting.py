"""The start of a distributed solve, which needs the whole problem."""

from typing import Any

import numpy as np

from cacheplace.model.problem import ProblemData, select_objects
from cacheplace.model.resources import Resources
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.chains import ChainCoordinator
from cacheplace.optimize.distributed.coordinator import ShardCoordinator
from cacheplace.optimize.distributed.partition import capacity_needed, partition_objects
from cacheplace.optimize.distributed.solve_state import DistributedSolve
from cacheplace.optimize.distributed.stored_names import BlobKind, blob_name
from cacheplace.optimize.lagrangian.schedule import BoundSchedule
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.methods.start import offer_start
from cacheplace.optimize.state.context import SolveContext, seconds_to_search
from cacheplace.optimize.state.incumbent import max_feasible_cost
from cacheplace.schema import Options

# With fewer objects, a shard's round is not worth its overhead.
MIN_OBJECTS_PER_SHARD = 2000
# A shard whose share of a cache holds fewer objects than this rounds badly.
MIN_SLOTS_PER_CACHE = 10


def count_shards(data: ProblemData, options: Options) -> int:
    """Return how many shards or chains the solve will have, which is at most `options.workers`."""
    if options.method == "glauber":
        return options.workers
    most = min(options.workers, len(data.size) // MIN_OBJECTS_PER_SHARD)
    if options.method == "exact" or most < 2:
        return 1
    slots = float(np.minimum(data.capacity / np.median(data.size), len(data.size)).mean())
    return most if slots >= most * MIN_SLOTS_PER_CACHE else max(int(slots / MIN_SLOTS_PER_CACHE), 1)


def split(context: SolveContext, num_shards: int, arrays: ArrayStore) -> DistributedSolve:
    """Store each shard's data and its part of the starting placement, and return the state before round 1."""
    data, incumbent = context.data, context.incumbent
    uses_chains = context.options.method == "glauber"
    offer_start(context)
    shard_objects = partition_objects(data, 1 if uses_chains else num_shards, context.rng)
    pinned, object_names, start_names = [], [], []
    for shard, objects in enumerate(shard_objects):
        part = select_objects(data, objects)
        pinned.append(Resources.of(part).usage(part.pinned.copy()))
        arrays.put_data(blob_name(BlobKind.DATA, 0, shard), part)
        object_names.append(blob_name(BlobKind.OBJECTS, 0, shard))
        arrays.put_array(object_names[-1], objects)
        if incumbent.placement is not None:
            start_names.append(blob_name(BlobKind.PLACEMENT, 0, shard))
            arrays.put_array(start_names[-1], incumbent.placement[objects])
    common: dict[str, Any] = {
        "options": context.options.model_copy(update={"start": None}),
        "deadline": seconds_to_search(data, context.options),
        "phi": incumbent.phi,
        "lower_bound": incumbent.lower_bound,
        "objects": object_names,
        "best_placement": start_names,
    }
    if uses_chains:
        return ChainCoordinator(**common, chains=num_shards)
    limit, needed = context.resources.limit, capacity_needed(data)
    needs = [needed[objects].sum() for objects in shard_objects]
    return ShardCoordinator(
        **common,
        size_gcd=context.resources.size_gcd,
        sizes_differ=bool(np.ptp(data.size) > 0),
        max_feasible_cost=max_feasible_cost(data),
        pinned=np.array(pinned),
        wanted=np.array(pinned) + np.outer(needs, limit / (limit[data.layout.capacities].sum() or 1)),
        trust_region=PriceTrustRegion.at(np.zeros(len(limit)), limit, context.min_capacity_value),
        schedule=BoundSchedule.of(data),
    )
