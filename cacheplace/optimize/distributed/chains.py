"""Glauber dynamics on many workers, as independent chains on the whole catalogue. The best one is kept."""

import math
from collections.abc import Callable, Sequence
from typing import Literal

from cacheplace.errors import SolveError
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.messages import ShardResult, ShardTask
from cacheplace.optimize.distributed.solve_state import DistributedSolve
from cacheplace.optimize.distributed.stored_names import BlobKind, TaskKind, blob_name
from cacheplace.optimize.methods.glauber.method import glauber
from cacheplace.optimize.methods.start import offer_start
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.glauber_stats import total_stats
from cacheplace.optimize.state.steps import run_until_stopped
from cacheplace.optimize.state.stopping import target_gap
from cacheplace.schema import Progress

_WHOLE_PROBLEM = blob_name(BlobKind.DATA, 0, 0)


class ChainCoordinator(DistributedSolve):
    """A solve of one round, in which each task is a whole chain."""

    method = "glauber"
    kind: Literal["chains"] = "chains"
    chains: int

    def tasks(self) -> list[ShardTask]:
        return [
            ShardTask(
                kind=TaskKind.CHAIN,
                round=self.round,
                shard=chain,
                options=self.options,
                deadline=self.deadline,
                reads={BlobKind.DATA: _WHOLE_PROBLEM},
            )
            for chain in range(self.chains)
        ]

    def advance(self, results: Sequence[ShardResult], seconds: float) -> None:
        chains = range(len(results))
        by_phi = min(chains, key=lambda chain: results[chain].phi)
        by_bound = max(chains, key=lambda chain: results[chain].bound)
        by_welfare = max(chains, key=lambda chain: results[chain].welfare)
        if results[by_phi].phi < self.phi:
            self.phi = results[by_phi].phi
            self.best_placement = [blob_name(BlobKind.PLACEMENT, self.round, by_phi)]
        if results[by_bound].bound > -math.inf:
            self.best_lagrangian = [blob_name(BlobKind.LAGRANGIAN, self.round, by_bound)]
            self.lower_bound = max(self.lower_bound, results[by_bound].bound)
        if results[by_welfare].welfare > -math.inf:
            self.best_fees = [blob_name(BlobKind.BEST_FEES, self.round, by_welfare)]
        self.glauber_stats = total_stats([result.glauber_stats for result in results if result.glauber_stats])
        reasons = {result.reason for result in results}
        if "target_gap" in reasons or self.gap <= target_gap(self.options):
            self.reason = "target_gap"
        elif reasons & {None, "time_limit", "cancelled"}:
            self.reason = "time_limit"
        else:
            self.reason = results[by_phi].reason

    def needed(self) -> set[str]:
        return super().needed() | {_WHOLE_PROBLEM}


def run_chain(
    context: SolveContext, task: ShardTask, arrays: ArrayStore, on_progress: Callable[[Progress], None] | None
) -> ShardResult:
    """Run the `glauber` method to its end, and store the placement and the bounds that it found."""
    offer_start(context)
    try:
        run_until_stopped(context, glauber(context), on_progress)
    except SolveError:
        # At the merge, the chain's bound will show again that there is no placement.
        context.stop.request("converged")
    incumbent = context.incumbent
    result = ShardResult(
        phi=incumbent.phi, glauber_stats=total_stats(context.glauber_stats), reason=context.stop.reason
    )
    if incumbent.placement is not None:
        arrays.put_array(blob_name(BlobKind.PLACEMENT, task.round, task.shard), incumbent.placement)
    if incumbent.lagrangian is not None:
        arrays.put_lagrangian(blob_name(BlobKind.LAGRANGIAN, task.round, task.shard), incumbent.lagrangian)
        result.bound = incumbent.lagrangian.bound
    if incumbent.best_fees is not None:
        arrays.put_lagrangian(blob_name(BlobKind.BEST_FEES, task.round, task.shard), incumbent.best_fees)
        result.welfare = incumbent.best_fees.welfare
    return result
