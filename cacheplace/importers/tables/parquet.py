"""Reads rows from a Parquet file."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cacheplace.importers.tables.cells import Numeric, Row, Unsupported, moment, numeric, trimmed
from cacheplace.importers.tables.source import TableSource

# This many rows are held as Python objects at a time.
CHUNK_ROWS = 1 << 16


def parquet_rows(source: TableSource, data: bytes) -> list[Row]:
    """Return the column names and the rows."""
    chunks = list(parquet_chunks(source, [data]))
    records = (list(record) for _, columns in chunks for record in zip(*columns, strict=True))
    return [chunks[0][0], *map(Row, count(1), records)]


def parquet_chunks(source: TableSource, blocks: Iterable[bytes]) -> Iterator[tuple[Row, list[list[str]]]]:
    """Yield the column names with each column's next cells, at least once. This needs DuckDB."""
    try:
        import duckdb
    except ImportError:
        source.reject(
            None, 'is Parquet, which needs DuckDB: run pip install ".[logs]" in a clone of cacheplace'
        )
    # DuckDB gets a copy: the file may be gzipped or a pipe, and it would take a * in the name for a pattern.
    with TemporaryDirectory() as folder, duckdb.connect() as database:
        copy = Path(folder, "table.parquet")
        with copy.open("wb") as file:
            file.writelines(blocks)
        try:
            table = database.read_parquet(str(copy))
            header = Row("the column names", [trimmed(name) for name in table.columns])
            converters = [_converter(str(kind)) for kind in table.types]
            # As text, a 32-bit 0.1 stays 0.1.
            texts = database.execute("SELECT COLUMNS(*)::VARCHAR FROM read_parquet(?)", [str(copy)])
            while True:
                records = texts.fetchmany(CHUNK_ROWS)
                yield header, [_cells(records, *each) for each in enumerate(converters)]
                if len(records) < CHUNK_ROWS:
                    break
        except duckdb.Error as error:
            source.reject(None, f"is not readable Parquet: {str(error).replace(str(copy), str(source))}")


def _cells(records: list[tuple[Any, ...]], column: int, convert: Callable[[str], str]) -> list[str]:
    """Return a column's cells. Each distinct text is converted once."""
    texts = list(map(itemgetter(column), records))
    cells = {text: "" if text is None else convert(text) for text in set(texts)}
    return list(map(cells.__getitem__, texts))


def _converter(kind: str) -> Callable[[str], str]:
    """Return the function that makes a cell from the text of a value of this type."""
    if kind in ("VARCHAR", "UUID", "BLOB"):
        return trimmed
    if re.fullmatch(r"U?[A-Z]*INT(EGER)?", kind):
        return Numeric
    if re.fullmatch(r"FLOAT|DOUBLE|DECIMAL\(.*\)", kind):
        return lambda text: numeric(float(text))
    description = f"a value of type {kind}"
    if re.fullmatch(r"DATE|TIME[A-Z_ ]*", kind):
        return lambda text: moment(text, description)
    return lambda _: Unsupported(description)
