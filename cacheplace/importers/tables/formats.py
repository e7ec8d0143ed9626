"""Reads the rows of a file in any format. The content decides the format, since names are often wrong."""

from pathlib import Path

from cacheplace.importers.tables.cells import Row
from cacheplace.importers.tables.drawn import drawn_rows, is_drawn
from cacheplace.importers.tables.fences import is_fenced, unfenced
from cacheplace.importers.tables.json_tables import is_json, json_rows
from cacheplace.importers.tables.listings import listing_rows
from cacheplace.importers.tables.source import TableSource
from cacheplace.importers.tables.text import decoded, delimited_rows
from cacheplace.inputs.files import ZIP_MAGIC, read_whole

# Both xls files and workbooks with a password are OLE compound files.
_OLE_MAGIC = b"\xd0\xcf\x11\xe0"
_PARQUET_MAGIC = b"PAR1"


def read_rows(source: TableSource) -> list[Row]:
    """Return the rows that are not empty, without any empty columns on their left."""
    data = read_whole(str(source), Path(source.path))
    rows = [row for row in rows_of(source, data) if any(row.cells)]
    while rows and not any(cells[0] for _, cells in rows):
        rows = [Row(at, cells[1:]) for at, cells in rows]
    return rows


def is_parquet(head: bytes) -> bool:
    """Return whether a file that starts with these bytes is Parquet."""
    return head.startswith(_PARQUET_MAGIC) and b"\0" in head


def is_binary(head: bytes) -> bool:
    """Return whether a file that starts with these bytes is a workbook or Parquet."""
    return head.startswith((ZIP_MAGIC, _OLE_MAGIC)) or is_parquet(head)


def rows_of(source: TableSource, data: bytes) -> list[Row]:
    """Return all the rows in a file's bytes."""
    if data.startswith(ZIP_MAGIC):
        from cacheplace.importers.tables.workbooks import workbook_rows  # openpyxl is slow to load.

        return workbook_rows(source, data)
    if data.startswith(_OLE_MAGIC):
        source.reject(None, "is an xls file, or has a password; save it as plain xlsx or as CSV")
    if is_parquet(data):
        from cacheplace.importers.tables.parquet import parquet_rows  # NumPy and numba are slow to load.

        return parquet_rows(source, data)
    text = decoded(source, data)
    if is_drawn(text):
        return drawn_rows(source, text)
    if is_fenced(text):
        text = unfenced(source, text)
    if is_json(text):
        return json_rows(source, text)
    listing = listing_rows(source, text) if source.table == "objects" else None
    return listing or delimited_rows(source, text)
