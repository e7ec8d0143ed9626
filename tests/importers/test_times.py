"""Times as people write them. Expected values come from `datetime`."""

import random
from datetime import UTC, date, datetime, timedelta, timezone

import pytest
from trace_rows import MOMENT

from cacheplace.errors import InvalidInputError
from cacheplace.importers.text_columns import TextColumn
from cacheplace.importers.times.parser import TimeParser
from cacheplace.importers.times.span import Span

MIDNIGHT = MOMENT - 36_001
SPELLINGS = {
    MOMENT: [
        "1772359201",
        "1772359201.0",
        "1772359201000",
        "1772359201000000",
        "1772359201000000000",
        "1,772,359,201",
        "1 772 359 201",
        "1.772359201000000000e+09",
        "20260301100001",
        "20260301T100001Z",
        "20260301 10:00:01",
        "2026-03-01T10:00:01Z",
        "2026-03-01t10:00:01z",
        "2026-03-01 10:00:01",
        "2026/3/1 10:00:01 UTC",
        "2026-03-01T15:30:01+05:30",
        "2026-03-01 05:00:01-05",
        "2026-03-01 11:00:01 +0100 CET",
        "2026-03-01 11:00:01 CET",
        "2026-03-01 11:00:01 UTC+1",
        "2026-03-01T11:00:01+01:00[Europe/Paris]",
        "[01/Mar/2026:10:00:01 +0000]",
        "28/Feb/2026:23:00:01 -1100",
        "Sun, 01 Mar 2026 10:00:01 GMT",
        "Sun, 1 Mar 2026 02:00:01 PST",
        "Sunday, 01-Mar-26 10:00:01 GMT",
        "Sun Mar  1 10:00:01 2026",
        "Sun Mar  1 10:00:01 UTC 2026",
        "Sun Mar 01 2026 11:00:01 GMT+0100 (Mitteleuropäische Normalzeit)",
        "March 1st, 2026 at 10:00:01\u202fAM",
        "1 March 2026, 10:00:01 pm +12:00",
        "01.03.2026 10:00:01",
    ],
    MOMENT + 0.25: [
        "1772359201.25",
        "1772359201,25",
        "1772359201250",
        "1772359201250000999",
        "20260301100001250",
        "2026-03-01T10:00:01.250000001Z",
        "2026-03-01 10:00:01,250",
        "Mar 1, 2026 @ 10:00:01.250",
    ],
    MOMENT - 1: ["2026-03-01 10:00", "2026-03-01T10", "2026030110", "202603011000", "1 Mar 2026 10am"],
    MIDNIGHT: ["2026-03-01", "20260301", "1-Mar-26", "2026-03-01 12:00 AM", "2026-02-28T24:00:00"],
}


def parse(*texts, **options):
    return TimeParser(**options).parse(TextColumn.of(texts))


@pytest.mark.parametrize(("seconds", "text"), [(key, text) for key in SPELLINGS for text in SPELLINGS[key]])
def test_a_time_is_read_however_it_is_written(seconds, text):
    times = parse(text)
    assert (times.seconds.tolist(), times.month_first, times.cause) == ([seconds], None, None)


def test_mixed_notations_agree_with_datetime():
    rng = random.Random(1)
    notations = ["%Y-%m-%dT%H:%M:%S.%f%z", "%a, %d %b %Y %H:%M:%S.%f %z", "%B %d, %Y %I:%M:%S.%f %p %z"]
    zones = [timezone(timedelta(minutes=minutes)) for minutes in (-570, 0, 345, 840)]
    moments = [datetime.fromtimestamp(rng.uniform(1e6, 4e9), rng.choice(zones)) for _ in range(2000)]
    times = parse(*(moment.strftime(rng.choice(notations)) for moment in moments))
    assert times.seconds.tolist() == [moment.timestamp() for moment in moments]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a time"),
        ("yesterday", "not a time"),
        ("10:00:01", "not a time"),
        ("26-03-01", "not a time"),
        ("2026-02-29", "no real date"),
        ("2026-13-01", "no real date"),
        ("2026-03-01 25:00", "no real date"),
        ("2026-03-01 13:00 PM", "no real date"),
        ("2026-03-01 10:00 IST", "zone is unknown or ambiguous"),
        ("2026-03-01 10:00 Europe/Paris", "zone is unknown or ambiguous"),
        ("0001-01-01T00:00:00Z", "not between 1970 and 2100"),
        ("9999-12-31", "not between 1970 and 2100"),
        ("-1", "not between 1970 and 2100"),
        ("17723592010", "not between 1970 and 2100"),
        ("9" * 30, "not between 1970 and 2100"),
        ("1.77236E+12", "lost digits"),
        ("1,234", "thousands or a fraction"),
    ],
)
def test_a_time_that_cannot_be_trusted_is_rejected(text, cause):
    assert cause in parse(text).cause


def test_one_wrong_date_among_packed_dates_is_not_taken_for_seconds():
    times = parse("20260301", "20260231", "20260302")
    assert times.first_unread() == 1


def test_any_one_date_settles_whether_days_come_first():
    february, january = (datetime(2026, *day, tzinfo=UTC).timestamp() for day in ((2, 1), (1, 2)))
    assert parse("01/02/2026", "13/02/2026").seconds[0] == february
    assert parse("01/02/2026", "02/13/2026").seconds[0] == january
    assert parse("01/02/2026", date_order="mdy").seconds[0] == january
    assert parse("02/02/2026", "01/02/2026").first_ambiguous() == 1
    assert parse("13/02/2026", "02/13/2026").cause == 'but the day comes first, as in "13/02/2026"'


def test_a_span_takes_texts_numbers_and_dates():
    assert Span.parse(date(2026, 3, 1), MOMENT, None) == (MIDNIGHT, MOMENT)
    assert Span.parse("01/03/2026", datetime(2026, 3, 1, 10, 0, 1), "dmy") == (MIDNIGHT, MOMENT)


@pytest.mark.parametrize(
    ("since", "until", "message"),
    [
        ("01/02/2026", None, "--since .* --date-order"),
        (None, "soon", '--until is "soon"'),
        ("2026", None, "a year or Unix seconds"),
        ("2026-03-01", "2026-03-01", "must be later than --since"),
    ],
)
def test_a_doubtful_span_is_rejected(since, until, message):
    with pytest.raises(InvalidInputError, match=message):
        Span.parse(since, until, None)
