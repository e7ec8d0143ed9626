"""Glauber dynamics on many workers, as independent chains on the whole catalogue. The best one is kept."""

import json
import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits
from cacheplace.errors import SolveError
from cacheplace.model.problem import ProblemData
from cacheplace.model.stored_names import by_field_name, by_stored_name, check_format
from cacheplace.optimize.distributed.array_store import ArrayStore, BlobStore
from cacheplace.optimize.distributed.stored_names import (
    CHAIN_FORMAT,
    CHAIN_TAG,
    GLAUBER_STATS,
    BlobKind,
    blob_name,
)
from cacheplace.optimize.methods.glauber.method import glauber
from cacheplace.optimize.methods.start import offer_start
from cacheplace.optimize.state.context import SolveContext, start_solve
from cacheplace.optimize.state.glauber_stats import GlauberStats, total_stats
from cacheplace.optimize.state.steps import run_until_stopped
from cacheplace.optimize.state.stopping import Cancelled, best_of, is_repeatable, meets_target, target_gap
from cacheplace.schema import Options, Progress, StopReason


class ChainOutcome(NamedTuple):
    """How a chain ended. A chain that never ran has no reason."""

    stats: GlauberStats | None = None
    reason: StopReason | None = None


def uses_chains(options: Options) -> bool:
    return options.method == "glauber" and options.workers > 1


def is_needless(options: Options, progress: Progress | None) -> bool:
    """Return whether a chain can stop, because the chains together have reached the target."""
    reached = progress is not None and meets_target(progress.gap, target_gap(options))
    return reached and not is_repeatable(options)


def run_chain(
    data: ProblemData,
    options: Options,
    chain: int,
    blobs: BlobStore,
    seconds: float,
    *,
    on_progress: Callable[[Progress], None],
    on_placement: Callable[[Bits], None] | None = None,
    cancelled: Cancelled,
    threads: int | None,
) -> None:
    """Run the `glauber` method for at most this long, and store the placement and bounds that it finds."""
    if seconds <= 0:
        return
    rng = np.random.default_rng([options.seed, 1, chain + 1])
    with start_solve(
        data,
        options,
        cancelled=cancelled,
        threads=threads,
        seconds=seconds,
        rng=rng,
        on_placement=on_placement,
    ) as context:
        offer_start(context)
        try:
            run_until_stopped(context, glauber(context), on_progress)
        except SolveError:
            # At the merge, the chain's bound will show again that there is no placement.
            context.stop.request("converged")
        outcome = ChainOutcome(total_stats(context.glauber_stats), context.stop.reason)
    arrays, incumbent = ArrayStore(blobs), context.incumbent
    if incumbent.placement is not None:
        arrays.put_array(blob_name(BlobKind.PLACEMENT, CHAIN_TAG, chain), incumbent.placement)
    highest = incumbent.recorded or incumbent.lagrangian
    for kind, bound in (BlobKind.LAGRANGIAN, highest), (BlobKind.BEST_FEES, incumbent.best_fees):
        if bound is not None:
            arrays.put_lagrangian(blob_name(kind, CHAIN_TAG, chain), bound)
    blobs[blob_name(BlobKind.OUTCOME, CHAIN_TAG, chain)] = dump_outcome(outcome)


def merge_chains(context: SolveContext, blobs: BlobStore) -> None:
    """Offer all that the chains have stored to the context's incumbent, and stop for their reason."""
    arrays, incumbent = ArrayStore(blobs), context.incumbent
    offer_start(context)
    reasons: list[tuple[float, StopReason | None]] = []
    for chain in range(context.options.workers):
        phi, outcome = math.inf, ChainOutcome()
        if (name := blob_name(BlobKind.PLACEMENT, CHAIN_TAG, chain)) in blobs:
            phi = incumbent.offer(arrays.array(name), "glauber")
        for kind in BlobKind.LAGRANGIAN, BlobKind.BEST_FEES:
            if (name := blob_name(kind, CHAIN_TAG, chain)) in blobs:
                incumbent.offer_lagrangian(arrays.lagrangian(name))
        if (name := blob_name(BlobKind.OUTCOME, CHAIN_TAG, chain)) in blobs:
            outcome = load_outcome(blobs[name])
        context.glauber_stats.extend(filter(None, [outcome.stats]))
        reasons.append((phi, outcome.reason))
    incumbent.offer(context.data.pinned.copy())
    incumbent.raise_if_infeasible()

    if meets_target(incumbent.reported_gap, context.stop.target_gap):
        context.stop.request("target_gap")
    elif any(reason in (None, "time_limit", "cancelled") for _, reason in reasons):
        context.stop.request("time_limit")
    else:
        context.stop.request(min(reasons)[1] or "converged")


def solve_with_chains(context: SolveContext, on_progress: Callable[[Progress], None] | None) -> None:
    """Run every chain in this process, with the context's threads for workers, and merge them."""
    blobs: dict[str, bytes] = {}
    stop, options, caller = context.stop, context.options, threading.current_thread()
    progress: Progress | None = None

    def report(news: Progress) -> None:
        nonlocal progress
        progress = best_of(stop.seconds, progress, news)
        if progress and on_progress and threading.current_thread() is caller:
            on_progress(progress)

    def cancelled() -> bool:
        return stop.reason == "cancelled" or is_needless(options, progress)

    def work(chain: int) -> None:
        seconds = 0 if cancelled() else stop.seconds_left
        threads = max(context.threads.size // options.workers, 1)
        run_chain(
            context.data,
            options,
            chain,
            blobs,
            seconds,
            on_progress=report,
            cancelled=cancelled,
            threads=threads,
        )

    context.threads.map(work, range(options.workers))
    merge_chains(context, blobs)


def dump_outcome(outcome: ChainOutcome) -> bytes:
    stats = outcome.stats and by_stored_name(outcome.stats, GLAUBER_STATS)
    return json.dumps({"format": CHAIN_FORMAT, "tally": stats, "reason": outcome.reason}).encode()


def load_outcome(text: bytes) -> ChainOutcome:
    """Return a stored outcome. Format 1 has more fields, all of which follow from the chain's arrays."""
    stored = json.loads(text)
    if (found := stored.get("format", 1)) != 1:
        check_format(found, CHAIN_FORMAT)
    stats = stored["tally"] and GlauberStats(**by_field_name(stored["tally"], GLAUBER_STATS))
    return ChainOutcome(stats, stored["reason"])
