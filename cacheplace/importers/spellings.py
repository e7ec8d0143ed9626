"""Matches ids that differ only in how their accents are stored.

Unicode can store "ö" as one character (composed, NFC) or as "o" and a combining mark (decomposed, NFD).
"""

from collections.abc import Iterable, Mapping
from unicodedata import normalize


def composed(name: str) -> str:
    """Return the text with its accents composed."""
    return normalize("NFC", name)


class Spellings:
    """Known ids, which other spellings are matched to. Two known ids are never taken for one."""

    def __init__(self, known: Iterable[str] = ()) -> None:
        self.known: set[str] = set()
        self._by_composed: dict[str, str] = {}
        self.twins: list[str] = []
        """The known ids that differ from an earlier one only in how their accents are stored."""
        self.respelled: set[str] = set()
        """The known ids that were matched in another spelling."""
        for name in known:
            self.known.add(name)
            if not name.isascii() and self._by_composed.setdefault(composed(name), name) != name:
                self.twins.append(name)

    def __contains__(self, name: str) -> bool:
        return name in self.known or composed(name) in self._by_composed

    def match(self, name: str) -> str:
        """Return the known spelling of an id, or the id itself if it is unknown."""
        if name.isascii() or name in self.known or (known := self._by_composed.get(composed(name))) is None:
            return name
        self.respelled.add(known)
        return known

    def match_or_add(self, name: str) -> str:
        """Return the known spelling of an id. An unknown id becomes known as it is spelled."""
        if name.isascii() or name in self.known:
            return name
        known = self._by_composed.setdefault(composed(name), name)
        if known != name:
            self.respelled.add(known)
        return known


def matched_placement(
    placement: Mapping[str, Iterable[str]], sites: Spellings, objects: Spellings
) -> dict[str, list[str]]:
    """Return a placement in the known spellings. A copy that it has in two spellings counts once."""
    matched: dict[str, list[str]] = {}
    for site, given in placement.items():
        names = list(given)
        held = matched.setdefault(sites.match(site), [])
        known = list(map(objects.match, names))
        held[:] = dict.fromkeys(held + known) if held or known != names else names
    return matched
