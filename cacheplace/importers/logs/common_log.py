"""The common and combined formats of nginx, Apache and Varnish, with the fields that people add to them."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

from cacheplace.importers.logs.extraction import RequestExtractor
from cacheplace.importers.logs.layouts import COMMON_LOG, Layout, Record, Split, unescaped
from cacheplace.importers.logs.templates import PREFIX

HOST_NAME = r"(?:(?:[\w-]+\.)+[A-Za-z][\w-]*|localhost)(?::\d+)?"
# No real set of objects is all smaller than this many bytes, whereas times in milliseconds often are.
MIN_USUAL_SIZE = 100

_REQUEST = re.compile(
    r'(?<!\\)"(?:(?=[A-Z])|(?<=\] "))(?P<request>(?:[^"\\]|\\.)*)" (?P<status>\d{3}) (?P<answer>[\d-][^"]*)'
)
_ADDRESS = r"(?:[\d.]+|[\dA-Fa-f]*:[\dA-Fa-f:.]+)"
# Where a host may stand before the request, whose quotes have become apostrophes. A name in the client's own
# place is never taken, since it is a visitor's.
_HOST_PLACES = (
    rf"^{PREFIX}'?({HOST_NAME}|[A-Za-z_][\w-]*:\d+)'? (?:\d+ )?(?:{_ADDRESS},? |{HOST_NAME} )+\S+ \S+ \[",
    rf"^{PREFIX}{_ADDRESS} '?({HOST_NAME})'? (?:\S+ ){{1,2}}\[",
    rf"\] '?({HOST_NAME})'? $",
)
_BEFORE_REQUEST = {
    "remote_addr": r"regexp_extract(cells[5], '(\S+) \S+ \S+ \[[^\[]*$', 1)",
    "time_local": "split_part(string_split(cells[5], '[')[-1], ']', 1)",
    "host": "regexp_extract(cells[5], $host, 1)",
}
_AFTER_ANSWER = {
    "http_referer": """split_part(cells[6], '"', 2)""",
    "http_user_agent": """split_part(cells[6], '"', 4)""",
}
_REQUEST_CELLS = {
    "request_method": "cells[1]",
    "request_uri": "cells[2]",
    "status": "cells[3]",
    "body_bytes_sent": "cells[4]",
}


class CommonLayout(Layout):
    """Lines with a time in brackets, a quoted request, a status and a size."""

    kind = COMMON_LOG
    is_described = True

    def __init__(self, lines: Sequence[str]) -> None:
        found = [m for m in map(_REQUEST.search, lines) if m and "]" in m.string[: m.start()]]
        starts = [match.string[: match.start()].replace('"', "'") for match in found]
        self._host = next((place for place in _HOST_PLACES if any(re.search(place, s) for s in starts)), None)
        records: list[Record] = [
            dict(zip(("request_method", "request_uri"), match["request"].split(" "), strict=False))
            | {"status": match["status"]}
            for match in found
        ]
        names = [*_REQUEST_CELLS, *_BEFORE_REQUEST, *_AFTER_ANSWER]
        super().__init__([name for name in names if name != "host" or self._host], records)
        self._size_column = self._find_size([match["answer"].split() for match in found])
        self.has_other_hosts = not self._host and _has_several_hosts(found)
        """Whether names of hosts stand in a place where their meaning is not certain."""

    def _find_size(self, answers: list[list[str]]) -> int:
        """Return which of the words after the status is the size: the first, unless that is unlikely."""
        columns = [_Numbers(column, self.records) for column in zip(*answers, strict=False)]
        likely = [column for column in columns if column.largest]
        if not likely:
            return 0
        best = likely[0]
        for column in likely[1:]:
            if column.largest > best.largest and column.doubts < best.doubts:
                best = column
        place = columns.index(best)
        if place or len(likely) > 1:
            self.doubts.append(
                f"has several values after the status, of which number {place + 1} is taken for the size; "
                "describe the lines with --log-format to settle it"
            )
        return place

    def split(self, fields: list[str], spares: Mapping[str, str], *, keeps_query: bool) -> Split:
        keeps_start = any(field in _BEFORE_REQUEST for field in fields)
        keeps_end = any(field in _AFTER_ANSWER for field in fields)
        return Split(
            _REQUEST_CELLS | _BEFORE_REQUEST | _AFTER_ANSWER,
            (f"string_split({unescaped('line')}, '\t') AS cells",),
            whole=f"len(cells) = {6 if keeps_start or keeps_end else 4}",
            parameters=(("host", self._host),) if self._host else (),
            extractor=RequestExtractor(self._size_column, keeps_query, keeps_start, keeps_end),
            repeats=not (keeps_query or keeps_start or keeps_end),
        )


class _Numbers:
    """One column of the words after the status, and how much it is unlike sizes."""

    def __init__(self, words: Sequence[str], records: list[Record]) -> None:
        by_url: defaultdict[str, set[int]] = defaultdict(set)
        has_body_in_304 = False
        for word, record in zip(words, records, strict=True):
            number = int(word) if re.fullmatch("[0-9]{1,18}", word) else 0
            has_body_in_304 |= record["status"] == "304" and number > 0
            if record["status"] in ("200", "206") and record["request_method"] == "GET":
                by_url[record.get("request_uri", "") + record["status"]].add(number)
        numbers = set().union(*by_url.values())
        self.largest = max(numbers, default=0)
        self.doubts = (
            (self.largest < MIN_USUAL_SIZE)
            + has_body_in_304
            + any(len(sizes) > 1 for url, sizes in by_url.items() if url.endswith("200"))
            + (len(numbers) == 1 < len(by_url))
        )


def _has_several_hosts(found: list[re.Match[str]]) -> bool:
    """Return whether a field after the user agent, or a lone field before the time, names several hosts."""
    hosts: defaultdict[int, set[str]] = defaultdict(set)
    for match in found:
        start = match.string[: match.start()]
        rest = re.sub(r'^"[^"]*" "[^"]* [^"]*"', "", match.string[match.end() :])
        words = re.findall(r'"[^"]*"|\S+', rest) + re.findall(r"^(\S+) - \[", start)
        for place, word in enumerate(words):
            if host := re.fullmatch(rf'(?:\w+[=:])?"?({HOST_NAME})"?', word):
                hosts[place].add(host[1])
    return any(len(names) > 1 for names in hosts.values())
