"""Placements as a set of caches for each object, and every move from them, weighed by the oracle."""

import math
from itertools import product


def toggled(sets, cache, *objects):
    return [caches ^ {cache} if obj in objects else caches for obj, caches in enumerate(sets)]


def best_gain(oracle, sets):
    """The most that a cache gains by one add, drop or exchange, as a share of the costs that change."""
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
    """The rise in access cost if each copy alone is lost, added up."""
    return sum(
        oracle.cost(obj, caches - {i}) + oracle.copy_cost(i, obj) - oracle.cost(obj, caches)
        for obj, caches in enumerate(sets)
        for i in caches
    )


def random_sets(oracle, rng):
    sets = oracle.pinned
    for cache, obj in rng.integers((len(oracle.caches), len(sets)), size=(rng.integers(25), 2)).tolist():
        more = toggled(sets, cache, obj)
        if cache not in sets[obj] | oracle.forbidden[obj] and oracle.fits(more):
            sets = more
    return sets
