"""Combines the totals of all the threads into ids, sizes and demand."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median_low
from typing import TYPE_CHECKING

import numpy as np

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.logs.aggregation import REASONS
from cacheplace.importers.logs.id_checks import IdChecks
from cacheplace.importers.logs.options import LogOptions
from cacheplace.importers.logs.reader import FormatReport, LogReader

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

# A 206 with many ranges has a header for each, so it can be longer than its object. One that is longer by
# more than this, which is room for thousands of ranges, shows that every 200 was cut short.
_MAX_MULTIPART_OVERHEAD = 1 << 20
_UNPRINTABLE = r"[\pC\p{Zl}\p{Zp}]"
_URL_START = "^[A-Za-z][A-Za-z0-9+.-]*://(?:[^/?]*@)?([^/?]*)"


@dataclass(frozen=True)
class LogCounts:
    """What some logs hold. Sites and objects are sorted by id."""

    demand: dict[str, dict[str, float]]
    """`{site: {object: requests}}`, as an instance takes it."""
    sizes: dict[str, int]
    """In bytes, for every object; empty if no response had a size."""
    partial_sizes: list[str]
    """Objects that were sent only in parts, so that their size is a lower limit."""
    guessed_sizes: list[str]
    """Objects whose size no line gives. They have the median of the others."""
    counted: int
    """The lines that were requests for a cacheable object."""
    skipped: dict[str, int]
    """All the other lines, by reason."""
    formats: list[FormatReport] = field(default_factory=list)
    """How the files were read: the format, the field of each role, and the roles that were not found."""
    notes: list[str] = field(default_factory=list)
    """The guesses that may be wrong and the options that had no effect, each with what settles it."""


def add_up(
    database: "DuckDBPyConnection",
    tables: Sequence[str],
    reader: LogReader,
    options: LogOptions,
    *,
    by_bytes: bool,
) -> LogCounts:
    """Return the counts in these tables of totals."""
    rows = " UNION ALL ".join(f"FROM {table}" for table in tables)
    database.execute(f"CREATE VIEW totals AS {rows}")
    lines = dict(database.execute("SELECT verdict, sum(requests) FROM totals GROUP BY ALL").fetchall())
    assign_ids(database, ignore_host=options.ignore_host, airports=options.airports)

    objects = database.execute("SELECT object, size, partial FROM objects ORDER BY number").fetchall()
    known = [size for _, size, _ in objects if size]
    if by_bytes and objects and not known:
        raise InvalidInputError([Fault("--by-bytes", "needs the sizes of responses, and the logs have none")])
    usual = median_low(known) if known else None
    names = [name for name, _, _ in objects]
    checks = IdChecks(options)
    demand = _demand(database, names, by_bytes)
    checks.add(demand, names, max(known, default=0))
    skipped = {reason: lines[verdict] for verdict, reason in enumerate(REASONS, 1) if verdict in lines}
    return LogCounts(
        demand=demand,
        sizes={name: size or usual for name, size, _ in objects} if usual else {},
        partial_sizes=[name for name, _, partial in objects if partial],
        guessed_sizes=[name for name, size, _ in objects if not size] if usual else [],
        counted=lines.get(0, 0),
        skipped=skipped,
        formats=reader.reports(),
        notes=[*reader.finish(lines.get(0, 0), skipped), *checks.notes()],
    )


def assign_ids(database: "DuckDBPyConnection", *, ignore_host: bool, airports: bool) -> None:
    """Create the tables that give each spelling of a site or an object one id, whatever the log's format."""
    site = "regexp_replace(trim(site), '^([A-Z]{3})[0-9].*', '\\1')" if airports else "trim(site)"
    host = (
        "''" if ignore_host else "regexp_replace(lower(if(authority = '-', '', authority)), ':(80|443)$', '')"
    )
    # nginx writes \xE9 where the others write %E9.
    spelled = rf"regexp_replace({host} || local, '\\x([[:xdigit:]]{{2}})', '%\1', 'g')"
    database.execute(
        f"""
        CREATE OR REPLACE TEMP TABLE sites AS
        SELECT site, {_escaped("spelled", _UNPRINTABLE)} AS id, dense_rank() OVER (ORDER BY id) AS rank
        FROM (
            SELECT site, coalesce(nullif({site}, ''), '%20') AS spelled
            FROM totals WHERE verdict = 0 GROUP BY site
        );

        CREATE OR REPLACE TEMP TABLE paths AS
        SELECT host, path, size, reach, part, {_escaped("spelled", "[^!-~]")} AS object
        FROM (
            SELECT host, path, max(size) AS size, max(reach) AS reach, max(part) AS part,
                if(prefix(path, '/'), '', regexp_extract(path, '{_URL_START}', 1)) AS host_in_url,
                if(host_in_url = '', host, host_in_url) AS authority,
                CASE WHEN prefix(path, '/') THEN path
                    WHEN regexp_matches(path, '{_URL_START}') THEN regexp_replace(path, '{_URL_START}/?', '/')
                    WHEN host IN ('', '-') THEN path
                    WHEN prefix(path, host || '/') THEN path[length(host) + 1:]
                    ELSE '/' || path END AS local,
                {spelled} AS spelled
            FROM totals WHERE verdict = 0 GROUP BY host, path
        );

        CREATE OR REPLACE TEMP TABLE objects AS
        SELECT object, row_number() OVER (ORDER BY object) - 1 AS number,
            if(greatest(whole, parts) = 0, 1, greatest(whole, parts)) AS size,
            parts > coalesce(whole, 0) AS partial
        FROM (
            SELECT object, max(size) AS whole, greatest(max(reach), if(
                whole > 0 AND max(part)::HUGEINT - whole <= {_MAX_MULTIPART_OVERHEAD}, NULL, max(part)
            )) AS parts
            FROM paths GROUP BY object
        )
        """
    )


def _escaped(text: str, unsafe: str) -> str:
    """Return SQL that percent-encodes unsafe characters.

    It also encodes a first character that a spreadsheet would run or drop.
    """
    first = "[-=+@''＝＋－＠]"
    encoded = "regexp_replace(hex(encode(c)), '(..)', '%\\1', 'g')"
    each = f"if(regexp_matches(c, '{unsafe}') OR i = 1 AND regexp_matches(c, '{first}'), {encoded}, c)"
    whole = f"array_to_string(list_transform(regexp_extract_all({text}, '(?s).'), lambda c, i: {each}), '')"
    return f"if(regexp_matches({text}, '^{first}|{unsafe}'), {whole}, {text})"


def _demand(
    database: "DuckDBPyConnection", objects: list[str], by_bytes: bool
) -> dict[str, dict[str, float]]:
    # No response counts for more than one request, however long its headers and boundaries.
    share = "least(coalesce(sum(sent) / any_value(objects.size), 0), sum(requests))"
    amount = share if by_bytes else "sum(requests)::BIGINT"
    pairs = database.execute(
        f"""
        SELECT rank, number, {amount} AS amount
        FROM totals JOIN sites USING (site) JOIN (
            SELECT host, path, number, objects.size FROM paths JOIN objects USING (object)
        ) AS objects USING (host, path)
        WHERE verdict = 0 GROUP BY ALL HAVING amount > 0 ORDER BY rank, number
        """
    ).fetchnumpy()
    ranks, amounts = np.asarray(pairs["rank"]), np.asarray(pairs["amount"])
    names = np.array(objects, dtype=object)[np.asarray(pairs["number"])]
    demand = {}
    for rank, site in database.execute("SELECT DISTINCT rank, id FROM sites ORDER BY rank").fetchall():
        own = slice(*np.searchsorted(ranks, [rank, rank + 1]))
        demand[site] = dict(zip(names[own].tolist(), amounts[own].tolist(), strict=True))
    return demand
