"""Columns of text that are too long to handle cell by cell in Python.

Python looks only at each distinct cell, as for ids, or at each distinct shape, as for times and numbers. A
cell's shape is its text with every digit replaced by 1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from cacheplace.arrays import Indices, Ints
from cacheplace.kernels.jit import inlined, kernel

Buffer = NDArray[np.uint8]

_TO_SHAPE = bytes.maketrans(b"0123456789", b"1" * 10)
# These map each byte to the byte that is compared in its place.
_AS_IS = np.frombuffer(bytes(range(256)), np.uint8)
_AS_SHAPE = np.frombuffer(_TO_SHAPE, np.uint8)
_ZERO, _SPACE = b"0 "
# The constants of the 64-bit FNV-1a hash.
_FNV_OFFSET = 0xCBF29CE484222325
_FNV_PRIME = 0x100000001B3


class Distinct(NamedTuple):
    """A column's distinct cells, the first row of each, and the number of each row's cell."""

    cells: list[str]
    firsts: Ints
    codes: Indices


@dataclass(frozen=True)
class TextColumn:
    """Cells as ranges of UTF-8 bytes. `cells` keeps those that were made in Python, with their types."""

    data: Buffer
    start: Ints
    stop: Ints
    cells: Sequence[str] | None = None

    @classmethod
    def of(cls, cells: Sequence[str]) -> Self:
        text = "".join(cells)
        lengths = map(len, cells if text.isascii() else map(_encoded, cells))
        edges = np.r_[0, np.cumsum(np.fromiter(lengths, np.int64, len(cells)))]
        return cls(np.frombuffer(_encoded(text), np.uint8), edges[:-1], edges[1:], cells)

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, row: int) -> str:
        return self._bytes(row).decode(errors="surrogatepass") if self.cells is None else self.cells[row]

    def take(self, rows: Ints) -> "TextColumn":
        """Return the column of these rows."""
        cells = None if self.cells is None else [self.cells[row] for row in rows.tolist()]
        return TextColumn(self.data, self.start[rows], self.stop[rows], cells)

    def followed_by(self, other: "TextColumn") -> "TextColumn":
        """Return the column that has each cell, a space, and the other column's cell."""
        own = self.stop - self.start
        edges = np.r_[0, np.cumsum(own + 1 + other.stop - other.start)]
        data = np.full(edges[-1], _SPACE, np.uint8)
        _copy_cells(self.data, self.start, self.stop, data, edges[:-1])
        _copy_cells(other.data, other.start, other.stop, data, edges[:-1] + own + 1)
        data.flags.writeable = False
        return TextColumn(data, edges[:-1], edges[1:])

    def distinct(self) -> Distinct:
        firsts, codes = self._groups(_AS_IS)
        if self.cells is not None:
            return Distinct([self.cells[row] for row in firsts.tolist()], firsts, codes)
        # Cells that were split from text hold no NUL, so one call can decode them all.
        start, stop = self.start[firsts], self.stop[firsts]
        edges = np.r_[0, np.cumsum(stop - start + 1)]
        joined = np.zeros(edges[-1], np.uint8)
        _copy_cells(self.data, start, stop, joined, edges[:-1])
        return Distinct(str(joined.data, "utf-8").split("\0")[:-1], firsts, codes)

    def shapes(self) -> Iterator[tuple[str, Ints]]:
        """Yield each shape with its rows, in the order in which the shapes first come."""
        firsts, codes = self._groups(_AS_SHAPE)
        order = np.argsort(codes.astype(np.min_scalar_type(len(firsts))), kind="stable")
        for first, rows in zip(firsts, np.split(order, np.cumsum(np.bincount(codes))), strict=False):
            yield self._bytes(first).translate(_TO_SHAPE).decode(errors="surrogatepass"), rows

    def digits(self, shape: str, rows: Ints, places: Sequence[int]) -> Ints:
        """Return, for rows of one shape, the number that the digits at these places in the shape make."""
        offsets = np.array([len(_encoded(shape[:place])) for place in places], np.int64)
        numbers = np.empty(len(rows), np.int64)
        _read_digits(self.data, self.start, rows, offsets, numbers)
        return numbers

    def _bytes(self, row: int) -> bytes:
        return self.data[self.start[row] : self.stop[row]].tobytes()

    def _groups(self, mapping: Buffer) -> tuple[Ints, Indices]:
        slots = np.zeros(2 << len(self).bit_length(), np.uint32)
        firsts, codes = np.empty(len(self), np.int64), np.empty(len(self), np.uint32)
        return firsts[: _group_cells(self.data, self.start, self.stop, mapping, slots, firsts, codes)], codes


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


@inlined
def _are_equal(data: Buffer, start: Ints, stop: Ints, mapping: Buffer, row: int, other: int) -> bool:
    here, there, length = start[row], start[other], stop[row] - start[row]
    if stop[other] - there != length:
        return False
    differences = 0
    for step in range(length):  # Unsigned, or numba would test each index for being negative.
        differences |= mapping[data[uint64(here + step)]] ^ mapping[data[uint64(there + step)]]
    return differences == 0


@kernel
def _group_cells(
    data: Buffer, start: Ints, stop: Ints, mapping: Buffer, slots: Indices, firsts: Ints, codes: Indices
) -> int:
    """Number the groups of equal cells, and return how many there are.

    `slots` is an empty hash table with linear probing. A slot holds a group's number plus 1.
    """
    mask = uint64(len(slots) - 1)
    groups = 0
    for row in range(len(start)):
        if row and _are_equal(data, start, stop, mapping, row, row - 1):
            codes[row] = codes[row - 1]
            continue
        digest = uint64(_FNV_OFFSET)
        for place in range(start[row], stop[row]):
            digest = (digest ^ uint64(mapping[data[uint64(place)]])) * uint64(_FNV_PRIME)
        slot = (digest ^ (digest >> uint64(32))) & mask
        while slots[slot] and not _are_equal(data, start, stop, mapping, row, firsts[slots[slot] - 1]):
            slot = (slot + uint64(1)) & mask
        if not slots[slot]:
            firsts[groups] = row
            groups += 1
            slots[slot] = groups
        codes[row] = slots[slot] - 1
    return groups


@kernel
def _copy_cells(data: Buffer, start: Ints, stop: Ints, target: Buffer, target_start: Ints) -> None:
    for row in range(len(start)):
        for step in range(stop[row] - start[row]):
            target[uint64(target_start[row] + step)] = data[uint64(start[row] + step)]


@kernel
def _read_digits(data: Buffer, start: Ints, rows: Ints, offsets: Ints, numbers: Ints) -> None:
    for index in range(len(rows)):
        first, number = start[rows[index]], 0
        for place in range(len(offsets)):
            number = 10 * number + data[uint64(first + offsets[place])] - _ZERO
        numbers[index] = number
