"""Bytes → text, and delimited text → rows."""

import csv
import io
import json
import re
from collections import Counter
from contextlib import suppress
from itertools import islice

from cacheplace.importers.tables.cells import Row, trimmed
from cacheplace.importers.tables.source import Source
from cacheplace.wording import quoted

# In a tie the earlier one wins: commas also stand inside numbers and titles.
_DELIMITERS = "\t;|,"
_LINES_SAMPLED = 50
# Another code page, read as Windows-1252, gives symbols or long runs of accented letters.
_NOT_WESTERN = re.compile(r"[^\x00-\x7fÀ-ÖØ-öø-ÿŠšŽžŒœ\xa0€°–—‘’“”…]|[^\x00-\x7f]{3}")


def decoded(source: Source, data: bytes) -> str:
    """Unicode shows itself, so `encoding` is only for the files that are something else."""
    unicode = json.detect_encoding(data)
    try:
        text = data.decode(unicode)
    except UnicodeDecodeError as error:
        if unicode != "utf-8":
            source.refuse(None, f"is not valid {error.encoding} text (byte {error.start})")
        text = _from_code_page(source, data, error.start)
    if "\0" in text:
        source.refuse(None, "is not a table in CSV, TSV, xlsx, JSON or Parquet")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _from_code_page(source: Source, data: bytes, first: int) -> str:
    def line(byte: int) -> str:
        return f"line {len(data[: byte + 1].splitlines())}"

    if source.encoding:
        try:
            return data.decode(source.encoding)
        except LookupError:
            source.refuse(
                None, f"cannot be read as {quoted(source.encoding)}: --encoding takes a name such as cp1250"
            )
        except UnicodeError as error:
            source.refuse(
                line(getattr(error, "start", first)), f"is not {source.encoding} text, as --encoding says"
            )
    text = data.decode("cp1252", errors="replace")
    flag = source.flag("encoding", "NAME")
    if "\0" not in text:
        if odd := _NOT_WESTERN.search(text):
            source.refuse(line(odd.start()), f"is not UTF-8; name its code page, such as cp1250, with {flag}")
        sample = quoted(
            re.split(r"[\r\n]", text[:first])[-1][-20:] + re.split(r"[\r\n]", text[first : first + 20])[0]
        )
        source.note(
            line(first), f"is not UTF-8, and reads {sample} in Windows-1252; if that is wrong, use {flag}"
        )
    return text


def delimited_rows(source: Source, text: str) -> list[Row]:
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        source.delimiter, text = declared[1], text[declared.end() :]
    else:
        source.delimiter = max(_DELIMITERS, key=lambda delimiter: _regularity(text, delimiter))
    # A strict reader notices a quote left open, but also minds a space after a closing one.
    text = re.sub(rf'(?<=[^"])"[ \xa0]+(?={re.escape(source.delimiter)}|\n|\Z)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=source.delimiter, skipinitialspace=True, strict=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append(Row(line, [trimmed(cell) for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        source.refuse(line, f"has a quote that is left open or out of place ({error})")
    return rows


def _regularity(text: str, delimiter: str) -> int:
    """How many of the first lines this delimiter splits into the same number of cells."""
    widths: Counter[int] = Counter()
    lines = islice(filter(str.strip, io.StringIO(text)), _LINES_SAMPLED)
    with suppress(csv.Error):
        widths.update(len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    return max((count for width, count in widths.items() if width > 1), default=0)
