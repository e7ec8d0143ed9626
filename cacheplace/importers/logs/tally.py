"""Running totals for each site and path, in a DuckDB that can reach neither files nor the network."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cacheplace.errors import CacheplaceError
from cacheplace.importers.logs.formats import Layout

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
ROWS_BEFORE_MERGING = 1_000_000

TOTALS = """sum(requests)::BIGINT AS requests, sum(sent) AS sent, max(size) AS size, max(reach) AS reach"""
_SESSION_ID = r"(?i);[a-z_]*sess(ion)?_?id=[^/?]*"


class Batch(NamedTuple):
    """Blocks of lines, and the site that the user gave each one, or an empty string."""

    layout: Layout
    texts: list[str]
    sites: list[str]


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
        self._rows = self._merged_rows = 0
        self._cursor.execute("SET enable_progress_bar = false")
        self._cursor.execute(
            f"""CREATE TABLE {self.table} (verdict TINYINT, site TEXT, host TEXT, path TEXT,
                requests BIGINT, sent DOUBLE, size UBIGINT, reach UBIGINT)"""
        )

    def add(self, batch: Batch) -> None:
        # DuckDB reads the strings of an array in place, whereas it would copy a parameter several times.
        columns = {"text": np.array(batch.texts, dtype=object), "named": np.array(batch.sites, dtype=object)}
        parameters = {"pointers": list(batch.layout.pointers), "kept": self._keep_query}
        self._cursor.register("blocks", columns)
        self._rows += self._write(
            f"INSERT INTO {self.table} {_totals(batch.layout, bool(self._keep_query))}",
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


def _totals(layout: Layout, keeps_query: bool) -> str:
    """The query from blocks to totals. `size` is the largest 200, and `reach` the furthest end of a 206."""
    path = f"if(contains(stem_only, ';'), regexp_replace(stem_only, '{_SESSION_ID}', '', 'g'), stem_only)"
    if keeps_query:
        kept = f"list_filter(string_split({layout.query}, '&'), lambda p: split_part(p, '=', 1) IN $kept)"
        path += f" || coalesce('?' || nullif(array_to_string(list_sort({kept}), '&'), ''), '')"
    steps = (
        *layout.steps,
        f"""if(named = '', {layout.site or "''"}, named) AS site, coalesce({layout.host}, '') AS host,
            {layout.target} AS target, {layout.method} AS method, {layout.status} AS status,
            TRY_CAST({layout.size} AS UBIGINT) AS bytes""",
        "string_split(target, '?')[1] AS before_query",
        "if(contains(before_query, '#'), split_part(before_query, '#', 1), before_query) AS stem_only",
        f"""CASE
            WHEN line = '' THEN 1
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
    lines = "SELECT named, unnest(string_split(text, '\n')) AS line FROM blocks"
    for step in steps:
        lines = f"SELECT *, {step} FROM ({lines})"
    return f"""
        SELECT verdict, if(verdict = 0, site, ''), if(verdict = 0, host, ''), if(verdict = 0, {path}, ''),
            count(*), sum(if(status = '304', 0, bytes::DOUBLE)), max(if(status = '200', bytes, NULL)),
            max(if(status = '206', coalesce({range_end}, bytes), NULL))
        FROM ({lines}) GROUP BY 1, 2, 3, 4"""
