"""The moves of traffic that a small change in the tolls could make worthwhile.

Pairs that have the same client, size and choice of sources form one group, so that a catalogue of equal sizes
gives few moves.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Ints, group_sums
from cacheplace.kernels.random import GOLDEN_RATIO
from cacheplace.routing.sources import Choices, Sources, TollBox

# Pairs are sampled before they are grouped if there are more than this many for each move that is allowed.
PAIRS_PER_MOVE = 25


class Moves(NamedTuple):
    """Each move takes traffic of a group from its cheapest route to another."""

    # The pairs, and the group of each. This is for all moves only if they are complete, and not a sample.
    pair: Ints
    pair_group: Ints
    is_complete: bool
    # By group.
    traffic: Floats
    old_route: Ints
    # By move. The cost is what a unit of traffic pays more, tolls included.
    group: Ints
    new_route: Ints
    cost: Floats


def list_moves(sources: Sources, box: TollBox, choices: Choices, max_moves: int) -> Moves:
    """Return the moves to the pairs' alternatives, or a sample that stands for them."""
    pairs = np.flatnonzero(choices.alternatives)
    listed = len(pairs)
    drawn, traffic = _sample(sources.traffic[pairs], np.ones(listed), PAIRS_PER_MOVE * max_moves)
    pairs = pairs[drawn]

    # The halves of a size's bits are mixed, since the lower half is mostly zeros.
    size_bits = sources.size[pairs].view(np.int64)
    keys, pair_group = np.unique(choices.key[pairs] + size_bits + (size_bits >> 32), return_inverse=True)
    member = np.empty(len(keys), np.int64)
    member[pair_group] = pairs
    traffic = group_sums(pair_group, traffic, len(keys))
    drawn, traffic = _sample(traffic, choices.alternatives[member].astype(np.float64), max_moves)
    is_complete = len(pairs) == listed and len(drawn) == len(keys)

    member = member[drawn]
    group = np.arange(len(member)).repeat(choices.alternatives[member])
    new_source, cost = sources.list_alternatives(box, choices, member)
    old_route, new_route = (
        sources.routes(member, choices.source[member]),
        sources.routes(member[group], new_source),
    )
    return Moves(pairs, pair_group, is_complete, traffic, old_route, group, new_route, cost)


def _sample(traffic: Floats, work: Floats, max_work: int) -> tuple[Ints, Floats]:
    """Return the positions of a sample with about this much work, and the traffic that each stands for.

    The probability is in proportion to the traffic, so the heaviest are all drawn, and stand for themselves.
    """
    if work.sum() <= max_work:
        return np.arange(len(traffic)), traffic
    threshold = float((traffic * work).sum()) / max_work
    is_light = traffic < threshold
    if (work_left := max_work - work[~is_light].sum()) > 0:
        threshold = float((traffic * work)[is_light].sum()) / work_left
    drawn = np.flatnonzero(np.arange(1, len(traffic) + 1) * GOLDEN_RATIO % 1 * threshold <= traffic)
    return drawn, np.maximum(traffic[drawn], threshold)
