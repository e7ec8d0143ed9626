"""The known formats of logs, as data. A new format is a new row of `FORMATS`."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

# A field of a log has one of these roles. docs/reference/log-formats.md says what each means.
MAIN_ROLES = ("site", "object", "host", "method", "status", "size", "time")
ROLES = (*MAIN_ROLES, "date", "query", "sent", "total", "range_end", "source", "cache")


class Skip(NamedTuple):
    """Marks the lines that are not visitors' requests (`source`), or that cannot be cached (`cache`)."""

    role: Literal["source", "cache"]
    fields: str
    """The names that the field may have, with spaces between."""
    values: str
    """A regular expression for the whole value, in any case."""
    unless: bool = False
    """Whether the lines to skip are those with any other value."""


class LogFormat(NamedTuple):
    """One vendor's log. Names of fields match whatever their case and punctuation."""

    name: str
    fields: Mapping[str, str]
    """For each role, the names that its field may have, with spaces between. The first one found is used."""
    marks: str = ""
    """A log whose header or keys include one of these names has this format."""
    templates: tuple[str, ...] = ()
    """How lines start if nothing names their fields, in the notation of nginx's `log_format`."""
    skips: tuple[Skip, ...] = ()
    escapes: str = ""
    """The characters of a URL that the log percent-encodes once more. The percent sign comes last."""
    lacks_slash: bool = False
    """Whether a path is written without its first slash."""
    site_pattern: str | None = None
    """A regular expression whose group is the site, in a field that names one machine."""


_NO = r"false|f|no|0(\.0)?"
_YES = r"true|t|yes|1(\.0)?"
_PRIVATE = r"(.*[ ,])?(private|no-store)([ ,;].*)?"
IS_EDGE = Skip("source", "is_edge", _NO)

W3C = LogFormat(
    "W3C",
    marks="cs-uri-stem cs-uri",
    fields={
        "object": "cs-uri-stem cs-uri",
        "query": "cs-uri-query",
        "host": "x-host-header cs-host",
        "method": "cs-method",
        "status": "sc-status",
        "size": "sc-content-len sc(Content-Length)",
        "sent": "sc-bytes",
        "total": "sc(Content-Range)",
        "date": "date",
        "time": "time timestamp(ms) timestamp",
    },
)
CLOUDFRONT = LogFormat(
    "CloudFront",
    marks="x-edge-location x-edge-result-type x-edge-request-id x-host-header sc-content-len",
    fields={**W3C.fields, "site": "x-edge-location", "range_end": "sc-range-end"},
    templates=(
        "$date $time $x_edge_location $sc_bytes $c_ip $cs_method $cs_host $cs_uri_stem $sc_status "
        "$cs_referer $cs_user_agent $cs_uri_query $cs_cookie $x_edge_result_type $x_edge_request_id "
        "$x_host_header $cs_protocol $cs_bytes $time_taken $x_forwarded_for $ssl_protocol $ssl_cipher "
        "$x_edge_response_result_type $cs_protocol_version $fle_status $fle_encrypted_fields $c_port "
        "$time_to_first_byte $x_edge_detailed_result_type $sc_content_type $sc_content_len "
        "$sc_range_start $sc_range_end".replace(" ", "\t"),
    ),
    # It also encodes a quote, a backslash, a hash and a space, which stay encoded in other logs too.
    escapes="<>{}|^~[]`'%",
)
# These are nginx's variables, and the names that people give the same things in JSON and in tables.
GENERIC = LogFormat(
    "generic",
    fields={
        "site": "site site_id pop colo datacenter edge_location edge",
        "object": "request_uri url request_url url.original http.url request request_line uri path "
        "request_path url.path http.path object object_id obj asset",
        "query": "args query_string query url.query request_query qs",
        "host": "http_host request_host vhost authority url.domain host server_name domain",
        "method": "request_method method http_method http.request.method verb",
        "status": "status status_code response_status response_code http_status http_status_code "
        "http.response.status_code response.status_code DownstreamStatus response code",
        "size": "sent_http_content_length response_content_length content_length size size_bytes",
        "sent": "body_bytes_sent bytes_sent response_body_size response_size response_bytes body_bytes "
        "http.response.body.bytes DownstreamContentSize bytes",
        "total": "sent_http_content_range content_range object_size file_size",
        "date": "date day",
        "time": "time_iso8601 time_local timestamp datetime start_time time_start StartUTC ts msec time",
    },
    skips=(
        Skip(
            "cache",
            "upstream_cache_status cache_status cache varnish_handling",
            "bypass|dynamic|pass|pipe|uncacheable",
        ),
        Skip(
            "cache",
            "sent_http_cache_control response_cache_control cache_control sc(Cache-Control)",
            _PRIVATE,
        ),
        IS_EDGE,
        Skip("source", "is_shield", _YES),
    ),
)

_ENVOY_START = '[$start_time] "$request" $response_code $response_flags'
_ENVOY_END = (
    '$bytes_received $bytes_sent $duration $upstream_service_time "$x_forwarded_for" "$user_agent" '
    '"$request_id" "$authority"'
)
FORMATS = (
    CLOUDFRONT,
    W3C,
    LogFormat(
        "Cloudflare",
        marks="ClientRequestURI ClientRequestPath ClientRequestHost EdgeColoCode EdgeResponseStatus",
        fields={
            "site": "EdgeColoCode",
            "object": "ClientRequestURI ClientRequestPath",
            "host": "ClientRequestHost",
            "method": "ClientRequestMethod",
            "status": "EdgeResponseStatus",
            "sent": "EdgeResponseBodyBytes EdgeResponseBytes",
            "time": "EdgeStartTimestamp EdgeEndTimestamp",
        },
        skips=(
            Skip("source", "ClientRequestSource", "eyeball", unless=True),
            Skip("cache", "CacheCacheStatus", "dynamic|bypass"),
        ),
    ),
    LogFormat(
        "Fastly",
        marks="fastly_is_edge fastly_server fastly_pop response_state",
        fields={
            "site": "fastly_pop pop server_datacenter datacenter fastly_server",
            "object": "url",
            "host": "host",
            "method": "request_method",
            "status": "response_status",
            "sent": "response_body_size",
            "time": "timestamp",
        },
        skips=(
            Skip("source", "fastly_is_edge", _NO),
            Skip("source", "fastly_is_shield", _YES),
            Skip("cache", "response_state fastly_info.state", "(hit)?pass(-.*)?"),
        ),
        site_pattern="^cache-.*-([A-Z]{3})$",
    ),
    LogFormat(
        "Akamai DataStream 2",
        marks="reqPath reqTimeSec",
        fields={
            "object": "reqPath",
            "query": "queryStr",
            "host": "reqHost",
            "method": "reqMethod",
            "status": "statusCode",
            "size": "rspContentLen",
            "sent": "bytes",
            "total": "objSize",
            "time": "reqTimeSec",
        },
        skips=(Skip("cache", "cacheable", _NO),),
        lacks_slash=True,
    ),
    LogFormat(
        "Azure Front Door",
        marks="properties.requestUri trackingReference isReceivedFromClient requestUri_s",
        fields={
            "site": "pop pop_s",
            "object": "requestUri requestUri_s",
            "method": "httpMethod httpMethod_s",
            "status": "httpStatusCode httpStatusCode_s httpStatusCode_d",
            "sent": "responseBytes responseBytes_s",
            "time": "time TimeGenerated",
        },
        skips=(
            Skip("source", "isReceivedFromClient isReceivedFromClient_b", _NO),
            Skip("cache", "cacheStatus cacheStatus_s", "private_nostore|config_nocache|cache_noconfig"),
        ),
    ),
    LogFormat(
        "Google Cloud CDN",
        marks="httpRequest.requestUrl",
        fields={
            "site": "jsonPayload.cacheId",
            "object": "httpRequest.requestUrl",
            "method": "httpRequest.requestMethod",
            "status": "httpRequest.status",
            "sent": "httpRequest.responseSize",
            "time": "timestamp",
        },
        skips=(Skip("cache", "httpRequest.cacheLookup", _NO),),
        # In a chain of caches, the last is the nearest to the visitor.
        site_pattern=r"^(?:.*, ?)?([A-Za-z]{3})-\w+$",
    ),
    LogFormat(
        "Caddy",
        marks="request.remote_ip request.client_ip request.remote_addr",
        fields={
            "object": "request.uri",
            "host": "request.host",
            "method": "request.method",
            "status": "status",
            "size": "resp_headers.Content-Length.0",
            "sent": "size",
            "total": "resp_headers.Content-Range.0",
            "time": "ts",
        },
        skips=(Skip("cache", "resp_headers.Cache-Control.0", _PRIVATE),),
    ),
    LogFormat(
        "Bunny",
        templates=(
            "$cache_status|$status|$timestamp|$bytes_sent|$pull_zone|$remote_ip|$referer|$url|"
            "$edge_location|$user_agent|",
        ),
        fields={"site": "edge_location", "object": "url"},
    ),
    LogFormat(
        "Squid or Traffic Server",
        templates=("$msec $elapsed $client $result/$status $bytes $method $url $user $hierarchy/$peer",),
        fields={"object": "url"},
    ),
    LogFormat(
        "Envoy",
        templates=(
            f"{_ENVOY_START} {_ENVOY_END}",
            # Istio's default has three more fields.
            f'{_ENVOY_START} $response_code_details $termination_details "$failure_reason" {_ENVOY_END}',
        ),
        fields={"object": "request", "host": "authority"},
    ),
    LogFormat(
        "Amazon S3",
        templates=(
            "$bucket_owner $bucket [$time_local] $remote_ip $requester $request_id $s3_operation $key "
            '"$request" $status $error_code $bytes_sent $object_size',
        ),
        fields={"object": "key", "host": "bucket", "method": "request", "query": "request"},
        skips=(Skip("source", "s3_operation", r"(rest|website)\.get\.object", unless=True),),
        escapes="%",
        lacks_slash=True,
    ),
)
# A field of one of these names means the same in any log, since people rename and mix vendors' fields.
SKIPS = tuple(skip for log_format in (*FORMATS, GENERIC) for skip in log_format.skips)
