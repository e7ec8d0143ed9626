"""Takes a table out of a Markdown code fence, as it is pasted from a page or a chat."""

import re

from cacheplace.importers.tables.json_tables import is_json
from cacheplace.importers.tables.source import TableSource
from cacheplace.importers.tables.text import ends_in_quoted_cell, regular_lines
from cacheplace.wording import counted

_FENCE = re.compile(r"^ {0,3}(?:`{3,}|~{3,}) ?[\w-]* *$", re.MULTILINE)


def is_fenced(text: str) -> bool:
    """Return whether the text has a code fence."""
    fence = _FENCE.search(text) if "```" in text or "~~~" in text else None
    return fence is not None and not ends_in_quoted_cell(text[: fence.start()])


def unfenced(source: TableSource, text: str) -> str:
    """Return the part between fences that holds the table, on the lines that it has in the file."""
    parts = _FENCE.split(text)
    sizes = [len(part) if is_json(part) else regular_lines(part) for part in parts]
    # One line with a comma is only a sentence or a command.
    tables = [index for index, size in enumerate(sizes) if size > 1]
    fenced = [index for index in tables if index % 2]
    if len(fenced) > 1:
        line = "".join(parts[: fenced[1]]).count("\n") + 1
        source.reject(f"line {line}", "starts a second table; give each table a file of its own")
    chosen = next(iter(fenced or tables[-1:]), 1)
    others = "\n".join(parts[:chosen] + parts[chosen + 1 :]).split("\n")
    if unused := sum(bool(line.strip()) for line in others):
        source.note(None, f"has code fences; not used: {counted(unused, 'line')} of text around the table")
    return "\n" * "".join(parts[:chosen]).count("\n") + parts[chosen]
