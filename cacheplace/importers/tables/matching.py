"""Reports ids that are in one file and not in another, each with its nearest match."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from itertools import islice
from typing import TypeVar

from cacheplace.errors import Fault
from cacheplace.importers.tables.column_names import folded
from cacheplace.importers.tables.source import TableSource
from cacheplace.wording import quoted

Id = TypeVar("Id")
Places = Mapping[str, int | str]
"""Ids, each with where its file first names it."""

_MAX_IDS_NOTED = 5  # A note lists this many ids, and counts the rest.
_MAX_COMPARED = 5000  # difflib takes about a second for this many long URLs.


def _match_key(name: str) -> str:
    """Return what stays of an id when a person retypes it, or a spreadsheet takes it for a number."""
    return folded(name).lstrip("0")


def nearest_match_hint(name: str, known: Collection[str]) -> str:
    """Return the words that follow an id in a message to name its nearest match."""
    key = _match_key(name)
    keys = {_match_key(other): other for other in known}
    close = [key] if key in keys else get_close_matches(key, list(islice(keys, _MAX_COMPARED)), 1, 0)
    if not close:
        return ""
    return f" (nearest: {quoted(keys[close[0]])})"


def unknown_id_faults(
    source: TableSource, noun: str, places: Places, known: Collection[str], other: object
) -> Iterator[Fault]:
    """Yield a fault for each id that is not known. `other` names the file that lists the known ones."""
    for name, at in places.items():
        if name not in known:
            yield source.fault(
                at, f"has the {noun} {quoted(name)}, which is not in {other}{nearest_match_hint(name, known)}"
            )


def misspelled_ids(places: Places, known: Collection[str], key: Callable[[str], str]) -> Places:
    """Return the unknown ids that have the same key as a known one, and so almost certainly mean it."""
    keys = set(map(key, known))
    return {name: at for name, at in places.items() if name not in known and key(name) in keys}


def describe_unknown(names: Iterable[str], known: Collection[str]) -> str:
    """Return the first few unknown names as text for a note, which is empty if there are none."""
    rest = [name for name in names if name not in known]
    return listed_ids(rest, lambda name: quoted(name) + nearest_match_hint(name, known))


def listed_ids(ids: Sequence[Id], describe: Callable[[Id], str] = quoted) -> str:
    """Return the first few ids, or pairs of ids, as text for a note."""
    shown = ", ".join(map(describe, ids[:_MAX_IDS_NOTED]))
    return shown + (f" and {len(ids) - _MAX_IDS_NOTED:,} more" if ids[_MAX_IDS_NOTED:] else "")
