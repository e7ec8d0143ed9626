"""The columns of heavy objects, which are chosen before the others because they move the loads most.

The prices balance the loads only on average over each object's columns. To pick one of them leaves an
imbalance, which is taken to cost stiffness × imbalance² / 2 for each resource. So an object is expected to
lose stiffness × its variance / 2, and the heavy objects are those that would lose the most.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.kernels.bitset import include
from cacheplace.kernels.jit import kernel
from cacheplace.model.problem import concatenated_ranges
from cacheplace.model.resources import UnitCosts
from cacheplace.optimize.methods.auction.load_master import PAIR_ROW
from cacheplace.optimize.methods.auction.restricted_master import MasterBlock
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.column_pool import ColumnPools
from cacheplace.optimize.subproblem.facility_location import build_subproblem
from cacheplace.optimize.subproblem.local_search import (
    NO_CACHE,
    best_addition,
    start_search,
    update_move_tables,
)
from cacheplace.optimize.subproblem.workspace import Workspace

# One stage fixes the objects that make up this share of the expected loss, but no more than so many. Tuned.
STAGE_SHARE, MAX_STAGE_OBJECTS = 0.75, 2000
# Prices will still move, so the loss is estimated with this multiple of the smoothing. Tuned.
WIDE_SMOOTHING = 4
# A fixed object gets another copy if that saves this multiple of its price. The multiple is above 1 because
# the tolls that make it save so much will fall once it is there. Tuned.
MIN_SAVING_FACTOR = 1.35
# Each of them chooses again this many times, given the choices of the others. Tuned.
SWEEPS = 3


class HeavyStage(NamedTuple):
    """The inputs of one stage."""

    region: PriceTrustRegion
    stiffness: Floats
    # No object is fixed if all together are expected to lose less than this.
    allowed_loss: float


class FixedObjects:
    """The objects of one shard that have a single column for now. It is in the first slot of their pools."""

    def __init__(self, pools: ColumnPools) -> None:
        self._pools = pools
        self.objects: Ints = np.arange(0)
        self._own_pools = pools.select(self.objects)

    def fix(self, objects: Ints, slots: Ints) -> None:
        """Leave these objects only the columns in these slots. Their costs must then be updated."""
        pools = self._pools
        self.objects = np.r_[self.objects, objects]
        parts = zip(self._own_pools, pools.select(objects), strict=True)
        self._own_pools = ColumnPools._make(map(np.concatenate, parts))
        pools.copies[objects, 0] = pools.copies[objects, slots]
        pools.cost[objects, 0], pools.cost[objects, 1:] = 0, np.inf

    def add_copies(self, context: SearchContext, prices: Floats) -> None:
        """Give each object one more copy if that would save much more than it costs at these prices."""
        if len(self.objects):
            unit_costs = context.resources.unit_costs(prices)
            _add_copies(context.workspaces[0], unit_costs, self.objects, self._pools, MIN_SAVING_FACTOR)

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Undo what the block does to these objects' pools."""
        before = self._pools.select(self.objects)
        yield
        self._pools.copies[self.objects], self._pools.cost[self.objects] = before

    def release(self) -> None:
        """Give all objects their pools back. Their costs must then be updated."""
        self._pools.copies[self.objects], self._pools.cost[self.objects] = self._own_pools
        self.objects = np.arange(0)
        self._own_pools = self._pools.select(self.objects)


@kernel
def _add_copies(
    workspace: Workspace, unit_costs: UnitCosts, objects: Ints, pools: ColumnPools, min_saving_factor: float
) -> None:
    search = workspace.search
    for obj in objects:
        sub = build_subproblem(workspace.data, workspace.costs, workspace.buffers, unit_costs, obj)
        start_search(sub, search, pools.copies[obj, 0])
        update_move_tables(sub, search)
        cache = best_addition(search)
        if cache != NO_CACHE and search.gain[cache] > min_saving_factor * sub.opening_cost[cache]:
            include(pools.copies[obj, 0], cache)


def choose_heavy_columns(block: MasterBlock, shift: Floats, stage: HeavyStage) -> tuple[Ints, Ints]:
    """Return the heavy objects, and for each a slot of its pool, such that the imbalances cancel.

    The stage's prices are `shift` above those at which the master was built.
    """
    from scipy.sparse import csr_array  # SciPy is slow to load, and only load limits need it here.

    if not (block.obj != PAIR_ROW).any():
        return np.arange(0), np.arange(0)
    first, lengths = block.column_indptr[:-1], np.diff(block.column_indptr)
    size = block.size.repeat(lengths)
    amounts = block.sign * size.repeat(np.diff(block.change_indptr))
    changes = csr_array((amounts, block.resource, block.change_indptr), shape=(len(size), len(shift)))
    reduced_cost = block.reduced_cost + changes @ shift
    reduced_cost -= np.minimum.reduceat(reduced_cost, first).repeat(lengths)

    def probabilities(smoothing: float) -> csr_array:
        weight = np.exp(-reduced_cost / (smoothing * size))
        weight *= ((block.obj != PAIR_ROW) / np.add.reduceat(weight, first)).repeat(lengths)
        return csr_array((weight, np.arange(len(size)), block.column_indptr))

    mean, wide = (
        probabilities(stage.region.smoothing) @ changes,
        probabilities(WIDE_SMOOTHING * stage.region.smoothing),
    )
    loss = (wide @ (changes**2 @ stage.stiffness) - (wide @ changes) ** 2 @ stage.stiffness) / 2
    if loss.sum() <= stage.allowed_loss:
        return np.arange(0), np.arange(0)

    rows = np.argsort(-loss)[:MAX_STAGE_OBJECTS]
    rows = rows[: 1 + np.searchsorted(loss[rows].cumsum(), STAGE_SHARE * loss[rows].sum())]
    ends = lengths[rows].cumsum()
    columns = concatenated_ranges(first[rows], first[rows] + lengths[rows])
    deviations = np.split((changes[columns] - mean[rows.repeat(lengths[rows])]).toarray(), ends[:-1])
    choice = _balance(deviations, np.split(reduced_cost[columns], ends[:-1]), stage.stiffness)
    return block.obj[rows], block.slot[first[rows] + choice].astype(np.int64)


def _balance(deviations: list[Floats], reduced_costs: list[Floats], stiffness: Floats) -> Ints:
    """Return a column for each object, given each column's deviation from the object's mean usage."""
    choice, imbalance = np.zeros(len(deviations), np.int64), np.zeros(len(stiffness))
    for sweep in range(SWEEPS):
        for row, (deviation, reduced_cost) in enumerate(zip(deviations, reduced_costs, strict=True)):
            imbalance -= deviation[choice[row]] * (sweep > 0)
            choice[row] = np.argmin(reduced_cost + ((imbalance + deviation) ** 2 * stiffness).sum(axis=1) / 2)
            imbalance += deviation[choice[row]]
    return choice
