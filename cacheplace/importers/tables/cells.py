"""Rows and cells, as every format gives them."""

from typing import NamedTuple


class Numeric(str):
    """A cell that its file stores as a number, so that its point is certainly a decimal point."""


class Foreign(str):
    """A cell that is neither text nor a number, such as a date. The string describes it."""


class Row(NamedTuple):
    """Cells without their surrounding spaces. `at` is a line's number, or a place in a JSON document."""

    at: int | str
    cells: list[str]


def numeric(number: float) -> Numeric:
    # A spreadsheet keeps 15 digits, so a longer float must not pass for a whole id.
    return Numeric(int(number) if number % 1 == 0 and abs(number) < 1e15 else number)


def trimmed(text: str) -> str:
    return text.strip().strip("\ufeff\u200b").strip()
