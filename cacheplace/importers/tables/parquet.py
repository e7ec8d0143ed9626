"""Reads rows from a Parquet file."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

from cacheplace.importers.tables.cells import Numeric, Row, Unsupported, numeric, trimmed
from cacheplace.importers.tables.source import TableSource


def parquet_rows(source: TableSource, data: bytes) -> list[Row]:
    """Return the column names and the rows. This needs DuckDB, which is an optional dependency."""
    try:
        import duckdb
    except ImportError:
        source.reject(
            None, 'is Parquet, which needs DuckDB: run pip install ".[logs]" in a clone of cacheplace'
        )
    # DuckDB gets a copy: the file may be gzipped or a pipe, and it would take a * in the name for a pattern.
    with TemporaryDirectory() as folder, duckdb.connect() as database:
        copy = Path(folder, "table.parquet")
        copy.write_bytes(data)
        try:
            table = database.read_parquet(str(copy))
            names, kinds = table.columns, [str(kind) for kind in table.types]
            # As text, a 32-bit 0.1 stays 0.1.
            records = table.project("COLUMNS(*)::VARCHAR").fetchall()
        except duckdb.Error as error:
            source.reject(None, f"is not readable Parquet: {str(error).replace(str(copy), str(source))}")
    rows = (Row(number, list(map(_cell, record, kinds))) for number, record in enumerate(records, 1))
    return [Row("the column names", [trimmed(name) for name in names]), *rows]


def _cell(text: str | None, kind: str) -> str:
    if text is None:
        return ""
    if kind in ("VARCHAR", "UUID", "BLOB"):
        return trimmed(text)
    if re.fullmatch(r"U?[A-Z]*INT(EGER)?", kind):
        return Numeric(text)
    if re.fullmatch(r"FLOAT|DOUBLE|DECIMAL\(.*\)", kind):
        return numeric(float(text))
    return Unsupported(f"a value of type {kind}")
