"""Reads logs request by request, with the times. It shares its SQL for fields and for ids with counting."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.logs.aggregation import REASONS, Aggregator, Block, shortened, totals_query
from cacheplace.importers.logs.line_format import NO_REQUESTS
from cacheplace.importers.logs.options import LogOptions
from cacheplace.importers.logs.totals import assign_ids
from cacheplace.importers.text_columns import TextColumn
from cacheplace.importers.times.parser import AMBIGUOUS, MIN_REAL_SECONDS, TimeParser
from cacheplace.importers.traces.batch import RequestBatch

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

# A batch is made from about this much text, after it is shortened. More would take more memory.
BATCH_CHARACTERS = 16 << 20

_NO_TIME, _EARLY, _LATE = (
    REASONS.index(reason) + 1 for reason in ("no readable time", "before --since", "at or after --until")
)


class RequestReader:
    """Turns blocks of lines into batches of requests, in the order of the lines.

    With `keeps_totals`, the table of `aggregator` gets the totals of all the lines too.
    """

    def __init__(
        self, database: "DuckDBPyConnection", options: LogOptions, *, keeps_totals: bool, makes_batches: bool
    ) -> None:
        self.aggregator = Aggregator(database, 0, options.keep_query)
        self.skipped: Counter[str] = Counter()
        """The lines that were left out, by reason."""
        self._cursor = self.aggregator.cursor
        self._options = options
        self._keeps_totals = keeps_totals
        self._makes_batches = makes_batches
        self._parser = TimeParser(options.date_order)
        self._waiting: list[Block] = []
        self._others: list[Block] = []
        self._characters = 0
        self._files_with_times: set[str] = set()

    def add(self, blocks: Iterable[Block]) -> Iterator[RequestBatch]:
        """Queue the blocks, and yield each batch that is complete. Small files share a batch."""
        for block in shortened(blocks):
            if block.line_format is NO_REQUESTS:
                self._others.append(block)
            else:
                if self._waiting and self._waiting[0].line_format != block.line_format:
                    yield from self.flush()
                self._waiting.append(block)
            self._characters += len(block.text)
            if self._characters >= BATCH_CHARACTERS:
                yield from self.flush()

    def flush(self) -> Iterator[RequestBatch]:
        """Yield the batch of the blocks that are queued, if they hold a request."""
        blocks, others = self._waiting, self._others
        self._waiting, self._others, self._characters = [], [], 0
        if others:
            self._load(others, "totals")
            self._tally()
        if blocks:
            self._load(blocks, "lines")
            seconds = self._judge_times(blocks)
            self._tally()
            if self._makes_batches and len(seconds):
                yield self._batch(seconds)

    def _load(self, blocks: list[Block], table: str) -> None:
        query = totals_query(blocks[0].line_format, bool(self._options.keep_query))
        self.aggregator.run_on(blocks, f"CREATE OR REPLACE TEMP TABLE {table} AS {query}")

    def _tally(self) -> None:
        query = "SELECT verdict, sum(requests) FROM totals WHERE verdict > 0 GROUP BY ALL ORDER BY ALL"
        for verdict, lines in self._cursor.execute(query).fetchall():
            self.skipped[REASONS[verdict - 1]] += lines
        if self._keeps_totals:
            self.aggregator.add_totals("totals")

    def _judge_times(self, blocks: list[Block]) -> Floats:
        """Make `totals` from `lines`, skipping those outside the span. Return the times of the rest."""
        lines = self._cursor.execute("SELECT verdict, time, block FROM lines").fetchnumpy()
        verdict = np.array(lines["verdict"])
        rows = np.flatnonzero(verdict == 0)
        seconds = self._seconds(
            np.asarray(lines["time"])[rows].tolist(), np.asarray(lines["block"])[rows], blocks
        )
        span = self._options.span
        conditions = [np.isnan(seconds), seconds < span.since, seconds >= span.until]
        verdict[rows] = np.select(conditions, [_NO_TIME, _EARLY, _LATE])
        self._cursor.register("judged", {"final": verdict})
        self._cursor.execute(
            """CREATE OR REPLACE TEMP TABLE totals AS
            SELECT final AS verdict, if(final = 0, site, '') AS site, if(final = 0, host, '') AS host,
                if(final = 0, path, '') AS path, requests, sent, size, reach, part
            FROM lines POSITIONAL JOIN judged"""
        )
        self._cursor.unregister("judged")
        return seconds[span.contains(seconds)]

    def _seconds(self, texts: list[str], block: Ints, blocks: list[Block]) -> Floats:
        """Return the times. A file is rejected if its first block of requests has none that can be read."""
        times = self._parser.parse(TextColumn.of(texts))
        if times.month_first is not None:
            file = blocks[block[times.first_ambiguous()]].file
            raise InvalidInputError([Fault(file, f"has a date {AMBIGUOUS}")])
        seconds = np.where(times.seconds >= MIN_REAL_SECONDS, times.seconds, np.nan)
        self._files_with_times |= {blocks[index].file for index in np.unique(block[~np.isnan(seconds)])}
        for index in np.unique(block):
            if blocks[index].file not in self._files_with_times:
                cause = f"a value {times.cause}" if times.cause else "a number too small for Unix time"
                advice = "name the field of the time with --key time=KEY or --log-format"
                raise InvalidInputError(
                    [Fault(blocks[index].file, f"has, in place of its times, {cause}; {advice}")]
                )
        return seconds

    def _batch(self, seconds: Floats) -> RequestBatch:
        assign_ids(self._cursor, ignore_host=self._options.ignore_host, airports=self._options.airports)
        # As in counting, an empty response takes one byte of a cache.
        rows = self._cursor.execute(
            """SELECT (rank - 1)::UINTEGER AS site, number::UINTEGER AS obj,
                if(bytes IS NULL, 'NaN', least(greatest(bytes, 1), objects.size)::DOUBLE) AS size
            FROM (
                SELECT rowid AS line, site, host, path, coalesce(size, reach, part) AS bytes
                FROM totals WHERE verdict = 0
            ) JOIN sites USING (site) JOIN paths USING (host, path) JOIN objects USING (object)
            ORDER BY line"""
        ).fetchnumpy()
        return RequestBatch(
            seconds,
            self._texts("SELECT DISTINCT id, rank FROM sites ORDER BY rank"),
            np.asarray(rows["site"]),
            self._texts("SELECT object FROM objects ORDER BY number"),
            np.asarray(rows["obj"]),
            np.asarray(rows["size"]),
            None,
        )

    def _texts(self, query: str) -> list[str]:
        return [row[0] for row in self._cursor.execute(query).fetchall()]
