"""How the limits are divided into shares, within which each shard can change its placement alone."""

import numpy as np

from cacheplace.arrays import Floats

# The random offset of the rounding keeps this far from 0 and 1, so that an error in a sum cannot change it.
OFFSET_MARGIN = 0.01


def split_limits(limit: Floats, wanted: Floats, pinned: Floats) -> Floats:
    """Return shares (shard × resource) that add up to the limit, and are close to what each shard wants.

    A surplus is shared equally. A shortage falls on what is not pinned, in proportion.
    """
    free = np.maximum(wanted - pinned, 0)
    room, asked = np.maximum(limit - pinned.sum(axis=0), 0), free.sum(axis=0)
    granted = np.divide(room, asked, out=np.ones(len(limit)), where=asked > room)
    shares: Floats = pinned + granted * free + np.maximum(room - asked, 0) / len(wanted)
    return shares


def round_shares(shares: Floats, size_gcd: int, rng: np.random.Generator) -> Floats:
    """Round each share up or down at random to a multiple of `size_gcd`, and keep their sum."""
    if not size_gcd:
        return shares
    offsets = rng.uniform(OFFSET_MARGIN, 1 - OFFSET_MARGIN, shares.shape[1])
    ends = np.floor(shares.cumsum(axis=0) / size_gcd + offsets)
    rounded: Floats = np.diff(size_gcd * ends, axis=0, prepend=0)
    return rounded
