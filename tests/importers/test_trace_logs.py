"""Traces from access logs, `--since` and `--until`, and the trace that `cacheplace logs` writes."""

import gzip
import json
import random
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

import pytest
from trace_rows import MOMENT, rows_of

from cacheplace import Trace, count_logs
from cacheplace.errors import InvalidInputError
from cacheplace.importers import files
from cacheplace.importers.logs import requests, text

FIELDS = "#Fields: date time x-edge-location cs-method cs-uri-stem sc-status sc-content-len\n"


def written(seconds, notation):
    return datetime.fromtimestamp(seconds, UTC).strftime(notation)


def nginx(seconds, url, status=200, size=10):
    moment = written(seconds + 3600, "%d/%b/%Y:%H:%M:%S +0100")
    return f'192.0.2.1 - - [{moment}] "GET {url} HTTP/1.1" {status} {size} "-" "curl [1]"\n'


def cloudfront(seconds, url, status=200, size=10):
    moment = written(seconds, "%Y-%m-%d\t%H:%M:%S")
    return f"{moment}\tFRA56-C1\tGET\t{url.partition('?')[0]}\t{status}\t{size}\n"


def cloudflare(timestamp):
    def line(seconds, url, status=200, size=10):
        record = {
            "EdgeStartTimestamp": timestamp(seconds),
            "EdgeColoCode": "FRA",
            "ClientRequestURI": url,
            "EdgeResponseStatus": status,
            "EdgeResponseBodyBytes": size,
        }
        return json.dumps(record) + "\n"

    return line


unix = cloudflare(lambda seconds: seconds)
FORMATS = {
    "nginx": nginx,
    "cloudfront": cloudfront,
    "unix": unix,
    "unixnano": cloudflare(lambda seconds: int(seconds) * 10**9),
    "rfc3339": cloudflare(lambda seconds: written(seconds, "%Y-%m-%dT%H:%M:%SZ")),
}
REQUESTS = [
    (MOMENT + 2, "/b?v=1", 200, 1000),
    (MOMENT, "/z", 304, 99),
    (MOMENT, "/gone", 404),
    (MOMENT, "/a,é;jsessionid=1", 206, 7),
    (MOMENT + 1, "/b", 200, 0),
]
EXPECTED = [
    (MOMENT + 2, "FRA", "/b", 1000, 1),
    (MOMENT, "FRA", "/z", None, 1),
    (MOMENT, "FRA", "/a,%C3%A9", 7, 1),
    (MOMENT + 1, "FRA", "/b", 1, 1),
]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(line, lines=REQUESTS, name="access.log"):
    content = (FIELDS if line is cloudfront else "") + "".join(line(*request) for request in lines)
    Path(name).write_text(content, encoding="utf-8")
    return name


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_its_requests_in_file_order(name):
    notes = []
    assert rows_of(Trace(save(FORMATS[name]), site="FRA", on_note=notes.append)) == EXPECTED
    assert notes == ["skipped in the logs: 1 line (not answered 200, 206 or 304)"]


@pytest.mark.parametrize("name", ["nginx", "cloudfront", "unix"])
def test_counting_keeps_to_the_span_and_reports_the_rest(name):
    counts = count_logs([save(FORMATS[name])], site="FRA", since=MOMENT + 1, until="2026-03-01 10:00:03")
    assert (counts.demand, counts.sizes) == ({"FRA": {"/b": 1}}, {"/b": 1})
    assert (counts.skipped["before --since"], counts.skipped["at or after --until"]) == (2, 1)


def test_logs_and_tables_mix_over_many_batches_and_agree_with_counting(monkeypatch):
    monkeypatch.setattr(files, "HEAD_BYTES", 900)
    monkeypatch.setattr(text, "BLOCK_BYTES", 900)
    monkeypatch.setattr(requests, "BATCH_CHARACTERS", 5000)
    rng = random.Random(3)
    lines = [(MOMENT + rng.randrange(3), f"/{rng.randrange(30)}", 200, size + 1) for size in range(300)]
    logs = [save(cloudfront, lines[:100], "a"), save(unix, lines[100:200], "b"), save(unix, lines[200:], "c")]
    Path("table").write_text(f"time,site,object\n{MOMENT},LHR,/t\n")
    rows = rows_of(Trace([*logs[:2], "table", logs[2]], airports=True, on_note=print))
    assert rows.pop(200) == (MOMENT, "LHR", "/t", 1, 1)
    assert rows == [(seconds, "FRA", url, size, 1) for seconds, url, _, size in lines]
    assert count_logs(logs, airports=True).demand == {"FRA": Counter(row[2] for row in rows)}


def test_json_lines_name_their_time_with_a_key():
    lines = [{"at": {"ms": MOMENT * 1000 + 250}, "u": "/a", "took": 0.2}, {"at": {"ms": "?"}, "u": "/b"}]
    Path("log").write_text("\n".join(map(json.dumps, lines)))
    notes = []
    trace = Trace("log", site="x", keys={"object": "u", "time": "at.ms"}, on_note=notes.append)
    assert rows_of(trace) == [(MOMENT + 0.25, "x", "/a", None, 1)]
    assert notes == [
        "Read 1 file as JSON lines: site=(given), object=u, time=at.ms. "
        "Not found: host, method, status, size.",
        "skipped in the logs: 1 line (no readable time)",
    ]
    for keys in ({"object": "u"}, {"object": "u", "time": "took"}):
        with pytest.raises(InvalidInputError, match=r"^log has.* --key time=KEY"):
            rows_of(Trace("log", site="x", keys=keys))


@pytest.mark.parametrize("name", ["trace.csv", "trace.csv.gz"])
def test_the_written_trace_reads_back_as_the_logs_do(run, name):
    log = save(unix, [*REQUESTS, (MOMENT + 0.123456, '=1+"2"')])
    code, demand, _ = run(log, "--trace", name)
    assert not code
    assert demand == run(log)[1]
    assert rows_of(Trace(name)) == [*EXPECTED, (MOMENT + 0.123456, "FRA", '%3D1+"2"', 10, 1)]
    with (gzip.open if name.endswith(".gz") else open)(name, "rb") as file:
        assert file.read().startswith(b"time,site,object,size\n1772359203,FRA,/b,1000\n1772359201,FRA,/z,\n")


def test_a_run_that_fails_keeps_the_old_trace(run):
    Path("trace.csv").write_text("old")
    code, _, errors = run(save(unix), "--trace", "trace.csv", "--since", "2027-01-01")
    assert code
    assert "Skipped 4 lines: before --since." in errors
    assert Path("trace.csv").read_text() == "old"
    assert sorted(path.name for path in Path().iterdir()) == ["access.log", "trace.csv"]
