"""Placements as bit sets. Each object has a row, in which bit i is set if cache i holds a copy."""

import numpy as np

from cacheplace.arrays import Bits, Bools, Ints


def no_copies(objects: int, caches: int) -> Bits:
    """Return the empty placement."""
    return np.zeros((objects, -(-caches // 64)), np.int64)


def add_copies(placement: Bits, cache: int, objects: Ints) -> None:
    """Put a copy of each of these objects in the cache."""
    placement[objects, cache >> 6] |= np.int64(1) << (cache & 63)


def flip_copies(placement: Bits, cache: int, objects: Ints) -> None:
    """Drop each of these objects from this cache if it is there, and add it otherwise."""
    placement[objects, cache >> 6] ^= np.int64(1) << (cache & 63)


def held_by(placement: Bits, cache: int) -> Bools:
    """Return, for each object, whether this cache holds it."""
    return (placement[:, cache >> 6] & (np.int64(1) << (cache & 63))).astype(np.bool_)


def as_mask(placement: Bits, caches: int) -> Bools:
    """Return the placement as a table of object × cache."""
    return np.unpackbits(placement.view(np.uint8), axis=1, count=caches, bitorder="little").view(np.bool_)


def copy_counts(placement: Bits) -> Ints:
    """Return, for each object, the number of caches that hold it."""
    counts: Ints = np.bitwise_count(placement.view(np.uint64)).sum(axis=1, dtype=np.int64)
    return counts


def list_copies(placement: Bits) -> tuple[Ints, Ints]:
    """Return the cache and the object of every copy, in the order of the objects."""
    octets = np.ascontiguousarray(placement).view(np.uint8)
    objects, octet = np.nonzero(octets)
    found, bit = np.nonzero(np.unpackbits(octets[objects, octet][:, None], axis=1, bitorder="little"))
    return 8 * octet[found] + bit, objects[found]
