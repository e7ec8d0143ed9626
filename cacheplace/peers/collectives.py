"""Operations in which all members of a view take part, each in ⌈log₂ n⌉ steps, as in Bruck's algorithms.

A step yields a distance d and a payload, which goes to the member d places on. It is answered with the
payload of the member d places back. So no member has a special part, and each talks to only a few others.
"""

from collections.abc import Generator
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from cacheplace.arrays import Floats

Value = TypeVar("Value")
Steps = Generator[tuple[int, bytes], bytes, Value]


class Group:
    """The members of a view, which are known by their ranks, as one of them sees it."""

    def __init__(self, members: list[str], name: str) -> None:
        self.members, self.size, self.rank = members, len(members), members.index(name)
        self._distances = [1 << bit for bit in range((self.size - 1).bit_length())]

    def gather(self, *values: float) -> Steps[Floats]:
        """Return every member's values, as value × member."""
        known, width = np.array(values, "<f8").tobytes(), 8 * len(values)
        for distance in self._distances:
            known += yield distance, known[: width * min(distance, self.size - distance)]
        rows = np.frombuffer(known, "<f8").reshape(self.size, len(values))
        return rows[(self.rank - np.arange(self.size)) % self.size].T.copy()

    def add_up(self, *vectors: Floats) -> Steps[list[float]]:
        """Return, for each vector, the sum over all members of their entries for this one."""
        sums = np.roll(np.column_stack(vectors), -self.rank, axis=0).astype("<f8")
        for distance in reversed(self._distances):
            received = _rows((yield distance, sums[distance:].tobytes()), len(vectors))
            sums = sums[:distance]
            sums[: len(received)] += received
        return list(sums[0].tolist())

    def exchange(self, receivers: ArrayLike, *columns: ArrayLike) -> Steps[Floats]:
        """Send each row of these columns to its receiver, and return the columns that arrive here."""
        rows = np.column_stack(np.broadcast_arrays(receivers, *columns)).astype("<f8")
        for distance in self._distances:
            leaves = (rows[:, 0].astype(np.int64) - self.rank) % self.size & distance > 0
            received = yield distance, rows[leaves].tobytes()
            rows = np.concatenate([rows[~leaves], _rows(received, rows.shape[1])])
        return rows.T[1:]

    def exchange_lists(self, rows: list[list[Any]]) -> Steps[list[list[Any]]]:
        """Do the same for rows that hold text. Each starts with its receiver, which is left off."""
        for distance in self._distances:
            staying, leaving = parts = list[list[Any]](), list[list[Any]]()
            for row in rows:
                parts[(row[0] - self.rank) % self.size & distance > 0].append(row)
            rows = staying + msgspec.msgpack.decode((yield distance, msgspec.msgpack.encode(leaving)))
        return [row[1:] for row in rows]


def _rows(payload: bytes, width: int) -> Floats:
    return np.frombuffer(payload, "<f8").reshape(-1, width)
