"""Reads a table in chunks of rows, so that memory does not follow its length.

Delimited text, JSON lines and Parquet are streamed. Any other format is read whole.
"""

import codecs
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from types import NoneType
from typing import Any, NamedTuple

from cacheplace.arrays import Ints
from cacheplace.importers.files import InputFile
from cacheplace.importers.tables.cells import Row, trimmed
from cacheplace.importers.tables.drawn import is_drawn
from cacheplace.importers.tables.fences import is_fenced
from cacheplace.importers.tables.formats import is_binary, is_parquet, rows_of
from cacheplace.importers.tables.headers import Header, body_rows, find_header
from cacheplace.importers.tables.json_tables import (
    decode_lines,
    first_record_line,
    is_json,
    json_cell,
    record_rows,
    without_title,
)
from cacheplace.importers.tables.parquet import open_parquet
from cacheplace.importers.tables.source import TableSource
from cacheplace.importers.tables.splitting import count_lines, split_plain
from cacheplace.importers.tables.text import (
    NOT_A_TABLE,
    choose_delimiter,
    from_code_page,
    split_rows,
    without_colours,
)
from cacheplace.importers.text_columns import TextColumn
from cacheplace.inputs.reading import is_unicode

# A chunk is about this much text. More would repeat fewer ids from chunk to chunk, and take more memory.
BLOCK_BYTES = 8 << 20
# JSON is held as Python objects, which take about twenty times the memory of their text.
JSON_BLOCK_BYTES = 1 << 20
# The delimiter and the header are looked for in this many lines, which leaves space for blank ones.
_LINES_SAMPLED = 200
# Text that runs this far with no line break is not delimited, and must not fill the memory.
_MAX_LINE_BYTES = 64 << 20


class Chunk(NamedTuple):
    """Some rows of a table: the place of each in its file, and the heading and the cells of each role."""

    places: Sequence[int | str] | Ints
    headings: dict[str, str]
    columns: dict[str, TextColumn]

    def at(self, row: int) -> int | str:
        place = self.places[row]
        return place if isinstance(place, str) else int(place)


def stream_table(source: TableSource, file: InputFile) -> Iterator[Chunk]:
    """Yield the rows below the header. No chunk is empty."""
    return (chunk for chunk in _chunks(source, file) if len(chunk.places))


def _chunks(source: TableSource, file: InputFile) -> Iterator[Chunk]:
    head = file.head.decode(json.detect_encoding(file.head), errors="replace")
    head = without_colours(head).replace("\r\n", "\n").replace("\r", "\n")
    if is_parquet(file.head):
        yield from _parquet_chunks(source, file)
    elif is_binary(file.head) or is_drawn(head) or is_fenced(head):
        yield from _whole_file(source, file)
    elif start := first_record_line(head):
        yield from _json_chunks(source, file, start)
    elif is_json(head):
        yield from _whole_file(source, file)
    else:
        yield from _delimited_chunks(source, _line_blocks(source, file, BLOCK_BYTES))


def _whole_file(source: TableSource, file: InputFile) -> Iterator[Chunk]:
    return _with_own_header(source, rows_of(source, b"".join(file.blocks(BLOCK_BYTES))))


def _with_own_header(source: TableSource, rows: list[Row]) -> Iterator[Chunk]:
    """Yield the chunk of rows that include their header, unless all are empty."""
    if rows := _filled(rows):
        header = find_header(source, rows)
        yield _chunk(source, header, rows[header.top + 1 :])


def _parquet_chunks(source: TableSource, file: InputFile) -> Iterator[Chunk]:
    with open_parquet(source, file.blocks(BLOCK_BYTES)) as table:
        header = find_header(source, [table.header])
        first = 1
        for columns in table.chunks(header.columns):
            rows = len(columns["object"])
            yield Chunk(range(first, first + rows), _headings(header), columns)
            first += rows


def _json_chunks(source: TableSource, file: InputFile, start: int) -> Iterator[Chunk]:
    """Yield the chunks of JSON lines whose first record is on the line `start`."""
    keys: list[str] = []
    for line, block in _line_blocks(source, file, JSON_BLOCK_BYTES):
        text = without_title(source, block.decode(), start) if line < start else block.decode()
        records = decode_lines(source, text, max(line, start))
        if set(map(type, records.values)) == {dict} and any(records.values):
            keys[:] = dict.fromkeys(chain(keys, chain.from_iterable(records.values)))
            header = find_header(source, [Row("the keys", list(map(trimmed, keys)))])
            columns = {
                role: _json_column([each.get(keys[index]) for each in records.values], is_time=role == "time")
                for role, index in header.columns.items()
            }
            if (columns["object"].stop > columns["object"].start).all():
                yield Chunk(records.lines, _headings(header), columns)
                continue
        # Going row by row leaves out the empty records, and places any fault.
        if records.values:
            yield from _with_own_header(source, record_rows(source, records, keys))


def _json_column(values: list[Any], *, is_time: bool) -> TextColumn:
    """Return a column of JSON values. Cells are made one by one only if their types matter."""
    kinds = set(map(type, values))
    if kinds == {str}:
        texts = list(map(str.strip, values))
    elif kinds <= {int, NoneType} or (is_time and kinds <= {int, float}):
        texts = ["" if value is None else str(value).removesuffix(".0") for value in values]
    else:
        return TextColumn.of(list(map(json_cell, values)))
    joined = "".join(texts)
    if "\0" in joined or not is_unicode(joined):
        return TextColumn.of(list(map(json_cell, values)))
    return replace(TextColumn.of(texts), cells=None)


def _delimited_chunks(source: TableSource, blocks: Iterator[tuple[int, bytes]]) -> Iterator[Chunk]:
    line, block = next(blocks, (1, b""))
    lines = block.split(b"\n", _LINES_SAMPLED)
    sample = choose_delimiter(source, b"\n".join([*lines[:_LINES_SAMPLED], b""]).decode())
    rows, _ = split_rows(source, sample, is_complete=len(lines) <= _LINES_SAMPLED)
    if not _filled(rows):
        source.reject(None, "is empty")
    header = find_header(source, _filled(rows))
    assert isinstance(header.row.at, int)
    assert source.delimiter is not None
    above = header.row.at + sum(cell.count("\n") for cell in header.row.cells)
    heading_line = lines[header.row.at - 1] + b"\n"
    blocks = chain([(above + 1, b"".join(block.split(b"\n", above)[above:]))], blocks)
    del block, lines

    unfinished = b""
    for line, block in blocks:
        line -= count_lines(unfinished)
        block = unfinished + block
        # Files that were joined end to end repeat their header.
        block = (b"\n" + block).replace(b"\n" + heading_line, b"\n\n")[1:] if heading_line in block else block
        plain = split_plain(block, source.delimiter, len(header.row.cells), header.columns)
        if plain:
            unfinished = b""
            yield Chunk(plain[0] + line, _headings(header), plain[1])
        else:
            # A quoted cell may go on in the next block.
            rows, next_line = split_rows(source, block.decode(), line, is_complete=False)
            unfinished = block.split(b"\n", next_line - line)[-1]
            line = next_line
            yield _chunk(source, header, _filled(rows))
    split_rows(source, unfinished.decode(), line)


def _filled(rows: list[Row]) -> list[Row]:
    return [row for row in rows if any(row.cells)]


def _headings(header: Header) -> dict[str, str]:
    return {role: header.row.cells[index] for role, index in header.columns.items()}


def _chunk(source: TableSource, header: Header, rows: list[Row]) -> Chunk:
    rows = body_rows(source, header, rows)
    columns = {
        role: TextColumn.of([cells[index] for _, cells in rows]) for role, index in header.columns.items()
    }
    return Chunk([row.at for row in rows], _headings(header), columns)


def _line_blocks(source: TableSource, file: InputFile, size: int) -> Iterator[tuple[int, bytes]]:
    """Yield whole lines in UTF-8, each ending in a line feed, with the number of the first."""
    line = 1
    is_unicode: bool | None = None
    for block in _whole_lines(source, _without_wide_characters(source, file, size)):
        if not block.isascii():
            was_unicode, is_unicode = is_unicode, is_unicode is not False and _is_utf8(block)
            if was_unicode and not is_unicode:
                at = line + block.decode(errors="replace").partition("\ufffd")[0].count("\n")
                source.reject(f"line {at}", "is not UTF-8, though earlier lines are")
            if is_unicode:
                # Files that were joined end to end may have a byte-order mark at the start of each.
                block = block.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
            else:
                block = from_code_page(source, block, line, is_noted=was_unicode is False).encode()
        if b"\0" in block:
            source.reject(None, NOT_A_TABLE)
        yield line, without_colours(block.decode()).encode() if b"\x1b" in block else block
        line += count_lines(block)


def _is_utf8(block: bytes) -> bool:
    try:
        block.decode()
    except UnicodeDecodeError:
        return False
    return True


def _without_wide_characters(source: TableSource, file: InputFile, size: int) -> Iterator[bytes]:
    """Yield the file's blocks, converted to UTF-8 if they are UTF-16 or UTF-32."""
    encoding = json.detect_encoding(file.head)
    if encoding.startswith("utf-8"):
        yield from file.blocks(size)
        return
    try:
        yield from (text.encode() for text in codecs.iterdecode(file.blocks(size), encoding))
    except UnicodeError:
        source.reject(None, f"is not valid {encoding} text")


def _whole_lines(source: TableSource, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield the same bytes cut at the ends of lines, with every kind of line break as a line feed."""
    block = next(blocks, b"")
    for following in blocks:
        # A carriage return at the very end may be half of a pair.
        end = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1
        if len(block) - end > _MAX_LINE_BYTES:
            source.reject(None, NOT_A_TABLE)
        if end:
            yield _with_line_feeds(block[:end])
        block = block[end:] + following
    if block:
        yield _with_line_feeds(block if block.endswith(b"\n") else block + b"\n")


def _with_line_feeds(block: bytes) -> bytes:
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
