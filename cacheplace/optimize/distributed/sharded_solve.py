"""The leader's part of a solve over shards: the auction's ordinary loop, and what lets another resume it."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np

from cacheplace.arrays import Bits, Ints
from cacheplace.model.partition import partition_objects
from cacheplace.model.placement import no_copies
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.followers import Dispatcher, Follower
from cacheplace.optimize.distributed.host import ShardHost, reseed
from cacheplace.optimize.distributed.shard import StoredShard
from cacheplace.optimize.distributed.shard_set import ShardSet
from cacheplace.optimize.distributed.solve_state import Best, SolveState
from cacheplace.optimize.distributed.source import ObjectSource, Outline
from cacheplace.optimize.distributed.stored_names import FIRST_TAG, BlobKind, blob_name
from cacheplace.optimize.methods.auction.method import Auction
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.routed_costs import RoutedCosts
from cacheplace.optimize.state.steps import Event, SolverSteps


def split(outline: Outline, num_shards: int, seed: int, arrays: ArrayStore) -> SolveState:
    """Store which objects each shard has, and return the state of a solve that has not begun."""
    partition = partition_objects(outline.demand_indptr, num_shards, np.random.default_rng(seed))
    for shard, objects in enumerate(partition):
        arrays.put_array(blob_name(BlobKind.OBJECTS, FIRST_TAG, shard), objects)
    return SolveState(num_shards)


class ShardedSolve:
    """A solve that goes on from `state`. The context is one from `start_without_objects`.

    `on_state` is called whenever the state has changed, and may then delete every blob that is not `needed`.
    """

    def __init__(
        self,
        context: SolveContext,
        source: ObjectSource,
        arrays: ArrayStore,
        state: SolveState,
        on_state: Callable[["ShardedSolve"], None],
    ) -> None:
        self.source = source
        self.arrays = arrays
        self.state = state
        self._on_state = on_state
        self._dispatcher = Dispatcher(ShardHost(context, source, arrays), state.num_shards, context.stop)
        self.shards = ShardSet(context, state, self._dispatcher, self._record_best, self.join_placement)
        if context.data.layout.has_load_limits:
            # A routing couples all objects, so the leader finds it alone.
            context.incumbent.routed_costs = RoutedCosts(source.whole(), context.threads)
        self._auction_state = deepcopy(state.auction)

    def assign(self, followers: Sequence[Follower]) -> None:
        """Share the shards with these followers. This must be before `begin`, or just after a snapshot."""
        self._dispatcher.assign(followers)

    def begin(self, *, will_search: bool = True) -> None:
        """Load the shards, and offer the best placement so far, or else those that the caller brought."""
        context, state = self.shards.context, self.state
        # A repeatable solve must go on exactly as it did before, and so without what it found since.
        self.shards.restore(state.best if context.repeatable and will_search else state.latest)
        for gap in state.gaps:
            context.stop.count_iteration(gap)
        reseed(context, self.shards.position)
        if self.shards.best.placement is None and state.auction is None:
            self._offer_start()

    def steps(self, between_phases: Callable[[], bool] = lambda: True) -> SolverSteps:
        """Run the auction for as long as `between_phases` returns true."""
        context = self.shards.context
        auction = Auction(context, self.shards, self._auction_state)
        self._auction_state = auction.state
        if context.stop.iterations:
            yield Event.ENABLE_GAP_STOP
        for event in auction.iterate_forever():
            yield event
            if event in (Event.PHASE_END, Event.ITERATION_END):
                reseed(context, self.shards.position)
                if not between_phases():
                    return

    def take_snapshot(self) -> None:
        """Store all that another attempt needs to go on from here. Only `between_phases` may call this."""
        shards = self.shards
        shards.store_snapshot()
        self._dispatcher.log.clear()
        self.state = SolveState(
            num_shards=shards.count,
            snapshot=shards.snapshot,
            auction=deepcopy(self._auction_state),
            position=shards.position,
            gaps=tuple(shards.context.stop.gaps),
            welfare=shards.welfare,
            best=shards.best,
            latest=shards.best,
        )
        self._on_state(self)

    def needed(self) -> set[str]:
        """Return the names of the blobs that this attempt or a later one may read."""
        state = self.state
        replayed = [
            command.arguments[0][0]
            for command in self._dispatcher.log
            if command.step == StoredShard.load_candidate.__name__
        ]
        tags = {
            BlobKind.OBJECTS: [FIRST_TAG],
            BlobKind.PLACEMENT: [state.best.placement, state.latest.placement, *replayed],
            BlobKind.TREES: [state.best.trees, state.latest.trees],
            BlobKind.POOLS: [state.snapshot.pools],
            BlobKind.LAGRANGIAN: [state.snapshot.last_bound, state.snapshot.best_fees],
        }
        shards = range(state.num_shards)
        return {blob_name(kind, tag, shard) for kind in tags for tag in tags[kind] if tag for shard in shards}

    def partition(self) -> list[Ints]:
        """Return the objects of each shard."""
        shards = range(self.state.num_shards)
        return [self.arrays.array(blob_name(BlobKind.OBJECTS, FIRST_TAG, shard)) for shard in shards]

    def join_placement(self, tag: str) -> Bits:
        """Return the placement that the shards have stored under this tag."""
        outline = self.source.outline
        placement = no_copies(len(outline.size), len(outline.problem.cache_ids))
        for shard, objects in enumerate(self.partition()):
            placement[objects] = self.arrays.array(blob_name(BlobKind.PLACEMENT, tag, shard))
        return placement

    def best_placement(self) -> Bits:
        assert self.shards.best.placement is not None
        return self.join_placement(self.shards.best.placement)

    def offer_whole(self, placement: Bits) -> float:
        """Offer a placement of all the objects, which wins a tie. Return its Φ."""
        self.shards.run(StoredShard.set_candidate, [(placement[objects],) for objects in self.partition()])
        return self.shards.offer_placement(wins_ties=True)

    def _record_best(self, best: Best) -> None:
        self.state = replace(self.state, latest=best)
        self._on_state(self)

    def _offer_start(self) -> None:
        """Do as `offer_start` does for the whole problem."""
        shards, outline = self.shards, self.source.outline
        if outline.has_current:
            shards.map(StoredShard.start_from_current)
            shards.offer_placement()
        if outline.has_start:
            shards.map(StoredShard.start_from_start)
            if shards.offer_placement() == np.inf:
                shards.map_within_shares(StoredShard.make_fit, np.zeros(len(shards.limit)))
                shards.offer_placement()
        shards.map(StoredShard.start_from_pins)
