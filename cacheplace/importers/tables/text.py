"""Decodes a file's bytes, and reads rows from delimited text such as CSV."""

import csv
import io
import json
import re
from collections import Counter
from contextlib import suppress
from itertools import islice

from cacheplace.importers.tables.cells import Row, trimmed
from cacheplace.importers.tables.source import TableSource
from cacheplace.wording import quoted

NOT_A_TABLE = "is not a table in CSV, TSV, Markdown, xlsx, JSON or Parquet"

# In a tie the earlier one wins: commas also stand inside numbers and titles.
_DELIMITERS = "\t;|,"
# The delimiter is chosen from this many lines, which is enough to outnumber those of a title.
_LINES_SAMPLED = 50
# A note on a guessed code page quotes this many characters on each side of the first doubtful one.
_CONTEXT_CHARACTERS = 20
# Another code page, read as Windows-1252, gives symbols or long runs of accented letters.
_NOT_WESTERN = re.compile(r"[^\x00-\x7fÀ-ÖØ-öø-ÿŠšŽžŒœ\xa0€°–—‘’“”…]|[^\x00-\x7f]{3}")


def decoded(source: TableSource, data: bytes) -> str:
    """Return the file as text. Unicode is detected, so `encoding` applies only to other files."""
    unicode = json.detect_encoding(data)
    try:
        text = data.decode(unicode)
    except UnicodeDecodeError as error:
        if unicode != "utf-8":
            source.reject(None, f"is not valid {error.encoding} text (byte {error.start})")
        text = from_code_page(source, data)
    if "\0" in text:
        source.reject(None, NOT_A_TABLE)
    return without_colours(text).replace("\r\n", "\n").replace("\r", "\n")


def without_colours(text: str) -> str:
    """Return the text without the codes that colour it in a terminal."""
    return re.sub(r"\x1b\[[0-9;]*m", "", text) if "\x1b" in text else text


def from_code_page(source: TableSource, data: bytes, first_line: int = 1, *, is_noted: bool = False) -> str:
    """Decode with the user's code page, or else as Windows-1252 if the result looks Western European.

    `is_noted` says that the user was told of that guess for an earlier part of the file.
    """
    first = 0
    try:
        data.decode()
    except UnicodeDecodeError as error:
        first = error.start

    def line(byte: int) -> str:
        return f"line {first_line - 1 + len(data[: byte + 1].splitlines())}"

    if source.encoding:
        try:
            return data.decode(source.encoding)
        except LookupError:
            source.reject(
                None, f"cannot be read as {quoted(source.encoding)}: --encoding takes a name such as cp1250"
            )
        except UnicodeError as error:
            source.reject(
                line(getattr(error, "start", first)), f"is not {source.encoding} text, as --encoding says"
            )
    text = data.decode("cp1252", errors="replace")
    flag = source.flag("encoding", "NAME")
    if "\0" not in text:
        if odd := _NOT_WESTERN.search(text):
            source.reject(line(odd.start()), f"is not UTF-8; name its code page, such as cp1250, with {flag}")
        before = re.split(r"[\r\n]", text[:first])[-1][-_CONTEXT_CHARACTERS:]
        after = re.split(r"[\r\n]", text[first : first + _CONTEXT_CHARACTERS])[0]
        sample = quoted(before + after)
        remark = f"is not UTF-8, and reads {sample} in Windows-1252; if that is wrong, use {flag}"
        if not is_noted:
            source.note(line(first), remark)
    return text


def delimited_rows(source: TableSource, text: str) -> list[Row]:
    """Return the rows of a whole file."""
    return split_rows(source, choose_delimiter(source, text))[0]


def choose_delimiter(source: TableSource, text: str) -> str:
    """Set the delimiter that a `sep=` line declares, or else the most regular one. Return the other text."""
    source.has_lines = True
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        source.delimiter = declared[1]
        return text[declared.end() :]
    source.delimiter = max(_DELIMITERS, key=lambda delimiter: _regularity(text, delimiter))
    return text


def split_rows(
    source: TableSource, text: str, first_line: int = 1, *, is_complete: bool = True
) -> tuple[list[Row], int]:
    """Return the rows, and the number of the line after them.

    Unless the text is complete, it may end within a quoted cell, whose row is then left out.
    """
    assert source.delimiter is not None
    # A strict reader notices a quote left open, but also rejects a space after a closing one.
    text = re.sub(rf'(?<=[^"])"[ \xa0]+(?={re.escape(source.delimiter)}|\n|\Z)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=source.delimiter, skipinitialspace=True, strict=True)
    rows = []
    line = first_line
    try:
        for cells in reader:
            rows.append(Row(line, [trimmed(cell) for cell in cells]))
            line = first_line + reader.line_num
    except csv.Error as error:
        if is_complete or "unexpected end of data" not in str(error):
            source.reject(line, f"has a quote that is left open or out of place ({error})")
    return rows, line


def ends_in_quoted_cell(text: str) -> bool:
    """Return whether the text is delimited, and breaks off within a quoted cell."""
    return text.count('"') % 2 == 1 and re.search(r'[,;\t|]"', text) is not None


def regular_lines(text: str) -> int:
    """Return how many of the first lines the best delimiter splits into the same number of cells."""
    return max(_regularity(text, delimiter) for delimiter in _DELIMITERS)


def _regularity(text: str, delimiter: str) -> int:
    """Return how many of the first lines this delimiter splits into the same number of cells."""
    widths: Counter[int] = Counter()
    lines = islice(filter(str.strip, io.StringIO(text)), _LINES_SAMPLED)
    with suppress(csv.Error):
        widths.update(len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    return max((count for width, count in widths.items() if width > 1), default=0)
