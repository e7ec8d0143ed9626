"""Running totals for each site and path, in a DuckDB that can reach neither files nor the network."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cacheplace.errors import CacheplaceError
from cacheplace.importers.logs.formats import NO_REQUESTS, Layout

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

# A line's `verdict` is 0 if it counts, and otherwise its place here, from 1.
REASONS = (
    "blank",
    "header",
    "malformed",
    "not a GET",
    "not answered 200, 206 or 304",
    "not from a visitor",
    "not cacheable",
)
BATCH_CHARACTERS = 32 << 20
ROWS_BEFORE_MERGING = 1_000_000

TOTALS = """sum(requests)::BIGINT AS requests, sum(sent) AS sent, max(size) AS size, max(reach) AS reach"""
_SESSION_ID = r"(?i);[a-z_]*sess(ion)?_?id=[^/?]*"


class Block(NamedTuple):
    """Lines of one layout, and the site that the user gave them, or an empty string."""

    layout: Layout
    text: str
    site: str


def connect() -> "DuckDBPyConnection":
    try:
        import duckdb
    except ImportError:
        message = 'reading logs needs DuckDB: run pip install ".[logs]" in a clone of cacheplace'
        raise CacheplaceError(message) from None
    database = duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "temp_directory": "",
            "threads": 1,  # Each tally brings its own.
        }
    )
    database.execute("SET enable_external_access = false")
    return database


class Tally:
    """A table of totals that one thread at a time adds to."""

    def __init__(self, database: "DuckDBPyConnection", number: int, keep_query: Sequence[str]) -> None:
        self.table = f"tally_{number}"
        self._cursor = database.cursor()
        self._keep_query = list(keep_query)
        self._waiting: defaultdict[Layout, list[Block]] = defaultdict(list)
        self._characters = self._rows = self._merged_rows = 0
        self._cursor.execute("SET enable_progress_bar = false")
        self._cursor.execute(
            f"""CREATE TABLE {self.table} (verdict TINYINT, site TEXT, host TEXT, path TEXT,
                requests BIGINT, sent DOUBLE, size UBIGINT, reach UBIGINT)"""
        )

    def add(self, blocks: Sequence[Block]) -> None:
        """Blocks wait for others of their layout: the more lines a query sees, the more of them repeat."""
        for block in _shortened(blocks):
            self._waiting[block.layout].append(block)
            self._characters += len(block.text)
        if self._characters >= BATCH_CHARACTERS:
            self.flush()

    def flush(self) -> None:
        while self._waiting:
            self._count(*self._waiting.popitem())
        self._characters = 0

    def _count(self, layout: Layout, blocks: list[Block]) -> None:
        # DuckDB reads the strings of an array in place, whereas it would copy a parameter several times.
        columns = {
            "text": np.array([block.text for block in blocks], dtype=object),
            "named": np.array([block.site for block in blocks], dtype=object),
        }
        parameters = {"pointers": list(layout.pointers), "kept": self._keep_query}
        self._cursor.register("blocks", columns)
        self._rows += self._write(
            f"INSERT INTO {self.table} {_totals(layout, bool(self._keep_query))}",
            {name: value for name, value in parameters.items() if value},
        )
        self._cursor.unregister("blocks")
        # Merging at a multiple of the last size keeps memory in step with the pairs, and time with the lines.
        if self._rows > max(ROWS_BEFORE_MERGING, 3 * self._merged_rows):
            merged = f"SELECT verdict, site, host, path, {TOTALS} FROM {self.table} GROUP BY ALL"
            self._rows = self._merged_rows = self._write(
                f"CREATE OR REPLACE TABLE {self.table} AS {merged}", {}
            )

    def _write(self, sql: str, parameters: dict[str, list[str]]) -> int:
        [(rows,)] = self._cursor.execute(sql, parameters).fetchall()
        return int(rows)


def _shortened(blocks: Sequence[Block]) -> Iterator[Block]:
    for layout, text, site in blocks:
        rows, others = layout.cutter.cut(text) if layout.cutter else (text, None)
        if rows is not None:
            yield Block(layout, rows, site)
        if others is not None:
            yield Block(NO_REQUESTS, others, site)


def _totals(layout: Layout, keeps_query: bool) -> str:
    """The query from blocks to totals. `size` is the largest 200, and `reach` the furthest end of a 206."""
    path = f"if(contains(stem_only, ';'), regexp_replace(stem_only, '{_SESSION_ID}', '', 'g'), stem_only)"
    if keeps_query:
        path += " || coalesce('?' || nullif(kept, ''), '')"
    steps = (
        *layout.steps,
        f"""if(named = '', {layout.site or "''"}, named) AS site, coalesce({layout.host}, '') AS host,
            {layout.target} AS target, {layout.method} AS method, {layout.status} AS status,
            TRY_CAST({layout.size} AS UBIGINT) AS bytes""",
        f"{_before('target', '?')} AS before_query",
        f"{_before('before_query', '#')} AS stem_only",
        f"""CASE
            WHEN blank THEN 1
            WHEN {layout.header} THEN 2
            WHEN ({layout.whole} AND site <> '' AND site <> '-' AND stem_only <> '' AND method <> ''
                AND strlen(status) <= 3) IS NOT TRUE THEN 3
            WHEN method <> 'GET' THEN 4
            WHEN status <> '200' AND status <> '206' AND status <> '304' THEN 5
            WHEN {layout.internal} THEN 6
            WHEN {layout.uncacheable} THEN 7
            ELSE 0 END::TINYINT AS verdict""",
    )
    range_end = f"TRY_CAST(TRY_CAST({layout.range_end} AS DOUBLE) + 1 AS UBIGINT)"
    return f"""
        SELECT verdict, if(verdict = 0, site, ''), if(verdict = 0, host, ''), if(verdict = 0, {path}, ''),
            requests, if(status = '304', 0, bytes::DOUBLE * requests), if(status = '200', bytes, NULL),
            if(status = '206', coalesce({range_end}, bytes), NULL)
        FROM ({_with_columns(_groups(layout, keeps_query), steps)})"""


def _groups(layout: Layout, keeps_query: bool) -> str:
    """The query from blocks to their distinct keys. It runs for every line, so it checks little."""
    key = f"named, strlen(line) = 0 AS blank, {layout.key}"
    if keeps_query:
        kept = f"list_filter(string_split({layout.query}, '&'), lambda p: split_part(p, '=', 1) IN $kept)"
        key += f", array_to_string(list_sort({kept}), '&') AS kept"
    lines = "SELECT named, unnest(string_split(text, '\n')) AS line FROM blocks"
    return f"SELECT {key}, count(*) AS requests FROM ({_with_columns(lines, layout.splits)}) GROUP BY ALL"


def _with_columns(rows: str, steps: Sequence[str]) -> str:
    for step in steps:
        rows = f"SELECT *, {step} FROM ({rows})"
    return rows


def _before(text: str, mark: str) -> str:
    """Looking for the mark costs far less than splitting at it."""
    return f"if(contains({text}, '{mark}'), split_part({text}, '{mark}', 1), {text})"
