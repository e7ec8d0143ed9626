"""A set of shards that any processes may hold, with the best placement and bound over all of them."""

import math
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.model.objective import PlacementCosts
from cacheplace.model.tolerances import SAME_COST, recorded_difference, safe_difference
from cacheplace.optimize.distributed.followers import Dispatcher, changes_shards
from cacheplace.optimize.distributed.host import Command
from cacheplace.optimize.distributed.shard import Measurement, StoredShard
from cacheplace.optimize.distributed.solve_state import Best, SolveState
from cacheplace.optimize.methods.auction.shards import Reply, Shards
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.incumbent import CostRange

# A tag has this many random bytes, so that no two attempts at a job choose the same.
TAG_BYTES = 6


def new_tag() -> str:
    return secrets.token_hex(TAG_BYTES)


class ShardSet(Shards):
    """The context has no objects. Its incumbent has only the figures, and the placement is in blobs.

    `on_best` is called with each new best, before the incumbent shows it. `join_placement` returns the whole
    placement that has a tag.
    """

    def __init__(
        self,
        context: SolveContext,
        state: SolveState,
        dispatcher: Dispatcher,
        on_best: Callable[[Best], None],
        join_placement: Callable[[str], Bits],
    ) -> None:
        super().__init__(context, state.num_shards)
        self._dispatcher = dispatcher
        self._on_best = on_best
        self._join_placement = join_placement
        self.best = Best()
        self.position = state.position
        self.welfare = state.welfare
        # The snapshot that is stored, and the tags that the bounds in memory will have in the next one.
        self.snapshot = self.next_snapshot = state.snapshot
        self._candidate_tag = new_tag()

    def restore(self, best: Best) -> None:
        """Load the shards, and give the incumbent what an earlier attempt had found."""
        incumbent = self.context.incumbent
        lowest, highest, are_whole = zip(*self.map(StoredShard.cost_range), strict=True)
        incumbent.use_cost_range(CostRange(math.fsum(lowest), math.fsum(highest), all(are_whole)))
        incumbent.offer_bound(best.lower_bound)
        incumbent.offer_recorded(best.lower_bound)
        if best.prices is not None:
            incumbent.offer_prices(best.prices)
        self.best = best
        if best.placement:
            position = self.position
            self.start_from_incumbent()
            self.position = position
            incumbent.replace_costs(
                self._total_costs(self.map(StoredShard.measure_candidate), best.placement)
            )

    def run(self, step: Callable[..., Reply], arguments: Sequence[tuple[Any, ...]]) -> list[Reply]:
        command = Command(step.__name__, dict(enumerate(arguments)), self.position, self.snapshot)
        self.position += changes_shards(command)
        return self._dispatcher.run(command)

    def start_from_incumbent(self) -> None:
        assert self.best.placement is not None
        self.map(StoredShard.load_candidate, self.best.placement)

    def offer_placement(self, *, wins_ties: bool = False) -> float:
        incumbent = self.context.incumbent
        parts = self.map(StoredShard.store_candidate, self._candidate_tag)
        costs = self._total_costs(parts, self._candidate_tag)
        if costs.phi < incumbent.phi * (1 + SAME_COST if wins_ties else 1 - SAME_COST):
            self._improve(placement=self._candidate_tag)
            self._candidate_tag = new_tag()
            incumbent.replace_costs(costs)
        return costs.phi

    def offer_bound(self, prices: Floats, by_branching: float, by_fees: float, limit_value: float) -> None:
        incumbent, tag, needs_proof = self.context.incumbent, new_tag(), self.context.options.proof
        bound = (recorded_difference if needs_proof else safe_difference)(by_branching, limit_value)
        welfare = by_fees - limit_value
        self.next_snapshot = self.next_snapshot._replace(last_bound=tag)
        if welfare > max(self.welfare, incumbent.cost_range.lowest):
            self.map(StoredShard.keep_fees)
            self.welfare, self.next_snapshot = welfare, self.next_snapshot._replace(best_fees=tag)
        if bound > self.best.lower_bound:
            if needs_proof:
                self.map(StoredShard.store_trees, tag)
            self._improve(lower_bound=bound, prices=prices, trees=tag if needs_proof else None)
            incumbent.offer_bound(bound)
            incumbent.offer_recorded(bound)
            incumbent.offer_prices(prices)

    def store_snapshot(self) -> None:
        """Have every shard store its state. This must be between two phases of the auction."""
        self.next_snapshot = self.next_snapshot._replace(pools=new_tag())
        self.map(StoredShard.store_snapshot, self.next_snapshot, self.snapshot)
        self.snapshot = self.next_snapshot

    def _improve(self, **changes: Any) -> None:
        self.best = replace(self.best, **changes)
        self._on_best(self.best)

    def _total_costs(self, parts: Sequence[Measurement], tag: str) -> PlacementCosts:
        """Return the costs of the whole placement, which are infinite if it breaks a limit or a rule."""
        usage = [math.fsum(by_shard) for by_shard in np.transpose([part.usage for part in parts])]
        if not (all(part.keeps_rules for part in parts) and (usage <= self.limit).all()):
            return PlacementCosts(math.inf, math.inf)
        costs = PlacementCosts(*map(math.fsum, zip(*(part.costs for part in parts), strict=True)))
        routed = self.context.incumbent.routed_costs
        return routed.measure(self._join_placement(tag), costs) if routed and costs.phi < math.inf else costs
