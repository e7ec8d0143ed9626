"""One solve as rounds of independent orders, for whoever has the workers to carry them out.

    split → (orders → carry_out each → advance) until there is a reason → merge

Large arrays stay on a shelf, where each shard finds its own. Nothing here knows of queues or processes.
"""

import threading
from collections.abc import Callable

import numpy as np

from cacheplace.optimize.distributed.array_store import Shelf
from cacheplace.optimize.distributed.chains import run_chain
from cacheplace.optimize.distributed.distributed_solve import best_of
from cacheplace.optimize.distributed.merging import merge
from cacheplace.optimize.distributed.messages import Order, Reply
from cacheplace.optimize.distributed.shard import Shard
from cacheplace.optimize.distributed.splitting import split
from cacheplace.optimize.state.context import Run, start_run
from cacheplace.schema import Progress


def spread_over_threads(run: Run, spread: int, on_progress: Callable[[Progress], None] | None) -> None:
    """The whole campaign in this process, with the run's threads for workers."""
    storage: dict[str, bytes] = {}
    shelf, stop, caller = Shelf(storage), run.stop, threading.current_thread()
    campaign, progress = split(run, spread, shelf), None

    def note(news: Progress | None) -> None:
        nonlocal progress
        progress = best_of(stop.seconds, progress, news)
        if progress and on_progress and threading.current_thread() is caller:
            on_progress(progress)

    def work(order: Order) -> Reply:
        def unwanted() -> bool:
            return stop.reason == "cancelled" or order.is_needless(progress)

        seconds = 0 if unwanted() else order.seconds(stop.seconds, spread - order.shard, run.team.size)
        threads = max(run.team.size // spread, 1)
        return carry_out(order, shelf, seconds, on_progress=note, cancelled=unwanted, threads=threads)

    while campaign.reason is None and stop.reason != "cancelled":
        campaign.advance(run.team.map(work, campaign.orders()), stop.seconds)
        note(campaign.progress(stop.seconds))
        for name in storage.keys() - campaign.needed():
            del storage[name]
    merge(run, campaign, shelf, note)


def carry_out(
    order: Order,
    shelf: Shelf,
    seconds: float,
    *,
    on_progress: Callable[[Progress], None] | None = None,
    cancelled: Callable[[], bool] | None = None,
    threads: int | None = None,
) -> Reply:
    """Only a chain has progress of its own to report."""
    if seconds <= 0 and not order.is_paced:
        return Reply(halted=True)
    with start_run(shelf.model(order.reads["model"]), order.options, cancelled, threads, seconds) as run:
        run.rng = np.random.default_rng([order.options.seed, order.round, order.shard + 1])
        if order.task == "chain":
            return run_chain(run, order, shelf, on_progress)
        return Shard(run, order, shelf).work()
