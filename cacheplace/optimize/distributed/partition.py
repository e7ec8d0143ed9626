"""Objects dealt into shards, and room dealt into shares."""

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.model.placement import copy_counts
from cacheplace.model.problem import Model

_BY_OBJECT = ("size", "min_copies", "current", "pinned", "forbidden", "start")


def deal_objects(model: Model, shards: int, rng: np.random.Generator) -> list[Ints]:
    """Like cards, from the most requested down, so that the shards are alike in work and in taste."""
    requests = np.diff(np.r_[0, model.rate.cumsum()][model.first_pair])
    ranked = np.lexsort((rng.random(len(requests)), -requests))
    turns = rng.permuted(np.tile(np.arange(shards), (-(-len(ranked) // shards), 1)), axis=1).ravel()
    return [np.sort(ranked[turns[: len(ranked)] == shard]) for shard in range(shards)]


def entries_of(first: Ints, objects: Ints) -> tuple[Ints, Ints]:
    """Where these objects' entries are in a table laid out like demand, and the table's `first` for them."""
    lengths = first[objects + 1] - first[objects]
    own_first = np.r_[0, lengths.cumsum()]
    return np.repeat(first[objects] - own_first[:-1], lengths) + np.arange(own_first[-1]), own_first


def cut_out(model: Model, objects: Ints) -> Model:
    """The same network, with only these objects."""
    pairs, first_pair = entries_of(model.first_pair, objects)
    charges, first_charge = entries_of(model.first_charge, objects)
    return model._replace(
        **{field: getattr(model, field)[objects] for field in _BY_OBJECT},
        first_pair=first_pair,
        client=model.client[pairs],
        rate=model.rate[pairs],
        first_charge=first_charge,
        charge_cache=model.charge_cache[charges],
        charge=model.charge[charges],
    )


def room_needed(model: Model) -> Floats:
    """By object, beyond its pins: for its `min_copies`, or the one copy that clients with no origin need."""
    stranded = np.diff(np.r_[0, np.isinf(model.origin)[model.client].cumsum()][model.first_pair]) > 0
    room: Floats = model.size * np.maximum(
        np.maximum(model.min_copies, stranded) - copy_counts(model.pinned), 0
    )
    return room


def deal_room(limit: Floats, wanted: Floats, pinned: Floats) -> Floats:
    """Shard × resource: shares that add up to the limit, as near as may be to what each shard wants.

    Spare room is shared equally. A shortage falls on what is not pinned, in proportion.
    """
    free = np.maximum(wanted - pinned, 0)
    room, asked = np.maximum(limit - pinned.sum(axis=0), 0), free.sum(axis=0)
    granted = np.divide(room, asked, out=np.ones(len(limit)), where=asked > room)
    shares: Floats = pinned + granted * free + np.maximum(room - asked, 0) / len(wanted)
    return shares


def in_whole_grains(shares: Floats, grain: int, rng: np.random.Generator) -> Floats:
    """Round each share up or down at random, and keep their sum. Part of a slot is of no use to a shard."""
    if not grain:
        return shares
    ends = np.floor(shares.cumsum(axis=0) / grain + rng.uniform(0.01, 0.99, shares.shape[1]))
    rounded: Floats = np.diff(grain * ends, axis=0, prepend=0)
    return rounded
