"""Reads rows from a Parquet file."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, count
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from cacheplace.errors import CacheplaceError
from cacheplace.importers.optional import import_duckdb
from cacheplace.importers.tables.cells import Numeric, Row, Unsupported, moment, numeric, trimmed
from cacheplace.importers.tables.source import TableSource
from cacheplace.importers.text_columns import TextColumn

# This many rows are held as Python objects at a time.
CHUNK_ROWS = 1 << 16
# No UTF-8 text holds this byte, so it can end each cell.
_CELL_END = 0xFF
_TEXT = re.compile(r"VARCHAR|UUID|BLOB")
_INTEGER = re.compile(r"U?[A-Z]*INT(EGER)?")
_FRACTION = re.compile(r"FLOAT|DOUBLE|DECIMAL\(.*\)")
_TIME = re.compile(r"DATE|TIME[A-Z_ ]*")


class ParquetTable:
    """An open Parquet file. DuckDB gives its values as text, so that a 32-bit 0.1 stays 0.1."""

    def __init__(self, source: TableSource, database: Any, path: Path) -> None:
        self._source = source
        self._database = database
        self._path = str(path)
        relation = database.read_parquet(self._path)
        self._kinds = [str(kind) for kind in relation.types]
        self.header = Row("the column names", [trimmed(name) for name in relation.columns])

    def rows(self) -> list[Row]:
        """Return all the rows."""
        records = self._select("COLUMNS(*)::VARCHAR").fetchall()
        columns = (
            _cells(list(map(itemgetter(index), records)), kind) for index, kind in enumerate(self._kinds)
        )
        return list(map(Row, count(1), map(list, zip(*columns, strict=True))))

    def chunks(self, columns: Mapping[str, int]) -> Iterator[dict[str, TextColumn]]:
        """Yield the next cells of each role's column.

        DuckDB joins the cells of each row, which saves making a Python object for every cell.
        """
        cells = (
            f"encode(coalesce({self._text(role, index)}, '')) || '\\x{_CELL_END:X}'::BLOB"
            for role, index in columns.items()
        )
        joined = self._select(" || ".join(cells))
        while records := joined.fetchmany(CHUNK_ROWS):
            data = np.frombuffer(b"".join(chain.from_iterable(records)), np.uint8)
            if not data.all():
                self._source.reject(None, "has a NUL character in a cell")
            stop = np.flatnonzero(data == _CELL_END)
            starts, stops = (
                edge.reshape(-1, len(columns)).T.copy() for edge in (np.r_[0, stop[:-1] + 1], stop)
            )
            yield {
                role: _typed(TextColumn(data, starts[slot], stops[slot]), role, self._kinds[index])
                for slot, (role, index) in enumerate(columns.items())
            }

    def _select(self, columns: str) -> Any:
        return self._database.execute(f"SELECT {columns} FROM read_parquet(?)", [self._path])

    def _text(self, role: str, index: int) -> str:
        """Return the SQL for a column's text. A time that is a whole number loses its point."""
        text = f"#{index + 1}::VARCHAR"
        if role in ("time", "date") and _FRACTION.fullmatch(self._kinds[index]):
            return rf"regexp_replace({text}, '\.0+$', '')"
        return f"trim({text})" if role in ("time", "date") and self._kinds[index] == "VARCHAR" else text


def parquet_rows(source: TableSource, data: bytes) -> list[Row]:
    """Return the column names and the rows."""
    with open_parquet(source, [data]) as table:
        return [table.header, *table.rows()]


@contextmanager
def open_parquet(source: TableSource, blocks: Iterable[bytes]) -> Iterator[ParquetTable]:
    """Open the file that has these bytes. This needs DuckDB."""
    try:
        duckdb = import_duckdb("is Parquet, which")
    except CacheplaceError as error:
        source.reject(None, str(error))
    # DuckDB gets a copy: the file may be gzipped or a pipe, and it would take a * in the name for a pattern.
    with TemporaryDirectory() as folder, duckdb.connect() as database:
        copy = Path(folder, "table.parquet")
        with copy.open("wb") as file:
            file.writelines(blocks)
        try:
            yield ParquetTable(source, database, copy)
        except duckdb.Error as error:
            source.reject(None, f"is not readable Parquet: {str(error).replace(str(copy), str(source))}")


def _typed(column: TextColumn, role: str, kind: str) -> TextColumn:
    """Return the column with cells that carry their type, unless their text alone says the same."""
    is_time = role in ("time", "date") and (_TIME.fullmatch(kind) or _FRACTION.fullmatch(kind))
    if is_time or _TEXT.fullmatch(kind) or _INTEGER.fullmatch(kind):
        return column
    texts, _, codes = column.distinct()
    return TextColumn.of(_cells(texts, kind)).take(codes.astype(np.int64))


def _cells(texts: list[str], kind: str) -> list[str]:
    """Return a column's cells. Each distinct text is converted once."""
    convert = _converter(kind)
    cells = {text: convert(text) if text else "" for text in set(texts)}
    return list(map(cells.__getitem__, texts))


def _converter(kind: str) -> Callable[[str], str]:
    """Return the function that makes a cell from the text of a value of this type."""
    if _TEXT.fullmatch(kind):
        return trimmed
    if _INTEGER.fullmatch(kind):
        return Numeric
    if _FRACTION.fullmatch(kind):
        return lambda text: numeric(float(text))
    description = f"a value of type {kind}"
    if _TIME.fullmatch(kind):
        return lambda text: moment(text, description)
    return lambda _: Unsupported(description)
