"""The part of nginx's configuration that `edge init` writes, and that stays the same from plan to plan."""

import os
import pwd
import re
import ssl
import stat

from cacheplace.edge import ids
from cacheplace.edge.edges import Edges
from cacheplace.edge.root import Root

NGINX_CONF = """\
# Run this with: nginx -p "{root}" -c nginx.conf
{user}worker_processes auto;
pid "{root}/nginx.pid";
error_log "{root}/logs/error.log";
events {{ worker_connections 1024; }}

http {{
    include "{root}/cacheplace-http.conf";
    access_log off;
    sendfile on;
{temporary_paths}
    server {{
        listen {listen};
        include "{root}/cacheplace-server.conf";
    }}
}}
"""

HTTP_CONF = """\
# This goes in an http block, before any map of your own.
map_hash_bucket_size 2048;
map_hash_max_size 1048576;
variables_hash_bucket_size 128;
variables_hash_max_size 4096;
include "{root}/routes.conf";

log_format cacheplace escape=json
    '{{"time":$msec,"site":"{site}","method":"$request_method","host":"$cacheplace_host",'
    '"request_uri":"$request_uri","status":$status,"size":"$sent_http_content_length",'
    '"body_bytes_sent":$body_bytes_sent,"content_range":"$sent_http_content_range",'
    '"cache_control":"$sent_http_cache_control","served_by":"$cacheplace_served_by"}}';
map $upstream_cache_status $cacheplace_served_by {{ HIT lru; default $cacheplace_stage; }}

# Only a plain id names a file. A route that starts with "away" passes over this cache's own copy.
map "$request_method $cacheplace_route $cacheplace_id" $cacheplace_file {{
    "~^(?:GET|HEAD) (?!away)\\S+ (?<cacheplace_plain_id>{pattern})$" "/_$cacheplace_plain_id#";
    default /none;
}}
map "$request_method $cacheplace_route" $cacheplace_sibling {{
    "~^(?:GET|HEAD) \\D*(?<cacheplace_number>\\d+)$" cacheplace_sibling_$cacheplace_number;
}}
map $cacheplace_sibling $cacheplace_miss {{ "" @cacheplace_origin; default @cacheplace_sibling; }}
map $cacheplace_host $cacheplace_origin_host {{ "" "{origin_host}"; default $cacheplace_host; }}
upstream cacheplace_origin {{ server {origin_address}; keepalive 32; }}

# The other caches ask here. It serves planned copies and never proxies, so no loop can form.
server {{
    listen {peer};
    access_log off;
    keepalive_requests 100000;
    add_header X-Cacheplace-Version $cacheplace_version always;
    set $cacheplace_id $http_x_cacheplace_host$request_uri;
    set $cacheplace_route here;
    set $cacheplace_miss @cacheplace_absent;
    location / {{ include "{root}/copies.conf"; }}
    location @cacheplace_absent {{ return 404; }}
}}
"""

SERVER_CONF = """\
# This goes in the server block that visitors ask: planned copies, then LRU, the planned sibling, the origin.
access_log "{root}/logs/access.log" cacheplace;
set $cacheplace_id $cacheplace_host$request_uri;
set $cacheplace_stage planned;

proxy_http_version 1.1;
proxy_cache_key $cacheplace_id;
proxy_cache_bypass $http_authorization;

location / {{ include "{root}/copies.conf"; }}

location @cacheplace_sibling {{
    set $cacheplace_stage sibling;
    proxy_cache $cacheplace_lru;
    proxy_no_cache 1;
    proxy_pass http://$cacheplace_sibling$request_uri;
    proxy_pass_request_headers off;
    proxy_set_header Connection "";
    proxy_set_header Range $http_range;
    proxy_set_header If-Range $http_if_range;
    proxy_set_header X-Cacheplace-Host $cacheplace_host;
    proxy_hide_header X-Cacheplace-Version;
    proxy_connect_timeout 1s;
    proxy_read_timeout 1s;
    proxy_intercept_errors on;
    error_page 400 403 404 500 502 503 504 = @cacheplace_origin;
}}

location @cacheplace_origin {{
    set $cacheplace_stage origin;
    proxy_cache $cacheplace_lru;
    proxy_no_cache $http_authorization;
    proxy_cache_valid 200 1d;  # This holds where the origin gives no lifetime.
    proxy_pass {scheme}://cacheplace_origin{prefix}$request_uri;
    proxy_set_header Connection "";
    proxy_set_header Host $cacheplace_origin_host;
{tls}}}
"""

TLS = """\
    proxy_ssl_server_name on;
    proxy_ssl_name {name};
    proxy_ssl_verify on;
    proxy_ssl_verify_depth 4;
    proxy_ssl_trusted_certificate "{certificates}";
"""

# nginx makes a folder for each of these when it starts, by default in a place that only root may write.
_TEMPORARY = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
_DEBIAN_CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"


def fixed_files(root: Root, edges: Edges, cache: str) -> dict[str, str]:
    """Return the text of each file, by its name."""
    edge, origin = edges.edge(cache), edges.origin_url
    certificates = ssl.get_default_verify_paths().cafile or _DEBIAN_CERTIFICATES
    is_tls, user = origin.scheme == "https", worker_user(root)
    values = {
        "root": root.path,
        "user": f'user "{user}";\n' if user else "",
        "temporary_paths": "".join(
            f'    {kind}_temp_path "{root.path}/temp/{kind}";\n' for kind in _TEMPORARY
        ),
        "listen": edge.listen,
        "peer": edge.peer,
        "site": _json_escaped(cache),
        "pattern": ids.PATTERN,
        "scheme": origin.scheme,
        "prefix": origin.path,
        "origin_host": origin.netloc,
        "origin_address": origin.netloc + ("" if origin.port else ":443" if is_tls else ":80"),
        "tls": TLS.format(name=origin.hostname, certificates=certificates) if is_tls else "",
    }
    files = {
        "nginx.conf": NGINX_CONF,
        "cacheplace-http.conf": HTTP_CONF,
        "cacheplace-server.conf": SERVER_CONF,
    }
    return {name: text.format(**values) for name, text in files.items()}


def worker_user(root: Root) -> str | None:
    """Return the user that nginx's workers must run as, if root starts it and `nobody` cannot get here."""
    closed = [
        folder for folder in (root.path, *root.path.parents) if not folder.stat().st_mode & stat.S_IXOTH
    ]
    return pwd.getpwuid(closed[0].stat().st_uid).pw_name if closed and os.geteuid() == 0 else None


def _json_escaped(text: str) -> str:
    """Return the text for a JSON string, with no character that means something to nginx."""

    def escapes(match: re.Match[str]) -> str:
        return "\\u" + match[0].encode("utf-16-be").hex(" ", 2).replace(" ", "\\u")

    return re.sub(r"[^A-Za-z0-9_.-]", escapes, text)
