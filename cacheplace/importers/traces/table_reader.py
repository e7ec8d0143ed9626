"""Reads a trace from one table."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from tempfile import TemporaryFile
from typing import NamedTuple, NoReturn

import numpy as np

from cacheplace.arrays import Floats, Indices, Ints
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.tables.cells import Moment, Unsupported, trimmed
from cacheplace.importers.tables.column_names import BYTES, folded, time_unit_of, unit_of
from cacheplace.importers.tables.numbers import Kind, NumberParser, has_unit, is_number
from cacheplace.importers.tables.source import TableSource
from cacheplace.importers.tables.streaming import Chunk
from cacheplace.importers.text_columns import TextColumn
from cacheplace.importers.times.notations import is_clock
from cacheplace.importers.times.parser import AMBIGUOUS, MIN_REAL_SECONDS, TimeParser
from cacheplace.importers.traces.batch import RequestBatch
from cacheplace.wording import quoted

# A spreadsheet counts days from 1900, and these are the years from 2000 to 2050.
_SPREADSHEET_DAYS = (36_526, 54_789)
# A whole number with at most this many digits is exact as a float.
_MAX_PLAIN_DIGITS = 15


class TableRows(NamedTuple):
    """A batch, and the place of each of its rows in the file."""

    batch: RequestBatch
    places: Sequence[int | str] | Ints


class TableReader:
    """Checks and converts the chunks of one table. `site` gives the site if the table has no such column."""

    def __init__(self, source: TableSource, site: Callable[[], str], date_order: str | None) -> None:
        self._source = source
        self._site = site
        self._date_order = date_order
        self._parser: TimeParser | None = None
        self._numbers = NumberParser(source, ())
        self._lacks_sizes = False
        self._size_examples: dict[bool, tuple[int | str, str]] = {}

    def read(self, chunks: Iterator[Chunk]) -> Iterator[TableRows]:
        """Yield the rows. Those with dates such as 01/02/2026 wait on disk for one that shows the order."""
        ambiguity: Fault | None = None
        waiting = 0
        with ExitStack() as stack:
            for chunk in chunks:
                seconds, month_first, fault = self._times(chunk)
                rows = TableRows(self._batch(chunk, seconds), chunk.places)
                if fault and not ambiguity:
                    ambiguity = fault
                    spool = stack.enter_context(TemporaryFile())
                if not ambiguity:
                    yield rows
                    continue
                pickle.dump((rows, month_first), spool)
                waiting += 1
                if self._parser and self._parser.date_order:
                    spool.seek(0)
                    for _ in range(waiting):
                        rows, month_first = pickle.load(spool)
                        if month_first is not None and self._parser.date_order == "mdy":
                            rows = rows._replace(batch=rows.batch._replace(time=month_first))
                        yield rows
                    ambiguity = None
        if ambiguity:
            raise InvalidInputError([ambiguity])
        if self._lacks_sizes:
            remark = "has no size column, so each object counts as 1 against the capacities"
            flag = self._source.column_flag("size")
            self._source.note(None, f"{remark}; name the column with {flag}, or give --objects")

    def _batch(self, chunk: Chunk, seconds: Floats) -> RequestBatch:
        if "site" in chunk.columns:
            sites = self._ids(chunk, "site")
        else:
            sites = [self._site()], np.zeros(len(seconds), np.uint32)
        objects = self._ids(chunk, "object")
        self._lacks_sizes = "size" not in chunk.columns
        size = self._values(chunk, "size", "size") if "size" in chunk.columns else np.ones(len(seconds))
        count = self._values(chunk, "count", "count") if "count" in chunk.columns else None
        if count is not None and len(wrong := np.flatnonzero(count != np.floor(count))):
            self._reject(chunk, wrong[0], "count", "but a count must be a whole number; write 0 for none")
        return RequestBatch(seconds, *sites, *objects, size, count)

    def _reject(self, chunk: Chunk, row: int, role: str, cause: str) -> NoReturn:
        raise InvalidInputError([self._fault(chunk, row, chunk.columns[role][row], role, cause)])

    def _fault(self, chunk: Chunk, row: int, cell: str, role: str, cause: str) -> Fault:
        shown = cell if isinstance(cell, Unsupported) else quoted(cell)
        return self._source.fault(chunk.at(row), f"has {shown} under {quoted(chunk.headings[role])}, {cause}")

    def _times(self, chunk: Chunk) -> tuple[Floats, Floats | None, Fault | None]:
        """Return the times. If they are ambiguous, also return the other reading and the fault."""
        column, heading = _as_text(chunk.columns["time"]), chunk.headings["time"]
        is_hour = folded(heading) == "hour" and len(column[0]) <= len("23")
        if "date" in chunk.columns and (is_hour or is_clock(column[0])):
            column = _as_text(chunk.columns["date"]).followed_by(column)
            chunk = chunk._replace(headings={"time": f"{chunk.headings['date']} and {heading}"})
        is_first = self._parser is None
        self._parser = self._parser or TimeParser(
            self._date_order, self._source.decimal, time_unit_of(heading)
        )
        times = self._parser.parse(column)
        if times.cause:
            row = times.first_unread()
            cause = times.cause
            if is_clock(column[row]):
                cause = f"which has no date; name the column of dates with {self._source.column_flag('date')}"
            raise InvalidInputError([self._fault(chunk, row, column[row], "time", cause)])
        if is_first and times.seconds.max() < MIN_REAL_SECONDS:
            self._check_small_times(chunk, times.seconds)
        if times.month_first is None:
            return times.seconds, None, None
        row = times.first_ambiguous()
        return times.seconds, times.month_first, self._fault(chunk, row, column[row], "time", AMBIGUOUS)

    def _check_small_times(self, chunk: Chunk, seconds: Floats) -> None:
        """Accept small numbers as counted from the trace's start, unless they seem to mean something else."""
        heading = chunk.headings["time"]
        if time_unit_of(heading) is not None or not is_number(chunk.columns["time"][0]):
            return
        if _SPREADSHEET_DAYS[0] <= seconds.min() and seconds.max() < _SPREADSHEET_DAYS[1]:
            advice = "format the cells as dates, or call the column time_s if they are seconds"
            self._reject(chunk, 0, "time", f"which may be a spreadsheet's number for a date; {advice}")
        if "date" in chunk.columns or folded(heading) in ("date", "day", "hour"):
            self._reject(chunk, 0, "time", "which is not a date, a time of day such as 10:00, or Unix time")
        remark = "has small numbers as its times, which count as seconds from the start of 1970"
        self._source.note(None, f"{remark}; if they are milliseconds, call the column time_ms")

    def _ids(self, chunk: Chunk, role: str) -> tuple[list[str], Indices]:
        column = chunk.columns[role]
        cells, firsts, codes = column.distinct()
        # Most columns are plain text, which one look at the whole can show.
        text = "".join(cells)
        if column.cells is None and text.isascii() and text.isprintable() and all(cells):
            return cells, codes
        numbers: dict[str, int] = {}
        merged = []
        for cell, row in zip(cells, firsts.tolist(), strict=True):
            cell = trimmed(cell) if column.cells is None else cell
            name = str(self._source.identifier(chunk.at(row), cell, role))
            merged.append(numbers.setdefault(name, len(numbers)))
        return list(numbers), np.array(merged, np.uint32)[codes]

    def _values(self, chunk: Chunk, role: str, kind: Kind) -> Floats:
        """Return a column's numbers, with NaN for a blank."""
        column, heading = chunk.columns[role], chunk.headings[role]
        unit = unit_of(heading) if kind == "size" else None
        values = np.empty(len(column))
        is_plain = np.zeros(len(column), np.bool_)
        examples = []
        for shape, rows in column.shapes():
            if not shape.strip("1") and 0 < len(shape) <= _MAX_PLAIN_DIGITS:
                values[rows] = column.digits(shape, rows, range(len(shape))) * float(BYTES.get(unit or "", 1))
                is_plain[rows] = True
            if kind == "size" and unit is None and "1" in shape:
                examples.append(rows[0])
        others = np.flatnonzero(~is_plain)
        cells, firsts, codes = column.take(others).distinct()
        cells = [trimmed(cell) for cell in cells] if column.cells is None else cells
        placed = [(chunk.at(row), cell) for row, cell in zip(others[firsts].tolist(), cells, strict=True)]
        self._numbers.find_mark(placed)
        numbers = [self._numbers.read(at, cell, heading, kind, unit) for at, cell in placed]
        values[others] = np.array(numbers, np.float64)[codes]
        for row in examples:
            self._check_unit(chunk.at(row), column[row])
        return values

    def _check_unit(self, at: int | str, cell: str) -> None:
        """Reject a size with no unit among sizes with one, since `500` below `2 TB` hardly means bytes."""
        if cell.strip("0.,"):
            self._size_examples.setdefault(has_unit(cell, ""), (at, cell))
        if len(self._size_examples) == 2:
            (at, bare), (other, sized) = self._size_examples[False], self._size_examples[True]
            where = self._source.position(other)
            self._source.reject(
                at, f"has {quoted(bare)} with no unit, but {quoted(sized)} on {where} has one"
            )


def _as_text(column: TextColumn) -> TextColumn:
    """Return the column with the text of each date or time that its file stores as such."""
    if column.cells is None:
        return column
    return TextColumn.of([cell.text if isinstance(cell, Moment) else cell for cell in column.cells])
