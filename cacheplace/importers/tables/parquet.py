"""Reads rows from a Parquet file."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from cacheplace.importers.tables.cells import Numeric, Row, Unsupported, moment, numeric, trimmed
from cacheplace.importers.tables.source import TableSource

# This many rows are held as Python objects at a time.
CHUNK_ROWS = 1 << 16


def parquet_rows(source: TableSource, data: bytes) -> list[Row]:
    """Return the column names and the rows."""
    first, *others = parquet_chunks(source, [data])
    return first + [row for rows in others for row in rows[1:]]


def parquet_chunks(source: TableSource, blocks: Iterable[bytes]) -> Iterator[list[Row]]:
    """Yield lists of rows that each start with the column names. This needs DuckDB, which is optional."""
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
            for first in count(1, CHUNK_ROWS):
                records = texts.fetchmany(CHUNK_ROWS)
                columns = (
                    ["" if text is None else convert(text) for text in column]
                    for convert, column in zip(converters, zip(*records, strict=True), strict=False)
                )
                yield [header, *map(Row, count(first), map(list, zip(*columns, strict=True)))]
                if len(records) < CHUNK_ROWS:
                    break
        except duckdb.Error as error:
            source.reject(None, f"is not readable Parquet: {str(error).replace(str(copy), str(source))}")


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
