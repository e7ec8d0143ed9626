"""Running totals for each site and path, in a DuckDB that can reach neither files nor the network."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cacheplace.importers.logs.line_format import NO_REQUESTS, LineFormat
from cacheplace.importers.optional import import_duckdb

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
    "matches --drop",
    "no readable time",
    "before --since",
    "at or after --until",
)
# One query counts about this much text. A larger batch has more repeated lines, and takes more memory.
BATCH_CHARACTERS = 64 << 20
# A table is merged once it has this many rows, and this many times the rows that its last merge left. Memory
# then grows only with the distinct pairs, and time only with the lines.
ROWS_BEFORE_MERGING = 1_000_000
GROWTH_BEFORE_MERGING = 3

TOTALS = """sum(requests)::BIGINT AS requests, sum(sent) AS sent,
    max(size) AS size, max(reach) AS reach, max(part) AS part"""
# A session id after a semicolon, a folder that is a signed token, and ASP.NET's session folder.
_SECRETS = (
    r"(?i);[a-z_]*sess(ion)?_?id=[^/?]*"
    r"|/([^/]*[~&_=])?(token|hmac|signature|hdntl|hdnts)=[^/]*(/)"
    r"|/\((?:[a-z]\([\w-]+\))+\)(/)"
)


class Block(NamedTuple):
    """Lines of one format, the site that the user gave them or an empty string, and their file."""

    line_format: LineFormat
    text: str
    site: str
    file: str


def connect() -> "DuckDBPyConnection":
    """Return an in-memory database that can open no file and load no extension."""
    database: DuckDBPyConnection = import_duckdb().connect(
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "temp_directory": "",
            "threads": 1,  # Each aggregator runs in a thread of its own.
        }
    )
    database.execute("SET enable_external_access = false")
    return database


class Aggregator:
    """A table of totals that one thread at a time adds to."""

    def __init__(self, database: "DuckDBPyConnection", number: int, keep_query: Sequence[str]) -> None:
        self.table = f"totals_{number}"
        self.cursor = database.cursor()
        self._keep_query = list(keep_query)
        self._waiting: defaultdict[LineFormat, list[Block]] = defaultdict(list)
        self._characters = self._rows = self._merged_rows = 0
        self.cursor.execute("SET enable_progress_bar = false")
        self.cursor.execute(
            f"""CREATE TABLE {self.table} (verdict TINYINT, site TEXT, host TEXT, path TEXT,
                requests BIGINT, sent DOUBLE, size UBIGINT, reach UBIGINT, part UBIGINT)"""
        )

    def add(self, blocks: Sequence[Block]) -> None:
        """Queue blocks with others of their format, since the more lines a query sees, the more repeat."""
        for block in shortened(blocks):
            self._waiting[block.line_format].append(block)
            self._characters += len(block.text)
        if self._characters >= BATCH_CHARACTERS:
            self.flush()

    def flush(self) -> None:
        """Count all the blocks that are queued."""
        while self._waiting:
            self._count(*self._waiting.popitem())
        self._characters = 0

    def _count(self, line_format: LineFormat, blocks: list[Block]) -> None:
        query = totals_query(line_format, bool(self._keep_query))
        self._added(self.run_on(blocks, f"INSERT INTO {self.table} {query}"))

    def add_totals(self, table: str) -> None:
        """Add the rows of another table of totals."""
        self._added(self._write(f"INSERT INTO {self.table} {_merged(table)}", {}))

    def run_on(self, blocks: Sequence[Block], sql: str) -> int:
        """Run a statement around `totals_query` on blocks of one format, and return the rows written."""
        # DuckDB reads the strings of an array in place, whereas it would copy a parameter several times.
        columns = {
            "text": np.array([block.text for block in blocks], dtype=object),
            "named": np.array([block.site for block in blocks], dtype=object),
            "block": np.arange(len(blocks)),
        }
        parameters = dict(blocks[0].line_format.parameters, kept=tuple(self._keep_query))
        used = {name: parameters[name] for name in re.findall(r"\$([a-z]\w*)", sql)}
        self.cursor.register("blocks", columns)
        rows = self._write(sql, {name: v if isinstance(v, str) else list(v) for name, v in used.items()})
        self.cursor.unregister("blocks")
        return rows

    def _added(self, rows: int) -> None:
        self._rows += rows
        if self._rows > max(ROWS_BEFORE_MERGING, GROWTH_BEFORE_MERGING * self._merged_rows):
            self._rows = self._merged_rows = self._write(
                f"CREATE OR REPLACE TABLE {self.table} AS {_merged(self.table)}", {}
            )

    def _write(self, sql: str, parameters: dict[str, str | list[str]]) -> int:
        [(rows,)] = self.cursor.execute(sql, parameters).fetchall()
        return int(rows)


def _merged(table: str) -> str:
    return f"SELECT verdict, site, host, path, {TOTALS} FROM {table} GROUP BY ALL"


def shortened(blocks: Iterable[Block]) -> Iterator[Block]:
    """Yield the blocks with their lines cut down to the fields that are used."""
    for block in blocks:
        extractor = block.line_format.extractor
        rows, others = extractor.extract(block.text) if extractor else (block.text, None)
        if rows is not None:
            yield block._replace(text=rows)
        if others is not None:
            yield block._replace(line_format=NO_REQUESTS, text=others)


def totals_query(line_format: LineFormat, keeps_query: bool) -> str:
    """Return the query that totals the blocks. If the format has a time, each line stays a row of its own.

    `size` is that of the whole object. For a 206, `reach` is where its range ends, and `part` is its length
    if that end is not known.
    """
    # Looking for the marks first costs less than splitting and matching.
    has_mark = " OR ".join(f"contains(target, '{mark}')" for mark in "?#;=(")
    stem = "split_part(split_part(target, '?', 1), '#', 1)"
    path = rf"if({has_mark}, regexp_replace({stem}, '{_SECRETS}', '\4\5', 'g'), target)"
    if keeps_query:
        path += " || coalesce('?' || nullif(kept, ''), '')"
    steps = (
        *line_format.steps,
        f"""if(named = '', {line_format.site or "''"}, named) AS site,
            coalesce({line_format.host}, '') AS host,
            {line_format.target} AS target, {line_format.method} AS method, {line_format.status} AS status,
            TRY_CAST({line_format.size} AS UBIGINT) AS bytes,
            nullif(TRY_CAST({line_format.total} AS UBIGINT), 0) AS total,
            TRY_CAST(TRY_CAST({line_format.range_end} AS DOUBLE) + 1 AS UBIGINT) AS range_stop""",
        f"""CASE
            WHEN blank THEN 1
            WHEN {line_format.header} THEN 2
            WHEN ({line_format.whole} AND site <> '' AND site <> '-' AND target <> '' AND method <> ''
                AND NOT prefix(target, '?') AND NOT prefix(target, '#') AND strlen(status) <= 3
            ) IS NOT TRUE THEN 3
            WHEN method <> 'GET' AND upper(trim(method)) <> 'GET' THEN 4
            WHEN status <> '200' AND status <> '206' AND status <> '304' THEN 5
            WHEN {line_format.internal} THEN 6
            WHEN {line_format.uncacheable} THEN 7
            WHEN {line_format.dropped} THEN 8
            ELSE 0 END::TINYINT AS verdict""",
    )
    # The bytes sent may include headers, which are no part of the object.
    sent = f"least(bytes, {line_format.sent})" if line_format.sent else "bytes"
    timed = f", coalesce({line_format.time}, '') AS time, block" if line_format.time else ""
    return f"""
        SELECT verdict, if(verdict = 0, site, '') AS site, if(verdict = 0, host, '') AS host,
            if(verdict = 0, {path}, '') AS path, requests,
            if(status = '304', 0, {sent}::DOUBLE * requests) AS sent,
            if(status = '200', greatest(bytes, total), total) AS size,
            if(status = '206', range_stop, NULL) AS reach,
            if(status = '206' AND range_stop IS NULL, bytes, NULL) AS part {timed}
        FROM ({_with_columns(_groups(line_format, keeps_query), steps)})"""


def _groups(line_format: LineFormat, keeps_query: bool) -> str:
    """Return the query for the blocks' distinct keys. It runs for every line, so it checks little."""
    blank = "strlen(line) = 0 AS blank"
    key = "named, line" if line_format.key == "line" else f"named, {blank}, {line_format.key}"
    if keeps_query:
        kept = (
            f"list_filter(string_split({line_format.query}, '&'), lambda p: split_part(p, '=', 1) IN $kept)"
        )
        key += f", array_to_string(list_sort({kept}), '&') AS kept"
    lines = "SELECT named, block, unnest(string_split(text, '\n')) AS line FROM blocks"
    lines = _with_columns(lines, line_format.splits)
    groups = f"SELECT {key}, count(*) AS requests FROM ({lines}) GROUP BY ALL"
    if line_format.time:
        groups = f"SELECT {key}, 1 AS requests, block FROM ({lines})"
    return _with_columns(groups, [blank]) if line_format.key == "line" else groups


def _with_columns(rows: str, steps: Sequence[str]) -> str:
    for step in steps:
        rows = f"SELECT *, {step} FROM ({rows})"
    return rows
