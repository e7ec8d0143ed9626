"""The choices that objects would weigh if prices moved a little: all that clearing and rounding need."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints, Singles
from cacheplace.kernels.bitset import assign, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.model.problem import Model
from cacheplace.model.resources import occupy
from cacheplace.optimize.state.context import Run
from cacheplace.optimize.subproblem.column_pool import Shortlists, best_slot, shortlist_at


class Stalls(NamedTuple):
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


class Market(NamedTuple):
    """`placement`, `load` and `value` (cost plus rent) are those of every object's best set."""

    parts: list[Stalls]
    placement: Bits
    load: Floats
    value: float


def open_market(
    run: Run, lists: Shortlists, prices: Floats, radius: Floats, margin: float, allowance: float
) -> Market:
    """Keep the options that lose at most size × `margin` + `allowance`, at some prices within `radius`."""
    model, objects = run.model, len(run.model.size)
    placement = np.empty_like(model.pinned)
    ends = np.linspace(0, objects, run.parts + 1).astype(int)

    def open_part(part: int) -> tuple[Stalls, Floats, float]:
        first, last = int(ends[part]), int(ends[part + 1])
        options = (last - first) * lists.cost.shape[1]
        changes = 3 * options + 2 * len(prices)
        while True:
            stalls, load = _room_for(last - first, options, changes), np.zeros(len(prices))
            room = np.empty(lists.cost.shape[1])
            bidders, value = _fill(
                model, lists, prices, radius, margin, allowance, first, last, room, stalls, placement, load
            )
            if bidders >= 0:
                return _trimmed(stalls, bidders), load, value
            changes *= 3

    parts, loads, values = zip(*run.team.map(open_part, range(len(ends) - 1)), strict=True)
    return Market(list(parts), placement, np.sum(loads, axis=0), sum(values))


def merged(parts: list[Stalls]) -> Stalls:
    def joined(starts: list[Ints]) -> Ints:
        return np.concatenate([[0], *map(np.diff, starts)]).cumsum()

    fields = zip(Stalls._fields, map(list, zip(*parts, strict=True)), strict=True)
    return Stalls._make((joined if name.startswith("first") else np.concatenate)(a) for name, a in fields)


def _room_for(bidders: int, options: int, changes: int) -> Stalls:
    return Stalls(
        obj=np.empty(bidders, np.int64),
        size=np.empty(bidders),
        first_option=np.empty(bidders + 1, np.int64),
        slot=np.empty(options, np.int64),
        loss=np.empty(options),
        first_change=np.empty(options + 1, np.int64),
        resource=np.empty(changes, np.int64),
        sign=np.empty(changes, np.float32),
    )


def _trimmed(stalls: Stalls, bidders: int) -> Stalls:
    options = stalls.first_option[bidders]
    changes = stalls.first_change[options]
    lengths = (bidders, bidders, bidders + 1, options, options, options + 1, changes, changes)
    return Stalls._make(np.asarray(array)[:length] for array, length in zip(stalls, lengths, strict=True))


@kernel
def _fill(
    model: Model,
    lists: Shortlists,
    prices: Floats,
    radius: Floats,
    margin: float,
    allowance: float,
    first: int,
    last: int,
    room: Floats,
    stalls: Stalls,
    placement: Bits,
    load: Floats,
) -> tuple[int, float]:
    """Returns the number of bidders (−1 if the changes did not fit) and the value of the best sets."""
    bidders, options, value = 0, 0, 0.0
    stalls.first_option[0] = stalls.first_change[0] = 0
    for obj in range(first, last):
        shortlist = shortlist_at(model, lists, prices, obj, room)
        best, size = best_slot(shortlist), model.size[obj]
        assign(placement[obj], shortlist.copies[best])
        occupy(model, load, obj, placement[obj], 1)
        value += shortlist.value[best]
        stalls.slot[options], stalls.loss[options] = best, 0
        stalls.first_change[options + 1] = stalls.first_change[options]
        option = options + 1
        for slot in range(len(shortlist.value)):
            loss = shortlist.value[slot] - shortlist.value[best]
            if slot == best or not loss < np.inf:
                continue
            start = stalls.first_change[option]
            if start + len(prices) > len(stalls.resource):
                return -1, 0.0
            end = _list_changes(
                model, len(prices), obj, placement[obj], shortlist.copies[slot], stalls, start
            )
            reach = margin
            for change in range(start, end):
                reach += radius[stalls.resource[change]]
            if loss <= size * reach + allowance:
                stalls.slot[option], stalls.loss[option], stalls.first_change[option + 1] = slot, loss, end
                option += 1
        if option > options + 1:
            stalls.obj[bidders], stalls.size[bidders], stalls.first_option[bidders + 1] = obj, size, option
            bidders, options = bidders + 1, option
    return bidders, value


@inlined
def _list_changes(
    model: Model, resources: int, obj: int, old: Bits, new: Bits, stalls: Stalls, at: int
) -> int:
    caches = len(model.capacity)
    for word in range(len(old)):
        for bit in members(old[word] ^ new[word]):
            sign = 2 * ((new[word] >> bit) & 1) - 1
            stalls.resource[at], stalls.sign[at] = 64 * word + bit, sign
            at += 1
            if resources > caches and not (model.current[obj, word] >> bit) & 1:
                stalls.resource[at], stalls.sign[at] = caches + 64 * word + bit, sign
                at += 1
    return at
