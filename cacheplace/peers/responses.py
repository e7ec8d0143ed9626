"""One cache's better responses: the moves that lower Φ, given the marginal value of each copy there."""

import math
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bools, Floats
from cacheplace.model.tolerances import MIN_MOVE_GAIN

# A cache stops looking after this many objects in a row that it cannot make room for with a gain.
MAX_MISSES = 8


class Move(NamedTuple):
    """The positions of the copies that are added or dropped together, and what that gains."""

    flips: list[int]
    gain: float


def overflow(value: Floats, size: Floats, held: Bools, room: float) -> list[int]:
    """Return the copies to drop so that the rest fit: those worth least for their size."""
    order = np.flatnonzero(held)[np.argsort(-(value / size)[held], kind="stable")]
    return [] if math.fsum(size[held]) <= room else list(order[size[order].cumsum() > room].tolist())


def better_moves(value: Floats, size: Floats, held: Bools, room: float) -> list[Move]:
    """Return moves that touch different copies, and of which any may be made without the others.

    There is one at least if adding, dropping or swapping a single copy gains.
    """
    density = value / size
    if len(harmful := np.flatnonzero(held & (value < 0))):
        return [Move([at], -value[at]) for at in harmful.tolist()]
    free = room - math.fsum(size[held])
    kept = np.flatnonzero(held)[np.argsort(density[held], kind="stable")]
    wanted = np.flatnonzero(~held & (value > 0) & (size <= room))
    moves, misses = list[Move](), 0
    for at in wanted[np.argsort(-density[wanted], kind="stable")].tolist():
        count, freed, lost = 0, 0.0, 0.0
        while free + freed < size[at] and count < len(kept) and lost < value[at]:
            count, freed, lost = count + 1, freed + size[kept[count]], lost + value[kept[count]]
        if free + freed >= size[at] and _gains(value[at], lost):
            moves.append(Move([at, *kept[:count].tolist()], value[at] - lost))
            kept, free, misses = kept[count:], min(free, free + freed - size[at]), 0
        elif (misses := misses + 1) >= MAX_MISSES:
            break
    if not moves and len(fitting := wanted[size[wanted] <= free]):
        best = int(fitting[value[fitting].argmax()])
        return [Move([best], value[best])]
    return moves or _single_swaps(value, size, np.flatnonzero(held), wanted, free)


def _single_swaps(
    value: Floats, size: Floats, held: np.ndarray, wanted: np.ndarray, free: float
) -> list[Move]:
    """Return, for objects that gain so, the swap with the cheapest copy that leaves room for them."""
    held = held[np.argsort(-size[held], kind="stable")]
    if not len(held):
        return []
    # The cheapest among the first so many of the largest copies.
    is_record = value[held] == np.minimum.accumulate(value[held])
    cheapest = held[np.maximum.accumulate(np.where(is_record, np.arange(len(held)), 0))]
    large_enough = np.searchsorted(-size[held], free - size[wanted], side="right")
    wanted, dropped = wanted[large_enough > 0], cheapest[large_enough[large_enough > 0] - 1]
    gains = np.where(_gains(value[wanted], value[dropped]), value[wanted] - value[dropped], 0)
    moves: dict[int, Move] = {}
    for at in np.argsort(-gains, kind="stable")[: np.count_nonzero(gains)].tolist():
        growth = size[wanted[at]] - size[dropped[at]]
        if dropped[at] not in moves and (growth <= free or not moves):
            moves[dropped[at]] = Move([wanted[at], dropped[at]], gains[at])
            free -= max(growth, 0)
    return [*moves.values()]


def _gains(added: Floats | float, lost: Floats | float) -> Bools:
    return np.asarray(added - lost > MIN_MOVE_GAIN / 2 * (added + lost))
