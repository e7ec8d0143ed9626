"""The names that people give their columns."""

import re
import unicodedata

BYTES = {"b": 1, "byte": 1, "bytes": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgtp", 1)
    for suffix, base in (("b", 1000), ("ib", 1024))
}
MILLISECONDS = {"ms": 1}
# Each is a power of ten of microseconds.
TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), 6),
    **dict.fromkeys(("ms", "millis", "milliseconds"), 3),
    **dict.fromkeys(("us", "μs", "micros", "microseconds"), 0),
    **dict.fromkeys(("ns", "nanos", "nanoseconds"), -3),
}

_SITE = "site pop cache location region city country node edge colo datacenter"
_OBJECT = "object url uri path asset file filename content key video item"
_COPIES = {"site": _SITE, "object": _OBJECT}
_MAX_LOAD = "maxload loadlimit maxtraffic trafficlimit"
_TIMES = "time timestamp ts datetime when eventtime logtime starttime unixtime unixtimestamp epoch epochtime"
_TIME_ENDINGS = ("", "utc", "gmt", "iso", "unix", "epoch", *TIME_UNITS)
_SPELLINGS = {
    "demand": {
        "site": f"{_SITE} client",
        "object": _OBJECT,
        "requests": "requests request requestcount hits count views demand rate downloads plays streams",
    },
    "access_cost": {
        "from": "from source src client site fromsite fromregion sourceregion",
        "to": "to destination dest dst target cache server tosite toregion destinationregion",
        "cost": "cost accesscost latency rtt ping delay ms avg average mean median p50 avgrtt avglatency",
    },
    "sites": {
        "site": f"id name {_SITE}",
        "capacity": "capacity disk storage size space disksize cachesize",
        "origin_cost": "origincost origin originlatency originrtt",
        "storage_cost": "storagecost",
        "fill_cost": "fillcost",
        "fill_budget": "fillbudget",
        "max_load": _MAX_LOAD,
    },
    "links": {
        "link": "id name link",
        "client": "client clientsite",
        "cache": "cache cachesite",
        "max_load": f"{_MAX_LOAD} limit",
    },
    "objects": {
        "object": f"id name {_OBJECT}",
        "size": "size bytes filesize objectsize contentlength",
        "min_copies": "mincopies",
    },
    "trace": {
        "time": " ".join(name + ending for name in _TIMES.split() for ending in _TIME_ENDINGS)
        + " t hour timeofday requestedat createdat",
        "date": "date day dateutc",
        "site": f"{_SITE} client",
        "object": f"{_OBJECT} obj",
        "size": "size bytes filesize objectsize objsize contentlength",
        "count": "count requests requestcount hits views downloads plays streams",
    },
    "current": _COPIES,
    "pinned": _COPIES,
    "forbidden": _COPIES,
}
ROLES = {table: {role: words.split() for role, words in roles.items()} for table, roles in _SPELLINGS.items()}
"""For each table, the roles that its columns can have, and the usual names of each role."""

OPTIONAL = {"origin_cost", "storage_cost", "fill_cost", "fill_budget", "max_load", "min_copies"}
"""The roles that need no column in any table."""


_DETAILS = (
    "bytessent bodybytessent status httpstatus id request user session client port duration latency ttl"
)
REQUEST_DETAILS = [
    *_DETAILS.split(),
    *(name for role in ("time", "date", "size") for name in ROLES["trace"][role]),
]
"""The usual names of the columns that hold a number about one request, and so are not a count."""


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", heading).casefold())


def folded(text: str) -> str:
    """Return the text without what people vary freely: case, spaces and punctuation."""
    return "".join(_words(text))


def unit_of(heading: str) -> str | None:
    """Return the unit that ends a heading such as `Capacity (GB)` or `rtt_ms`, if there is one."""
    return next((word for word in _words(heading)[-1:] if word in BYTES or word in MILLISECONDS), None)


def time_unit_of(heading: str) -> int | None:
    """Return the unit that ends a heading such as `time_ms`, as a power of ten of microseconds."""
    return next((TIME_UNITS.get(word) for word in _words(heading)[-1:]), None)


def is_called(heading: str, names: list[str]) -> bool:
    """Return whether a heading is one of the names.

    `Site ID` and `site_name` count as `site`, and `Size in MB` counts as `size`.
    """
    words = _words(heading)
    if len(words) > 1 and unit_of(heading):
        words = words[:-2] if words[-2] == "in" else words[:-1]
    name = "".join(words)
    return name in names or re.sub(r"(?<=.)(id|name|code)$", "", name) in set(names) - {"id", "name"}
