"""The state of a distributed solve between two rounds. It is small, and is stored as JSON."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Literal

from pydantic import Field

from cacheplace.optimize.distributed.messages import Message, ShardResult, ShardTask
from cacheplace.optimize.state.glauber_stats import GlauberStats
from cacheplace.optimize.state.stopping import progress_at, relative_gap
from cacheplace.schema import Method, Options, Progress, StopReason


class DistributedSolve(Message):
    """What the coordinators of shards and of chains have in common."""

    method: ClassVar[Method]

    options: Options
    # In seconds from the start. The rest of the time limit is for finalizing.
    deadline: float
    round: int = 1
    reason: StopReason | Literal["stalled"] | None = None
    phi: float = math.inf
    lower_bound: float
    # Each of these lists holds the name of one array for each shard.
    objects: list[str]
    best_placement: list[str] = Field(default_factory=list)
    best_lagrangian: list[str] = Field(default_factory=list)
    best_fees: list[str] = Field(default_factory=list)
    glauber_stats: GlauberStats | None = None

    @property
    def gap(self) -> float:
        return relative_gap(self.phi, self.lower_bound)

    @abstractmethod
    def tasks(self) -> list[ShardTask]:
        """Return this round's tasks, which may run in any order and at the same time."""

    @abstractmethod
    def advance(self, results: Sequence[ShardResult], seconds: float) -> None:
        """Take in a round's results, this long into the solve. The solve is over once it has a `reason`."""

    def progress(self, seconds: float) -> Progress | None:
        """Return the progress so far, or None if there is no placement yet."""
        return None if self.phi == math.inf else progress_at(self.phi, self.lower_bound, seconds)

    def needed(self) -> set[str]:
        """Return the names of the arrays that later rounds or the merge may read."""
        return {*self.objects, *self.best_placement, *self.best_lagrangian, *self.best_fees}


def best_of(seconds: float, *reports: Progress | None) -> Progress | None:
    """Return the lowest Φ and the highest bound that any of the reports has."""
    if not (known := [report for report in reports if report]):
        return None
    return progress_at(min(p.phi for p in known), max(p.lower_bound for p in known), seconds)
