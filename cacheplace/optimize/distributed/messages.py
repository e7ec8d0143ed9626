"""What travels between rounds, which is a few numbers for each cache however many objects there are."""

import math

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from cacheplace.arrays import Vector
from cacheplace.optimize.distributed.stored_names import BlobKind, TaskKind
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.state.glauber_stats import GlauberStats
from cacheplace.optimize.state.stopping import is_repeatable, meets_target, target_gap
from cacheplace.schema import Options, Progress, StopReason

_ANYTIME_TASKS = (TaskKind.GREEDY, TaskKind.INITIAL_PRICES, TaskKind.BOUND)


class Message(BaseModel):
    """The base of all that is stored as JSON. Each field needs a name in `stored_names.py`."""

    model_config = ConfigDict(extra="forbid")


class ShardTask(Message):
    """One shard's work in one round."""

    kind: TaskKind
    round: int
    shard: int
    options: Options
    deadline: float
    # The name of the shard's latest array of each kind.
    reads: dict[BlobKind, str]
    # By resource: the shard's share of the limit, and what all the shards' pins leave of the whole limit.
    share: Vector | None = None
    unpinned: Vector | None = None
    trust_region: PriceTrustRegion | None = None
    prices: Vector | None = None
    perturbations: float = 0
    effort: float = 0
    rounding_temperature: float = 0
    work_per_gap: float = 0
    root_steps: int = 0

    @property
    def is_anytime(self) -> bool:
        """Whether the task gives a usable result in whatever time it gets."""
        return self.kind in _ANYTIME_TASKS

    def seconds(self, spent: float, waiting: int, workers: int) -> float:
        """Return the time for this task, when `waiting` tasks, itself included, wait for `workers` workers.

        Anytime tasks that have to run one after another divide the time that is left.
        """
        return (self.deadline - spent) / (math.ceil(waiting / workers) if self.is_anytime else 1)

    def is_needless(self, progress: Progress | None) -> bool:
        """Return whether this is a Glauber chain that can stop, because others have reached the target."""
        reached = progress is not None and meets_target(progress.gap, target_gap(self.options))
        return reached and self.kind is TaskKind.CHAIN and not is_repeatable(self.options)


class ShardResult(Message):
    """What a task found, in the fields that apply to its kind. Costs and bounds cover the shard's objects."""

    halted: bool = False
    phi: float = math.inf
    # By resource: the usage of the shard's placement or best columns, and the expected usage when its
    # objects choose columns as the smoothed dual has them do.
    usage: Vector = Field(default_factory=lambda: np.zeros(0))
    wanted: Vector = Field(default_factory=lambda: np.zeros(0))
    prices: Vector = Field(default_factory=lambda: np.zeros(0))
    # The value of the best columns, and what a price update added to the smoothed dual.
    value: float = 0
    gain: float = 0
    bound: float = -math.inf
    welfare: float = -math.inf
    subproblem_gap: float = 0
    glauber_stats: GlauberStats | None = None
    reason: StopReason | None = None
