"""Decodes the JSON text of one table to a `FlatTable`, in batches of rows."""

from array import array
from collections.abc import Iterable, Iterator

import msgspec
import numpy as np
from msgspec import Raw

from cacheplace.arrays import Ints
from cacheplace.inputs.json_arrays.keys import KeyNumbering
from cacheplace.inputs.json_arrays.numbers import decode_rows
from cacheplace.inputs.reading import hide_escaped_quotes
from cacheplace.inputs.tables import FlatTable

# The arrays that are made from a batch of about this size stay in the processor's cache.
BATCH_BYTES = 2**17

_QUOTE = ord('"')
_RAW_ROWS: msgspec.json.Decoder[list[Raw] | dict[str, Raw]] = msgspec.json.Decoder(list[Raw] | dict[str, Raw])
# This turns mappings whose keys have been zeroed into lists. A list among them becomes a syntax error.
_MAPPINGS_TO_LISTS = bytes.maketrans(b"\0:{}[", b"  []!")


def decode_table(text: Raw) -> FlatTable:
    """Return the table. Raises `ValueError` unless the schema accepts it and no row repeats a key."""
    rows = _RAW_ROWS.decode(text)
    lengths, values = array("q"), array("d")

    def append_numbers(lists: bytes, num_rows: int) -> Ints:
        """Store the numbers of these rows, and return the length of each."""
        counts, numbers = decode_rows(lists, num_rows)
        lengths.frombytes(counts.tobytes())
        values.frombytes(numbers.tobytes())
        return counts

    if isinstance(rows, list):
        for batch, num_rows in _batches(rows):
            append_numbers(batch, num_rows)
        return FlatTable(np.frombuffer(lengths, np.int64), np.frombuffer(values, np.float64))

    numbering = KeyNumbering(len(text))
    columns = array("I")
    for batch, num_rows in _batches(rows.values()):
        bounds = _string_bounds(batch)
        counts = append_numbers(_zero_between(batch, bounds).translate(_MAPPINGS_TO_LISTS), num_rows)
        if 2 * counts.sum() != len(bounds):
            raise ValueError("a string is not a key")
        column = numbering.number(batch, bounds[::2] + 1, bounds[1::2])
        _check_unique(counts, column)
        columns.frombytes(column.astype(np.uintc).tobytes())
    keys = FlatTable.Keys(list(rows), numbering.ids, np.frombuffer(columns, np.uintc))
    return FlatTable(np.frombuffer(lengths, np.int64), np.frombuffer(values, np.float64), keys)


def _batches(rows: Iterable[Raw]) -> Iterator[tuple[bytes, int]]:
    """Yield the text of a few rows at a time, with commas between them, and their number."""
    batch: list[Raw] = []
    size = 0
    for row in rows:
        batch.append(row)
        size += len(row)
        if size >= BATCH_BYTES:
            yield b",".join(batch), len(batch)
            batch.clear()
            size = 0
    if batch:
        yield b",".join(batch), len(batch)


def _string_bounds(text: bytes) -> Ints:
    """Return the start and the end of each string in turn, quotes included."""
    bounds = np.flatnonzero(np.frombuffer(hide_escaped_quotes(text), np.uint8) == _QUOTE)
    bounds[1::2] += 1
    return bounds


def _zero_between(text: bytes, bounds: Ints) -> bytes:
    """Return the text with zeros from each start to its end."""
    is_kept = np.ones(len(bounds) + 1, np.uint8)
    is_kept[1::2] = 0
    mask = np.repeat(is_kept, np.diff(bounds, prepend=0, append=len(text)))
    return (np.frombuffer(text, np.uint8) * mask).tobytes()


def _check_unique(lengths: Ints, column: Ints) -> None:
    """Raise `ValueError` if one of the rows, which have these lengths, has a column twice."""
    cells = np.repeat(np.arange(len(lengths)) * (column.max(initial=0) + 1), lengths) + column
    cells.sort()
    if (cells[1:] == cells[:-1]).any():
        raise ValueError("a row repeats a key")
