"""The earliest and the latest request of a trace, which reveal a time that cannot belong to it."""

from collections.abc import Callable
from math import inf

import numpy as np

from cacheplace.arrays import Bools, Floats
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.times.span import written

# Times that lie further apart are a mistake, such as a 0 that stands for a missing time.
MAX_YEARS = 20
_YEAR = 365.25 * 86_400


class Extent:
    """The first and the last time so far, each with its place."""

    def __init__(self) -> None:
        self._first = (inf, "")
        self._last = (-inf, "")

    def add(self, seconds: Floats, keep: Bools, place: Callable[[int], str]) -> None:
        """Take in the rows that are marked. `place` names a row for a message."""
        rows = np.flatnonzero(keep)
        if not len(rows):
            return
        first, last = int(rows[seconds[rows].argmin()]), int(rows[seconds[rows].argmax()])
        self._first = min(self._first, (float(seconds[first]), place(first)))
        self._last = max(self._last, (float(seconds[last]), place(last)))
        if self._last[0] - self._first[0] > MAX_YEARS * _YEAR:
            cause = (
                f"has the time {written(self._first[0])}, over {MAX_YEARS} years before"
                f" {written(self._last[0])} in {self._last[1]}; correct one, or use --since or --until"
            )
            raise InvalidInputError([Fault(self._first[1], cause)])
