"""What a running job stores, so that its work outlives its worker.

A checkpoint is the best placement, for a retry to start from. A fallback result is a whole result, which the
job gets if it is cancelled while it has no worker. It is more expensive to make, so it may be older.
"""

import dataclasses
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from redis import RedisError

from cacheplace.arrays import Bits
from cacheplace.model.problem import Problem
from cacheplace.optimize.result import finalize
from cacheplace.optimize.state.context import start_solve
from cacheplace.schema import Options
from cacheplace_worker.errors import UnknownJobError
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.store.records import Record
from cacheplace_worker.store.serialization import dump_checkpoint, dump_result_parts, load_checkpoint
from cacheplace_worker.store.stored_names import Part

# A job that is shorter than this is cheap to run again, and saves nothing.
MIN_PAUSE_SECONDS = 2
# A pause is this many times as long as the saving before it, so that saving takes 5% of one thread at most.
PAUSE_FACTOR = 20


def start_from_checkpoint(problem: Problem, checkpoint: bytes) -> Problem:
    """Return the problem with the checkpoint's placement as its `start`."""
    start = load_checkpoint(checkpoint, problem.data.start.shape)
    return dataclasses.replace(problem, data=problem.data._replace(start=start))


class Checkpointer:
    """Stores checkpoints and fallback results of the newest placement, on threads of its own."""

    def __init__(self, attempt: Attempt, problem: Problem, options: Options) -> None:
        self._attempt = attempt
        self._problem = problem
        self._options = options
        self._best: Bits | None = None
        self._started = time.monotonic()
        self._done = threading.Event()

    def __enter__(self) -> Self:
        for save in (self._save_checkpoint, self._save_fallback_result):
            threading.Thread(target=self._keep_saving, args=[save], daemon=True).start()
        self._attempt.shutdown_hooks.append(self.save_now)
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()

    def set_placement(self, placement: Bits) -> None:
        self._best = placement

    def save_now(self) -> None:
        """Store both for the newest placement, if there is one, on the calling thread."""
        if (best := self._best) is not None:
            self._save_checkpoint(best)
            self._save_fallback_result(best)

    def _keep_saving(self, save: Callable[[Bits], None]) -> None:
        saved = None
        pause = float(MIN_PAUSE_SECONDS)
        while not self._done.wait(pause):
            if (best := self._best) is not None and best is not saved:
                started = time.thread_time()
                with suppress(RedisError, UnknownJobError):
                    save(best)
                    saved = best
                pause = max(MIN_PAUSE_SECONDS, PAUSE_FACTOR * (time.thread_time() - started))

    def _save_checkpoint(self, placement: Bits) -> None:
        self._attempt.update(Record.mark_checkpoint, {Part.CHECKPOINT: dump_checkpoint(placement)})

    def _save_fallback_result(self, placement: Bits) -> None:
        progress = self._attempt.store.read(self._attempt.job_id).job.progress
        with start_solve(self._problem.data, self._options, threads=1) as context:
            context.incumbent.offer(placement)
            context.incumbent.offer_bound(progress.lower_bound if progress else 0)
            result, duals = finalize(self._problem, context)
        seconds = time.monotonic() - self._started
        fallback = result.model_copy(
            update={"method": self._options.method, "stopped_by": "cancelled", "seconds": seconds}
        )
        self._attempt.update(
            lambda record: record.set_fallback_result(fallback), dump_result_parts(fallback, duals)
        )
