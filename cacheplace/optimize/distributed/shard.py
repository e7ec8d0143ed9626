"""A shard of a distributed solve. It has steps for what the whole problem does through its incumbent."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.model.duals import DualValues
from cacheplace.model.objective import PlacementCosts, keeps_rules, measure
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.stored_names import BlobKind, blob_name
from cacheplace.optimize.game.equilibrium import some_chunk_deviates
from cacheplace.optimize.lagrangian.certificate import BidRules, Bids, collect_bids
from cacheplace.optimize.methods.auction.heavy_objects import FixedObjects
from cacheplace.optimize.methods.auction.shard import Shard
from cacheplace.optimize.methods.polish import minimize_churn
from cacheplace.optimize.state.bound import LagrangianBound, new_duals
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.incumbent import CostRange, duals_of


class Snapshot(NamedTuple):
    """The tags of the blobs that hold the shards' state between two phases. A blob may not exist yet."""

    pools: str | None = None
    last_bound: str | None = None
    best_fees: str | None = None


class Measurement(NamedTuple):
    """A shard's part of a placement, measured in float64."""

    costs: PlacementCosts
    usage: Floats
    keeps_rules: bool


class StoredShard(Shard):
    """A shard that starts from a snapshot, and can store one."""

    def __init__(self, context: SolveContext, number: int, arrays: ArrayStore, snapshot: Snapshot) -> None:
        self._number = number
        self._arrays = arrays
        super().__init__(
            context, arrays.pools(self._name(BlobKind.POOLS, snapshot.pools)) if snapshot.pools else None
        )
        bounds: dict[str | None, LagrangianBound] = {
            tag: arrays.lagrangian(self._name(BlobKind.LAGRANGIAN, tag))
            for tag in {snapshot.last_bound, snapshot.best_fees}
            if tag
        }
        self.last_bound = bounds.get(snapshot.last_bound)
        self._best_fees = bounds.get(snapshot.best_fees)

    def cost_range(self) -> CostRange:
        return self.context.incumbent.cost_range

    def store_snapshot(self, new: Snapshot, old: Snapshot) -> None:
        """Store those blobs of the new snapshot that the old one lacks."""
        if new.pools:
            self._arrays.put_pools(self._name(BlobKind.POOLS, new.pools), self.pools)
        for tag, bound in {new.best_fees: self._best_fees, new.last_bound: self.last_bound}.items():
            if tag and bound and tag not in old:
                self._arrays.put_lagrangian(self._name(BlobKind.LAGRANGIAN, tag), bound)

    def keep_fees(self) -> None:
        """Keep the last pass's fees, which prove the most so far."""
        self._best_fees = self.last_bound and self.last_bound._replace(trees=None)

    def store_trees(self, tag: str) -> None:
        """Store the last pass's trees, which prove the most so far."""
        assert self.last_bound is not None
        self._arrays.put_lagrangian(self._name(BlobKind.TREES, tag), self.last_bound)

    # The candidate placement.

    def start_from_current(self) -> None:
        self.candidate = self.context.data.current.copy()

    def start_from_start(self) -> None:
        data = self.context.data
        self.candidate = (data.start & ~data.forbidden) | data.pinned

    def set_candidate(self, placement: Bits) -> None:
        self.candidate = placement.copy()

    def load_candidate(self, tag: str) -> None:
        self.candidate = self._arrays.array(self._name(BlobKind.PLACEMENT, tag))

    def measure_candidate(self) -> Measurement:
        data = self.context.data
        costs = measure(data, self.candidate, self.context.threads)
        return Measurement(costs, self.usage(), keeps_rules(data, self.candidate))

    def store_candidate(self, tag: str) -> Measurement:
        """Store the candidate and measure it, in one step, so that the two cannot disagree."""
        self._arrays.put_array(self._name(BlobKind.PLACEMENT, tag), self.candidate)
        return self.measure_candidate()

    # The result.

    def minimize_churn(self, share: Floats) -> bool:
        return minimize_churn(self.context.with_limit(share), self.candidate)

    def drop_pools(self) -> None:
        """Free the memory of the search, which is over."""
        self._master = self.last_bound = None
        self.pools = self.pools.select(np.arange(0))
        self._fixed = FixedObjects(self.pools)

    def duals(self) -> DualValues:
        return duals_of(self.context.resources, self._best_fees)

    def shared_duals(self) -> DualValues:
        """Return the duals that all shards have in common, with none by object or by pair."""
        prices = self._best_fees.prices if self._best_fees else np.zeros(self.context.data.layout.length)
        return new_duals(self.context.resources, np.zeros(0), np.zeros(0), prices)

    def bids(self, rules: BidRules) -> Bids:
        return collect_bids(self.context, self.duals(), rules)

    def deviates(self, unused: Floats) -> bool:
        return some_chunk_deviates(self.context, self.candidate, unused)

    def _name(self, kind: BlobKind, tag: str) -> str:
        return blob_name(kind, tag, self._number)
