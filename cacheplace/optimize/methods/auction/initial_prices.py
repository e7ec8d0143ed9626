"""Rough prices to open the market with.

Objects buy their copies one after another, and each price follows its resource's load as they go. That
evens out the caches within a pass, where prices that move only between passes send every object to
whichever cache was cheapest last.
"""

from queue import SimpleQueue
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign
from cacheplace.kernels.jit import kernel
from cacheplace.kernels.threads import is_set
from cacheplace.model.resources import Tariff, occupy, set_prices
from cacheplace.optimize.state.context import Run
from cacheplace.optimize.subproblem.facility_location import pose
from cacheplace.optimize.subproblem.local_search import descend, start
from cacheplace.optimize.subproblem.workspace import Desk

MOST_PASSES = 20


class Counter(NamedTuple):
    """By resource: price = base + slope × overload, where the base drifts toward the price."""

    base: Floats
    slope: Floats
    overload: Floats
    price: Floats


def open_prices(run: Run, placement: Bits, lost_bids: Floats) -> Floats:
    """Start from greedy's placement and the bids that lost there. The placement follows the prices."""
    limit, parts = run.resources.limit, run.parts
    prices, caches = np.zeros(len(limit)), slice(len(lost_bids))
    full = limit - run.resources.load(placement) < run.model.size.max()
    short = (lost_bids > 0) & (full & (limit < run.model.size.sum()))[caches]
    prices[caches] = 0.3 * (lost_bids + lost_bids.mean()) * short
    desks: SimpleQueue[Desk] = SimpleQueue()
    for desk in run.desks:
        desks.put(desk)

    def haggle(order: Ints) -> Floats:
        counter, desk = Counter(prices.copy(), slope, overload.copy(), np.empty(len(limit))), desks.get()
        drift = 2 / max(len(order), 10)
        _haggle(desk, run.resources.tariff(prices), counter, drift, parts, order, placement, run.stop.flag)
        desks.put(desk)
        return counter.base

    haste, last_rise = 0.0, 0.0
    for passes in range(1, MOST_PASSES):
        level, overload = run.level(prices), run.resources.load(placement) - limit
        slope = 2 * (prices + 0.2 * level) / np.maximum(limit, run.model.size.min())
        orders = np.array_split(run.rng.permutation(len(placement)), parts)
        prices = np.mean(run.team.map(haggle, orders), axis=0)
        rise = run.level(prices) / level - 1
        # The level matters most where the rent far exceeds the cost itself.
        stakes = (1 + haste) * max(1, level * limit.sum() / (run.best.phi or 1))
        late = passes >= 2 and 2 * run.stop.seconds > run.stop.seconds_left
        if run.stop.flag[0] or late or (passes >= 3 and max(abs(rise), abs(last_rise) / 4) * stakes < 0.02):
            break
        # Where few objects can give way, the level creeps; so it is pushed on while it keeps its course.
        haste = 2 * haste + 1 if rise * last_rise > 0.5 * last_rise**2 else haste // 4
        prices = np.maximum(prices + np.clip(haste * rise, -0.5, 2) * level * (prices > 0), 0)
        last_rise = rise
    return prices


@kernel
def _haggle(
    desk: Desk,
    tariff: Tariff,
    counter: Counter,
    drift: float,
    parts: int,
    order: Ints,
    placement: Bits,
    halt: Ints,
) -> None:
    """One part of the catalogue, which takes it that the other parts move as it does."""
    model, search = desk.model, desk.search
    base, slope, overload, price = counter
    for obj in order:
        if is_set(halt):
            return
        for r in range(len(price)):
            base[r] = max(base[r] + drift * slope[r] * overload[r], 0)
            price[r] = max(base[r] + slope[r] * overload[r], 0)
        set_prices(model, tariff, price)
        sub = pose(model, desk.costs, desk.sheet, tariff, obj)
        start(sub, search, placement[obj])
        descend(sub, search)
        occupy(model, overload, obj, placement[obj], -parts)
        assign(placement[obj], search.copies)
        occupy(model, overload, obj, placement[obj], parts)
