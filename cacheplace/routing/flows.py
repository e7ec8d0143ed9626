"""A routing as flows, and how the moves of groups become flows of single pairs."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.routing.moves import Moves
from cacheplace.routing.program import Step
from cacheplace.routing.sources import Choices, Sources


class Flows(NamedTuple):
    """Each flow takes a share of one pair's requests on one route. A pair's shares add up to 1."""

    pair: Ints
    route: Ints
    share: Floats


def apply_moves(sources: Sources, choices: Choices, moves: Moves, step: Step) -> Flows:
    """Return the flows after the moves, which must be complete. Flow p is of pair p, and the splits follow.

    A group that goes to several routes fills them one after another, so only a pair at a boundary is split.
    """
    traffic = moves.traffic[moves.group]
    # A move may be lighter than the noise, so it counts as whole only if it is nearer to that than to none.
    is_whole = step.moved > np.maximum(traffic - step.noise, traffic / 2)
    group_route = moves.old_route.copy()
    group_route[moves.group[is_whole]] = moves.new_route[is_whole]
    every_pair = np.arange(len(choices.source))
    route, share = sources.routes(every_pair, choices.source), np.ones(len(every_pair))
    route[moves.pair] = group_route[moves.pair_group]

    [partial] = np.nonzero((step.moved > step.noise) & (group_route == moves.old_route)[moves.group])
    by_group = np.argsort(moves.pair_group, kind="stable")
    group_indptr = np.r_[0, np.bincount(moves.pair_group).cumsum()]
    splits: list[tuple[int, int, float]] = []
    for group in np.unique(moves.group[partial]):
        own = partial[moves.group[partial] == group]
        pairs = moves.pair[by_group[group_indptr[group] : group_indptr[group + 1]]]
        routes = np.r_[moves.new_route[own], moves.old_route[group]]
        ends = sources.traffic[pairs].cumsum()
        # By pair and route: the part of the pair that lies before the end of that route.
        before = step.moved[own].cumsum() - (ends - sources.traffic[pairs])[:, None]
        whole = sources.traffic[pairs, None]
        parts = np.where(before > whole - step.noise, 1, np.where(before > step.noise, before / whole, 0))
        shares = np.diff(parts, prepend=0, append=1)
        main = shares.argmax(axis=1)
        route[pairs], share[pairs] = routes[main], shares.max(axis=1)
        shares[np.arange(len(pairs)), main] = 0
        splits += [(pairs[row], routes[column], shares[row, column]) for row, column in np.argwhere(shares)]
    columns = zip((every_pair, route, share), *splits, strict=True)
    return Flows._make(np.concatenate([whole, np.array(rest, whole.dtype)]) for whole, *rest in columns)
