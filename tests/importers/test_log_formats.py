"""Every known format, wrapper and user's format gives the figures that were worked by hand."""

import bz2
import json
import lzma
import re

import duckdb
import pytest
import zstandard
from log_lines import (
    AGENT,
    CLIENT,
    HOST,
    LOGS,
    REQUESTS,
    akamai,
    azure,
    caddy,
    cloudflare,
    cloudfront,
    combined,
    delimited,
    fastly,
    lines,
    plain,
)
from trace_rows import MOMENT, rows_of

from cacheplace import Trace, count_logs
from cacheplace.errors import InvalidInputError
from cacheplace.importers import files
from cacheplace.importers.logs import text

DEMAND = {"OSL": {"/font.woff": 1, "/map.png": 3}}
SIZES = {"/font.woff": 310, "/map.png": 7000}
FIRST = REQUESTS[0]


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "log"

    return save


@pytest.fixture
def count(save):
    return lambda content, **options: count_logs([save(content)], **{"site": "OSL"} | options)


def as_json(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.mark.parametrize("case", LOGS)
def test_each_format_is_counted_and_gives_a_trace(save, case):
    name, has_site, content = LOGS[case]
    site = None if has_site else "OSL"
    counts = count_logs([save(content)], site=site)
    assert counts.demand == {"OSL": {HOST + path: n for path, n in DEMAND["OSL"].items()}}
    assert counts.sizes == {HOST + path: size for path, size in SIZES.items()}
    assert ([report.name for report in counts.formats], counts.notes) == ([name], [])

    trace = Trace(save(content), site=site, keep_query=["v"], ignore_host=True, on_note=print)
    assert [(time - MOMENT, *rest) for time, *rest, _ in rows_of(trace)] == [
        (0, "OSL", "/map.png?v=1", 7000),
        (1, "OSL", "/font.woff", 310),
        (2, "OSL", "/map.png?v=1", None),
        (5, "OSL", "/map.png?v=1", 7000),
    ]


def pretty(document):
    return json.dumps(document, indent=2)


RECORDS = list(map(cloudflare, REQUESTS))
SYSLOG = "Mar  1 10:00:09 edge1.example.org nginx[41]: "
WRAPPED = {
    "syslog": lines(lambda r: SYSLOG + combined(r)),
    "syslog and json": lines(lambda r: f"<134>{r.iso} cache-osl1 logs[7]: {json.dumps(fastly(r))}"),
    "compose and squid": "".join(f"proxy-1  | {line}\n" for line in LOGS["squid"][2].splitlines()),
    "kubernetes and envoy": "".join(
        f"{FIRST.iso} stdout F {line}\n" for line in LOGS["envoy"][2].splitlines()
    ),
    "docker": lines(lambda r: {"log": combined(r) + "\n", "stream": "stdout", "time": r.iso}),
    "docker and json": lines(lambda r: {"log": json.dumps(caddy(r)) + "\n", "stream": "stderr"}),
    "list": pretty(RECORDS),
    "list on one line": json.dumps(RECORDS),
    "indented records": "\n".join(map(pretty, RECORDS)),
    "envelopes": as_json(*({"records": list(map(azure, part))} for part in (REQUESTS[:2], REQUESTS[2:]))),
    "cloudwatch": pretty(
        {"owner": "1", "logEvents": [{"message": combined(r)} for r in REQUESTS], "more": 0}
    ),
    "stray json": '{"level": "info", "path": "/etc/app"}\n' + lines(combined),
    "stray text": lines(cloudflare, combined(FIRST)),
    "messages at the start": "starting a worker\n" * 101 + lines(combined),
    "forwarded for": lines(lambda r: f'"198.51.100.4, {CLIENT}" ' * (r.second % 2) + combined(r)),
    "no protocol": lines(combined).replace(" HTTP/1.1", ""),
    "visitor's name": lines(combined).replace(CLIENT, "dial7.provider.example"),
    "floats": lines(
        lambda r: {key: v + 0.0 if isinstance(v, int) else v for key, v in cloudflare(r).items()}
    ),
    "request lines": lines(lambda r: {"host": CLIENT, "request": r.line, "code": r.status, "size": r.size}),
    "odd key": as_json({"\ud800url": "/other"})
    + lines(lambda r: {"url": r.path, "verb": r.method, "code": r.status, "size": r.size}),
    "returns": lines(combined).replace("\n", "\r"),
    "utf-16": lines(combined).encode("utf-16"),
    "bzip2": bz2.compress(lines(combined).encode()),
    "xz": lzma.compress(lines(combined).encode()),
    "zstd frames": b"".join(zstandard.compress(line.encode()) for line in lines(combined).splitlines(True)),
}


@pytest.mark.parametrize("case", WRAPPED)
def test_a_wrapper_is_seen_through(count, case):
    counts = count(WRAPPED[case], ignore_host=HOST in str(WRAPPED[case]))
    assert (counts.demand, counts.sizes) == (DEMAND, SIZES)


def test_each_of_several_files_is_read_by_its_own_lines(tmp_path):
    texts = [lines(combined), lines(combined), LOGS["leading host"][2], lines(cloudflare), lines(cloudflare)]
    texts.append(lines(lambda r: cloudflare(r) | {"CacheCacheStatus": "dynamic"}))
    for number, content in enumerate(texts):
        (tmp_path / str(number)).write_text(content)
    counts = count_logs(sorted(tmp_path.iterdir()), site="OSL")
    assert (counts.demand["OSL"]["/map.png"], counts.demand["OSL"][f"{HOST}/map.png"]) == (6, 9)
    assert [report.files for report in counts.formats] == [2, 1, 2, 1]


def test_a_long_json_list_is_read_in_pieces(count, monkeypatch):
    monkeypatch.setattr(files, "HEAD_BYTES", 700)
    monkeypatch.setattr(text, "BLOCK_BYTES", 97)
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 900)
    assert count(json.dumps(RECORDS * 9), ignore_host=True).demand == {
        "OSL": {"/font.woff": 9, "/map.png": 27}
    }


def test_parquet_is_a_log_for_counting_and_for_a_trace(save, tmp_path):
    path = tmp_path / "log.parquet"
    duckdb.read_json(str(save(lines(azure)))).write_parquet(str(path))
    assert count_logs([path], ignore_host=True).demand == DEMAND
    assert [row[0] - MOMENT for row in rows_of(Trace(path, on_note=print))] == [0, 1, 2, 5]


NGINX = """log_format  main  escape=default '$remote_addr [$time_iso8601] $upstream_response_time '  # times
                  '$request_time $status ($body_bytes_sent) '
                  '$request_method $scheme://$host$uri$is_args$args "$http_user_agent"';"""
OWN_FORMATS = {
    NGINX: lambda r: f'{CLIENT} [{r.iso}] 0.1, 0.2 0.3 {r.status} ({r.size}) {r.method} {r.url} "{AGENT}"',
    r'LogFormat "%{Host}i\t%{%d/%b/%Y %T}t %{%z}t\t\"%r\" %D %>s %b" own': lambda r: (
        f'{HOST}\t{r.at("%d/%b/%Y 11:%M:%S")} +0100\t"{r.line}" 55 {r.status} {r.size or "-"}'
    ),
    "%v|%{msec}t|%m|%U%q|%s|%O": lambda r: f"{HOST}|{r.unix}000|{r.method}|{r.target}|{r.status}|{r.size}",
    """log_format j escape=json '{"t":$msec,"h":"$host","r":"$request","s":$status,"b":$bytes_sent}';""": (
        lambda r: f'{{"t":{r.unix}.000,"h":"{HOST}","r":"{r.line}","s":{r.status},"b":{r.size}}}'
    ),
    "$reqTimeSec $cliIP $reqHost $reqMethod $reqPath $queryStr $statusCode $bytes": lambda r: " ".join(
        akamai(r).values()
    ),
    "');-- .*(?P< [$time_local] $host $request $status $bytes_sent": lambda r: (
        f"{SYSLOG}');-- .*(?P< [{r.local}] {HOST} {r.line} {r.status} {r.size}"
    ),
}


@pytest.mark.parametrize("pasted", OWN_FORMATS, ids=range(len(OWN_FORMATS)))
def test_a_pasted_format_describes_the_lines(save, count, pasted):
    content = lines(OWN_FORMATS[pasted])
    counts = count(content, log_format=pasted, keep_query=["v"])
    assert counts.sizes == {f"{HOST}/font.woff": 310, f"{HOST}/map.png?v=1": 7000}
    rows = rows_of(Trace(save(content), site="OSL", log_format=pasted, on_note=print))
    assert [row[0] - MOMENT for row in rows] == [0, 1, 2, 5]


@pytest.mark.parametrize(
    ("content", "drop", "left"),
    [
        (lines(combined) + combined(FIRST).replace(AGENT, "A-Bot/2"), ["http_user_agent=*bot*"], 4),
        (lines(combined) + combined(FIRST).replace(CLIENT, "10.0.0.1"), ["remote_addr=10.*"], 4),
        (lines(combined), ["status!=304", "status!=404"], 1),
        (lines(azure), ["object=*.woff?*", "properties.pop=.*"], 3),
        (lines(plain) * 17 + as_json(plain(FIRST) | {"it's": "');--"}), ["it's=');--"], 68),
    ],
    ids=range(5),
)
def test_lines_are_dropped_by_a_fields_value(count, content, drop, left):
    counts = count(content, drop=drop)
    assert counts.counted == left
    assert counts.skipped["matches --drop"]


@pytest.mark.parametrize(
    ("write", "more", "reason"),
    [
        (cloudflare, {"CacheCacheStatus": "BYPASS"}, "not cacheable"),
        (fastly, {"response_state": "HITPASS-CLUSTER"}, "not cacheable"),
        (fastly, {"fastly_is_edge": False}, "not from a visitor"),
        (akamai, {"cacheable": "0"}, "not cacheable"),
        (azure, {"cacheStatus": "PRIVATE_NOSTORE"}, "not cacheable"),
        (azure, {"isReceivedFromClient": False}, "not from a visitor"),
        (caddy, {"resp_headers": {"Cache-Control": ["max-age=0, private"]}}, "not cacheable"),
    ],
)
def test_shield_fetches_and_private_answers_are_no_demand(count, write, more, reason):
    content = as_json(write(FIRST), write(REQUESTS[1]) | more)
    counts = count(content, ignore_host=True)
    assert (counts.demand, counts.skipped) == ({"OSL": {"/map.png": 1}}, {reason: 1})


def test_a_rule_can_be_turned_off(count):
    assert (
        count(as_json(cloudflare(FIRST) | {"CacheCacheStatus": "dynamic"}), keys={"cache": "-"}).counted == 1
    )


def test_weights_by_bytes_use_what_was_sent_and_not_the_length(count):
    film = cloudfront(FIRST) | {"sc-content-len": 10**9, "sc-bytes": 10**6}
    whole = cloudfront(REQUESTS[1])
    rows = ["\t".join(map(str, row.values())) for row in [film] * 10 + [whole]]
    counts = count("\n".join(["#Fields: " + " ".join(film), *rows]), by_bytes=True, ignore_host=True)
    assert counts.demand == {"OSL": {"/font.woff": 1, "/map.png": 0.01}}


def test_a_206_outweighs_a_200_only_if_that_was_surely_cut_short(count):
    answers = [("/a", 200, 500), ("/a", 206, 40_000), ("/b", 200, 500), ("/b", 206, 9_000_000)]
    counts = count("\n".join(combined(FIRST._replace(path=p, status=s, size=n)) for p, s, n in answers))
    assert (counts.sizes, counts.partial_sizes) == ({"/a": 500, "/b": 9_000_000}, ["/b"])


def test_cloudfronts_escapes_give_the_id_that_other_logs_do(count):
    logged = as_json(cloudfront(FIRST._replace(path="/%7Eann/%5B1%5D%257E%2520.png")))
    for content in (logged, combined(FIRST._replace(path="/~ann/[1]%7E%20.png"))):
        assert [*count(content, ignore_host=True).sizes] == ["/~ann/[1]%7E%20.png"]


def test_tokens_in_a_path_and_escaped_quotes(count):
    paths = [
        "/exp=9~hmac=SECRET/a",
        "/bcdn_token=SECRET&expires=9/a",
        "/(S(secret))/a",
        r"/\"b\"",
        r"/\x22b\x22",
    ]
    counts = count("\n".join(combined(FIRST._replace(path=path)) for path in paths))
    assert counts.demand == {"OSL": {"/%22b%22": 2, "/a": 3}}


@pytest.mark.parametrize("before", ["0", "0.004", "- 0", "{second}", "640"])
def test_the_size_is_found_behind_other_values_and_the_guess_is_told(count, before):
    def write(r):
        return combined(r).replace(f'" {r.status} ', f'" {r.status} {before.format(second=r.second + 1)} ')

    counts = count(lines(write))
    assert counts.sizes == SIZES
    assert "taken for the size" in counts.notes[0]


def test_the_report_names_each_roles_field_and_the_missing_roles(count):
    [report] = count(LOGS["bunny"][2], site=None).formats
    assert report.missing == ["method"]
    assert str(report).startswith("Read 1 file as Bunny: site=edge_location, object=url, host=url, status=")


def with_hosts(write):
    return "".join(lines(write).replace(HOST, host) for host in ("a.example", "b.example"))


@pytest.mark.parametrize(
    ("content", "options", "note"),
    [
        (with_hosts(lambda r: f'{combined(r)} "{HOST}"'), {}, "several hosts.*--log-format"),
        (with_hosts(caddy), {"keys": {"object": "request.uri"}}, "several hosts.*--key host="),
        (lines(caddy), {"keys": {"host": "request.remote_ip"}}, "has addresses under"),
        (lines(lambda r: combined(r._replace(size=3))), {}, "every size is under 100 bytes.*--key size="),
        (lines(lambda r: plain(r) | {"Bytes": 0.25}), {}, "not plain numbers of bytes"),
        (lines(plain).replace("OSL", "osl.", 1), {"site": None}, '"OSL" and "osl." look alike'),
        (lines(combined), {"keep_query": ["w"]}, '--keep-query has no effect for "w"'),
        (lines(combined), {"keys": {"size": "length"}}, "--key size has no effect"),
        (lines(combined), {"drop": ["status=418"]}, "--drop has no effect"),
        (lines(caddy), {"log_format": "$request_uri!"}, "--log-format has no effect"),
        (lines(combined) * 2 + lines(caddy), {}, "6 lines lack the shape"),
    ],
    ids=range(11),
)
def test_a_doubt_names_its_cause_and_its_flag(count, content, options, note):
    [told] = count(content, **options).notes
    assert re.search(note, told)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (lines(lambda r: {"url": r.url, "rc": r.status}), {}, 'a status under "rc".*--key status='),
        (lines(lambda r: {"url": r.path, "q": r.query}), {"keep_query": ["v"]}, "--key query="),
        (lines(lambda r: {"m": f"{CLIENT} asked for {r.path}"}), {"keys": {"object": "m"}}, "whole lines"),
        (
            delimited(lambda r: {"site": "a", "object": r.path, "hits": 5}, ","),
            {},
            "a row is not one request",
        ),
        (delimited(plain, ";").replace("7000", "7.000"), {}, "not plain numbers of bytes"),
        (lines(combined), {"drop": ["colour=red"]}, '--drop names the field "colour"'),
        (lines(combined), {"drop": ["colour"]}, "--drop takes FIELD=VALUE"),
        (lines(combined), {"log_format": "$status|$request_uri"}, "do not match --log-format"),
        (lines(combined), {"log_format": "log_format main ' - [] ';"}, "single quotes"),
        (pretty(RECORDS)[:-30], {}, "is cut off, or is not valid JSON"),
        (WRAPPED["bzip2"][:-9], {}, "its bzip2 data ends early"),
        (WRAPPED["zstd frames"][:-9], {}, "its zstd data ends early"),
        (WRAPPED["zstd frames"] + b"SECRET", {}, "not valid zstd"),
    ],
    ids=range(13),
)
def test_a_likely_misreading_is_rejected_and_quotes_no_line(count, content, options, message):
    with pytest.raises(InvalidInputError, match=message) as raised:
        count(content, **options)
    assert not re.search(f"SECRET|{CLIENT}", str(raised.value))
