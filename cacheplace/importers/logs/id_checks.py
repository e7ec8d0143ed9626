"""Checks on what the logs gave, which show a misreading that the first lines did not."""

import re
from collections.abc import Iterable, Iterator, Sequence
from string import punctuation
from urllib.parse import quote

from cacheplace.importers.logs.common_log import MIN_USUAL_SIZE
from cacheplace.importers.logs.options import LogOptions
from cacheplace.importers.tables.column_names import folded
from cacheplace.wording import quoted

# One object may well be tiny, as a tracking pixel is.
MIN_OBJECTS_TO_JUDGE = 2


class IdChecks:
    """Looks at the ids and the sizes that were found, for signs that the logs were misread."""

    def __init__(self, options: LogOptions) -> None:
        self._options = options
        self._unseen = list(options.keep_query)
        self._has_host: set[bool] = set()
        self._largest = 0.0
        self._objects = 0
        self._sites: set[str] = set()

    def add(self, sites: Iterable[str], objects: Sequence[str], largest_size: float) -> None:
        """Take in some ids, and the largest size, which is 0 if none is known."""
        self._sites.update(sites)
        self._objects = max(self._objects, len(objects))
        self._largest = max(self._largest, largest_size)
        self._has_host |= {not name.startswith("/") for name in objects}
        for parameter in list(self._unseen):
            pattern = re.compile(f"[?&]{re.escape(quote(parameter, safe=punctuation))}(?:[=&]|$)")
            if any(map(pattern.search, objects)):
                self._unseen.remove(parameter)

    def notes(self) -> Iterator[str]:
        spellings: dict[str, str] = {}
        for site in sorted(self._sites):
            if (other := spellings.setdefault(folded(site) or site, site)) != site:
                yield f"the sites {quoted(other)} and {quoted(site)} look alike, but are counted apart"
        if len(self._has_host) == 2:
            yield "only some lines name a host, so an object may have two ids; --ignore-host joins them"
        for parameter in self._unseen if self._objects else ():
            yield (
                f"--keep-query has no effect for {quoted(parameter)}: no counted request has that parameter; "
                "if the query has a field of its own, name it with --key query=KEY"
            )
        if self._objects >= MIN_OBJECTS_TO_JUDGE and 0 < self._largest < MIN_USUAL_SIZE:
            yield (
                f"every size is under {MIN_USUAL_SIZE} bytes, so another field may have been taken for it; "
                "name the right one with --key size=KEY or --log-format"
            )
