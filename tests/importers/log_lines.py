"""The same few requests, as each known format writes them."""

import json
from datetime import UTC, datetime
from typing import NamedTuple

from trace_rows import MOMENT

CLIENT = "203.0.113.77"
AGENT = "Mozilla/5.0 (Probe)"
HOST = "static.example.org"


class Request(NamedTuple):
    second: int
    method: str
    path: str
    query: str
    status: int
    size: int

    @property
    def unix(self):
        return int(MOMENT) + self.second

    @property
    def target(self):
        return f"{self.path}?{self.query}"

    @property
    def url(self):
        return f"https://{HOST}{self.target}"

    @property
    def line(self):
        return f"{self.method} {self.target} HTTP/1.1"

    @property
    def iso(self):
        return self.at("%Y-%m-%dT%H:%M:%SZ")

    @property
    def local(self):
        return self.at("%d/%b/%Y:%H:%M:%S +0000")

    def at(self, notation):
        return datetime.fromtimestamp(self.unix, UTC).strftime(notation)


REQUESTS = [
    Request(0, "GET", "/map.png", "v=1&token=SECRET", 200, 7000),
    Request(1, "GET", "/font.woff", "token=SECRET", 200, 310),
    Request(2, "GET", "/map.png", "v=1", 304, 0),
    Request(3, "GET", "/lost", "v=1", 404, 120),
    Request(4, "PUT", "/upload", "v=1", 200, 140),
    Request(5, "GET", "/map.png", "v=1", 200, 7000),
]


def combined(r):
    return f'{CLIENT} - - [{r.local}] "{r.line}" {r.status} {r.size} "-" "{AGENT}"'


def cloudfront(r):
    return {
        "date": r.at("%Y-%m-%d"),
        "time": r.at("%H:%M:%S"),
        "x-edge-location": "OSL",
        "sc-bytes": r.size + 400,
        "c-ip": CLIENT,
        "cs-method": r.method,
        "cs(Host)": "d.cloudfront.example",
        "cs-uri-stem": r.path,
        "sc-status": r.status,
        **dict.fromkeys(["cs(Referer)", "cs(User-Agent)"], "-"),
        "cs-uri-query": r.query,
        **dict.fromkeys(["cs(Cookie)", "x-edge-result-type", "x-edge-request-id"], "-"),
        "x-host-header": HOST,
        **{f"other-{number}": "-" for number in range(14)},
        "sc-content-len": r.size,
        **dict.fromkeys(["sc-range-start", "sc-range-end"], "-"),
    }


def cloudflare(r):
    return {
        "EdgeStartTimestamp": r.iso,
        "EdgeColoCode": "OSL",
        "ClientRequestHost": HOST,
        "ClientRequestMethod": r.method,
        "ClientRequestURI": r.target,
        "EdgeResponseStatus": r.status,
        "EdgeResponseBodyBytes": r.size,
    }


def fastly(r):
    names = "timestamp host url request_method response_status response_body_size fastly_server"
    values = (r.iso, HOST, r.target, r.method, r.status, r.size, "cache-osl6520-OSL")
    return dict(zip(names.split(), values, strict=True))


def akamai(r):
    names = "reqTimeSec cliIP reqHost reqMethod reqPath queryStr statusCode bytes"
    values = (f"{r.unix}.000", CLIENT, HOST, r.method, r.path[1:], r.query, r.status, r.size)
    return dict(zip(names.split(), map(str, values), strict=True))


def azure(r):
    answer = {"httpStatusCode": str(r.status), "responseBytes": str(r.size), "pop": "OSL"}
    return {"time": r.iso, "properties": {"httpMethod": r.method, "requestUri": r.url, **answer}}


def google(r):
    request = {"requestMethod": r.method, "requestUrl": r.url, "status": r.status, "responseSize": r.size}
    return {"httpRequest": request, "jsonPayload": {"cacheId": "OSL-1a2b3c"}, "timestamp": r.iso}


def caddy(r):
    request = {"remote_ip": CLIENT, "method": r.method, "host": HOST, "uri": r.target}
    return {"ts": r.unix, "msg": "handled request", "request": request, "size": r.size, "status": r.status}


def plain(r):
    return {
        "Time": r.iso,
        "PoP": "OSL",
        "URL": r.url,
        "Verb": r.method,
        "Status Code": r.status,
        "Bytes": r.size,
    }


def lines(write, header=None):
    """Return a log with a line for each request. A mapping is written as JSON."""
    rows = [row if isinstance(row := write(r), str) else json.dumps(row) for r in REQUESTS]
    return "".join(f"{row}\n" for row in ([header] if header else []) + rows)


def delimited(write, delimiter, *, has_header=True):
    header = delimiter.join(write(REQUESTS[0])) if has_header else None
    return lines(lambda r: delimiter.join(map(str, write(r).values())), header)


def envoy(r, more=""):
    rest = f'0 {r.size} 3 2 "{CLIENT}" "{AGENT}" "id" "{HOST}" "192.0.2.9:80"'
    return f'[{r.iso}] "{r.line}" {r.status} - {more}{rest}'


def s3(r):
    request = f'REST.{r.method}.OBJECT {r.path[1:]} "{r.line}" {r.status} - {r.size or "-"} {r.size or "-"}'
    return f'0a1b {HOST} [{r.local}] {CLIENT} - 9Z {request} 9 8 "-" "{AGENT}" -'


def w3c(r, agent):
    return f"{r.at('%Y-%m-%d %H:%M:%S')} {r.method} {r.path} {r.query} {agent} {HOST} {r.status} {r.size}"


W3C_FIELDS = "#Fields: date time cs-method cs-uri-stem cs-uri-query cs(User-Agent) cs-host sc-status sc-bytes"
COMMON = "the common log format"
# Each log has the name of its format, whether it names its site, and its text.
LOGS = {
    "cloudfront": ("CloudFront", True, "#Fields: " + delimited(cloudfront, "\t")),
    "cloudfront, no header": ("CloudFront", True, delimited(cloudfront, "\t", has_header=False)),
    "cloudfront as json": ("CloudFront", True, lines(cloudfront)),
    "cloudfront with commas": ("CloudFront", True, delimited(cloudfront, ",")),
    "cloudflare": ("Cloudflare", True, lines(cloudflare)),
    "fastly": ("Fastly", True, lines(fastly)),
    "akamai": ("Akamai DataStream 2", False, lines(akamai)),
    "azure": ("Azure Front Door", True, lines(azure)),
    "google": ("Google Cloud CDN", True, lines(google)),
    "caddy": ("Caddy", False, lines(caddy)),
    "bunny": (
        "Bunny",
        True,
        "".join(
            f"HIT|{r.status}|{r.unix}000|{r.size}|12|{CLIENT}|-|{r.url}|OSL|{AGENT}|0f|NO\n"
            for r in REQUESTS
            if r.method == "GET"
        ),
    ),
    "squid": (
        "Squid or Traffic Server",
        False,
        lines(
            lambda r: (
                f"{r.unix}.000     12 {CLIENT} TCP_HIT/{r.status} {r.size} {r.method} {r.url} - NONE/- -"
            )
        ),
    ),
    "envoy": ("Envoy", False, lines(envoy)),
    "istio": ("Envoy", False, lines(lambda r: envoy(r, 'via_upstream - "-" '))),
    "s3": ("Amazon S3", False, lines(s3)),
    "iis": ("W3C", False, lines(lambda r: w3c(r, "Mozilla/5.0+(Probe)"), W3C_FIELDS)),
    "w3c with quotes": ("W3C", False, lines(lambda r: w3c(r, f'"{AGENT}"'), W3C_FIELDS)),
    "leading host": (COMMON, False, lines(lambda r: f"{HOST}:443 {combined(r)}")),
    "lighttpd": (COMMON, False, lines(lambda r: combined(r).replace(" - ", f" {HOST} ", 1))),
    "varnish": (COMMON, False, lines(lambda r: combined(r).replace(r.target, r.url))),
    "csv": ("a table", True, "Requests of one day\n" + delimited(plain, ";")),
}
