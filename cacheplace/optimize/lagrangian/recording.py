"""The trees of one pass of the bound, which its threads record for a proof."""

import math

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.model.proof_size import BYTES_PER_NODE, max_branch_bytes
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.subproblem.recording import (
    ROOM,
    Places,
    Trees,
    gather,
    new_nodes,
    new_recorder,
    places_of,
)

# The size of the trees is about proportional to work_per_gap to this power. Tuned.
SIZE_EXPONENT = 0.4
# This share of the room is not planned with, since an object that finds none left keeps its whole gap.
SPARE_ROOM_SHARE = 0.01


class Recording:
    """A recorder for each thread, all of which are off unless the solve asks for a proof.

    `old` are the trees of an earlier pass at the same prices. An object keeps its own unless it gets a
    better.
    """

    def __init__(self, context: SolveContext, old: Trees | None, shards: int) -> None:
        data, threads = context.data, context.threads.size
        self._is_on, self._old = context.options.proof, old
        objects, pairs = len(data.size) * self._is_on, len(data.rate)
        self.places = Places(*np.zeros((len(Places._fields), objects), np.int64))
        self.recorders = [new_recorder() for _ in range(threads)]
        if not self._is_on:
            return
        self._pairs = np.diff(data.demand_indptr)
        most = room = max_branch_bytes(pairs, objects, shards)
        if old is not None:
            self.places = places_of(threads, old, self._pairs)
            room -= int((np.maximum(old.sizes - 1, 0) * (BYTES_PER_NODE + self._pairs)).sum())
        self._room = max(room, 0)
        self._spare_room = SPARE_ROOM_SHARE * self._room
        self.recorders = [
            new_recorder(part, new_nodes(objects + most // BYTES_PER_NODE, pairs, most))
            for part in range(threads)
        ]
        self._divide_room()

    def affordable_factor(self, work_ahead: float) -> float:
        """Return the factor on the budget at which the objects ahead would just fill the room.

        They are `work_ahead` times as many as those since the last call.
        """
        if not self._is_on:
            return math.inf
        before, self._room = self._room, sum(int(recorder.counts[ROOM]) for recorder in self.recorders)
        self._divide_room()
        share = max(self._room - self._spare_room, 0) / max((before - self._room) * work_ahead, 1)
        return math.pow(share, 1 / SIZE_EXPONENT)

    def _divide_room(self) -> None:
        # A single object is one thread's work.
        for recorder in self.recorders:
            recorder.counts[ROOM] = self._room // min(len(self.recorders), max(len(self._pairs), 1))

    def finish(self, bounds: Floats) -> Trees | None:
        """Return the trees, which prove these bounds, or None if none were recorded."""
        if not self._is_on:
            return None
        parts = [recorder.nodes for recorder in self.recorders] + ([self._old.nodes] if self._old else [])
        return gather(parts, self.places, self._pairs, bounds)
