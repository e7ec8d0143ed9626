"""Writes to a terminal in such a way that a user's text is never taken for markup or control codes."""

import sys

from rich import box
from rich.console import Console
from rich.table import Column, Table


def console(*, stderr: bool = False) -> Console:
    """Return a console that prints text as it is, with no markup, emoji codes or highlighting."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def plain_table(*columns: Column) -> Table:
    """Return an empty table with no lines but the one below its headings."""
    return Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)


def print_table(table: Table) -> None:
    screen = console()
    screen.width = sys.maxsize  # To fit a narrow terminal, rich would cut ids and figures short.
    screen.print(table)


def printable(text: str) -> str:
    """Return the text with its escapes, line breaks and direction marks spelled out."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def print_message(message: str) -> None:
    """Print one line on standard error, without wrapping it."""
    print(printable(message), file=sys.stderr)


def print_note(remark: str) -> None:
    print_message(f"note: {remark}")
