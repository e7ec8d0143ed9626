"""Numbers the keys of a table's rows, of which millions may spell the same few ids."""

from collections import defaultdict
from itertools import count

import msgspec
import numpy as np
from numpy.typing import NDArray

from cacheplace.arrays import Ints

Words = NDArray[np.uint64]

_WORD_BYTES = 8
# A longer key is never cached, since every key of a batch costs as much as the longest that is.
_MAX_WORDS = 24
_MAX_KEY_BYTES = _MAX_WORDS * _WORD_BYTES
# A table gets a slot for about this many bytes of its text. This was tuned.
_TEXT_BYTES_PER_SLOT = 64
# The cache takes no more keys once they fill this much, which holds a million ids of ordinary length.
_MAX_CACHED_BYTES = 2**26
# A slot holds a key's number in this many low bits, and the offset of its spelling above them.
_NUMBER_BITS = 32
# By the number of a word's bytes that belong to the key.
_MASKS = np.array([2 ** (8 * length) - 1 for length in range(_WORD_BYTES + 1)], np.uint64)
# Odd multiples of 2⁶⁴ / φ, as in Fibonacci hashing, one for each word of a key.
_MULTIPLIERS = [np.uint64(pow(0x9E3779B97F4A7C15, at + 1, 2**64)) for at in range(_MAX_WORDS)]
_NAMES = msgspec.json.Decoder(list[str])


class KeyNumbering:
    """Gives each id a number, in the order in which the ids first appear.

    A dictionary holds the numbers. In front of it is a direct-mapped cache of the keys' spellings, which
    NumPy looks up for a whole batch at once. A hit compares every byte, so a hash collision is only a miss.
    """

    def __init__(self, table_bytes: int) -> None:
        self._numbers: defaultdict[str, int] = defaultdict(count().__next__)
        self._slot_bits = (table_bytes // _TEXT_BYTES_PER_SLOT + 1).bit_length()
        self._slots = np.zeros(2**self._slot_bits, np.int64)
        self._capacity = min(table_bytes, _MAX_CACHED_BYTES)
        self._spellings = np.zeros(self._capacity + _MAX_KEY_BYTES, np.uint8)
        self._used = 0

    @property
    def ids(self) -> list[str]:
        return list(self._numbers)

    def number(self, text: bytes, starts: Ints, ends: Ints) -> Ints:
        """Return the number of each key, which starts after its opening quote and includes its closing one.

        With that quote no key is a prefix of another, so their lengths need no comparing.
        """
        lengths = ends - starts
        offsets = range(0, min(lengths.max(initial=1), _MAX_KEY_BYTES), _WORD_BYTES)
        masks = [_MASKS.take(lengths - offset, mode="clip") for offset in offsets]
        source = _overlapping_words(np.frombuffer(text + bytes(_MAX_KEY_BYTES), np.uint8))
        words = [source[offset:][starts] & mask for offset, mask in zip(offsets, masks, strict=True)]
        hashes = np.zeros(len(starts), np.uint64)
        for word, multiplier in zip(words, _MULTIPLIERS, strict=False):
            hashes += word * multiplier
        slots = (hashes >> np.uint64(64 - self._slot_bits)).view(np.int64)

        entries = self._slots[slots]
        cached = _overlapping_words(self._spellings)
        cached_starts = entries >> _NUMBER_BITS
        is_miss = (entries == 0) | (lengths > _MAX_KEY_BYTES)
        for offset, mask, word in zip(offsets, masks, words, strict=True):
            is_miss |= (cached[offset:][cached_starts] & mask) != word
        numbers: Ints = entries & (2**_NUMBER_BITS - 1)
        misses = np.flatnonzero(is_miss)
        numbers[misses] = self._look_up(text, starts[misses], ends[misses], slots[misses])
        return numbers

    def _look_up(self, text: bytes, starts: Ints, ends: Ints, slots: Ints) -> Ints:
        """Decode these keys, return their numbers from the dictionary, and cache them in these slots."""
        spellings = b",".join(map(text.__getitem__, map(slice, (starts - 1).tolist(), ends.tolist())))
        names = _NAMES.decode(b"[%b]" % spellings)
        numbers = np.fromiter(map(self._numbers.__getitem__, names), np.int64, len(names))
        if (used := self._used + len(spellings)) <= self._capacity:
            self._spellings[self._used : used] = np.frombuffer(spellings, np.uint8)
            # Each spelling comes with its opening quote and a comma. So no offset is 0, as in an empty slot.
            sizes = ends - starts + 2
            self._slots[slots] = (self._used + 1 + sizes.cumsum() - sizes) << _NUMBER_BITS | numbers
            self._used = used
        return numbers


def _overlapping_words(data: NDArray[np.uint8]) -> Words:
    """Return a view that has, at each position, the eight bytes from there as one number."""
    return np.ndarray(len(data) - _WORD_BYTES + 1, "<u8", data, strides=(1,))
