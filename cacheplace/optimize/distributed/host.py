"""The shards that one process holds in memory, and the commands that it runs on them."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.shard import Snapshot, StoredShard
from cacheplace.optimize.distributed.source import ObjectSource, Outline
from cacheplace.optimize.distributed.stored_names import FIRST_TAG, BlobKind, blob_name
from cacheplace.optimize.state.context import SolveContext, seconds_to_search, start_solve
from cacheplace.optimize.state.stopping import Cancelled
from cacheplace.schema import Options, StopReason


class Command(NamedTuple):
    """One step, by the name of its method, with the arguments of each shard that must take it."""

    step: str
    arguments: dict[int, tuple[Any, ...]]
    # The number of earlier steps that changed the shards. It seeds this one, so that a repeat gives the same.
    position: int
    # Where a host finds a shard that it does not hold yet.
    snapshot: Snapshot

    def only_for(self, shards: Collection[int]) -> Self:
        return self._replace(arguments={shard: self.arguments[shard] for shard in shards})


class Replies(NamedTuple):
    """What each shard's step returned, and why the host was halted, if it was."""

    by_shard: dict[int, Any]
    halted_by: StopReason | None


class ShardHost:
    """Its shards take each step one after another, each on all the context's threads."""

    def __init__(self, context: SolveContext, source: ObjectSource, arrays: ArrayStore) -> None:
        self._context = replace(context, rng=np.random.default_rng())
        self._source = source
        self._arrays = arrays
        self._shards: dict[int, StoredShard] = {}

    def keep_only(self, shards: Collection[int]) -> None:
        """Forget every other shard."""
        self._shards = {number: shard for number, shard in self._shards.items() if number in shards}

    def run(self, command: Command) -> Replies:
        context = self._context
        replies: dict[int, Any] = {}
        self._load([number for number in command.arguments if number not in self._shards], command.snapshot)
        for number, arguments in command.arguments.items():
            shard = self._shards[number]
            shard.time_share = 1 / (len(command.arguments) - len(replies))
            reseed(context, command.position, number + 1)
            replies[number] = getattr(shard, command.step)(*arguments)
        return Replies(replies, context.stop.reason)

    def _load(self, numbers: list[int], snapshot: Snapshot) -> None:
        if not numbers:
            return
        objects = [self._arrays.array(blob_name(BlobKind.OBJECTS, FIRST_TAG, number)) for number in numbers]
        resources = self._context.resources
        for number, data in zip(numbers, self._source.select(objects), strict=True):
            # An object may go wherever it fits in the whole network, or the shards' bounds would not add up.
            context = self._context.restricted_to(data, resources.limit, resources.unpinned)
            self._shards[number] = StoredShard(context, number, self._arrays, snapshot)


def reseed(context: SolveContext, *keys: int) -> None:
    """Set the context's random numbers to a stream that depends only on the solve's seed and these keys."""
    context.rng.bit_generator.state = np.random.default_rng([context.options.seed, *keys]).bit_generator.state


@contextmanager
def start_without_objects(
    outline: Outline, options: Options, cancelled: Cancelled | None, threads: int | None, spent: float = 0
) -> Iterator[SolveContext]:
    """Start a context that has the whole problem's network and limits, when `spent` seconds have gone."""
    network = outline.problem.data
    seconds = seconds_to_search(options, len(network.capacity), outline.demand_indptr) - spent
    with start_solve(
        network, options, cancelled=cancelled, threads=threads, seconds=seconds, resources=outline.resources
    ) as context:
        yield context
