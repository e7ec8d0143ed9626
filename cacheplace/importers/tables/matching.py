"""Ids that are in one file and not in another."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from difflib import get_close_matches
from itertools import islice
from unicodedata import normalize

from cacheplace.errors import Fault
from cacheplace.importers.tables.names import folded
from cacheplace.importers.tables.source import Source
from cacheplace.wording import quoted

Places = Mapping[str, int | str]
"""Ids, each with where its file first names it."""

_IDS_NOTED = 5
_MOST_COMPARED = 5000  # difflib takes about a second for this many long URLs.


def _loosely(name: str) -> str:
    """What stays of an id when a person retypes it, or a spreadsheet takes it for a number."""
    return folded(name).lstrip("0")


def nearest(name: str, known: Collection[str]) -> str:
    """The words that name the nearest match, to follow the id."""
    key = _loosely(name)
    keys = {_loosely(other): other for other in known}
    close = [key] if key in keys else get_close_matches(key, list(islice(keys, _MOST_COMPARED)), 1, 0)
    if not close:
        return ""
    match = keys[close[0]]
    looks_the_same = normalize("NFC", match) == normalize("NFC", name)
    return f" (nearest: {quoted(match)}{', whose accents are stored another way' if looks_the_same else ''})"


def strangers(
    source: Source, noun: str, places: Places, known: Collection[str], other: object
) -> Iterator[Fault]:
    for name, at in places.items():
        if name not in known:
            yield source.fault(
                at, f"has the {noun} {quoted(name)}, which is not in {other}{nearest(name, known)}"
            )


def respelled(places: Places, known: Collection[str], alike: Callable[[str], str]) -> Places:
    """The unknown ids that are all but certainly a known one."""
    keys = set(map(alike, known))
    return {name: at for name, at in places.items() if name not in known and alike(name) in keys}


def unmatched(names: Iterable[str], known: Collection[str]) -> str:
    """The first few of the names that are not known, for a note. Empty if there are none."""
    rest = [name for name in names if name not in known]
    shown = ", ".join(quoted(name) + nearest(name, known) for name in rest[:_IDS_NOTED])
    return shown + (f" and {len(rest) - _IDS_NOTED:,} more" if rest[_IDS_NOTED:] else "")
