"""The choices that objects would weigh if prices moved a little: all that clearing and rounding need."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints, Singles
from cacheplace.kernels.bitset import assign, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.model.problem import ProblemData
from cacheplace.model.resources import add_usage
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.column_pool import ColumnPools, best_slot, pool_at_prices


class MasterBlock(NamedTuple):
    """The bidders in one part of the catalogue: the objects that have a choice.

    Bidder b has options first_option[b] up to first_option[b + 1]. The first is its best set. Each other
    costs `loss` more, and differs in the changes first_change[o] up to first_change[o + 1], each of which
    takes (sign 1) or frees (sign −1) the object's size of one resource.
    """

    obj: Ints
    size: Floats
    first_option: Ints
    slot: Ints
    loss: Floats
    first_change: Ints
    resource: Ints
    sign: Singles


class RestrictedMaster(NamedTuple):
    """`placement`, `usage` and `value` (cost plus rent) are those of every object's best set."""

    parts: list[MasterBlock]
    placement: Bits
    usage: Floats
    value: float


def build_master(
    context: SearchContext,
    pools: ColumnPools,
    prices: Floats,
    radius: Floats,
    margin: float,
    allowance: float,
) -> RestrictedMaster:
    """Keep the options that lose at most size × `margin` + `allowance`, at some prices within `radius`."""
    data, objects = context.data, len(context.data.size)
    placement = np.empty_like(data.pinned)
    ends = np.linspace(0, objects, context.num_blocks + 1).astype(int)

    def open_part(part: int) -> tuple[MasterBlock, Floats, float]:
        first, last = int(ends[part]), int(ends[part + 1])
        options = (last - first) * pools.cost.shape[1]
        changes = 3 * options + 2 * len(prices)
        while True:
            block, usage = _room_for(last - first, options, changes), np.zeros(len(prices))
            room = np.empty(pools.cost.shape[1])
            bidders, value = _fill(
                data, pools, prices, radius, margin, allowance, first, last, room, block, placement, usage
            )
            if bidders >= 0:
                return _trimmed(block, bidders), usage, value
            changes *= 3

    parts, usages, values = zip(*context.threads.map(open_part, range(len(ends) - 1)), strict=True)
    return RestrictedMaster(list(parts), placement, np.sum(usages, axis=0), sum(values))


def merged(parts: list[MasterBlock]) -> MasterBlock:
    def joined(starts: list[Ints]) -> Ints:
        return np.concatenate([[0], *map(np.diff, starts)]).cumsum()

    fields = zip(MasterBlock._fields, map(list, zip(*parts, strict=True)), strict=True)
    return MasterBlock._make(
        (joined if name.startswith("first") else np.concatenate)(a) for name, a in fields
    )


def _room_for(bidders: int, options: int, changes: int) -> MasterBlock:
    return MasterBlock(
        obj=np.empty(bidders, np.int64),
        size=np.empty(bidders),
        first_option=np.empty(bidders + 1, np.int64),
        slot=np.empty(options, np.int64),
        loss=np.empty(options),
        first_change=np.empty(options + 1, np.int64),
        resource=np.empty(changes, np.int64),
        sign=np.empty(changes, np.float32),
    )


def _trimmed(block: MasterBlock, bidders: int) -> MasterBlock:
    options = block.first_option[bidders]
    changes = block.first_change[options]
    lengths = (bidders, bidders, bidders + 1, options, options, options + 1, changes, changes)
    return MasterBlock._make(np.asarray(array)[:length] for array, length in zip(block, lengths, strict=True))


@kernel
def _fill(
    data: ProblemData,
    pools: ColumnPools,
    prices: Floats,
    radius: Floats,
    margin: float,
    allowance: float,
    first: int,
    last: int,
    room: Floats,
    block: MasterBlock,
    placement: Bits,
    usage: Floats,
) -> tuple[int, float]:
    """Returns the number of bidders (−1 if the changes did not fit) and the value of the best sets."""
    bidders, options, value = 0, 0, 0.0
    block.first_option[0] = block.first_change[0] = 0
    for obj in range(first, last):
        pool = pool_at_prices(data, pools, prices, obj, room)
        best, size = best_slot(pool), data.size[obj]
        assign(placement[obj], pool.copies[best])
        add_usage(data, usage, obj, placement[obj], 1)
        value += pool.value[best]
        block.slot[options], block.loss[options] = best, 0
        block.first_change[options + 1] = block.first_change[options]
        option = options + 1
        for slot in range(len(pool.value)):
            loss = pool.value[slot] - pool.value[best]
            if slot == best or not loss < np.inf:
                continue
            start = block.first_change[option]
            if start + len(prices) > len(block.resource):
                return -1, 0.0
            end = _list_changes(data, obj, placement[obj], pool.copies[slot], block, start)
            reach = margin
            for change in range(start, end):
                reach += radius[block.resource[change]]
            if loss <= size * reach + allowance:
                block.slot[option], block.loss[option], block.first_change[option + 1] = slot, loss, end
                option += 1
        if option > options + 1:
            block.obj[bidders], block.size[bidders], block.first_option[bidders + 1] = obj, size, option
            bidders, options = bidders + 1, option
    return bidders, value


@inlined
def _list_changes(data: ProblemData, obj: int, old: Bits, new: Bits, block: MasterBlock, at: int) -> int:
    for word in range(len(old)):
        for bit in members(old[word] ^ new[word]):
            sign = 2 * ((new[word] >> bit) & 1) - 1
            block.resource[at], block.sign[at] = 64 * word + bit, sign
            at += 1
            if data.layout.has_fill_budgets and not (data.current[obj, word] >> bit) & 1:
                block.resource[at], block.sign[at] = data.layout.fill_start + 64 * word + bit, sign
                at += 1
    return at
