"""The ways in which dates and times are written, and the moment that the fields of one give."""

import re
from collections.abc import Mapping
from functools import cache

import numpy as np

from cacheplace.arrays import Ints

MICROSECONDS = 1_000_000
# This stands for a time that could not be read.
NO_TIME = np.iinfo(np.int64).min

_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
# Hours ahead of UTC. An abbreviation with several meanings, such as CST, IST or BST, is left out.
ZONES = {
    **dict.fromkeys(("z", "ut", "utc", "gmt", "wet"), 0),
    **{"west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "msk": 3, "hkt": 8, "sgt": 8, "jst": 9, "kst": 9},
    **{"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
    **{"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
}
# As in POSIX, a year of two digits from here up is in the 1900s.
_MIN_YEAR_OF_1900S = 69
_MAX_OFFSET_HOURS = 14

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_NAME = rf"(?P<name>{'|'.join(MONTHS)})\.?"
_DAY = r"(?P<day>11?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>1111|11)"
_DATES = (
    r"(?P<year>1111)[-/.](?P<month>11?)[-/.](?P<day>11?)",
    r"(?P<year>1111)(?P<month>11)(?P<day>11)",
    rf"(?P<year>1111)[-/\s]{_NAME}[-/\s]{_DAY}",
    rf"{_DAY}[-/\s]*{_NAME}[-/,\s]*{_YEAR}",
    rf"{_NAME}[-/\s]+{_DAY}[-/,\s]+{_YEAR}",
    # In these, `day` and `month` may be the other way round.
    rf"(?P<day>11?)(?P<mark>[/.])\s?(?P<month>11?)(?P=mark)\s?{_YEAR}",
    r"(?P<day>11?)(?P<mark>-)(?P<month>11?)-(?P<year>1111)",
)
_FRACTION = r"(?:[.,](?P<fraction>1{1,6})1*)?"
_HALF = r"(?:\s*(?P<half>[ap])\.?m\.?)?"
_CLOCK = rf"(?P<hour>11?)(?:[:.](?P<minute>11)(?:[:.](?P<second>11){_FRACTION})?)?{_HALF}"
_PACKED_CLOCK = rf"(?P<hour>11)(?P<minute>11)(?:(?P<second>11){_FRACTION})?"
_OFFSET = r"(?P<sign>[-+−])(?P<offset_hours>11?)(?::?(?P<offset_minutes>11))?"
# A name after an offset, as Go, Java and JavaScript write it, adds nothing to it.
_ZONE = rf"(?:\s*(?P<zone>[a-z][a-z_/]*))?(?:\s*{_OFFSET}(?:\s*(?:[a-z]{{3,5}}|\(.*\)|\[.*\]))?)?"
_BEFORE_CLOCK = r"(?:[t_:]|,?\s+(?:at\s+|[-@]\s+)?)"
_PACKED_DIGITS = r"(?P<year>1111)(?P<month>11)(?P<day>11)(?P<hour>11)(?:(?P<minute>11)(?:(?P<second>11)"


@cache
def _notations() -> list[re.Pattern[str]]:
    patterns = [
        *(rf"{day}(?:{_BEFORE_CLOCK}{clock}{_ZONE})?" for day in _DATES for clock in (_CLOCK, _PACKED_CLOCK)),
        rf"{_DATES[0]}{_ZONE}",
        rf"{_PACKED_DIGITS}(?:\.?(?P<fraction>1{{1,6}})1*)?)?)?{_ZONE}",
        # As `date` and C's asctime write it.
        rf"{_NAME}\s+{_DAY}\s+{_CLOCK}{_ZONE}\s+(?P<year>1111)",
    ]
    return [re.compile(rf"\s*\[?{_WEEKDAY}{pattern}\]?\s*", re.IGNORECASE) for pattern in patterns]


def match_date(shape: str) -> re.Match[str] | None:
    """Return the fields of a date, with or without a time, in a text whose every digit is 1."""
    return next(filter(None, (notation.fullmatch(shape) for notation in _notations())), None)


def is_clock(text: str) -> bool:
    """Return whether the text is a time of day with no date."""
    return re.fullmatch(rf"(?=11?:){_CLOCK}{_ZONE}", re.sub("[0-9]", "1", text), re.IGNORECASE) is not None


def moments(numbers: Mapping[str, Ints], words: Mapping[str, str]) -> Ints:
    """Return the microseconds since 1970 that the fields give, or `NO_TIME` where one is out of range.

    `words` has the text of each field that is present, in lower case, and `numbers` the value of its digits.
    """
    year, day = numbers["year"], numbers["day"]
    if len(words["year"]) == 2:
        year = year + np.where(year < _MIN_YEAR_OF_1900S, 2000, 1900)
    month = MONTHS[words["name"]] if "name" in words else numbers["month"]
    months = (year - 1970) * 12 + month - 1
    # Each month's first day is looked up, since NumPy is slow to convert between its calendar units.
    first_days = np.arange(months.min(), months.max() + 2).astype("M8[M]").astype("M8[D]").astype(np.int64)
    days = first_days[months - months.min()] + day - 1
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (days < first_days[months - months.min() + 1])

    hour, minute, second = (numbers.get(field, 0) for field in ("hour", "minute", "second"))
    # The 60th second is a leap second, and 24:00 is the end of a day.
    valid &= (minute < 60) & (second <= 60) & ((hour < 24) | ((hour == 24) & (minute + second == 0)))
    if "half" in words:
        valid &= hour <= 12
        hour = hour % 12 + (12 if words["half"] == "p" else 0)

    offset_hours, offset_minutes = numbers.get("offset_hours", 0), numbers.get("offset_minutes", 0)
    valid &= (offset_hours <= _MAX_OFFSET_HOURS) & (offset_minutes < 60)
    offset = (60 * offset_hours + offset_minutes) * (1 if words.get("sign") == "+" else -1)
    if "sign" not in words:
        offset = 60 * ZONES[words.get("zone", "utc")]

    seconds = ((24 * days + hour) * 60 + minute - offset) * 60 + second
    fraction = numbers.get("fraction", 0) * 10 ** (6 - len(words.get("fraction", "")))
    return np.where(valid, seconds * MICROSECONDS + fraction, NO_TIME)
