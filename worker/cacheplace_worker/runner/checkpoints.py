"""What a running job stores, so that its work outlives its worker.

A checkpoint is the best placement, for a retry to start from. A fallback result is a whole result, which the
job gets if it fails, or is cancelled while it has no worker. It costs more to make, so it may be older.
"""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

from redis import RedisError

from cacheplace.arrays import Bits
from cacheplace.model.problem import Problem
from cacheplace.optimize.result import finalize
from cacheplace.optimize.state.context import start_solve
from cacheplace.schema import Options
from cacheplace_worker.errors import SupersededError, UnknownJobError
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.store.records import Record
from cacheplace_worker.store.serialization import dump_checkpoint, dump_result_parts
from cacheplace_worker.store.stored_names import Part

# A job that is shorter than this is cheap to run again, and saves nothing.
MIN_PAUSE_SECONDS = 2
# A pause is this many times as long as the saving before it, so that saving takes 5% of one thread at most.
PAUSE_FACTOR = 20


class Checkpointer:
    """Passes the newest placement to each of the functions that save it, on a thread for each."""

    def __init__(self, attempt: Attempt, saves: Sequence[Callable[[Bits], None]]) -> None:
        self._attempt = attempt
        self._saves = saves
        self._best: Bits | None = None
        self._done = threading.Event()

    def __enter__(self) -> Self:
        for save in self._saves:
            threading.Thread(target=self._keep_saving, args=[save], daemon=True).start()
        self._attempt.shutdown_hooks.append(self.save_now)
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()

    def set_placement(self, placement: Bits) -> None:
        self._best = placement

    def save_now(self) -> None:
        """Save the newest placement, if there is one, on the calling thread."""
        if (best := self._best) is not None:
            for save in self._saves:
                save(best)

    def _keep_saving(self, save: Callable[[Bits], None]) -> None:
        saved = None
        pause = float(MIN_PAUSE_SECONDS)
        while not self._done.wait(pause):
            if (best := self._best) is not None and best is not saved:
                started = time.thread_time()
                with suppress(RedisError, SupersededError, UnknownJobError):
                    save(best)
                    saved = best
                pause = max(MIN_PAUSE_SECONDS, PAUSE_FACTOR * (time.thread_time() - started))


class JobCheckpointer(Checkpointer):
    """Stores the checkpoints and the fallback results of a job that runs on one worker."""

    def __init__(self, attempt: Attempt, problem: Problem, options: Options) -> None:
        super().__init__(attempt, [self._save_checkpoint, self.save_fallback_result])
        self._problem = problem
        self._options = options
        self._started = time.monotonic()

    def _save_checkpoint(self, placement: Bits) -> None:
        self._attempt.update(Record.mark_checkpoint, {Part.CHECKPOINT: dump_checkpoint(placement)})

    def save_fallback_result(self, placement: Bits) -> None:
        """Store a result for this placement, unless an earlier attempt has stored a better one."""
        record = self._attempt.store.read(self._attempt.job_id)
        stored = record.fallback_result
        with start_solve(self._problem.data, self._options, threads=1) as context:
            phi = context.incumbent.offer(placement)
            if stored and stored.phi < phi:
                return
            context.incumbent.offer_bound(record.job.progress.lower_bound if record.job.progress else 0)
            context.incumbent.offer_bound(stored.lower_bound if stored else 0)
            outcome = finalize(self._problem, context)
        seconds = time.monotonic() - self._started
        fallback = outcome.with_fields(method=self._options.method, stopped_by="cancelled", seconds=seconds)
        self._attempt.update(
            lambda record: record.set_fallback_result(fallback.result), dump_result_parts(fallback)
        )
