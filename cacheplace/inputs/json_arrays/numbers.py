"""Decodes rows of numbers. The text is well-formed JSON values with commas between them."""

from itertools import chain
from typing import Annotated

import msgspec
import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.schema import MAX_NUMBER

_ROWS = msgspec.json.Decoder(list[list[Annotated[float, msgspec.Meta(ge=0, le=MAX_NUMBER)] | None]])
_DIGITS_AND_SEPARATORS = b"0123456789, \t\n\r"
# NumPy reads any number that is too large for int64 as this one.
_OVERFLOW = np.iinfo(np.int64).max


def decode_rows(text: bytes, num_rows: int) -> tuple[Ints, Floats]:
    """Return each row's length, and all the cells with NaN for null.

    Raises `ValueError` unless each value is a list of cells that the schema accepts.
    """
    if text.translate(None, _DIGITS_AND_SEPARATORS) == b"[]" * num_rows:
        # Demand is mostly counts, which NumPy reads several times as fast, with no Python object for each.
        cells = (row.partition(b"[")[2].strip() for row in text.split(b"]")[:-1])
        integer_rows = [np.fromstring(row, np.int64, sep=",") for row in cells]
        integers = np.concatenate(integer_rows)
        if integers.max(initial=0) < _OVERFLOW:
            return np.fromiter(map(len, integer_rows), np.int64), integers.astype(np.float64)
    rows = _ROWS.decode(b"[%b]" % text)
    lengths = np.fromiter(map(len, rows), np.int64)
    return lengths, np.fromiter(chain.from_iterable(rows), np.float64, lengths.sum())
