"""Writes to a terminal in such a way that a user's text is never taken for markup or control codes."""

import sys

from rich.console import Console


def console(*, stderr: bool = False) -> Console:
    """Return a console that prints text as it is, with no markup, emoji codes or highlighting."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def printable(text: str) -> str:
    """Return the text with its escapes, line breaks and direction marks spelled out."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def print_message(message: str) -> None:
    """Print one line on standard error, without wrapping it."""
    print(printable(message), file=sys.stderr)


def print_note(remark: str) -> None:
    print_message(f"note: {remark}")
