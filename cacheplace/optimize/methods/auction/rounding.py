"""Rounding: pick one column for each object, so that the caches are just full.

A placement within the limits costs

    Φ = the dual's value + Σ its columns' reduced costs + λ · (limit − usage)

Randomised rounding draws the first columns. Simulated annealing then minimises the last two terms, with a
penalty on overuse that rises until none is left.
"""

import math
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.random import RngState, new_rng_state, new_seed, random_below, uniform
from cacheplace.kernels.threads import is_set
from cacheplace.optimize.methods.auction.restricted_master import (
    MASTER_MARGIN,
    MasterBlock,
    RestrictedMaster,
    build_master,
    merge_blocks,
)
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.column_pool import ColumnPools

# A move whose probability is under exp(−12) is rejected without a random draw.
MAX_EXPONENT = 12
# At this stiffness any overuse at all costs the whole penalty.
RIGID = 1e150


@dataclass(frozen=True)
class RoundingParams:
    """The schedule of the anneal, and the columns that take part in it. All are tuned."""

    # The anneals that run side by side. The number is fixed, so that threads do not change the result.
    chains: int = 2
    # The temperature falls geometrically, over this many stages, to this share of its first value.
    stages: int = 40
    final_temperature_share: float = 0.1
    # The moves that are proposed for each column over all stages, at an effort of 1.
    proposals_per_column: int = 60
    # The penalty for overuse by one typical object rises from the first of these multiples of the first
    # temperature to the second. It ends no lower than the highest price.
    initial_penalty: float = 0.4
    final_penalty: int = 100
    # Columns whose reduced cost is more than this many times the temperature are left out.
    window: int = 8
    # With no temperature given, it is the reduced cost under which each resource has this many columns.
    # A given temperature is lowered until there are at most effort² times as many, and at most the second
    # number.
    columns_per_resource: int = 3
    max_columns_per_resource: int = 100
    # Only columns within this share of the mean price, per unit of size, are counted for that.
    counting_margin: float = 0.5


PARAMS = RoundingParams()


class AnnealSchedule(NamedTuple):
    """The stages of an anneal, and what overuse and underuse cost in each.

    The marginal cost of a resource's overuse is `stiffness` × the overuse, but no more than the stage's
    penalty, and no less than minus the resource's price. Overuse beyond `max_overuse` also costs
    `excess_price`.
    """

    temperatures: Floats
    penalties: Floats
    prices: Floats
    stiffness: Floats
    max_overuse: Floats
    excess_price: float


def rounding_window(temperature: float) -> float:
    """Return the highest reduced cost at which a column is of use to an anneal from this temperature."""
    return PARAMS.window * temperature


def round_master(
    context: SearchContext,
    pools: ColumnPools,
    prices: Floats,
    smoothing: float,
    temperature: float,
    effort: float,
) -> Bits:
    """Return a placement that may still pass a limit by a little. At a `temperature` of 0, choose one."""
    typical_size = float(np.exp(np.log(context.data.size).mean()))
    temperature = max(
        _choose_temperature(context, pools, prices, temperature, effort), smoothing * typical_size
    )
    no_radius = np.zeros(len(prices))
    master = build_master(
        context, pools, prices, no_radius, MASTER_MARGIN * smoothing, rounding_window(temperature)
    )
    temperatures = temperature * np.geomspace(1, PARAMS.final_temperature_share, PARAMS.stages)
    max_penalty = max(float(prices.max()), PARAMS.final_penalty * temperature / typical_size)
    penalties = np.geomspace(PARAMS.initial_penalty * temperature / typical_size, max_penalty, PARAMS.stages)
    schedule = AnnealSchedule(
        temperatures, penalties, prices, np.full(len(prices), RIGID), np.zeros(len(prices)), 0.0
    )
    return anneal_columns(context, pools, master, smoothing, schedule, effort)


def anneal_columns(
    context: SearchContext,
    pools: ColumnPools,
    master: RestrictedMaster,
    smoothing: float,
    schedule: AnnealSchedule,
    effort: float,
) -> Bits:
    """Return the placement that the best of several anneals ends with."""
    block = merge_blocks(master.blocks)
    proposals = int(
        PARAMS.proposals_per_column * effort * len(block.reduced_cost) / len(schedule.temperatures)
    )

    def run_chain(seed: int) -> tuple[float, Ints]:
        rng_state = new_rng_state(seed)
        choice = np.empty(len(block.obj), np.int64)
        overuse = master.usage - context.resources.limit
        _draw_columns(block, smoothing, choice, overuse, rng_state)
        last_cost = _anneal(block, schedule, proposals, choice, overuse, rng_state, context.halt)
        return block.reduced_cost[choice].sum() + last_cost, choice

    seeds = [new_seed(context.rng) for _ in range(PARAMS.chains)]
    _, choice = min(context.threads.map(run_chain, seeds), key=itemgetter(0))
    master.placement[block.obj] = pools.copies[block.obj, block.slot[choice]]
    return master.placement


def _choose_temperature(
    context: SearchContext, pools: ColumnPools, prices: Floats, wanted: float, effort: float
) -> float:
    """Return the wanted temperature, lowered if too many columns would take part. For 0, choose one."""
    margin = PARAMS.counting_margin * context.mean_price(prices)
    master = build_master(context, pools, prices, np.zeros(len(prices)), margin, 0.0)
    reduced_costs = np.concatenate([block.reduced_cost[block.reduced_cost > 0] for block in master.blocks])
    if not len(reduced_costs):
        return 0.0
    growth = effort**2 if wanted else 1
    per_resource = min(growth * PARAMS.columns_per_resource, PARAMS.max_columns_per_resource)
    rank = min(int(per_resource * len(prices)), len(reduced_costs) - 1)
    return min(wanted or math.inf, float(np.partition(reduced_costs, rank)[rank]))


@kernel
def _draw_columns(
    block: MasterBlock, smoothing: float, choice: Ints, overuse: Floats, rng_state: RngState
) -> None:
    """Draw each row's column as the smoothed dual does, ∝ exp(−reduced cost / (smoothing × size))."""
    for row in range(len(block.obj)):
        size = block.size[row]
        total_weight = 0.0
        for column in range(block.column_indptr[row], block.column_indptr[row + 1]):
            weight = np.exp(-block.reduced_cost[column] / (smoothing * size))
            total_weight += weight
            if uniform(rng_state) * total_weight < weight:
                choice[row] = column
        _apply_changes(block, choice[row], size, overuse)


@inlined
def _apply_changes(block: MasterBlock, column: int, size: float, overuse: Floats) -> None:
    """Add the column's changes to `overuse`. A negative size takes them back."""
    for change in range(block.change_indptr[column], block.change_indptr[column + 1]):
        overuse[block.resource[change]] += size * block.sign[change]


@inlined
def imbalance_cost(
    schedule: AnnealSchedule, penalty: float, resource: int | np.uint64, overuse: float
) -> float:
    """Return the integral of the resource's marginal cost, from no overuse to this one."""
    stiffness = schedule.stiffness[resource]
    slope = min(max(stiffness * overuse, -min(schedule.prices[resource], penalty)), penalty)
    if stiffness == RIGID:
        return float(slope * overuse)
    excess = max(overuse - schedule.max_overuse[resource], 0)
    return float(slope * (overuse - slope / (2 * stiffness)) + schedule.excess_price * excess)


@inlined
def _apply_and_price(
    block: MasterBlock, column: int, size: float, overuse: Floats, schedule: AnnealSchedule, penalty: float
) -> float:
    """Add the column's changes to `overuse`, and return the rise in what overuse and underuse cost."""
    delta = 0.0
    for change in range(np.uint64(block.change_indptr[column]), np.uint64(block.change_indptr[column + 1])):
        resource = np.uint64(block.resource[change])
        before = overuse[resource]
        overuse[resource] = after = before + size * block.sign[change]
        delta += imbalance_cost(schedule, penalty, resource, after)
        delta -= imbalance_cost(schedule, penalty, resource, before)
    return delta


@kernel
def _anneal(
    block: MasterBlock,
    schedule: AnnealSchedule,
    proposals: int,
    choice: Ints,
    overuse: Floats,
    rng_state: RngState,
    halt: Ints,
) -> float:
    """Propose another column for each row in turn, and accept it with probability min(1, exp(−Δ / T)).

    Return what the last stage charges for the overuse and underuse that are left.
    """
    row = 0
    for temperature, penalty in zip(schedule.temperatures, schedule.penalties):  # noqa: B905 (numba has no `strict`)
        for _ in range(0 if is_set(halt) else proposals):
            row = row + 1 if row + 1 < len(choice) else 0
            if row == 0 and is_set(halt):
                break
            first = block.column_indptr[row]
            size = block.size[row]
            old = choice[row]
            new = first + random_below(rng_state, block.column_indptr[row + 1] - first - 1)
            new += new >= old
            delta = block.reduced_cost[new] - block.reduced_cost[old]
            delta += _apply_and_price(block, old, -size, overuse, schedule, penalty)
            delta += _apply_and_price(block, new, size, overuse, schedule, penalty)
            if delta <= 0 or (
                delta < MAX_EXPONENT * temperature and uniform(rng_state) < np.exp(-delta / temperature)
            ):
                choice[row] = new
            else:
                _apply_changes(block, new, -size, overuse)
                _apply_changes(block, old, size, overuse)
    cost = 0.0
    for resource in range(len(overuse)):
        cost += imbalance_cost(schedule, schedule.penalties[-1], resource, overuse[resource])
    return cost
