"""Traces from tables and from columns in memory. Each is compared with the rows that were written."""

import csv
import gzip
import os
import random
from datetime import UTC, date, datetime, time

import duckdb
import numpy as np
import pytest
from table_files import DRAWINGS, delimited, json_lines, workbook
from trace_rows import MOMENT, rows_of

from cacheplace import Trace
from cacheplace.demand.collect import collect
from cacheplace.demand.trace import request_batches
from cacheplace.errors import InvalidInputError
from cacheplace.importers import files
from cacheplace.importers.tables import parquet, streaming
from cacheplace.importers.traces import columns

HEADER = ["time", "site", "object", "size", "count"]
ROWS = [
    [MOMENT + 5, "zürich", "007", 1234567, 2],
    [MOMENT, "NO", 'a, "b"', 2.5, 1],
    [MOMENT + 0.5, "NO", "NA", "", 1000],
]
EXPECTED = [(*row[:3], row[3] or None, row[4]) for row in ROWS]
TABLE = [HEADER, *ROWS]
PLAIN = "time,site,object\n"


@pytest.fixture
def read(tmp_path, monkeypatch, notes):
    monkeypatch.chdir(tmp_path)

    def read(*contents, **options):
        names = [f"{number}.csv" for number in range(len(contents))]
        for name, content in zip(names, contents, strict=True):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return rows_of(Trace(names, on_note=notes.append, **options))

    return read


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(files, "HEAD_BYTES", 301)
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 301)
    monkeypatch.setattr(streaming, "JSON_BLOCK_BYTES", 301)


FORMS = {
    "csv": delimited(TABLE),
    "gzip": gzip.compress(delimited(TABLE).encode()),
    "tsv in UTF-16": delimited(TABLE, "\t", lineterminator="\r\n").encode("utf-16"),
    "German": delimited(TABLE, ";", ".", ",").encode("cp1252"),
    "all quoted": delimited(TABLE, group=",", quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "carriage returns": delimited(TABLE, lineterminator="\r").rstrip(),
    "title and sep": "sep=|\nRequests in March\n\n" + delimited(TABLE, "|") + "||||\n",
    "joined files": delimited(TABLE[:2]) + "\ufeff" + delimited([HEADER, *ROWS[1:]]),
    "synonyms": delimited([["Timestamp (UTC)", "PoP", "URL", "Bytes", "Hits"], *ROWS]),
    "JSON lines": json_lines(TABLE),
    "commented JSON lines": "# May, June\n" + json_lines(TABLE).replace("\n", "\n// next\n{}\n"),
    "fenced JSON lines": f"```\n{json_lines(TABLE)}```\n",
    "Markdown": DRAWINGS["Markdown"](TABLE),
    "psql": DRAWINGS["psql"](TABLE),
    "workbook": workbook(trace=TABLE),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_rows(read, form):
    assert read(FORMS[form]) == EXPECTED


def test_files_are_read_in_order_and_sizes_default_to_one(read, notes):
    rows = read(f"object,site,time\nb,x,{MOMENT}\n", "", PLAIN, f"{PLAIN}{MOMENT},y,a")
    assert rows == [(MOMENT, "x", "b", 1, 1), (MOMENT, "y", "a", 1, 1)]
    assert notes[0].startswith("0.csv has no size column, so each object counts as 1")
    assert notes[1:] == ["1.csv is empty"]


def test_a_pipe_is_read_in_one_pass():
    reading, writing = os.pipe()
    os.write(writing, FORMS["gzip"])
    os.close(writing)
    assert rows_of(Trace(f"/dev/fd/{reading}")) == EXPECTED
    os.close(reading)


def test_sizes_take_units_and_rows_with_no_requests_are_dropped(read):
    assert read(f"time,site,object,size,count\n{MOMENT},x,a,2 MiB,1\n{MOMENT},y,b,1 kB,0\n") == [
        (MOMENT, "x", "a", 2 << 20, 1)
    ]
    assert read(f"time,site,object,Size (kB)\n{MOMENT},x,a,3\n")[0][3] == 3000


def test_since_is_inclusive_and_until_is_exclusive(read):
    assert read(delimited(TABLE), since="2026-03-01 10:00:01", until=MOMENT + 5) == EXPECTED[1:]
    with pytest.raises(InvalidInputError, match="no requests in the span"):
        read(delimited(TABLE), since="2027-01-01")


def test_options_name_columns_and_supply_a_missing_site(read, notes):
    rows = read(f"at,object\n{MOMENT},a\n", columns={"trace.time": "at"}, site=lambda path: path.stem)
    assert rows == [(MOMENT, "0", "a", 1, 1)]
    assert read(delimited(TABLE), site="other", airports=True) == EXPECTED
    assert "not applied: --site or --site-pattern, --airports" in notes[-1]


@pytest.mark.parametrize(
    ("headings", "cells", "seconds"),
    [
        (["date", "time"], ["2026-03-01", "10:00:01"], MOMENT),
        (["date", "time"], [date(2026, 3, 1), time(10, 0, 1)], MOMENT),
        (["day", "hour"], ["20260301", 10], MOMENT - 1),
        (["date", "timestamp"], ["2026-03-01", MOMENT], MOMENT),
        (["date"], [datetime(2026, 3, 1, 10, 0, 1)], MOMENT),
        (["time_ms"], [1500], 1.5),
    ],
)
def test_dates_and_times_may_be_in_their_own_columns_and_cells(read, headings, cells, seconds):
    rows = [[*headings, "site", "object"], [*cells, "x", "a"]]
    assert read(workbook(trace=rows))[0][0] == seconds
    assert read(delimited([map(str, row) for row in rows]))[0][0] == seconds


@pytest.mark.parametrize("kind", ["TIMESTAMP", "TIMESTAMPTZ", "TIMESTAMP_NS"])
def test_parquet_timestamps_are_read_in_chunks(read, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(parquet, "CHUNK_ROWS", 2)
    moment = "(TIMESTAMP '2026-03-01 10:00:01' + to_seconds(range))::TEXT || '+00'"
    query = f"SELECT ({moment})::{kind} AS time, 'x' AS site, range AS object FROM range(4)"
    duckdb.sql(query).write_parquet("made.parquet")
    rows = read((tmp_path / "made.parquet").read_bytes())
    assert rows == [(MOMENT + number, "x", str(number), 1, 1) for number in range(4)]


def test_numbers_keep_their_meaning_in_parquet_and_json_lines(read, tmp_path):
    rows = [[MOMENT + 0.25, " zürich ", 7.0, 1.125], [MOMENT, "x", 8.0, None]]
    expected = [(MOMENT + 0.25, "zürich", "7", 1.125, 1), (MOMENT, "x", "8", None, 1)]
    (tmp_path / "rows.json").write_text(json_lines([HEADER[:4], *rows]))
    duckdb.sql("FROM 'rows.json'").write_parquet("made.parquet")
    assert read((tmp_path / "rows.json").read_bytes()) == expected
    assert read((tmp_path / "made.parquet").read_bytes()) == expected


def test_accents_in_a_trace_take_the_spelling_of_the_network():
    trace = Trace.from_columns(time=[MOMENT] * 3, site=["o\u0308"] * 3, object=["e\u0301", "ü", "u\u0308"])
    _, requests = collect(
        request_batches(trace), 60, counts=False, requests=True, more_objects=["é"], known_sites=["ö"]
    )
    assert (requests.site_ids, requests.object_ids) == (["ö"], ["é", "ü"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_rows_are_whole_wherever_a_block_ends(read, small_blocks, encoding):
    rng = random.Random(2)
    remarks = ["", "plain", 'says "hi"', "a,b", "two\nlines\n" * 3]
    rows = [
        [MOMENT + number, rng.choice(["x", "zürich"]), f"o{rng.randrange(40)}", number + 1, 1]
        for number in range(400)
    ]
    table = [[*HEADER, "remark"], *([*row, rng.choices(remarks, [9, 9, 3, 3, 1])[0]] for row in rows)]
    text = delimited(table, lineterminator="\r\n")
    assert read(text.encode(encoding)) == list(map(tuple, rows))
    with pytest.raises(InvalidInputError, match=f"line {text.count(chr(10)) + 1} has no site"):
        read(f"{text}{MOMENT},,a,1,1,\r\n".encode(encoding))


@pytest.mark.parametrize("write", [delimited, json_lines])
def test_a_long_file_is_handed_over_before_it_is_all_read(tmp_path, small_blocks, write):
    (tmp_path / "long").write_text(write([HEADER, *ROWS * 2000]), encoding="utf-8")
    shares = [0]
    next(request_batches(Trace(tmp_path / "long", on_progress=shares.append)))
    assert max(shares) < 0.1


def test_a_key_that_only_later_json_lines_have_is_used(read, small_blocks):
    early = json_lines([HEADER[:3], *[[MOMENT, "x", "a"]] * 50])
    assert read(early + json_lines([HEADER[:4], ROWS[0][:4]]))[-1][3] == 1234567


@pytest.mark.parametrize(("last", "first"), [("13/02/2026", (2, 1)), ("02/13/2026", (1, 2))])
def test_a_date_in_a_later_block_settles_the_order(read, small_blocks, last, first):
    rows = read(PLAIN + "01/02/2026,x,a\n" * 100 + f"{last},x,b\n" * 100)
    days = [datetime(2026, *day, tzinfo=UTC).timestamp() for day in (first, (2, 13))]
    assert [row[0] for row in rows] == [days[0]] * 100 + [days[1]] * 100


def test_small_numbers_count_from_1970_with_a_note(read, notes):
    assert [row[0] for row in read(f"{PLAIN}0,x,a\n1.125,x,a\n")] == [0, 1.125]
    assert "seconds from the start of 1970" in notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{PLAIN}01/01/2026,x,a\n01/02/2026,x,a\n", 'line 3 has "01/02/2026" under "time".*--date-order'),
        (f"{PLAIN}{MOMENT},x,a\n\nsoon,x,a\n", 'line 4 has "soon" under "time", which is not a time'),
        (f"{PLAIN}{MOMENT},x,a\n0,x,a\n", "line 3 has the time 1970-01-01T00:00:00Z, over 20 years.*line 2"),
        (f"{PLAIN}46082.42,x,a\n", "line 2 .* a spreadsheet's number for a date"),
        (f"{PLAIN}10:00:01,x,a\n", "line 2 .* --column trace.date=NAME"),
        ("day,site,object\n1,x,a\n", 'line 2 has "1" under "day"'),
        (f"{PLAIN}{MOMENT},x\n", "line 2 .* has 2 cells"),
        (f"{PLAIN}{MOMENT},x,a,b\n", "line 2 .* has 4 cells"),
        (f'{PLAIN}{MOMENT},x,a\n{MOMENT},x,"a\n', "line 3 has a quote that is left open"),
        ("site,object,requests\nx,a,1\n", "has no time column.*--column trace.time=NAME"),
        (f"time,site,object,count\n{MOMENT},x,a,1.5\n", "line 2 .* must be a whole number"),
        (f"time,site,object,count\n{MOMENT},x,a,\n", "line 2 .* must be a whole number"),
        (f"time,site,object,size\n{MOMENT},x,a,-1\n", "line 2 .* between 0 and"),
        (f"time,site,object,size\n{MOMENT},x,a,5\n{MOMENT},x,b,2 MB\n", 'line 2 has "5" with no unit'),
        (json_lines([HEADER[:3], [MOMENT, "x", "a"], [MOMENT, "x", 1.5]]), "line 2 .* may have lost digits"),
        (json_lines([HEADER[:3], [MOMENT, "x", "a"], [MOMENT, "x", None]]), "line 2 has no object"),
        (FORMS["gzip"][:-12], "is cut off"),
    ],
)
def test_a_fault_names_its_file_line_and_cause(read, content, message):
    with pytest.raises(InvalidInputError, match=f"^0.csv,? .*{message}"):
        read(content)


@pytest.mark.parametrize(
    "times",
    [
        [MOMENT, MOMENT + 1, MOMENT + 2],
        (np.arange(3) + int(MOMENT)) * 10**9,
        np.arange(3) + 20260301100001,
        np.datetime64("2026-03-01T10:00:01") + np.arange(3),
        [datetime(2026, 3, 1, 10, 0, 1), "2026-03-01 11:00:02+01:00", MOMENT + 2],
    ],
)
@pytest.mark.parametrize("objects", [np.array([7, 2, 7]), ["7", 2, 7], np.array(["7", "2", "7"])])
def test_columns_in_memory_give_the_same_rows(monkeypatch, times, objects):
    monkeypatch.setattr(columns, "BATCH_ROWS", 2)
    trace = Trace.from_columns(
        time=times, site=np.array([-1, 1 << 40, 5]), object=objects, size=[4, 5, None], count=(2, 0, 1)
    )
    assert rows_of(trace) == [(MOMENT, "-1", "7", 4, 2), (MOMENT + 2, "5", "7", None, 1)]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"site": ["x"]}, "site has 1 item, but time has 2"),
        ({"site": "xy"}, "site must be a sequence"),
        ({"object": ["a", None]}, r"object\[1\] is None"),
        ({"object": np.array([1.5, 2])}, r"object\[0\] is 1.5"),
        ({"time": np.array([MOMENT, np.nan])}, r"time\[1\] is nan"),
        ({"time": np.array(["2026-03-01", "NaT"], "M8[ns]")}, r"time\[1\] is NaT"),
        ({"size": [1, -1]}, r"size\[1\] is -1"),
        ({"count": [1, 0.5]}, r"count\[1\] is 0.5"),
    ],
)
def test_a_fault_in_a_column_names_its_index(column, message):
    with pytest.raises(InvalidInputError, match=message):
        rows_of(Trace.from_columns(**{"time": [MOMENT] * 2, "site": ["x"] * 2, "object": ["a"] * 2} | column))
