"""Pairs of an object and a site, as one integer key each, and consecutive numbers for a trace's pairs."""

import numpy as np

from cacheplace.arrays import Indices, Ints
from cacheplace.demand.prefetch import LOOKAHEAD, prefetch
from cacheplace.kernels.jit import inlined, kernel

_SITE_BITS = 32
# 2^64 divided by the golden ratio, for Fibonacci hashing.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_MIN_SLOTS = 1 << 12
# A smaller table grows fourfold, which saves rehashing. From here it only doubles, which saves memory.
_MIN_PAIRS_TO_DOUBLE = 1 << 23


def pair_keys(obj: Indices | Ints, site: Indices | Ints) -> Ints:
    """Return the key of each pair. Keys sort by object, and then by site."""
    keys: Ints = np.left_shift(obj, _SITE_BITS, dtype=np.int64)
    keys |= site
    return keys


def split_keys(keys: Ints) -> tuple[Indices, Indices]:
    """Return the object and the site of each key."""
    return (keys >> _SITE_BITS).astype(np.uint32), keys.astype(np.uint32)


class PairNumbering:
    """Numbers pairs in the order in which they first come, with an open-addressing hash table."""

    def __init__(self) -> None:
        self._keys: Ints = np.empty(_MIN_SLOTS // 2, np.int64)
        # Each slot holds 1 + the number of a pair, or 0. At most half are in use.
        self._slots: Indices = np.zeros(_MIN_SLOTS, np.uint32)
        self._length = 0

    @property
    def keys(self) -> Ints:
        """The key of each pair, by its number."""
        return self._keys[: self._length]

    def number(self, keys: Ints) -> Indices:
        """Return the number of each of these pairs."""
        numbers, done = np.empty(len(keys), np.uint32), 0
        while True:
            more, self._length = _number(keys[done:], self._keys, self._length, self._slots, numbers[done:])
            done += more
            if done == len(keys):
                return numbers
            self._grow()

    def _grow(self) -> None:
        known = self._keys
        self._keys = np.empty((4 if len(known) < _MIN_PAIRS_TO_DOUBLE else 2) * len(known), np.int64)
        self._keys[: len(known)] = known
        self._slots = np.zeros(2 * len(self._keys), np.uint32)
        _rehash(known, self._slots)


@inlined
def _first_slot(key: int, mask: np.uint64) -> np.uint64:
    mixed = np.uint64(key) * _MULTIPLIER
    return np.uint64(((mixed ^ (mixed >> np.uint64(32))) * _MULTIPLIER >> np.uint64(32)) & mask)


@kernel
def _rehash(known: Ints, slots: Indices) -> None:
    """Enter the keys in empty slots. They all differ, so none has to be compared."""
    mask = np.uint64(len(slots) - 1)
    for at in range(len(known)):
        if at + 2 * LOOKAHEAD < len(known):
            prefetch(slots, _first_slot(known[np.uint64(at + 2 * LOOKAHEAD)], mask))
        slot = _first_slot(known[at], mask)
        while slots[slot]:
            slot = (slot + np.uint64(1)) & mask
        slots[slot] = at + 1


@kernel
def _number(keys: Ints, known: Ints, length: int, slots: Indices, numbers: Indices) -> tuple[int, int]:
    """Number the keys until `known` is full. Return how many were done, and the new length of `known`."""
    mask = np.uint64(len(slots) - 1)
    for at in range(len(keys)):
        if at + 2 * LOOKAHEAD < len(keys):
            prefetch(slots, _first_slot(keys[np.uint64(at + 2 * LOOKAHEAD)], mask))
            prefetch(known, slots[_first_slot(keys[np.uint64(at + LOOKAHEAD)], mask)] - 1)
        slot = _first_slot(keys[at], mask)
        while slots[slot] and known[np.uint64(slots[slot]) - np.uint64(1)] != keys[at]:
            slot = (slot + np.uint64(1)) & mask
        if not slots[slot]:
            if length == len(known):
                return at, length
            known[length] = keys[at]
            length += 1
            slots[slot] = length
        numbers[at] = slots[slot] - 1
    return len(keys), length
