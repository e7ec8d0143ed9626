"""From cleared prices to whole choices: pick one option for each bidder, so that the caches are just full.

A placement that fits costs the dual's value, plus its options' losses, plus the price of the room that it
leaves unused. Annealing minimises that, under a penalty on overload that rises until none is left.
"""

import math
from operator import itemgetter

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.random import Chance, below, new_chance, new_seed, uniform
from cacheplace.kernels.threads import is_set
from cacheplace.optimize.methods.auction.restricted_master import Stalls, merged, open_market
from cacheplace.optimize.state.context import Run
from cacheplace.optimize.subproblem.column_pool import Shortlists

STAGES = 40
CHAINS = 2
# Options that lose more than this many times the warmth are left out.
WINDOW = 8


def round_market(
    run: Run, lists: Shortlists, prices: Floats, heat: float, warmth: float, zeal: float
) -> Bits:
    """A placement, which may still overload a cache by a little. With no `warmth` it finds one."""
    size = float(np.exp(np.log(run.model.size).mean()))
    warmth = max(min(warmth or math.inf, _warmth_for(run, lists, prices, 100 if warmth else 3)), heat * size)
    market = open_market(run, lists, prices, np.zeros(len(prices)), 6 * heat, WINDOW * warmth)
    stalls, placement = merged(market.parts), market.placement
    dearest = max(float(prices.max()), 100 * warmth / size)
    warmths = warmth * np.geomspace(1, 0.1, STAGES)
    penalties = np.geomspace(0.4 * warmth / size, dearest, STAGES)
    proposals = int(60 * zeal * len(stalls.loss) / STAGES)

    def chain(seed: int) -> tuple[float, Ints]:
        chance, choice = new_chance(seed), np.empty(len(stalls.obj), np.int64)
        overload = market.load - run.resources.limit
        _draw(stalls, heat, choice, overload, chance)
        _anneal(stalls, prices, warmths, penalties, proposals, choice, overload, chance, run.stop.flag)
        return stalls.loss[choice].sum() + np.maximum(dearest * overload, -prices * overload).sum(), choice

    _, choice = min(run.team.map(chain, [new_seed(run.rng) for _ in range(CHAINS)]), key=itemgetter(0))
    placement[stalls.obj] = lists.copies[stalls.obj, stalls.slot[choice]]
    return placement


def _warmth_for(run: Run, lists: Shortlists, prices: Floats, options: int) -> float:
    """Enough that each resource has this many options in play."""
    market = open_market(run, lists, prices, np.zeros(len(prices)), run.level(prices) / 2, 0.0)
    losses = np.concatenate([stalls.loss[stalls.loss > 0] for stalls in market.parts])
    rank = min(options * len(prices), len(losses) - 1)
    return float(np.partition(losses, rank)[rank]) if len(losses) else 0.0


@kernel
def _draw(stalls: Stalls, heat: float, choice: Ints, overload: Floats, chance: Chance) -> None:
    """Pick options with the odds under which the market cleared."""
    for bidder in range(len(stalls.obj)):
        all_odds, size = 0.0, stalls.size[bidder]
        for option in range(stalls.first_option[bidder], stalls.first_option[bidder + 1]):
            odds = np.exp(-stalls.loss[option] / (heat * size))
            all_odds += odds
            if uniform(chance) * all_odds < odds:
                choice[bidder] = option
        _shift(stalls, choice[bidder], size, overload)


@inlined
def _shift(stalls: Stalls, option: int, size: float, overload: Floats) -> None:
    for change in range(stalls.first_change[option], stalls.first_change[option + 1]):
        overload[stalls.resource[change]] += size * stalls.sign[change]


@inlined
def _priced_shift(
    stalls: Stalls, option: int, size: float, overload: Floats, prices: Floats, penalty: float
) -> float:
    """Shift the loads, and return the rise in what overload and unused room cost."""
    rise = 0.0
    for change in range(stalls.first_change[option], stalls.first_change[option + 1]):
        resource = stalls.resource[change]
        before, unused = overload[resource], min(prices[resource], penalty)
        overload[resource] = after = before + size * stalls.sign[change]
        rise += max(penalty * after, -unused * after) - max(penalty * before, -unused * before)
    return rise


@kernel
def _anneal(
    stalls: Stalls,
    prices: Floats,
    warmths: Floats,
    penalties: Floats,
    proposals: int,
    choice: Ints,
    overload: Floats,
    chance: Chance,
    halt: Ints,
) -> None:
    bidder = 0
    for warmth, penalty in zip(warmths, penalties):  # noqa: B905 (numba has no `strict`)
        for _ in range(proposals):
            bidder = bidder + 1 if bidder + 1 < len(choice) else 0
            if bidder == 0 and is_set(halt):
                return
            first, old, size = stalls.first_option[bidder], choice[bidder], stalls.size[bidder]
            new = first + below(chance, stalls.first_option[bidder + 1] - first - 1)
            new += new >= old
            rise = stalls.loss[new] - stalls.loss[old]
            rise += _priced_shift(stalls, old, -size, overload, prices, penalty)
            rise += _priced_shift(stalls, new, size, overload, prices, penalty)
            if rise <= 0 or (rise < 12 * warmth and uniform(chance) < np.exp(-rise / warmth)):
                choice[bidder] = new
            else:
                _shift(stalls, new, -size, overload)
                _shift(stalls, old, size, overload)
