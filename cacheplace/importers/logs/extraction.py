"""Shortens lines to the fields that are counted, so that most repeat and DuckDB parses each just once.

Splitting every line in SQL takes several times as long.
"""

import csv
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

_TAB, _FEED, _SPACE, _QUOTE, _APOSTROPHE, _BACKSLASH, _HASH, _QUESTION = b"\t\n \"'\\#?"
_ZERO, _NINE, _A, _Z = b"09AZ"
_PROTOCOL = tuple(b" HTTP/")
# A quoted cell of a table may run over this many lines. A quote that is left open costs only its own line.
_MAX_LINES_IN_ROW = 20
_WINDOW = 64  # This many bytes are compared at once.
_PADDING = "\0" * _WINDOW


class Extracted(NamedTuple):
    """The lines that were shortened, and the unchanged lines of any other shape. None means no lines."""

    rows: str | None
    others: str | None


class CellExtractor(NamedTuple):
    """Keeps some cells of each row that has `width` of them, and puts tabs between."""

    delimiter: str
    width: int
    columns: tuple[tuple[int, int], ...]
    """Each cell that is kept has two columns: the first is used if it is a number, or else the second."""

    def extract(self, text: str) -> Extracted:
        data = _bytes(text)
        rows, others, starts = np.empty_like(data), np.empty_like(data), np.empty(len(data) + 1, np.int32)
        kept, left = _extract_cells(
            data, ord(self.delimiter), self.width, np.array(self.columns), starts, rows, others
        )
        return Extracted(_text(rows[:kept]), _text(others[:left]))


class RowExtractor(NamedTuple):
    """Does the work of `CellExtractor` in Python, for rows whose cells may be quoted or padded."""

    delimiter: str
    width: int
    columns: tuple[int, ...]
    heading: str | None
    """A table's header, which files that were joined repeat. Without one, a header starts with a hash."""

    def extract(self, text: str) -> Extracted:
        rows, others = [], []
        lines = text.split("\n")
        start = 0
        while start < len(lines):
            line = lines[start]
            length = self._lines_in_row(lines, start) if line.count('"') % 2 else 1
            cells = split_cells("\n".join(lines[start : start + length]), self.delimiter, self.width)
            start += length
            if not line.strip(f' "{self.delimiter}'):
                others.append("")
            elif self._is_header(line):
                others.append("#")
            elif cells:
                kept = (cells[column].replace("\t", "%09").replace("\n", "%0A") for column in self.columns)
                rows.append("\t".join(kept))
            else:
                others.append("?")
        return Extracted("\n".join(rows) if rows else None, "\n".join(others) if others else None)

    def _is_header(self, line: str) -> bool:
        """Return whether the line is a header, or the rule that Markdown and psql draw below one."""
        return line == self.heading or not line.strip("-:+| ") if self.heading else line.startswith("#")

    def _lines_in_row(self, lines: list[str], start: int) -> int:
        """Return how many lines the row has whose first line leaves a quote open."""
        for stop in range(start + 2, min(start + _MAX_LINES_IN_ROW, len(lines)) + 1):
            if lines[stop - 1].count('"') % 2:
                is_row = split_cells("\n".join(lines[start:stop]), self.delimiter, self.width)
                is_whole = split_cells(lines[start], self.delimiter, self.width)
                return stop - start if is_row and not is_whole else 1
        return 1


class RequestExtractor(NamedTuple):
    """Keeps the method, the target, the status and the size, with tabs between.

    `keeps_start` and `keeps_end` fill two more cells: what stands before the request, with apostrophes for
    its quotes, and what follows the size.
    """

    size_column: int
    """Which of the words after the status is the size, from 0."""
    keeps_query: bool
    keeps_start: bool
    keeps_end: bool

    def extract(self, text: str) -> Extracted:
        data = _bytes(text)
        rows = np.empty_like(data)
        return Extracted(_text(rows[: _extract_requests(data, *self, rows)]), None)


Extractor = CellExtractor | RowExtractor | RequestExtractor


def split_cells(row: str, delimiter: str, width: int) -> list[str] | None:
    """Return a row's cells without their quotes and padding, or None unless there are `width` of them."""
    cells = row.split(delimiter)
    if '"' in row:
        try:
            padless = row.replace(f'" {delimiter}', f'"{delimiter}') if delimiter != " " else row
            cells = next(
                csv.reader([padless.rstrip(" ")], delimiter=delimiter, skipinitialspace=True, strict=True)
            )
        except csv.Error:
            return None
    if len(cells) < width or any(cells[width:]):
        return None
    return [cell.strip() for cell in cells[:width]]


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
    data: Buffer,
    delimiter: int,
    width: int,
    columns: NDArray[np.int64],
    starts: Offsets,
    rows: Buffer,
    others: Buffer,
) -> tuple[int, int]:
    """Write the shortened lines to `rows` and all other lines to `others`. Return the size of each."""
    starts[0], cells = 0, 0
    for place in range(0, len(data) - _WINDOW, _WINDOW):
        hits = _matches(data, place, delimiter) | _matches(data, place, _FEED)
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
        spare_delimiter = found == width + 1 and data[stop - 2] == delimiter
        if (found == width or spare_delimiter) and data[start] != _HASH and data[start] != _FEED:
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


@inlined
def _closing_quote(data: Buffer, place: int) -> int:
    """Return the next position of a quote that no backslash escapes, or else of the line's end."""
    place = _find(data, place, _QUOTE, _BACKSLASH)
    while data[place] == _BACKSLASH:
        place = _find(data, place + (1 if data[place + 1] == _FEED else 2), _QUOTE, _BACKSLASH)
    return place


@inlined
def _request_quotes(data: Buffer, start: int) -> tuple[int, int]:
    """Return the quotes of the first field that starts like a method and is followed by a status.

    If the line has none, the first position is that of its end.
    """
    opening = closing = _find(data, start, _QUOTE, _QUOTE)
    while data[opening] == _QUOTE:
        closing = _closing_quote(data, opening + 1)
        if data[closing] == _FEED:
            return closing, closing
        is_spaced = data[closing + 1] == _SPACE and data[closing + 5] == _SPACE
        if is_spaced and _A <= data[opening + 1] <= _Z and _is_number(data, closing + 2, closing + 5):
            break
        opening = _find(data, closing + 1, _QUOTE, _QUOTE)
    return opening, closing


@inlined
def _is_protocol(data: Buffer, start: int, stop: int) -> bool:
    """Return whether the range is a space and one word such as HTTP/1.1."""
    differences = 0
    for step in range(len(_PROTOCOL)):
        differences |= data[start + step] ^ _PROTOCOL[step]
    return differences == 0 and _find(data, start + 1, _SPACE, _QUOTE) == stop


@inlined
def _append_cell(data: Buffer, start: int, stop: int, rows: Buffer, size: int) -> int:
    size = _copy(data, start, stop, rows, size)
    rows[size] = _TAB
    return size + 1


@inlined
def _append_text(data: Buffer, start: int, stop: int, quote: int, rows: Buffer, size: int) -> int:
    """Append a cell that may hold tabs, which become spaces, and quotes, which become `quote`."""
    for place in range(start, stop):
        rows[size] = quote if data[place] == _QUOTE else _SPACE if data[place] == _TAB else data[place]
        size += 1
    rows[size] = _TAB
    return size + 1


@kernel
def _extract_requests(
    data: Buffer, size_column: int, keeps_query: bool, keeps_start: bool, keeps_end: bool, rows: Buffer
) -> int:
    """Write the shortened lines to `rows`, and return their size. A line with no request becomes a mark."""
    kept = start = 0
    while start < len(data) - _WINDOW:
        opening, closing = _request_quotes(data, start)
        stop = method_end = target_end = opening
        if data[opening] == _QUOTE:
            method_end = _find(data, opening, _SPACE, _SPACE)
            target_end = min(_find(data, method_end + 1, _SPACE, _SPACE), closing)
        if opening < method_end < closing and (
            target_end == closing or _is_protocol(data, target_end, closing)
        ):
            if not keeps_query:
                target_end = min(_find(data, method_end + 1, _QUESTION, _SPACE), target_end)
            size_start = stop = closing + 5
            for _ in range(size_column + 1):
                size_start = stop + 1 if data[stop] == _SPACE else stop
                stop = _find(data, size_start, _SPACE, _QUOTE)
            kept = _append_cell(data, opening + 1, method_end, rows, kept)
            kept = _append_cell(data, method_end + 1, target_end, rows, kept)
            kept = _append_cell(data, closing + 2, closing + 5, rows, kept)
            kept = _append_cell(data, size_start, stop, rows, kept)
            if keeps_start or keeps_end:
                kept = _append_text(data, start, opening if keeps_start else start, _APOSTROPHE, rows, kept)
                end = _find(data, stop, _FEED, _FEED) if keeps_end else stop
                kept = _append_text(data, stop, end, _QUOTE, rows, kept)
        elif data[start] == _FEED:
            kept += 1
        else:
            rows[kept] = _QUESTION
            kept += 2
        rows[kept - 1] = _FEED
        start = _find(data, stop, _FEED, _FEED) + 1
    return kept
