"""Heuristic pricing: local search finds good columns for each object, and adds them to its pool.

A column's value is its cost + λ · usage. Its reduced cost is its value less that of the object's best column.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.bitset import assign, count, differences, has, members
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.kernels.random import new_seed, reseed, uniform
from cacheplace.kernels.simd import LANES, lanes_above, load_vector
from cacheplace.kernels.threads import BatchQueue, is_set, take_batch
from cacheplace.model.resources import UnitCosts, resource_cost
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.column_pool import (
    ColumnPool,
    ColumnPools,
    add_column,
    best_slot,
    has_column,
    pool_at_prices,
    worst_slot,
)
from cacheplace.optimize.subproblem.facility_location import (
    FORBIDDEN_COST,
    Subproblem,
    build_subproblem,
    exact_nearest,
)
from cacheplace.optimize.subproblem.local_search import (
    FLOAT32_NOISE,
    NO_CACHE,
    apply_move,
    complete_and_evaluate,
    local_search,
    perturb,
    resize,
    start_search,
    update_move_tables,
)
from cacheplace.optimize.subproblem.workspace import Workspace

# The smoothed dual gives weight to columns whose reduced cost per unit of size is a few times the smoothing.
# Pricing looks this many times the smoothing beyond the trust region, a little past `MASTER_MARGIN`. Tuned.
PRICING_MARGIN = 8
# Each object reads the price noise from its own offset, obj × stride modulo the number of offsets. Both are
# primes, so that objects whose numbers are close get different noise.
NOISE_OFFSETS, NOISE_STRIDE = 4099, 61
# An object with no copies is perturbed as if it had this many, since a first copy may pay. Tuned.
MIN_COPIES_TO_PERTURB = 0.5
# Another local optimum differs in several copies, so it is kept within this multiple of `price_range`. Tuned.
LOCAL_OPTIMUM_RANGE = 2
# A larger or a smaller set is looked for if the first move loses at most this share of its copy's opening
# cost. Tuned.
MAX_GROWTH_LOSS, MAX_SHRINKING_LOSS = 0.2, 0.5


class PricingParams(NamedTuple):
    """The inputs of a pricing pass.

    The prices will soon move, and rounding needs alternatives. So a pass also keeps the columns whose reduced
    cost is under size × `price_range` + `rounding_window`.
    """

    prices: Floats
    unit_costs: UnitCosts
    # How far each price may move in the next step, and one figure for all of them.
    radius: Floats
    price_range: float
    rounding_window: float
    # Random numbers from −1 to 1: one for each resource, and `NOISE_OFFSETS` more.
    price_noise: Floats
    # How often to perturb an object's local optimum, for each copy that it has.
    perturbations: float
    # An object counts as having at most one copy for each this much of its value, since a tiny object has
    # many copies and matters little.
    value_per_copy: float
    # Whether to look for the best sets of one copy fewer and one more, on which the mean price depends.
    resizes: bool
    seed: int


class PricingEffort(NamedTuple):
    """How hard a pass searches. `PricingParams` says what the fields mean."""

    perturbations: float = 0.0
    rounding_window: float = 0.0
    value_per_copy: float = 0.0
    resizes: bool = False


def price_columns(
    context: SearchContext,
    pools: ColumnPools,
    first_columns: Bits,
    region: PriceTrustRegion,
    effort: PricingEffort,
) -> None:
    """Run one pricing pass over all objects, at the trust region's prices."""
    params = PricingParams(
        prices=region.prices,
        unit_costs=context.resources.unit_costs(region.prices),
        radius=region.radius,
        price_range=float(region.radius.mean()) + PRICING_MARGIN * region.smoothing,
        rounding_window=effort.rounding_window,
        price_noise=context.rng.uniform(-1, 1, len(region.prices) + NOISE_OFFSETS),
        perturbations=effort.perturbations,
        value_per_copy=effort.value_per_copy,
        resizes=effort.resizes,
        seed=new_seed(context.rng),
    )
    context.threads.for_each_object(_find_columns, context.workspaces, pools, params, first_columns)


@kernel
def _find_columns(
    queue: BatchQueue, workspace: Workspace, pools: ColumnPools, params: PricingParams, first_columns: Bits
) -> None:
    """Search from the best column of each object, or from `first_columns` if its pool is empty."""
    data, search = workspace.data, workspace.search
    for _ in queue.starts:
        for obj in take_batch(queue):
            if is_set(queue.halt):
                return
            sub = build_subproblem(data, workspace.costs, workspace.buffers, params.unit_costs, obj)
            pool = pool_at_prices(data, pools, params.prices, obj, workspace.values)
            slot = best_slot(pool)
            start_search(sub, search, pool.copies[slot] if pool.cost[slot] < np.inf else first_columns[obj])
            _iterated_local_search(queue, workspace, sub, pool, params, obj)
            _add_neighbours(workspace, sub, pools, params, obj, best_slot(pool))


@inlined
def _iterated_local_search(
    queue: BatchQueue,
    workspace: Workspace,
    sub: Subproblem,
    pool: ColumnPool,
    params: PricingParams,
    obj: int,
) -> None:
    """Add the good local optima to the pool, and leave the search at the best of them."""
    search = workspace.search
    best = workspace.spare_set
    cost = local_search(sub, search)
    assign(best, search.copies)
    _add_local_optimum(workspace, sub, pool, params.prices, obj)
    reseed(workspace.rng_state, params.seed, obj)
    # A fractional number of perturbations is rounded at random.
    copies = max(count(best), MIN_COPIES_TO_PERTURB)
    if copies * params.value_per_copy > cost * sub.unit:
        copies = cost * sub.unit / params.value_per_copy
    perturbations = params.perturbations * copies
    resizings = 2 * params.resizes
    for attempt in range(resizings + int(perturbations + uniform(workspace.rng_state))):
        if is_set(queue.halt):
            return
        if attempt < resizings:
            if differences(search.copies, search.tabled_copies):
                update_move_tables(sub, search)
            found = resize(sub, search, attempt == 1, MAX_GROWTH_LOSS if attempt else MAX_SHRINKING_LOSS)
        else:
            found = perturb(sub, search, workspace.rng_state, cost)
        if differences(search.copies, best):
            price_effect = LOCAL_OPTIMUM_RANGE * params.price_range * workspace.data.size[obj]
            if (found - cost) * sub.unit < price_effect + params.rounding_window:
                _add_local_optimum(workspace, sub, pool, params.prices, obj)
            if found <= cost:
                cost = found
                assign(best, search.copies)
            assign(search.copies, best)


@routine
def _add_local_optimum(
    workspace: Workspace, sub: Subproblem, pool: ColumnPool, prices: Floats, obj: int
) -> None:
    """Complete the copies of the search to a column, and add it to the pool unless it is there."""
    copies = workspace.search.copies
    if not has_column(pool, copies):
        value = complete_and_evaluate(sub, copies)
        its_resource_cost = resource_cost(workspace.data, prices, obj, copies)
        if count(copies) >= sub.min_copies and not has_column(pool, copies):
            add_column(pool, copies, value - its_resource_cost, its_resource_cost)


@routine
def _add_neighbours(
    workspace: Workspace, sub: Subproblem, pools: ColumnPools, params: PricingParams, obj: int, best: int
) -> None:
    """Add the columns that are one add, drop or swap away and nearly as good, at randomly shifted prices.

    Each object has its own shift within the trust region. At the present prices, all the objects that see a
    near tie would add the same few cheap caches, and the master would never see the demand for the others.
    """
    data, search = workspace.data, workspace.search
    neighbour = workspace.spare_set
    noisy_prices = workspace.prices
    size = data.size[obj]
    price_noise = params.price_noise[obj * NOISE_STRIDE % (len(params.price_noise) - len(noisy_prices)) :]
    for r in range(len(noisy_prices)):
        noisy_prices[r] = params.prices[r] + params.radius[r] * price_noise[r]
    for cache in range(len(data.capacity)):
        sub.opening_cost[cache] += (noisy_prices[cache] - params.prices[cache]) * (size / sub.unit)
    pool = pool_at_prices(data, pools, noisy_prices, obj, workspace.values)
    pool.value[best] = -np.inf  # The best column at the true prices must not be replaced.
    value = update_move_tables(sub, search) * sub.unit
    max_reduced_cost = params.price_range * size + params.rounding_window
    min_saving = _min_saving(sub, pool, value, max_reduced_cost)
    may_shrink = count(search.copies) > sub.min_copies
    knows_nearest = False
    for drop in range(NO_CACHE, len(search.extra)):
        if drop != NO_CACHE and (not has(search.copies, drop) or has(sub.pinned, drop)):
            continue
        saving = np.float32(0) if drop == NO_CACHE else sub.opening_cost[drop] - search.loss[drop]
        extra = search.extra[max(drop, 0)]
        swapping = np.float32(drop != NO_CACHE)
        for at in range(0, len(search.gain), LANES):
            recovered = swapping * load_vector(extra, at)
            lanes = lanes_above(load_vector(search.net_gain, at) + recovered + saving, min_saving)
            if may_shrink or drop == NO_CACHE:
                lanes &= lanes_above(
                    load_vector(search.gain, at) + recovered, FLOAT32_NOISE * value / sub.unit
                )
            # An extra lane stands for the move that drops a copy and adds none.
            lanes |= (at == 0 and drop != NO_CACHE and may_shrink and saving > min_saving) << LANES
            for lane in members(lanes):
                assign(neighbour, search.copies)
                add = at + lane if lane < LANES else NO_CACHE
                apply_move(neighbour, add, drop)
                if not has_column(pool, neighbour):
                    for j in range(0 if knows_nearest else len(sub.client)):
                        workspace.nearest[j] = exact_nearest(sub, search.copies, j)
                    knows_nearest = True
                    cost = _cost_after_move(sub, workspace.nearest, neighbour, add, drop)
                    cost -= resource_cost(data, params.prices, obj, neighbour)
                    add_column(pool, neighbour, cost, resource_cost(data, noisy_prices, obj, neighbour))
                    min_saving = _min_saving(sub, pool, value, max_reduced_cost)


@inlined
def _cost_after_move(sub: Subproblem, nearest: Floats, neighbour: Bits, add: int, drop: int) -> float:
    """Return the neighbour's `exact_cost`, given each client's cost before the move."""
    cost = 0.0
    for cache in members(neighbour):
        cost += sub.exact_opening_cost[cache]
    for j in range(len(sub.client)):
        costs, cheapest = sub.costs.exact[sub.client[j]], nearest[j]
        if drop != NO_CACHE and costs[np.uint64(drop)] == cheapest:
            cheapest = exact_nearest(sub, neighbour, j)
        elif add != NO_CACHE:
            cheapest = min(cheapest, costs[np.uint64(add)])
        cost += sub.rate[j] * cheapest
    return cost


@inlined
def _min_saving(sub: Subproblem, pool: ColumnPool, value: float, max_reduced_cost: float) -> float:
    """Return the saving, which may be negative, that a move must exceed for its column to be added."""
    return max(-min(max_reduced_cost, pool.value[worst_slot(pool)] - value) / sub.unit, -FORBIDDEN_COST / 2)
