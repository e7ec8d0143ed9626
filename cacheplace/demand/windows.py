"""Windows, the equal spans of time into which a trace is divided. Window n starts n lengths after 1970."""

import re
from datetime import UTC, datetime, timedelta

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.wording import quoted

DAY = 86_400
WEEK = 7 * DAY
_UNITS = {"w": WEEK, "d": DAY, "h": 3600, "m": 60, "s": 1}
_DURATION = re.compile(r"\s*(\d{1,9}(?:\.\d+)?)\s*(w|weeks?|d|days?|h|hours?|m|min|minutes?|s|seconds?)\s*")
# A longer window could end after the last date that can be written.
MAX_WINDOW_DAYS = 3660


def duration_seconds(text: str) -> float | None:
    """Return the length of `30s`, `15m`, `1.5 hours` and so on, or None if the text is no such duration."""
    match = _DURATION.fullmatch(text)
    return round(float(match[1]) * _UNITS[match[2][0]], 6) if match else None


def window_seconds(window: str | timedelta) -> int:
    """Return the length of a window that is given as `15m`, `6h`, `1d` and so on."""
    seconds = window.total_seconds() if isinstance(window, timedelta) else duration_seconds(str(window)) or 0
    if not 1 <= seconds <= MAX_WINDOW_DAYS * DAY or seconds % 1:
        cause = f"is {quoted(str(window))}, but must be a duration such as 15m, 6h, 1d or 7d"
        raise InvalidInputError(
            [Fault("window", f"{cause}, in whole seconds and at most {MAX_WINDOW_DAYS}d")]
        )
    return int(seconds)


def window_name(seconds: int) -> str:
    """Return a window's length in the largest unit, up to a day, that divides it."""
    unit = next(unit for unit in "dhms" if seconds % _UNITS[unit] == 0)
    return f"{seconds // _UNITS[unit]}{unit}"


def window_start(number: int, seconds: int) -> datetime:
    """Return the time at which the window with this number and length starts."""
    return datetime.fromtimestamp(0, UTC) + timedelta(seconds=number * seconds)
