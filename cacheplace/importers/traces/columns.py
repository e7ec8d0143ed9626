"""Reads a trace from columns in memory."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from cacheplace.arrays import Floats, Indices
from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.importers.text_columns import TextColumn
from cacheplace.importers.times.parser import OUT_OF_RANGE, TimeParser, Times, as_seconds
from cacheplace.importers.traces.batch import RequestBatch
from cacheplace.importers.traces.extent import Extent
from cacheplace.inputs.reading import is_unicode
from cacheplace.schema import MAX_NUMBER
from cacheplace.wording import counted, quoted

Values = Sequence[Any] | NDArray[Any]

# A batch has this many rows, which keeps its working arrays small beside the columns.
BATCH_ROWS = 1 << 20
# Integer ids are numbered through a table, with no sorting, if their range is at most this long.
_MAX_TABLE_LENGTH = 16 << 20


def column_batches(
    time: Values, site: Values, obj: Values, size: Values | None, count: Values | None
) -> Iterator[RequestBatch]:
    """Yield the rows in batches, having checked them."""
    others = {"site": site, "object": obj, "size": size, "count": count}
    raise_if_any(
        Fault(name, f"has {counted(len(values), 'item')}, but time has {len(time):,}")
        for name, values in others.items()
        if values is not None and len(values) != len(time)
    )
    parser, extent = TimeParser(), Extent()
    for start in range(0, len(time), BATCH_ROWS):
        seconds = _Slice("time", time, start).times(parser)
        batch = RequestBatch(
            seconds,
            *_Slice("site", site, start).ids(),
            *_Slice("object", obj, start).ids(),
            np.ones(len(seconds)) if size is None else _Slice("size", size, start).sizes(),
            None if count is None else _Slice("count", count, start).counts(),
        )
        keep = np.ones(len(seconds), np.bool_) if batch.requests is None else batch.requests > 0
        extent.add(seconds, keep, partial(_place, "time", start))
        if keep.any():
            yield batch.select(keep)


def _place(name: str, start: int, row: int) -> str:
    return f"{name}[{start + row}]"


class _Slice:
    """The items of one column that belong to one batch."""

    def __init__(self, name: str, values: Values, start: int) -> None:
        self._name = name
        self._start = start
        if isinstance(values, str | bytes) or getattr(values, "ndim", 1) != 1:
            raise InvalidInputError([Fault(name, "must be a sequence with one item for each row")])
        part = values[start : start + BATCH_ROWS]
        # NumPy would turn a list of mixed types into text, so a list's items stay as they are.
        self._items = np.asarray(part) if hasattr(part, "__array__") else np.fromiter(part, object, len(part))

    def _reject(self, row: int, cause: str) -> NoReturn:
        item = self._items[row]
        shown = quoted(str(item)) if isinstance(item, str) else str(item)
        raise InvalidInputError([Fault(_place(self._name, self._start, row), f"is {shown}, {cause}")])

    def times(self, parser: TimeParser) -> Floats:
        items = self._items
        if items.dtype.kind == "O" and set(map(type, items)) <= {int, float}:
            items = items.astype(np.float64)
        if items.dtype.kind in "iuf":
            times = parser.parse_numbers(items)
        elif items.dtype.kind == "M":
            seconds = as_seconds(items.astype("M8[us]").astype(np.int64))
            times = Times(seconds, cause=OUT_OF_RANGE if np.isnan(seconds).any() else None)
        else:
            times = parser.parse(TextColumn.of(list(map(str, items.tolist()))))
        if times.cause:
            self._reject(times.first_unread(), times.cause)
        if times.month_first is not None:
            cause = "whose day and month could be either way round; write it as YYYY-MM-DD"
            self._reject(times.first_ambiguous(), cause)
        return times.seconds

    def ids(self) -> tuple[list[str], Indices]:
        if self._items.dtype.kind in "iu":
            return _integer_ids(self._items)
        items = self._items.tolist()
        kinds = set(map(type, items))
        if wrong := {kind for kind in kinds if kind is bool or not issubclass(kind, str | int | np.integer)}:
            row = next(row for row, item in enumerate(items) if type(item) in wrong)
            self._reject(row, "but an id must be text or an integer")
        names, firsts, codes = TextColumn.of(items if kinds == {str} else list(map(str, items))).distinct()
        for name, row in zip(names, firsts.tolist(), strict=True):
            if not name or not is_unicode(name):
                self._reject(row, "but an id must be valid Unicode, and not empty")
        return names, codes

    def sizes(self) -> Floats:
        sizes = self._numbers()
        if len(wrong := np.flatnonzero((sizes < 0) | (sizes > MAX_NUMBER))):
            self._reject(wrong[0], f"but a size must be between 0 and {MAX_NUMBER:g}")
        return sizes

    def counts(self) -> Floats:
        counts = self._numbers()
        if len(wrong := np.flatnonzero((counts < 0) | (counts > MAX_NUMBER) | (counts != np.floor(counts)))):
            self._reject(wrong[0], "but a count must be a whole number, 0 or more")
        return counts

    def _numbers(self) -> Floats:
        if self._items.dtype.kind not in "iuf":
            for row, item in enumerate(self._items.tolist()):
                if isinstance(item, bool) or not isinstance(item, int | float | np.number | None):
                    self._reject(row, "but must be a number")
        return self._items.astype(np.float64)


def _integer_ids(numbers: NDArray[Any]) -> tuple[list[str], Indices]:
    lowest, highest = int(numbers.min()), int(numbers.max())
    if lowest < 0 or highest >= _MAX_TABLE_LENGTH:
        used, codes = np.unique(numbers, return_inverse=True)
        return list(map(str, used.tolist())), codes.astype(np.uint32)
    table = np.zeros(highest + 1, np.uint32)
    table[numbers] = 1
    used = np.flatnonzero(table)
    table[used] = np.arange(len(used))
    return list(map(str, used.tolist())), table[numbers]
