"""Brute-force moves of the game, evaluated by the oracle. A placement is a set of caches for each object."""

import math
from itertools import product


def toggled(sets, cache, *objects):
    """Return the placement with this cache's copy of each object added, or dropped if it is there."""
    return [caches ^ {cache} if obj in objects else caches for obj, caches in enumerate(sets)]


def best_gain(oracle, sets):
    """Return the highest gain of one add, drop or exchange, as a share of the costs that it changes."""
    gains = [0]
    for cache in range(len(oracle.caches)):
        held = [obj for obj, caches in enumerate(sets) if cache in caches]
        for move in product([None, *held], [None, *set(range(len(sets))) - set(held)]):
            after, moved = toggled(sets, cache, *move), set(move) - {None}
            old, new = (math.fsum(oracle.cost(obj, s[obj]) for obj in moved) for s in (sets, after))
            if new < old and oracle.is_feasible(after):
                gains.append((old - new) / old)
    return max(gains)


def rises(oracle, sets):
    """Return the sum, over all copies, of the rise in access cost if that copy alone is lost."""
    return sum(
        oracle.cost(obj, caches - {i}) + oracle.copy_cost(i, obj) - oracle.cost(obj, caches)
        for obj, caches in enumerate(sets)
        for i in caches
    )


def random_sets(oracle, rng):
    """Return a random placement that fits and keeps the pins and bans. It may leave requests unserved."""
    sets = oracle.pinned
    for cache, obj in rng.integers((len(oracle.caches), len(sets)), size=(rng.integers(25), 2)).tolist():
        more = toggled(sets, cache, obj)
        if cache not in sets[obj] | oracle.forbidden[obj] and oracle.fits(more):
            sets = more
    return sets
