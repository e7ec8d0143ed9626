"""Finds a log's fields by name, whatever their case and punctuation."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

from cacheplace.importers.logs.formats import FORMATS, LogFormat
from cacheplace.importers.tables.column_names import folded

# Thousands of small files repeat the same few hundred names.
_folded = lru_cache(maxsize=4096)(folded)


class FieldNames:
    """The names of a log's fields. A nested field's name is its path, with dots between."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = list(names)
        self._whole: dict[str, str] = {}
        self._endings: dict[str, str] = {}
        for name in sorted(self.names, key=lambda name: name.count(".")):
            self._whole.setdefault(_folded(name), name)
            steps = name.split(".")
            for start in range(len(steps)):
                self._endings.setdefault(_folded(".".join(steps[start:])), name)

    def named(self, name: str) -> str | None:
        """Return the field that a user means by this name."""
        return name if name in self.names else self._whole.get(_folded(name) or name)

    def find(self, candidates: str, *, nested: bool) -> Iterator[str]:
        """Yield the fields with these names. With `nested`, they may lie within another field."""
        index = self._endings if nested else self._whole
        return (index[key] for key in map(_folded, candidates.split()) if key in index)

    def vendor(self) -> LogFormat | None:
        """Return the format that these names are the mark of."""
        return next((each for each in FORMATS if any(self.find(each.marks, nested=True))), None)
