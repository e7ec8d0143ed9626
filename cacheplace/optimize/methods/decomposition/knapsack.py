"""The 0-1 knapsack problem with real sizes, by dynamic programming over an expanding core.

Let the price be the profit per unit of size of the first item that greedy cannot fit, and an item's reduced
profit be r = profit − price × size. Any solution then earns

    the linear bound − Σ |r| over the items on which it differs from greedy − price × the unused room

The search starts from greedy's solution, and lets the items change in the order of rising |r|. Each doubles
the states, which are pairs of a total size and a total profit. A state is dropped if another dominates it, or
if no further change can make it better than the best solution.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign, clear, has, include, members
from cacheplace.kernels.heap import Heap, min_key, new_heap, pop, push
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.simd import LANES, broadcast, lanes_above, larger, load_vector, total
from cacheplace.model.tolerances import ALLOWANCE_PER_TERM

# A search that would visit more states than this ends with a weaker bound. It takes about a millisecond.
MAX_STATES = 100_000
# In place of a change: the greedy solution itself, and the solution that the caller brought.
GREEDY, UNCHANGED = -1, -2


class KnapsackBuffers(NamedTuple):
    """One thread's memory for `solve_knapsack`."""

    heap: Heap
    # The core, by rising |r|. For each rank: that |r|, and the least that it costs to add or to remove a unit
    # of size with the items from there on.
    core: Ints
    loss: Floats
    adding_rate: Floats
    removing_rate: Floats
    greedy: Bits
    # Two lists of states, each by rising size. A state's last change leads back to the greedy solution.
    state_size: Floats
    state_profit: Floats
    state_change: Ints
    # By change: the item that it adds or removes, and the change before it.
    changed_item: Ints
    previous_change: Ints


def new_knapsack_buffers(items: int) -> KnapsackBuffers:
    return KnapsackBuffers(
        heap=new_heap(items),
        core=np.empty(items, np.int64),
        loss=np.empty(items + 1),
        adding_rate=np.empty(items + 1),
        removing_rate=np.empty(items + 1),
        greedy=np.empty(-(-items // 64), np.int64),
        state_size=np.empty((2, MAX_STATES)),
        state_profit=np.empty((2, MAX_STATES)),
        state_change=np.empty((2, MAX_STATES), np.int64),
        changed_item=np.empty(MAX_STATES, np.int64),
        previous_change=np.empty(MAX_STATES, np.int64),
    )


@kernel
def solve_knapsack(
    buffers: KnapsackBuffers,
    profit: Floats,
    size: Floats,
    room: float,
    price: float,
    tolerance: float,
    chosen: Bits,
) -> tuple[float, float]:
    """Improve `chosen`, which must fit. Return an upper bound on any solution's profit, and the next `price`.

    A gain of less than `tolerance` may be overlooked. `price` ≥ 0 is a guess at the density of the first item
    that does not fit, and affects only the speed. `profit` and `size` are padded with zeros to whole vectors.
    """
    best = 0.0
    for item in members(chosen):
        best += profit[item]
    surplus = broadcast(0.0)
    for at in range(0, len(size), LANES):
        surplus += larger(load_vector(profit, at) - price * load_vector(size, at), 0)
    bound = price * room + total(surplus)

    # Fix each item whose reduced profit exceeds all that there is to gain, and run greedy on the others.
    heap = buffers.heap
    heap.length[0] = 0
    clear(buffers.greedy)
    used = gained = 0.0
    magnitude = bound
    gap = max(bound - best, 0)
    for at in range(0, len(size), LANES):
        profits = load_vector(profit, at)
        for lane in members(lanes_above(profits, larger(price * load_vector(size, at) - gap, 0))):
            item = at + lane
            magnitude += profit[item]
            if profit[item] - price * size[item] > gap:
                include(buffers.greedy, item)
                used += size[item]
                gained += profit[item]
            else:
                buffers.core[heap.length[0]] = item
                push(heap, -profit[item] / size[item], item)
    num_free = heap.length[0]
    while heap.length[0] and used + size[heap.item[0]] <= room:
        item = pop(heap)
        include(buffers.greedy, item)
        used += size[item]
        gained += profit[item]
    price = max(-min_key(heap), 0)

    _order_core(buffers, profit, size, price, gained + price * (room - used) - best - tolerance, num_free)
    buffers.state_size[0, 0] = used
    buffers.state_profit[0, 0] = gained
    bound, change = _expand_core(buffers, profit, size, room, price, best, tolerance)
    if change != UNCHANGED:
        assign(chosen, buffers.greedy)
        while change != GREEDY:
            item = buffers.changed_item[change]
            chosen[item >> 6] ^= 1 << (item & 63)
            change = buffers.previous_change[change]
    return bound + ALLOWANCE_PER_TERM * len(size) * (magnitude + price * room), price


@inlined
def _order_core(
    buffers: KnapsackBuffers, profit: Floats, size: Floats, price: float, gap: float, num_free: int
) -> None:
    """Keep the first `num_free` items of `core` whose |r| is below the gap, and fill in the arrays by rank.

    The rank after the last has an infinite loss.
    """
    heap = buffers.heap
    heap.length[0] = 0
    for item in buffers.core[:num_free]:
        loss = abs(profit[item] - price * size[item])
        if loss < gap:
            push(heap, loss, item)
    length = heap.length[0]
    for rank in range(length):
        buffers.loss[rank] = min_key(heap)
        buffers.core[rank] = pop(heap)
    buffers.loss[length] = buffers.removing_rate[length] = np.inf
    # Room may also be left unused, which costs its price.
    buffers.adding_rate[length] = price
    for rank in range(length - 1, -1, -1):
        item = buffers.core[rank]
        buffers.adding_rate[rank] = buffers.adding_rate[rank + 1]
        buffers.removing_rate[rank] = buffers.removing_rate[rank + 1]
        rates = buffers.removing_rate if has(buffers.greedy, item) else buffers.adding_rate
        rates[rank] = min(rates[rank], buffers.loss[rank] / size[item])


@inlined
def _expand_core(
    buffers: KnapsackBuffers,
    profit: Floats,
    size: Floats,
    room: float,
    price: float,
    best: float,
    tolerance: float,
) -> tuple[float, int]:
    """Search from the greedy solution, which is state 0. Return the bound and the best state's change."""
    sizes, profits, changes = buffers.state_size, buffers.state_profit, buffers.state_change
    changes[0, 0] = GREEDY
    best_change = UNCHANGED
    if sizes[0, 0] <= room and profits[0, 0] > best:
        best, best_change = profits[0, 0], GREEDY
    open_bound = profits[0, 0] + price * (room - sizes[0, 0]) - buffers.loss[0]
    rank = old = visited = num_changes = 0
    num_states = 1
    while open_bound > best + tolerance and visited + 2 * num_states <= MAX_STATES:
        item = buffers.core[rank]
        sign = -1.0 if has(buffers.greedy, item) else 1.0
        rank += 1
        loss = buffers.loss[rank]
        adding_rate, removing_rate = buffers.adding_rate[rank], buffers.removing_rate[rank]

        # Merge the states that leave the item as it is with those that change it.
        new = 1 - old
        same = changed = num_kept = 0
        highest = open_bound = -np.inf
        for _ in range(2 * num_states):
            changed_size = sizes[old, changed] + sign * size[item] if changed < num_states else np.inf
            is_changed = same == num_states or changed_size < sizes[old, same]
            source = changed if is_changed else same
            changed += is_changed
            same += not is_changed
            state_profit = profits[old, source] + is_changed * sign * profit[item]
            if state_profit <= highest:
                continue
            highest = state_profit
            state_size = changed_size if is_changed else sizes[old, source]
            unused = room - state_size
            change = changes[old, source]
            if is_changed:
                buffers.changed_item[num_changes] = item
                buffers.previous_change[num_changes] = change
                change = num_changes
                num_changes += 1
            if unused >= 0 and state_profit > best:
                best, best_change = state_profit, change
            min_loss = max(loss, unused * (adding_rate if unused >= 0 else -removing_rate))
            state_bound = state_profit + price * unused - min_loss
            if state_bound > best + tolerance:
                open_bound = max(open_bound, state_bound)
                num_kept -= num_kept > 0 and sizes[new, num_kept - 1] == state_size
                sizes[new, num_kept] = state_size
                profits[new, num_kept] = state_profit
                changes[new, num_kept] = change
                num_kept += 1
        visited += num_states
        old, num_states = new, num_kept
    return max(open_bound, best + tolerance), best_change
