"""Takes a log's lines out of what they were saved in: a JSON document, a collector's records, or Parquet."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.files import InputFile
from cacheplace.importers.logs import text as lines
from cacheplace.importers.logs.layouts import LINES_SAMPLED, json_record
from cacheplace.importers.optional import import_duckdb

# Docker, journald, Fluentd, CloudWatch, Google Cloud Logging, Splunk and Loki keep a line under these keys.
LINE_KEYS = ("log", "message", "MESSAGE", "@message", "textPayload", "_raw", "line", "msg")
# This many rows of Parquet make a block.
_PARQUET_ROWS = 2048

_LISTS = "records|logEvents|events|entries|logs|data|items|results?|value|rows|requests"
_SCALAR = r'(?:"(?:[^"\\]|\\.)*"|[-+.\w]+|\[[^][{}]*\])'
# A mapping whose records are a list under one of its keys.
_ENVELOPE = re.compile(rf'\{{(?:\s*"[^"]*"\s*:\s*{_SCALAR}\s*,)*\s*"(?i:{_LISTS})"\s*:\s*\[\s*(?=\{{)')
_BETWEEN_RECORDS = re.compile(rf'(?:[\s,\[\]}}]+|"[^"]*"\s*:\s*{_SCALAR}(?=\s*[,}}]))*')
# A list of records, a record that is spread over lines, or records with no line break between them.
_DOCUMENT = re.compile(r'\s*(?:\[\s*\{\s*"|\{[ \t]*\n\s*"|\{[^\n]*?\}[ ,]*\{"(?![^\n]*\]))')


def is_document(head: str) -> bool:
    """Return whether a text starts like JSON that does not have one record on each line."""
    return _DOCUMENT.match(head) is not None


def is_envelope(head: str) -> bool:
    """Return whether a text starts like a mapping that holds a list of records."""
    return _ENVELOPE.match(head.lstrip()) is not None


def document_lines(name: str, pieces: Iterator[str], *, in_envelope: bool) -> Iterator[str]:
    """Yield blocks with a line for each record of a JSON document, which is never held whole."""
    decoder = json.JSONDecoder()
    rest = ""
    for piece in pieces:
        rest += piece
        records = []
        position = 0
        while True:
            between = _BETWEEN_RECORDS.match(rest, position)
            position = between.end() if between else position
            if in_envelope and (envelope := _ENVELOPE.match(rest, position)):
                position = envelope.end()
            try:
                end = decoder.raw_decode(rest, position)[1] if rest.startswith("{", position) else None
            except (ValueError, RecursionError):
                end = None
            if end is None:
                break
            records.append(rest[position:end].replace("\n", " "))
            position = end
        rest = rest[position:]
        if records:
            yield "\n".join(records)
        if len(rest) > lines.MAX_LINE_BYTES:
            break
    if rest:
        raise InvalidInputError([Fault(name, "is cut off, or is not valid JSON to its end")])


def inner_lines(key: str) -> Callable[[str], str]:
    """Return a function that replaces each record of a block with the line that it holds under this key."""

    def inner(line: str) -> str:
        value = (json_record(line) or {}).get(key)
        if not isinstance(value, str):
            return line and lines.MALFORMED_LINE
        # JSON can hold half of a surrogate pair, which is not text.
        return value.rstrip("\r\n").replace("\n", " ").encode(errors="replace").decode()

    return lambda block: "\n".join(map(inner, block.split("\n")))


def parquet_lines(file: InputFile) -> Iterator[str]:
    """Yield blocks with a line of JSON for each row."""
    # DuckDB gets a copy: the file may be compressed or a pipe, and a * in its name would be a pattern.
    with TemporaryDirectory() as folder:
        copy = Path(folder, "log.parquet")
        with copy.open("wb") as target:
            target.writelines(file.blocks(lines.BLOCK_BYTES))
        yield from _rows_as_json(str(file.path), copy, _PARQUET_ROWS)


def first_parquet_lines(path: Path) -> str:
    """Return the first rows as JSON, without using up the file. A pipe gives none."""
    if not path.is_file():
        return ""
    with TemporaryDirectory() as folder:
        link = Path(folder, "log.parquet")
        link.symlink_to(path.resolve())
        return next(iter(_rows_as_json(str(path), link, LINES_SAMPLED)), "")


def _rows_as_json(name: str, path: Path, rows: int) -> Iterable[str]:
    duckdb = import_duckdb()
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        try:
            result = database.execute("SELECT to_json(_row) FROM read_parquet(?) AS _row", [str(path)])
            while records := result.fetchmany(rows):
                yield "\n".join(record for (record,) in records)
        except duckdb.Error:  # Its message may quote the file.
            raise InvalidInputError([Fault(name, "is not readable Parquet")]) from None
