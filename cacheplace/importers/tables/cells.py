"""The rows and cells that the reader of every format returns."""

from typing import NamedTuple

# A spreadsheet keeps 15 digits, so a number from here up may have lost some and must not pass for an id.
MIN_INEXACT_NUMBER = 10**15


class Numeric(str):
    """A cell that its file stores as a number, so that its point is certainly a decimal point."""


class Unsupported(str):
    """A cell that is neither text nor a number, such as a date. The string describes it."""


class Moment(Unsupported):
    """A cell that its file stores as a date or a time. Only a trace has a use for its `text`."""

    text: str


class Row(NamedTuple):
    """Cells without their surrounding spaces. `at` is a line's number, or a place in a JSON document."""

    at: int | str
    cells: list[str]


def numeric(number: float) -> Numeric:
    """Return the cell for a number. A whole number that is exact is written as digits alone."""
    return Numeric(int(number) if number % 1 == 0 and abs(number) < MIN_INEXACT_NUMBER else number)


def moment(text: str, description: str) -> Moment:
    """Return the cell for a date or a time."""
    cell = Moment(description)
    cell.text = text
    return cell


def trimmed(text: str) -> str:
    """Return the text without surrounding spaces, byte-order marks or zero-width spaces."""
    return text.strip().strip("\ufeff\u200b").strip()
