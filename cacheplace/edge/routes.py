"""The part of nginx's configuration that follows the plan: `routes.conf` and `copies.conf`.

Each is valid with any version of the other. A route is only a hint: a sibling that lacks the copy answers
404, and the origin is asked.
"""

import hashlib
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

from cacheplace.edge.edges import Edges
from cacheplace.edge.ids import split_id
from cacheplace.edge.root import Root
from cacheplace.reports import PlannedRoute

ROUTES, COPIES = "routes.conf", "copies.conf"
# A route is this, which means the cache's own copy or else the origin, or the number of a sibling.
HERE = "here"
# `split_clients` divides requests in hundredths of a percent.
SPLIT_UNITS = 10_000
# nginx needs 128 bytes of shared memory for each entry of LRU. This leaves room for entries of 16 kB.
LRU_BYTES_PER_KEY_BYTE, MIN_KEYS_BYTES, MAX_KEYS_BYTES = 128, 2**20, 2**30
_UPSTREAM = (
    "upstream cacheplace_sibling_{number} {{ server {peer}; server {peer} backup down; keepalive 16; }}"
)


def copies_conf(root: Root, types: Mapping[str, str]) -> str:
    """Return the body of the location that serves planned copies, which have these content types by tag."""
    tags = sorted(types)
    lines = [
        "# Written by cacheplace edge apply. A copy's name ends in a tag for its content type.",
        f'root "{root.path}/copies";',
        "types {",
        *(f"    {_quoted(types[tag])} {tag};" for tag in tags),
        "}",
        "try_files",
        *(f"    $cacheplace_file.{tag}" for tag in tags or ["none"]),
        "    $cacheplace_miss;",
    ]
    return "\n".join(lines) + "\n"


def routes_conf(
    root: Root,
    edges: Edges,
    cache: str,
    routes: Sequence[PlannedRoute],
    held: Collection[str],
    lru_bytes: int,
) -> tuple[str, str]:
    """Return the routes for a cache that is to hold these ids, and a digest of them and of `copies.conf`."""
    numbers = {name: number for number, name in enumerate(edges.caches) if name != cache}
    targets, splits = _targets(cache, routes, held, numbers)
    hosts = {*edges.hosts, *(split_id(name)[0] for name in (*held, *targets))} - {""}
    keys_bytes = min(max(lru_bytes // LRU_BYTES_PER_KEY_BYTE, MIN_KEYS_BYTES), MAX_KEYS_BYTES)
    lines = [
        "# Written by cacheplace edge apply.",
        f'proxy_cache_path "{root.path}/lru" levels=1:2 use_temp_path=off inactive=30d',
        # nginx keeps the zone, and so the order of LRU, for as long as its size is the same.
        f"    keys_zone=cacheplace_lru:{1 << (keys_bytes - 1).bit_length()} max_size={max(lru_bytes, 1)};",
        f'map "" $cacheplace_lru {{ default {"cacheplace_lru" if lru_bytes else "off"}; }}',
        "map $host $cacheplace_any_port {",
        *(_host_entry(host) for host in sorted(hosts) if ":" not in host),
        "}",
        "map $http_host $cacheplace_host {",
        "    default $cacheplace_any_port;",
        *(_host_entry(host) for host in sorted(hosts) if ":" in host),
        "}",
        "# With a backup, though it is down, nginx passes over a sibling for ten seconds after it fails.",
        *(_UPSTREAM.format(number=number, peer=edges.caches[name].peer) for name, number in numbers.items()),
        *(f"split_clients $request_id {variable} {{ {body} }}" for body, variable in splits.items()),
        "map $cacheplace_id $cacheplace_route {",
        f"    default {HERE};",
        *_entries(targets, held),
        "}",
    ]
    text = "\n".join(lines) + "\n"
    version = hashlib.sha256((text + root.read(COPIES)).encode()).hexdigest()[:16]
    return text + f'map "" $cacheplace_version {{ default {version}; }}\n', version


def _targets(
    cache: str, routes: Sequence[PlannedRoute], held: Collection[str], numbers: Mapping[str, int]
) -> tuple[dict[str, str], dict[str, str]]:
    """Return each id's route, and the variable of each split by its body."""
    units: dict[str, Counter[str]] = {}
    for route in routes:
        away = "away-" if route.object in held else ""
        target = HERE if route.cache == cache else f"{away}{numbers.get(route.cache or '', 'origin')}"
        units.setdefault(route.object, Counter())[target] += int(route.share * SPLIT_UNITS)
    targets, splits = {}, dict[str, str]()
    for name, shares in units.items():
        (largest, _), *others = shares.most_common()
        body = "".join(f"{100 * count / SPLIT_UNITS:.2f}% {target}; " for target, count in others if count)
        variable = f"$cacheplace_split_{len(splits)}"
        targets[name] = splits.setdefault(f"{body}* {largest};", variable) if body else largest
    return targets, splits


def _entries(targets: Mapping[str, str], held: Collection[str]) -> Iterator[str]:
    """Yield the lines of the map. Its plain keys ignore case, so ids that differ only so get patterns."""
    spellings = Counter(name.lower() for name in {*targets, *held})
    for name, target in sorted(targets.items()):
        key = _quoted(f"~^{re.escape(name)}$") if spellings[name.lower()] > 1 else _quoted(name)
        yield f"    {key} {target};"


def _host_entry(host: str) -> str:
    """Return a host's line of a map. The backslash keeps one such as `include` from being a keyword."""
    return f'    "\\\\{host}" "{host}";'


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
