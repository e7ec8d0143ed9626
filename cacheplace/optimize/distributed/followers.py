"""Which process holds which shards, and how the leader takes over those of a follower that is lost."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, Protocol

from cacheplace.optimize.distributed.host import Command, Replies, ShardHost
from cacheplace.optimize.distributed.shard import StoredShard
from cacheplace.optimize.state.stopping import StoppingRule

# These steps leave a shard as it was, so one that is rebuilt need not take them again.
_READING_STEPS = frozenset(
    step.__name__
    for step in (
        *(StoredShard.describe, StoredShard.cost_range, StoredShard.sample, StoredShard.best_savings),
        *(StoredShard.evaluate_dual, StoredShard.usage, StoredShard.cost, StoredShard.measure_candidate),
        *(StoredShard.store_candidate, StoredShard.store_trees, StoredShard.store_snapshot),
        *(StoredShard.duals, StoredShard.shared_duals, StoredShard.bids, StoredShard.deviates),
    )
)


class Follower(Protocol):
    """Another process that can hold shards."""

    def send(self, command: Command) -> None:
        """Start the command. The follower then holds just the shards that it names."""

    def receive(self) -> Replies | None:
        """Wait for the replies to the last command. Return None if the follower is lost."""


def changes_shards(command: Command) -> bool:
    return command.step not in _READING_STEPS


class Dispatcher:
    """Runs each command on the leader's own host and on the followers, at the same time."""

    def __init__(self, host: ShardHost, num_shards: int, stop: StoppingRule) -> None:
        self._host = host
        self._stop = stop
        self._num_shards = num_shards
        self._own = list(range(num_shards))
        self._followers: dict[Follower, list[int]] = {}
        # The commands that have changed the shards since the last snapshot.
        self.log: list[Command] = []

    def assign(self, followers: Sequence[Follower]) -> None:
        """Share the shards evenly with these followers, and move few. The snapshot must be up to date."""
        holdings = [self._own, *(self._followers.get(follower, []) for follower in followers)]
        holdings[0] += set(range(self._num_shards)).difference(*holdings)
        while len(most := max(holdings, key=len)) > len(fewest := min(holdings, key=len)) + 1:
            fewest.append(most.pop())
        self._followers = dict(zip(followers, holdings[1:], strict=True))
        self._host.keep_only(self._own)
        self.log.clear()

    def run(self, command: Command) -> list[Any]:
        """Return each shard's reply."""
        for follower, shards in self._followers.items():
            follower.send(command.only_for(shards))
        by_shard = self._host.run(command.only_for(self._own)).by_shard
        for follower in list(self._followers):
            replies = follower.receive() or self._take_over(self._followers.pop(follower), command)
            by_shard |= replies.by_shard
            # The loop must not take a step that was cut short for a whole one.
            if replies.halted_by:
                self._stop.request(replies.halted_by)
        if self._followers and changes_shards(command):
            self.log.append(deepcopy(command))
        return [by_shard[shard] for shard in range(self._num_shards)]

    def _take_over(self, shards: list[int], command: Command) -> Replies:
        """Rebuild these shards from the snapshot and the log, and run the command on them."""
        self._own += shards
        with self._stop.resumed():
            for earlier in self.log:
                self._host.run(earlier.only_for(shards))
        return self._host.run(command.only_for(shards))
