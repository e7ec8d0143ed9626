"""`TimeParser`, which reads the times of tables, of logs and of options, to the microsecond."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cacheplace.arrays import Floats, Ints
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.tables.numbers import decimal_marks
from cacheplace.importers.text_columns import TextColumn
from cacheplace.importers.times.notations import MICROSECONDS, NO_TIME, ZONES, match_date, moments
from cacheplace.wording import quoted

MAX_YEAR = 2100
_MAX_TIME = int(datetime(MAX_YEAR + 1, 1, 1, tzinfo=UTC).timestamp()) * MICROSECONDS
# No real request is older than this, so an earlier time is counted from the start of its trace.
MIN_REAL_SECONDS = datetime(1980, 1, 1, tzinfo=UTC).timestamp()

# A number is in the first unit for which it has at most this many digits. Each unit is a power of ten of
# microseconds: seconds, milliseconds, microseconds and nanoseconds.
_UNIT_BY_DIGITS = {11: 6, 14: 3, 17: 0, 20: -3}
_MAX_DIGITS_IN_INT64 = 18
# These are the shapes of 20260301, and of the same followed by hours, minutes, seconds and a fraction.
_PACKED = re.compile(r"1{8}|1{10}|1{12}|1{17}|1{14}(\.1+)?")
# Digits are taken for a date only in these years, where they cannot be a real request's Unix time.
_PACKED_YEARS = range(1990, MAX_YEAR)
# Unix time needs this many digits to tell one second from the next.
_MIN_DIGITS_WITH_EXPONENT = 10

NOT_A_TIME = "which is not a time such as 2026-03-01T10:00:00Z or Unix seconds"
OUT_OF_RANGE = f"which is not between 1970 and {MAX_YEAR}"
AMBIGUOUS = (
    "whose day and month could be either way round; write it as YYYY-MM-DD, or use --date-order dmy or mdy"
)
_NO_SUCH_DATE = "which is no real date or time"
_ORDERS = {"dmy": "day", "mdy": "month"}


class Times(NamedTuple):
    """A column's times in Unix seconds, with NaN for each that could not be read."""

    seconds: Floats
    month_first: Floats | None = None
    """The other reading, for as long as no date has shown whether days or months come first."""
    cause: str | None = None
    """What is wrong with the first time that could not be read, as words that follow its value."""

    def first_unread(self) -> int:
        return int(np.isnan(self.seconds).argmax())

    def first_ambiguous(self) -> int:
        assert self.month_first is not None
        return int((np.abs(self.seconds - self.month_first) > 0).argmax())


class _Reading(NamedTuple):
    """The microseconds of the rows of one shape, and the cause to give for any that is `NO_TIME`."""

    day_first: Ints | int
    month_first: Ints | None = None
    cause: str = OUT_OF_RANGE


class TimeParser:
    """Reads the times of one file, some rows at a time. A time with no zone is in UTC.

    `unit` is that of all numbers, as a power of ten of microseconds. Without it a number's length decides.
    """

    def __init__(self, date_order: str | None = None, decimal: str | None = None, unit: int | None = None):
        self.date_order = date_order
        """The first date that can be read in only one order sets this, unless the user has."""
        self._order_reason = "as --date-order says"
        self._decimal = decimal
        self._unit = unit
        self._has_packed_dates: bool | None = None

    def parse(self, column: TextColumn) -> Times:
        shapes = list(column.shapes())
        if self._has_packed_dates is None:
            self._has_packed_dates = _are_packed_dates(column, shapes)
        readings = [(rows, self._read(column, shape, rows)) for shape, rows in shapes]
        times = np.empty(len(column), np.int64)
        for rows, reading in readings:
            times[rows] = reading.day_first
        swapped = None
        if either_way := [
            (rows, each.month_first) for rows, each in readings if each.month_first is not None
        ]:
            swapped = times.copy()
            for rows, month_first in either_way:
                swapped[rows] = month_first
            self._settle_order(column, times, swapped)
            if self.date_order == "mdy":
                times, swapped = swapped, times

        seconds = as_seconds(times)
        cause = None
        if len(unread := np.flatnonzero(np.isnan(seconds))):
            row = unread[0]
            cause = next(reading.cause for rows, reading in readings if row in rows)
            if times[row] != NO_TIME:
                cause = OUT_OF_RANGE
            elif swapped is not None and swapped[row] != NO_TIME and self.date_order:
                cause = f"but the {_ORDERS[self.date_order]} comes first, {self._order_reason}"
        if self.date_order or swapped is None or (swapped == times).all():
            return Times(seconds, None, cause)
        return Times(seconds, as_seconds(swapped), cause)

    def parse_numbers(self, numbers: NDArray[Any]) -> Times:
        """Read an array of numbers, which gives the same times as their text would."""
        if self._has_packed_dates is None and not _may_be_packed(numbers[0]):
            self._has_packed_dates = False
        if self._has_packed_dates is not False:
            return self.parse(TextColumn.of([str(number).removesuffix(".0") for number in numbers.tolist()]))
        microseconds = numbers.astype(np.float64) * MICROSECONDS
        for digits, longer in pairwise(_UNIT_BY_DIGITS):
            large = np.flatnonzero(numbers >= 10.0**digits)
            microseconds[large] = numbers[large] * 10.0 ** _UNIT_BY_DIGITS[longer]
        seconds = as_seconds(np.rint(microseconds))
        return Times(seconds, cause=OUT_OF_RANGE if np.isnan(seconds).any() else None)

    def _settle_order(self, column: TextColumn, day_first: Ints, month_first: Ints) -> None:
        telling = np.flatnonzero((day_first == NO_TIME) != (month_first == NO_TIME))
        if self.date_order is None and len(telling):
            self.date_order = "dmy" if month_first[telling[0]] == NO_TIME else "mdy"
            self._order_reason = f"as in {quoted(column[telling[0]])}"

    def _read(self, column: TextColumn, shape: str, rows: Ints) -> _Reading:
        if self._has_packed_dates and _PACKED.fullmatch(shape):
            return _read_date(column, shape, rows, self.date_order)
        marks = decimal_marks(shape.strip())
        if not marks:
            return _read_date(column, shape, rows, self.date_order)
        if self._has_packed_dates:
            return _Reading(NO_TIME, cause="which is not a date, unlike the digits in other rows")
        if "-" in shape.lower().partition("e")[0]:
            return _Reading(NO_TIME)
        if "e" in shape.lower():
            return self._read_exponents(column, shape, rows)
        if len(marks) > 1 and "," in shape and self._decimal is None:
            return _Reading(
                NO_TIME, cause="which may be thousands or a fraction; name the mark with --decimal"
            )
        mark = self._decimal if self._decimal in marks else marks[0]
        return self._read_number(column, shape, rows, mark)

    def _read_number(self, column: TextColumn, shape: str, rows: Ints, mark: str) -> _Reading:
        whole = shape.partition(mark)[0].count("1")
        unit = self._unit
        if unit is None:
            unit = next((unit for digits, unit in _UNIT_BY_DIGITS.items() if whole <= digits), 0)
        length = max(whole + unit, 0)
        if length > _MAX_DIGITS_IN_INT64:
            return _Reading(NO_TIME)
        places = [place for place, character in enumerate(shape) if character == "1"][:length]
        return _Reading(column.digits(shape, rows, places) * 10 ** (length - len(places)))

    def _read_exponents(self, column: TextColumn, shape: str, rows: Ints) -> _Reading:
        """Read numbers such as 1.772359201e9. A few short ones are round times, and many are rounded ones."""
        if shape.lower().partition("e")[0].count("1") < _MIN_DIGITS_WITH_EXPONENT and 2 * len(rows) > len(
            column
        ):
            return _Reading(NO_TIME, cause="which has lost digits; save the times in full")
        texts = (re.sub(r"[^-+0-9.eE]", "", column[row].replace(",", ".")) for row in rows.tolist())
        plain = TextColumn.of([format(Decimal(text), "f") if text.count(".") < 2 else "" for text in texts])
        times = np.empty(len(rows), np.int64)
        for own_shape, own in plain.shapes():
            times[own] = self._read_number(plain, own_shape, own, ".").day_first if own_shape else NO_TIME
        return _Reading(times)


def check_date_order(date_order: str | None) -> None:
    """Reject an order of days and months that is not known."""
    if date_order is not None and date_order not in _ORDERS:
        raise InvalidInputError([Fault("--date-order", f"is {quoted(date_order)}, but takes dmy or mdy")])


def as_seconds(microseconds: Ints | Floats) -> Floats:
    """Return the times in seconds, with NaN for any that is out of range."""
    return np.where((microseconds >= 0) & (microseconds < _MAX_TIME), microseconds / MICROSECONDS, np.nan)


def _read_date(column: TextColumn, shape: str, rows: Ints, date_order: str | None = None) -> _Reading:
    match = match_date(shape)
    if match is None:
        return _Reading(NO_TIME, cause=NOT_A_TIME)
    words = {field: text.casefold() for field, text in match.groupdict().items() if text}
    if "zone" in words and (words["zone"] not in ZONES or ("sign" in words and ZONES[words["zone"]])):
        return _Reading(NO_TIME, cause="whose zone is unknown or ambiguous; write an offset such as +01:00")
    numbers = {
        field: column.digits(shape, rows, range(*match.span(field)))
        for field, text in words.items()
        if text.isdigit()
    }
    times = moments(numbers, words)
    # Wherever dates are written with points, as in 01.02.2026, the day comes first.
    if "mark" not in words or (words["mark"] == "." and date_order is None):
        return _Reading(times, cause=_NO_SUCH_DATE)
    swapped = moments(numbers | {"day": numbers["month"], "month": numbers["day"]}, words)
    return _Reading(times, swapped, _NO_SUCH_DATE)


def _may_be_packed(number: float) -> bool:
    start = str(number)[:4]
    return start.isdigit() and int(start) in _PACKED_YEARS


def _are_packed_dates(column: TextColumn, shapes: list[tuple[str, Ints]]) -> bool | None:
    """Return whether the numbers are dates such as 20260301, or None if there are no numbers.

    They are if all have such a shape and most are real dates, so that one wrong date is rejected as such.
    """
    numbers = [(shape, rows) for shape, rows in shapes if decimal_marks(shape)]
    if not numbers:
        return None
    if not all(_PACKED.fullmatch(shape) for shape, _ in numbers):
        return False
    dates = 0
    for shape, rows in numbers:
        year = column.digits(shape, rows, range(4))
        if len(likely := rows[(year >= _PACKED_YEARS.start) & (year < _PACKED_YEARS.stop)]):
            dates += int(np.count_nonzero(_read_date(column, shape, likely).day_first != NO_TIME))
    return 2 * dates >= sum(len(rows) for _, rows in numbers)
