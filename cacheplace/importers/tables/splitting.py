"""A compiled loop that splits plain rows of delimited text. Any other rows are left to the `csv` module."""

from collections.abc import Mapping

import numpy as np
from numpy import uint64

from cacheplace.arrays import Ints
from cacheplace.importers.text_columns import Buffer, TextColumn
from cacheplace.kernels.jit import inlined, kernel

_FEED, _SPACE, _QUOTE = b'\n "'
_NOT_PLAIN = -1


def count_lines(block: bytes) -> int:
    """Return the number of line feeds. NumPy counts them faster than `bytes.count` does."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == _FEED))


def split_plain(
    block: bytes, delimiter: str, width: int, columns: Mapping[str, int]
) -> tuple[Ints, dict[str, TextColumn]] | None:
    """Return each row's line, from 0, and the column of each role, or None unless every row is plain.

    The block ends in a line feed. A plain row is one line, and is either empty or has `width` cells. Its
    cells may be quoted, and only those that are not used may hold a quote.
    """
    if not delimiter.isascii() or delimiter in ' "':
        return None
    data = np.frombuffer(block, np.uint8)
    # The cells that are not used are all written to one spare column.
    slots = np.full(width, len(columns))
    slots[list(columns.values())] = range(len(columns))
    lines = np.empty(count_lines(block), np.int64)
    start, stop = np.empty((2, len(columns) + 1, len(lines)), np.int64)
    rows = _split(data, ord(delimiter), slots, start, stop, lines)
    if rows == _NOT_PLAIN:
        return None
    return lines[:rows], {
        role: TextColumn(data, start[slot, :rows], stop[slot, :rows]) for slot, role in enumerate(columns)
    }


@inlined
def _after_spaces(data: Buffer, place: int) -> int:
    while data[uint64(place)] == _SPACE:
        place += 1
    return place


@inlined
def _find(data: Buffer, place: int, mark: int) -> int:
    """Return the next position of the mark, or else of the line's end."""
    while data[uint64(place)] != mark and data[uint64(place)] != _FEED:
        place += 1
    return place


@kernel
def _split(data: Buffer, delimiter: int, slots: Ints, start: Ints, stop: Ints, lines: Ints) -> int:
    """Write the range of each cell, without its spaces and quotes, and return the number of rows."""
    rows = place = 0
    for line in range(len(lines)):
        cells = filled = 0
        while True:
            slot = slots[cells] if cells < len(slots) else len(start) - 1
            first = _after_spaces(data, place)
            if data[uint64(first)] == _QUOTE:
                last = _find(data, first + 1, _QUOTE)
                while slot == len(start) - 1 and data[last] == _QUOTE and data[last + 1] == _QUOTE:
                    last = _find(data, last + 2, _QUOTE)
                if data[last] != _QUOTE:
                    return _NOT_PLAIN
                place = last + 1
                if data[place] != delimiter and data[place] != _FEED:
                    return _NOT_PLAIN
                first = _after_spaces(data, first + 1)
            else:
                place = last = _find(data, first, delimiter)
            while last > first and data[uint64(last - 1)] == _SPACE:
                last -= 1
            start[slot, rows] = first
            stop[slot, rows] = last
            cells += 1
            if last > first:
                filled = cells
            place += 1
            if data[uint64(place - 1)] == _FEED:
                break
        if filled:
            if cells < len(slots) or filled > len(slots):
                return _NOT_PLAIN
            lines[rows] = line
            rows += 1
    return rows
