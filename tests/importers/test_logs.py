"""Counting logs. Expected figures are worked by hand, or by a loop over the requests that were written."""

import gzip
import json
import random
import sys
from collections import Counter
from pathlib import Path

import duckdb
import pytest

from cacheplace import count_logs
from cacheplace.errors import CacheplaceError, InvalidInputError
from cacheplace.importers import files
from cacheplace.importers.logs import aggregation, counting, text

FIELDS = (
    "#Version: 1.0\n#Fields: x-edge-location c-ip cs-method cs-uri-stem sc-status cs-uri-query cs(Cookie) "
    "x-host-header sc-content-len sc-range-end\n"
)


def nginx(url="/a", status=200, size=10, method="GET"):
    return (
        f'192.0.2.1 - - [01/Mar/2026:10:00:01 +0000] "{method} {url} HTTP/1.1" {status} {size} "-" "curl"\n'
    )


def varnish(url="/a", *rest):
    return nginx(f"http://cdn.example{url}", *rest)


def cloudfront(url="/a", status=200, size=10, method="GET", site="FRA", end="-"):
    stem, _, query = url.replace("%", "%25").partition("?")
    cells = (site, "192.0.2.1", method, stem, status, query or "-", "id=SECRET", "cdn.example", size, end)
    return "\t".join(map(str, cells)) + "\n"


def cloudflare(url="/a", status=200, size=10, method="GET", site="FRA", **more):
    record = {
        "EdgeColoCode": site,
        "ClientIP": "192.0.2.1",
        "ClientRequestHost": "cdn.example",
        "ClientRequestMethod": method,
        "ClientRequestURI": url,
        "EdgeResponseStatus": status,
        "EdgeResponseBodyBytes": size,
    }
    return json.dumps(record | more) + "\n"


@pytest.fixture
def count(tmp_path):
    def count(*contents, **options):
        paths = [tmp_path / f"{number}.log" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return count_logs(paths, **options)

    return count


def log(line, *requests):
    return (FIELDS if line is cloudfront else "") + "".join(line(*request) for request in requests)


every_format = pytest.mark.parametrize("line", [nginx, varnish, cloudfront, cloudflare])


@every_format
def test_every_line_is_counted_or_skipped_for_a_reason(count, line):
    requests = [
        ("/a",),
        ("/a", 200, 30),
        ("/a", 304, 99),
        ("/b", 206, 7),
        ("/c", 404),
        ("/d", 200, 1, "POST"),
    ]
    counts = count(log(line, *requests) + "\n" + line()[:25] + "\nrubbish", site="X", ignore_host=True)
    assert counts.demand == {"X": {"/a": 3, "/b": 1}}
    assert (counts.sizes, counts.partial_sizes, counts.counted) == ({"/a": 30, "/b": 7}, ["/b"], 4)
    assert counts.skipped == {
        "blank": 1,
        "malformed": 2,
        "not a GET": 1,
        "not answered 200, 206 or 304": 1,
    } | ({"header": 2} if line is cloudfront else {})


def test_the_formats_agree_on_an_id_and_keep_no_secret(count):
    urls = ["/caf%C3%A9?token=SECRET", "/caf%C3%A9;jsessionid=SECRET", "/caf%C3%A9#SECRET"]
    logs = [log(line, *zip(urls)) for line in (varnish, cloudfront, cloudflare)]
    others = nginx(r"https://me:SECRET@CDN.example:443/caf\xC3\xA9") + varnish("/café")
    assert count(*logs, others, site="X").demand == {"X": {"cdn.example/caf%C3%A9": 11}}


@every_format
def test_only_the_named_query_parameters_are_kept(count, line):
    urls = ["/a?v=1&token=SECRET&w=2", "/a?w=2&v=1", "/a?vv=SECRET", "/a", "/a?v=2"]
    counts = count(log(line, *zip(urls)), site="X", ignore_host=True, keep_query=["v", "w", "');--"])
    assert counts.demand == {"X": {"/a": 2, "/a?v=1&w=2": 2, "/a?v=2": 1}}


def test_a_mark_crlf_bad_bytes_and_gzip_members_lose_nothing(count):
    logs = [log(line, ("/a",), ("/bZ",)).encode() for line in (varnish, cloudfront, cloudflare)]
    spoiled = [b"\xef\xbb\xbf" + data.replace(b"\n", b"\r\n").replace(b"/bZ", b"/b\xff") for data in logs]
    counts = count(*spoiled, *(gzip.compress(data) * 2 for data in spoiled), b"", site="X")
    assert counts.demand == {"X": {"cdn.example/a": 9, "cdn.example/b%FF": 9}}
    assert counts.skipped == {"header": 6}


def test_cloudfront_may_change_its_fields_and_end_a_row_in_a_tab(count):
    first = FIELDS + cloudfront(site="FRA56-C1").replace("\n", "\t\n") + cloudfront(site="FRA2")
    counts = count(first + "#Fields: cs-uri-stem x-edge-location\n/b\tLAX1\n/b\t-\n", airports=True)
    assert counts.demand == {"FRA": {"cdn.example/a": 2}, "LAX": {"/b": 1}}
    assert counts.skipped == {"header": 3, "malformed": 1}


def test_cloudfront_takes_sc_bytes_only_for_a_response_with_no_length(count):
    rows = ["300\t/a\t20", "400\t/b\t-", "500\t/c\t", "600\t/d\t7x", "#\t/e\t1", "1\t/f\t1\t1", "1\t/g"]
    counts = count("\n".join(["#Fields: sc-bytes cs-uri-stem sc-content-len", *rows]), site="X")
    assert counts.sizes == {"/a": 20, "/b": 400, "/c": 500, "/d": 600}
    assert counts.skipped == {"header": 2, "malformed": 2}


@every_format
def test_lines_of_every_length_are_cut_at_the_right_places(count, line):
    paths = ["/" + "a" * length for length in range(130)]
    requests = [(f"{path}?{'k' * (len(path) * 7 % 130)}", 200, len(path)) for path in paths]
    counts = count(log(line, *requests * 2), site="X", ignore_host=True)
    assert counts.demand == {"X": dict.fromkeys(paths, 2)}
    assert counts.sizes == {path: len(path) for path in paths}


def test_a_request_that_breaks_within_its_query_is_malformed(count):
    whole = nginx("/a?k=1")
    broken = [nginx("/a?k=1 2"), nginx('/a?k="'), whole.partition("=")[0] + "\n"]
    counts = count("".join([whole, *broken, whole.partition(' "-"')[0]]), site="X")
    assert (counts.demand, counts.skipped) == ({"X": {"/a": 2}}, {"malformed": 3})


def test_cloudflare_counts_only_visitors_requests_that_can_be_cached(count):
    kinds = [("eyeball", "hit"), ("edgeWorkerFetch", "hit"), ("eyeball", "dynamic")]
    lines = "".join(cloudflare(ClientRequestSource=source, CacheCacheStatus=cache) for source, cache in kinds)
    counts = count(lines + '{"a":}\n[1]\n' + cloudflare(None) + cloudflare({"ip": "192.0.2.1"}))
    assert counts.demand == {"FRA": {"cdn.example/a": 1}}
    assert counts.skipped == {"malformed": 4, "not from a visitor": 1, "not cacheable": 1}


def test_mapped_keys_may_be_nested_or_hold_any_character(count):
    odd = "a.b/~'\"); $1 *"
    record = json.dumps({odd: "007", "request": {"url": "film 1?k=SECRET"}, "code": "200"}) + "\n"
    counts = count(record * 2, keys={"site": odd, "object": "request.url", "status": "code"})
    assert (counts.demand, counts.sizes) == ({"007": {"film%201": 2}}, {})


def test_sizes_and_weights_by_bytes(count):
    parts = [cloudfront("/film", 206, 250, end=end) for end in (249, 499, 999)]
    whole = [cloudfront("/a", 200, 40), cloudfront("/a", 304, "-"), cloudfront("/empty", 200, 0)]
    counts = count(
        FIELDS + "".join(parts + whole) + cloudfront("/b", 304, "-"), by_bytes=True, ignore_host=True
    )
    assert counts.demand == {"FRA": {"/a": 1, "/film": 0.75}}
    assert counts.sizes == {"/a": 40, "/b": 40, "/empty": 1, "/film": 1000}
    assert (counts.partial_sizes, counts.guessed_sizes) == (["/film"], ["/b"])


def test_small_blocks_batches_and_merges_give_the_same_counts(count, monkeypatch):
    monkeypatch.setattr(files, "HEAD_BYTES", 700)
    monkeypatch.setattr(text, "BLOCK_BYTES", 700)
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 400)
    monkeypatch.setattr(counting, "TASK_CHARACTERS", 2000)
    monkeypatch.setattr(aggregation, "BATCH_CHARACTERS", 9000)
    monkeypatch.setattr(aggregation, "ROWS_BEFORE_MERGING", 10)
    draw = random.Random(0).randrange
    requests = [(f"/{draw(9)}", 200, draw(1, 999), "GET", f"S{draw(3)}") for _ in range(900)]
    fractions = []
    counts = count(
        log(cloudfront, *requests[:300]) + "x" * 5000 + "\n" + log(cloudfront, *requests[300:600]),
        gzip.compress(log(cloudflare, *requests[600:]).encode()),
        ignore_host=True,
        on_progress=fractions.append,
    )
    found = {(site, url): number for site, row in counts.demand.items() for url, number in row.items()}
    assert found == Counter((site, url) for url, *_, site in requests)
    assert counts.sizes == {url: size for url, _, size, *_ in sorted(requests)}
    assert counts.skipped == {"header": 4, "malformed": 1}
    assert fractions == sorted(fractions)
    assert fractions[0] < fractions[-1] == 1


@pytest.mark.parametrize("name", ["*.log", "[ab].log", "it's; --.log", "site=x.log.gz"])
def test_a_file_name_is_only_a_name(tmp_path, name):
    (tmp_path / "a.log").write_text(nginx("/other"))
    (tmp_path / name).write_text(nginx())
    assert count_logs([tmp_path / name], site="it's").demand == {"it's": {"/a": 1}}


def test_duckdb_can_reach_no_file_and_load_no_extension(tmp_path):
    (tmp_path / "a.csv").write_text("a\n1\n")
    with aggregation.connect() as database:
        with pytest.raises(duckdb.PermissionException):
            database.execute("FROM read_csv(?)", [str(tmp_path / "a.csv")])
        settings = "SELECT value FROM duckdb_settings() WHERE name LIKE 'auto%_known_extensions'"
        assert database.execute(settings).fetchall() == [("false",), ("false",)]


PACKED = gzip.compress(cloudflare().encode() * 50)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (PACKED[:-20], {}, "0.log is cut off"),
        (PACKED[:-8] + bytes(8), {}, "0.log is damaged"),
        (PACKED + b"SECRET", {}, "0.log is damaged"),
        (b"SECRET 192.0.2.1\n", {}, "0.log is not a log in a known format"),
        (b"\x89PNG\0\0SECRET", {"site": "X"}, "known format; describe its lines with --log-format"),
        (nginx(), {}, "0.log does not name its site; give one with --site"),
        (nginx(), {"site": " "}, 'cannot have "" for its site'),
        (nginx(size="-"), {"site": "X", "by_bytes": True}, "--by-bytes needs the sizes"),
        ("#Fields: date c-ip\n", {}, "has no cs-uri-stem"),
        ('{"u": "/a?SECRET"}', {}, "--key object=KEY"),
        ('{"url": "/a?SECRET"}', {"keys": {"object": "url"}}, "--key site=KEY"),
        (cloudflare(), {"keys": {"status": "code"}}, 'has no key "code"'),
        (cloudflare(), {"keys": {"colour": "code"}}, 'has no field "colour"'),
        (cloudflare(), {"keep_query": ["v=SECRET"]}, "--keep-query takes the name"),
    ],
    ids=range(14),
)
def test_a_refusal_names_its_cause_and_quotes_no_line(count, content, options, message):
    with pytest.raises(InvalidInputError, match=message) as raised:
        count(content, **options)
    assert "SE" not in str(raised.value).rpartition("0.log")[2]


def test_missing_and_repeated_files_are_refused_together(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a").write_text(nginx())
    Path("link").symlink_to("a")
    with pytest.raises(InvalidInputError) as raised:
        count_logs(["a", "link", "gone", "."], site="X")
    assert [str(fault) for fault in raised.value.faults] == [
        "link is named twice",
        "gone cannot be read: No such file or directory",
        ". is a folder; name the files in it",
    ]


def test_an_old_duckdb_is_named_in_the_error(count, monkeypatch):
    monkeypatch.setattr(duckdb, "__version__", "1.2.2")
    with pytest.raises(CacheplaceError, match=r"needs DuckDB 1\.3 or later, not 1\.2\.2"):
        count(cloudflare())


def test_without_duckdb_the_error_says_how_to_install_it(count, monkeypatch):
    monkeypatch.setitem(sys.modules, "duckdb", None)
    with pytest.raises(CacheplaceError, match=r'pip install "\.\[logs\]"'):
        count(cloudflare())
