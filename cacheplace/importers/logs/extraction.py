"""Shortens lines to the fields that are counted, so that most repeat and DuckDB parses each just once.

Splitting every line in SQL takes several times as long.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy import uint64
from numpy.typing import NDArray

from cacheplace.importers.text_columns import Buffer
from cacheplace.kernels.jit import inlined, intrinsic, kernel

Offsets = NDArray[np.int32]

_TAB, _FEED, _SPACE, _QUOTE, _HASH, _QUESTION, _ZERO, _NINE = b'\t\n "#?09'
_WINDOW = 64  # This many bytes are compared at once.
_PADDING = " " * _WINDOW


class Extracted(NamedTuple):
    """The lines that were shortened, and the unchanged lines of any other shape. None means no lines."""

    rows: str | None
    others: str | None


class CellExtractor(NamedTuple):
    """Keeps some cells of each row that has `width` of them, with tabs between."""

    width: int
    columns: tuple[tuple[int, int], ...]
    """Each cell that is kept has two columns: the first is used if it is a number, or else the second."""

    def extract(self, text: str) -> Extracted:
        data = _bytes(text)
        rows, others, starts = np.empty_like(data), np.empty_like(data), np.empty(len(data) + 1, np.int32)
        kept, left = _extract_cells(data, self.width, np.array(self.columns), starts, rows, others)
        return Extracted(_text(rows[:kept]), _text(others[:left]))


class RequestExtractor(NamedTuple):
    """Keeps what stands from a line's first quote up to its third: the request, the status and the size.

    With `keeps_time` it also keeps what stands before, which ends in the time.
    """

    keeps_query: bool
    keeps_time: bool

    def extract(self, text: str) -> Extracted:
        data = _bytes(text)
        rows = np.empty_like(data)
        return Extracted(
            _text(rows[: _extract_requests(data, self.keeps_query, self.keeps_time, rows)]), None
        )


def _bytes(text: str) -> Buffer:
    """Return the text as bytes, with a last line feed that stops every search.

    The padding keeps a window that starts at that line feed in bounds.
    """
    return np.frombuffer(f"{text}\n{_PADDING}".encode(), np.uint8)


def _text(lines: Buffer) -> str | None:
    return str(lines[:-1].data, "utf-8") if len(lines) else None


@intrinsic
def _matches(_context: Any, data: Any, place: Any, mark: Any) -> Any:
    """Return a bit for each byte of the window at `place`, which is set if the byte is `mark`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        window = ir.VectorType(ir.IntType(8), _WINDOW)
        start = builder.gep(context.make_array(data)(context, builder, arguments[0]).data, [arguments[1]])
        found = builder.load(builder.bitcast(start, window.as_pointer()), align=1, typ=window)
        first = builder.insert_element(window(None), arguments[2], ir.IntType(32)(0))
        marks = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _WINDOW)(None))
        return builder.bitcast(builder.icmp_unsigned("==", found, marks), ir.IntType(_WINDOW))

    return types.uint64(data, types.intp, types.uint8), generate


@inlined
def _lowest(hits: np.uint64) -> int:
    return int(trailing_zeros(np.int64(hits)))


@inlined
def _find(data: Buffer, place: int, mark: int, other: int) -> int:
    """Return the next position of either mark, or else of the line's end."""
    while True:
        hits = _matches(data, place, mark) | _matches(data, place, other) | _matches(data, place, _FEED)
        if hits:
            return place + _lowest(hits)
        place += _WINDOW


@inlined
def _copy(data: Buffer, start: int, stop: int, target: Buffer, size: int) -> int:
    """Append a range of `data` to the first `size` bytes of `target`, and return the new size."""
    for step in range(stop - start):  # Unsigned, or numba would test each index for being negative.
        target[uint64(size + step)] = data[uint64(start + step)]
    return size + stop - start


@inlined
def _is_number(data: Buffer, start: int, stop: int) -> bool:
    place = start
    while _ZERO <= data[place] <= _NINE:
        place += 1
    return start < place == stop


@kernel
def _extract_cells(
    data: Buffer, width: int, columns: NDArray[np.int64], starts: Offsets, rows: Buffer, others: Buffer
) -> tuple[int, int]:
    """Write the shortened lines to `rows` and all other lines to `others`. Return the size of each."""
    starts[0], cells = 0, 0
    for place in range(0, len(data) - _WINDOW, _WINDOW):
        hits = _matches(data, place, _TAB) | _matches(data, place, _FEED)
        while hits:
            cells += 1
            starts[uint64(cells)] = place + _lowest(hits) + 1
            hits &= hits - uint64(1)
    kept = left = first = 0
    for after in range(1, cells + 1):
        stop = int(starts[uint64(after)])
        if data[uint64(stop - 1)] != _FEED:
            continue
        start, found = int(starts[first]), after - first
        spare_tab = found == width + 1 and data[stop - 2] == _TAB
        if (found == width or spare_tab) and data[start] != _HASH and data[start] != _FEED:
            for column in range(len(columns)):
                cell, spare = first + columns[column, 0], first + columns[column, 1]
                if cell != spare and not _is_number(data, int(starts[cell]), int(starts[cell + 1]) - 1):
                    cell = spare
                kept = _copy(data, int(starts[cell]), int(starts[cell + 1]), rows, kept)
                rows[kept - 1] = _TAB
            rows[kept - 1] = _FEED
        else:
            left = _copy(data, start, stop, others, left)
        first = after
    return kept, left


@kernel
def _extract_requests(data: Buffer, keeps_query: bool, keeps_time: bool, rows: Buffer) -> int:
    """Write the shortened lines to `rows`, and return their size."""
    kept = start = 0
    while start < len(data) - _WINDOW:
        stop = _find(data, start, _QUOTE, _QUOTE)
        if data[stop] == _QUOTE:
            start = start if keeps_time else stop
            stop = _find(data, stop + 1, _QUOTE, _QUOTE if keeps_query else _QUESTION)
            if data[stop] == _QUESTION:
                kept = _copy(data, start, stop + 1, rows, kept)
                start = _find(data, stop, _QUOTE, _SPACE)
                stop = _find(data, start, _QUOTE, _QUOTE)
            if data[stop] == _QUOTE:
                stop = _find(data, stop + 1, _QUOTE, _QUOTE)
        kept = _copy(data, start, stop, rows, kept) + 1
        rows[kept - 1] = _FEED
        start = _find(data, stop, _FEED, _FEED) + 1
    return kept
