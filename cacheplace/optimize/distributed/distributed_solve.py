"""A solve that is spread out, between two of its rounds. It is small, and travels as JSON."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Literal

from pydantic import Field

from cacheplace.optimize.distributed.messages import Message, Order, Reply
from cacheplace.optimize.state.glauber_stats import Tally
from cacheplace.schema import Options, Progress, StopReason


class Campaign(Message):
    """The lists of names hold one for each part of the catalogue."""

    method: ClassVar[str]

    options: Options
    # In seconds from the start. What is left of the time limit is for the report.
    deadline: float
    round: int = 1
    reason: StopReason | Literal["stalled"] | None = None
    phi: float = math.inf
    lower_bound: float
    objects: list[str]
    best_placement: list[str] = Field(default_factory=list)
    best_proof: list[str] = Field(default_factory=list)
    best_fees: list[str] = Field(default_factory=list)
    tally: Tally | None = None

    @property
    def gap(self) -> float:
        return max(self.phi - self.lower_bound, 0) / (self.phi or 1) if self.phi < math.inf else math.inf

    @abstractmethod
    def orders(self) -> list[Order]:
        """This round's, which may be carried out in any order and at the same time."""

    @abstractmethod
    def advance(self, replies: Sequence[Reply], seconds: float) -> None:
        """Take in a round's replies, this long into the solve. It is over once there is a `reason`."""

    def progress(self, seconds: float) -> Progress | None:
        return None if self.phi == math.inf else _progress(self.phi, self.lower_bound, seconds)

    def needed(self) -> set[str]:
        """What must stay on the shelf."""
        return {*self.objects, *self.best_placement, *self.best_proof, *self.best_fees}


def best_of(seconds: float, *reports: Progress | None) -> Progress | None:
    """The lowest Φ and the highest bound that any of the reports has."""
    if not (known := [report for report in reports if report]):
        return None
    return _progress(min(p.phi for p in known), max(p.lower_bound for p in known), seconds)


def _progress(phi: float, lower_bound: float, seconds: float) -> Progress:
    lower_bound = min(lower_bound, phi)
    return Progress(phi=phi, lower_bound=lower_bound, gap=(phi - lower_bound) / (phi or 1), seconds=seconds)
