"""The span of time that `since` and `until` select."""

from datetime import UTC, date, datetime
from math import inf
from typing import NamedTuple, Self

from cacheplace.arrays import Bools, Floats
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.text_columns import TextColumn
from cacheplace.importers.times.parser import AMBIGUOUS, TimeParser
from cacheplace.wording import quoted

Time = str | float | date


class Span(NamedTuple):
    """The Unix seconds from `since` up to, but not including, `until`."""

    since: float = -inf
    until: float = inf

    @classmethod
    def parse(cls, since: Time | None, until: Time | None, date_order: str | None) -> Self:
        span = cls(
            -inf if since is None else _seconds("--since", since, date_order),
            inf if until is None else _seconds("--until", until, date_order),
        )
        if span.since >= span.until:
            cause = f"is {written(span.until)}, but must be later than --since, {written(span.since)}"
            raise InvalidInputError([Fault("--until", cause)])
        return span

    def contains(self, seconds: Floats) -> Bools:
        return (seconds >= self.since) & (seconds < self.until)


def written(seconds: float) -> str:
    """Return a time as a message shows it."""
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")


def _seconds(flag: str, time: Time, date_order: str | None) -> float:
    text = str(time).strip()
    times = TimeParser(date_order).parse(TextColumn.of([text]))
    cause = times.cause or (None if times.month_first is None else AMBIGUOUS)
    if len(text) == len("2026") and text.isdigit() and isinstance(time, str):
        cause = f"which may be a year or Unix seconds; write {text}-01-01 or {text}.0"
    if cause:
        raise InvalidInputError([Fault(flag, f"is {quoted(text)}, {cause}")])
    return float(times.seconds[0])
