"""Reads tables that are drawn in text: Markdown, and what psql, MySQL, SQLite and DuckDB print.

Such a table is known by a rule, a line of dashes that is divided into columns, beside its header.
"""

import html
import re
from itertools import pairwise
from typing import NamedTuple

from cacheplace.importers.tables.cells import Row, trimmed
from cacheplace.importers.tables.source import TableSource
from cacheplace.importers.tables.text import ends_in_quoted_cell
from cacheplace.wording import counted, quoted

ROW_COUNT = re.compile(r"\(?(\d+) rows?(?: affected| selected\.?| in set.*|\s+\d+ columns?)?\)?")
"""The footer in which a database's client counts the rows."""

# The first rule is looked for in this many lines, which leaves space for the text of a page above it.
_LINES_SEARCHED = 500
_BOX_BARS = "│┃║┆"
_DASHES = re.compile(r"[-=─━═┄╌]+")
# U+2500 to U+257F are the box-drawing characters.
_RULE = re.compile(r"[-=+|: \t\u2500-\u257f]+")
_SPACED_RULE = re.compile(r" *-{2,}( +-+)+ *")
_DUCKDB_TYPE = re.compile(r"varchar|u?int\d+|double|float|boolean|date|uuid|decimal\(.*\)|time[a-z_ ]*")
_DUCKDB_SHOWN = re.compile(r"\(\d+ shown\)")
_EMPHASIS = re.compile(r"(\*{1,3}|_{1,3})([^\s*_](?:.*[^\s\\])?)\1")
_CODE = re.compile(r"(`+)([^`]+)\1")
_LINK = re.compile(r"\[(.+)\]\(\S*\)|<(\w+://\S+)>|<(?:b|strong|code)>(.*)</(?:b|strong|code)>")
_ESCAPE = re.compile(r"\\([!-/:-@\[-`{-~])|&#?\w+;|<br ?/?>")


class _Grid(NamedTuple):
    """How a table's lines are divided into cells, as its first rule shows."""

    rule: str
    header: int
    """The index of the header's line."""
    columns: list[int]
    """Where each column starts in the rule."""
    bar: str | None
    """The pattern of what stands between cells, or None if only their positions divide them."""

    @property
    def is_markdown(self) -> bool:
        return "|" in self.rule and "+" not in self.rule

    def cells(self, line: str) -> list[str]:
        """Return a line's cells. A line of other text gives only one."""
        cells = self._at_positions(line) if self.bar is None else self._between_bars(line, self.bar)
        return [_plain(trimmed(cell)) if self.is_markdown else trimmed(cell) for cell in cells]

    def _at_positions(self, line: str) -> list[str]:
        cuts = self.columns[1:]
        if len(line) <= cuts[0] or any(line[cut - 1 : cut].strip() for cut in cuts):
            return [line]
        return [line[start:stop] for start, stop in pairwise([0, *cuts, None])]

    def _between_bars(self, line: str, bar: str) -> list[str]:
        width = len(self.columns)
        has_border = self.rule.lstrip()[0] not in "-=:─━═"
        cells = re.split(bar, line)
        cuts = [index for index, mark in enumerate(self.rule) if mark == "+"]
        # psql and MySQL do not escape a bar in a cell, but the true bars are in line with the rule's joints.
        if 0 < len(cuts) < len(cells) - 1 and all(line[cut : cut + 1] == "|" for cut in cuts):
            cells = [line[start + 1 : stop] for start, stop in pairwise([-1, *cuts, len(line)])]
        opens = len(cells) > 1 and not trimmed(cells[0]) and (has_border or len(cells) > width)
        if opens:
            del cells[0]
        if len(cells) > 1 and not trimmed(cells[-1]) and (opens or len(cells) > width):
            del cells[-1]
        return cells


def is_drawn(text: str) -> bool:
    """Return whether the text holds a drawn table."""
    return _find_grid(text) is not None


def drawn_rows(source: TableSource, text: str) -> list[Row]:
    """Return the header and the rows. Rules are left out, and so is the text around the table."""
    grid = _find_grid(text)
    assert grid is not None
    source.has_lines = True
    lines = _unquoted(text.split("\n"))
    rows = [Row(grid.header + 1, grid.cells(lines[grid.header]))]
    unused = sum(_is_text(line) for line in lines[: grid.header])
    text_line = None
    after_gap = False
    # A row that comes after a gap and before a rule is the header of another table.
    possible_header = None
    for at, line in enumerate(lines[grid.header + 1 :], grid.header + 2):
        if _is_rule(line):
            if possible_header:
                source.reject(possible_header, "starts a second table; give each table a file of its own")
            continue
        cells = grid.cells(line)
        if _is_footer(source, at, line, len(rows) - 1) or not _is_text(line):
            after_gap = True
        elif len(cells) == 1 or (after_gap and _is_prose(grid, line, cells)):
            unused += 1
            text_line = text_line or at
            after_gap = True
        elif cells == rows[0].cells:
            text_line = possible_header = None
            after_gap = False
        else:
            if text_line and not any(map(_is_rule, lines[at : at + 1])):
                source.reject(text_line, "is among the rows of a table, but is not divided into its cells")
            possible_header = at if after_gap else None
            after_gap = False
            rows.append(Row(at, cells))
    if unused:
        source.note(rows[0].at, f"starts a table; not used: {counted(unused, 'line')} of text around it")
    return _without_types(source, rows) if grid.bar and "│" in grid.bar else rows


def _find_grid(text: str) -> _Grid | None:
    lines = _unquoted(text.split("\n", _LINES_SEARCHED)[:_LINES_SEARCHED])
    for index, rule in enumerate(lines):
        if not _is_rule(rule) or ends_in_quoted_cell("\n".join(lines[:index])):
            continue
        columns = [dashes.start() for dashes in _DASHES.finditer(rule)]
        if len(columns) < 2:
            continue
        if _SPACED_RULE.fullmatch(rule):
            grid = _Grid(rule, index - 1, columns, None)
            beside = lines[index - 1 : index + 2 : 2] if index else []
            if len(beside) == 2 and all("  " in line and len(grid.cells(line)) > 1 for line in beside):
                return grid
            continue
        bar = r"(?<!\\)\|" if rule.isascii() else f"[{_BOX_BARS}]"
        for header in (index - 1, index + 1):
            grid = _Grid(rule, header, columns, bar)
            if 0 <= header < len(lines) and len(grid.cells(lines[header])) == len(columns):
                return grid
    return None


def _unquoted(lines: list[str]) -> list[str]:
    """Return the lines without the marks that put a Markdown table in a block quote."""
    return [re.sub(r"^(> ?)+(?=\|)", "", line) if line.startswith(">") else line for line in lines]


def _is_rule(line: str) -> bool:
    return bool(_RULE.fullmatch(line) and _DASHES.search(line))


def _is_text(line: str) -> bool:
    """Return whether a line has anything but spaces, a rule or a code fence."""
    return bool(trimmed(line)) and not _is_rule(line) and not line.lstrip().startswith(("```", "~~~"))


def _is_prose(grid: _Grid, line: str, cells: list[str]) -> bool:
    """Return whether a line below the table only happens to hold a bar, or spaces where columns meet."""
    if grid.bar is None:
        return "  " not in line
    return len(cells) != len(grid.columns) and not re.match(grid.bar, line.lstrip())


def _is_footer(source: TableSource, at: int, line: str, rows: int) -> bool:
    """Return whether the line counts the rows. A table that is shown only in part is rejected."""
    if line.startswith("│") and (_DUCKDB_SHOWN.search(line) or not line.strip("│· ")) and line.strip("│ "):
        source.reject(at, "shows that rows or columns were left out in printing; export the table as CSV")
    footer = ROW_COUNT.fullmatch(line.strip(f" \t{_BOX_BARS}"))
    if footer and int(footer[1]) > rows:
        source.note(at, f"counts {counted(int(footer[1]), 'row')}, but the table has only {rows:,}")
    return footer is not None


def _without_types(source: TableSource, rows: list[Row]) -> list[Row]:
    """Return a box's rows without DuckDB's row of types, having checked that no cell was shortened."""
    if rows[1:] and all(map(_DUCKDB_TYPE.fullmatch, rows[1].cells)):
        del rows[1]
    for at, cells in rows:
        if cut := next((cell for cell in cells if cell.endswith("…")), None):
            source.reject(at, f"has {quoted(cut)}, which was shortened in printing; export the table as CSV")
    return rows


def _plain(cell: str) -> str:
    """Return a Markdown cell without its escapes, and without any marks around the whole of it."""
    if code := _CODE.fullmatch(cell):
        return trimmed(code[2].replace("\\|", "|"))
    if marked := _EMPHASIS.fullmatch(cell) or _LINK.fullmatch(cell):
        return _plain(marked[marked.lastindex or 0])
    return trimmed(_ESCAPE.sub(_unescaped, cell))


def _unescaped(escape: re.Match[str]) -> str:
    return escape[1] or (" " if escape[0].startswith("<") else html.unescape(escape[0]))
