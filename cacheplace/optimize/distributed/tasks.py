"""Runs the tasks of a distributed solve: one at a time for a worker, or all of them on threads."""

import threading
from collections.abc import Callable

import numpy as np

from cacheplace.arrays import Bits
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.chains import run_chain
from cacheplace.optimize.distributed.merging import merge
from cacheplace.optimize.distributed.messages import ShardResult, ShardTask
from cacheplace.optimize.distributed.shard import Shard, shard_resources
from cacheplace.optimize.distributed.solve_state import best_of
from cacheplace.optimize.distributed.splitting import split
from cacheplace.optimize.distributed.stored_names import BlobKind, TaskKind
from cacheplace.optimize.state.context import SolveContext, start_solve
from cacheplace.schema import Progress


def run_task(
    task: ShardTask,
    arrays: ArrayStore,
    seconds: float,
    *,
    on_progress: Callable[[Progress], None] | None = None,
    on_placement: Callable[[Bits], None] | None = None,
    cancelled: Callable[[], bool] | None = None,
    threads: int | None = None,
) -> ShardResult:
    """Run one task for at most this long. Only a Glauber chain reports progress and placements."""
    if seconds <= 0 and not task.is_anytime:
        return ShardResult(halted=True)
    data = arrays.data(task.reads[BlobKind.DATA])
    with start_solve(
        data,
        task.options,
        cancelled=cancelled,
        threads=threads,
        seconds=seconds,
        resources=shard_resources(data, task),
        rng=np.random.default_rng([task.options.seed, task.round, task.shard + 1]),
        on_placement=on_placement if task.kind is TaskKind.CHAIN else None,
    ) as context:
        if task.kind is TaskKind.CHAIN:
            return run_chain(context, task, arrays, on_progress)
        return Shard(context, task, arrays).run()


def solve_distributed(
    context: SolveContext, num_shards: int, on_progress: Callable[[Progress], None] | None
) -> None:
    """Run every round in this process, with the context's threads for workers."""
    blobs: dict[str, bytes] = {}
    arrays, stop, caller = ArrayStore(blobs), context.stop, threading.current_thread()
    state = split(context, num_shards, arrays)
    progress: Progress | None = None

    def report(news: Progress | None) -> None:
        nonlocal progress
        progress = best_of(stop.seconds, progress, news)
        if progress and on_progress and threading.current_thread() is caller:
            on_progress(progress)

    def work(task: ShardTask) -> ShardResult:
        def cancelled() -> bool:
            return stop.reason == "cancelled" or task.is_needless(progress)

        seconds = (
            0 if cancelled() else task.seconds(stop.seconds, num_shards - task.shard, context.threads.size)
        )
        threads = max(context.threads.size // num_shards, 1)
        return run_task(task, arrays, seconds, on_progress=report, cancelled=cancelled, threads=threads)

    while state.reason is None and stop.reason != "cancelled":
        state.advance(context.threads.map(work, state.tasks()), stop.seconds)
        report(state.progress(stop.seconds))
        for name in blobs.keys() - state.needed():
            del blobs[name]
    merge(context, state, arrays, report)
