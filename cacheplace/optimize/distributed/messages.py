"""What travels between rounds: a few numbers for each cache, however many objects there are."""

import math
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from cacheplace.arrays import Vector
from cacheplace.optimize.methods.auction.trust_region import Steering
from cacheplace.optimize.state.glauber_stats import Tally
from cacheplace.optimize.state.stopping import OPTIMAL_GAP, target_gap
from cacheplace.schema import Options, Progress, StopReason

Task = Literal["fill", "haggle", "bid", "clear", "weigh", "place", "top_up", "prove", "chain"]

# These do what they can in the time that they get, so the time that is left is divided among the shards.
_PACED: tuple[Task, ...] = ("fill", "haggle", "prove")


class Message(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")


class Order(Message):
    """One shard's work in one round. `reads` gives, for each kind of array, the name on the shelf."""

    task: Task
    round: int
    shard: int
    options: Options
    deadline: float
    reads: dict[str, str]
    # By resource: the shard's share, and the room that pins leave in the whole.
    share: Vector | None = None
    unpinned: Vector | None = None
    steering: Steering | None = None
    prices: Vector | None = None
    kicks: float = 0
    zeal: float = 0
    warmth: float = 0
    patience: float = 0
    root_steps: int = 0

    @property
    def is_paced(self) -> bool:
        return self.task in _PACED

    def seconds(self, spent: float, waiting: int, workers: int) -> float:
        """The time to give it, when this many orders, itself included, wait for this many workers."""
        return (self.deadline - spent) / (math.ceil(waiting / workers) if self.is_paced else 1)

    def is_needless(self, progress: Progress | None) -> bool:
        """A chain is, once the others have reached the target; unless a repeat must give the same plan."""
        reached = progress is not None and progress.gap <= max(target_gap(self.options), OPTIMAL_GAP)
        return reached and self.task == "chain" and self.options.max_iterations is None


class Reply(Message):
    """Each task fills in what it knows. Costs and bounds are of the shard's own objects."""

    halted: bool = False
    phi: float = math.inf
    # By resource: the load of the shard's placement or best sets, and what it wants at the market's heat.
    load: Vector = Field(default_factory=lambda: np.zeros(0))
    wanted: Vector = Field(default_factory=lambda: np.zeros(0))
    prices: Vector = Field(default_factory=lambda: np.zeros(0))
    value: float = 0
    gain: float = 0
    bound: float = -math.inf
    welfare: float = -math.inf
    slack: float = 0
    tally: Tally | None = None
    reason: StopReason | None = None
