"""Writing to a terminal, so that a user's text stays text."""

import sys

from rich.console import Console


def console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def printable(text: str) -> str:
    """The text with its escapes, line breaks and direction marks spelled out."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def tell(message: str) -> None:
    """One line on standard error, however long."""
    print(printable(message), file=sys.stderr)


def note(remark: str) -> None:
    tell(f"note: {remark}")
