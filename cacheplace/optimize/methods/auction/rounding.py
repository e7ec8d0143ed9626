"""From cleared prices to whole choices: pick one option for each bidder, so that the caches are just full.

A placement that fits costs the dual's value, plus its options' losses, plus the price of the room that it
leaves unused. Annealing minimises that, under a penalty on overload that rises until none is left.
"""

import math
from operator import itemgetter

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.random import RngState, new_rng_state, new_seed, random_below, uniform
from cacheplace.kernels.threads import is_set
from cacheplace.optimize.methods.auction.restricted_master import MasterBlock, build_master, merged
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.column_pool import ColumnPools

STAGES = 40
CHAINS = 2
# Options that lose more than this many times the warmth are left out.
WINDOW = 8


def round_master(
    context: SearchContext,
    pools: ColumnPools,
    prices: Floats,
    smoothing: float,
    rounding_temperature: float,
    effort: float,
) -> Bits:
    """A placement, which may still overload a cache by a little. With no `rounding_temperature` it finds one."""
    size = float(np.exp(np.log(context.data.size).mean()))
    rounding_temperature = max(
        min(
            rounding_temperature or math.inf,
            _temperature_for(context, pools, prices, 100 if rounding_temperature else 3),
        ),
        smoothing * size,
    )
    master = build_master(
        context, pools, prices, np.zeros(len(prices)), 6 * smoothing, WINDOW * rounding_temperature
    )
    block, placement = merged(master.parts), master.placement
    dearest = max(float(prices.max()), 100 * rounding_temperature / size)
    temperatures = rounding_temperature * np.geomspace(1, 0.1, STAGES)
    penalties = np.geomspace(0.4 * rounding_temperature / size, dearest, STAGES)
    proposals = int(60 * effort * len(block.loss) / STAGES)

    def chain(seed: int) -> tuple[float, Ints]:
        rng_state, choice = new_rng_state(seed), np.empty(len(block.obj), np.int64)
        overuse = master.usage - context.resources.limit
        _draw(block, smoothing, choice, overuse, rng_state)
        _anneal(block, prices, temperatures, penalties, proposals, choice, overuse, rng_state, context.halt)
        return block.loss[choice].sum() + np.maximum(dearest * overuse, -prices * overuse).sum(), choice

    _, choice = min(
        context.threads.map(chain, [new_seed(context.rng) for _ in range(CHAINS)]), key=itemgetter(0)
    )
    placement[block.obj] = pools.copies[block.obj, block.slot[choice]]
    return placement


def _temperature_for(context: SearchContext, pools: ColumnPools, prices: Floats, options: int) -> float:
    """Enough that each resource has this many options in play."""
    master = build_master(context, pools, prices, np.zeros(len(prices)), context.mean_price(prices) / 2, 0.0)
    losses = np.concatenate([block.loss[block.loss > 0] for block in master.parts])
    rank = min(options * len(prices), len(losses) - 1)
    return float(np.partition(losses, rank)[rank]) if len(losses) else 0.0


@kernel
def _draw(block: MasterBlock, smoothing: float, choice: Ints, overuse: Floats, rng_state: RngState) -> None:
    """Pick options with the odds under which the market cleared."""
    for bidder in range(len(block.obj)):
        all_odds, size = 0.0, block.size[bidder]
        for option in range(block.first_option[bidder], block.first_option[bidder + 1]):
            odds = np.exp(-block.loss[option] / (smoothing * size))
            all_odds += odds
            if uniform(rng_state) * all_odds < odds:
                choice[bidder] = option
        _shift(block, choice[bidder], size, overuse)


@inlined
def _shift(block: MasterBlock, option: int, size: float, overuse: Floats) -> None:
    for change in range(block.first_change[option], block.first_change[option + 1]):
        overuse[block.resource[change]] += size * block.sign[change]


@inlined
def _priced_shift(
    block: MasterBlock, option: int, size: float, overuse: Floats, prices: Floats, penalty: float
) -> float:
    """Shift the loads, and return the rise in what overload and unused room cost."""
    rise = 0.0
    for change in range(block.first_change[option], block.first_change[option + 1]):
        resource = block.resource[change]
        before, unused = overuse[resource], min(prices[resource], penalty)
        overuse[resource] = after = before + size * block.sign[change]
        rise += max(penalty * after, -unused * after) - max(penalty * before, -unused * before)
    return rise


@kernel
def _anneal(
    block: MasterBlock,
    prices: Floats,
    temperatures: Floats,
    penalties: Floats,
    proposals: int,
    choice: Ints,
    overuse: Floats,
    rng_state: RngState,
    halt: Ints,
) -> None:
    bidder = 0
    for rounding_temperature, penalty in zip(temperatures, penalties):  # noqa: B905 (numba has no `strict`)
        for _ in range(proposals):
            bidder = bidder + 1 if bidder + 1 < len(choice) else 0
            if bidder == 0 and is_set(halt):
                return
            first, old, size = block.first_option[bidder], choice[bidder], block.size[bidder]
            new = first + random_below(rng_state, block.first_option[bidder + 1] - first - 1)
            new += new >= old
            rise = block.loss[new] - block.loss[old]
            rise += _priced_shift(block, old, -size, overuse, prices, penalty)
            rise += _priced_shift(block, new, size, overuse, prices, penalty)
            if rise <= 0 or (
                rise < 12 * rounding_temperature and uniform(rng_state) < np.exp(-rise / rounding_temperature)
            ):
                choice[bidder] = new
            else:
                _shift(block, new, -size, overuse)
                _shift(block, old, size, overuse)
