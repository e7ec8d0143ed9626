"""What a running job stores, so that its work outlives its worker.

A checkpoint is the best placement, for a retry to start from. A draft is a whole result for that placement,
which stands if the job is cancelled while it has no worker. A draft costs more, so it may be older.
"""

import dataclasses
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Self

import numpy as np
from pydantic_core import to_json
from redis import RedisError

from cacheplace.arrays import Bits
from cacheplace.model.archive import pack
from cacheplace.model.duals import DualValues
from cacheplace.model.problem import Problem
from cacheplace.optimize.result import finalize
from cacheplace.optimize.state.context import start_solve
from cacheplace.schema import Options, Result
from cacheplace_worker.errors import UnknownJobError
from cacheplace_worker.runner.attempt import Attempt

LEAST_PAUSE_SECONDS = 2
# A pause is this many times as long as the saving before it, so that saving takes 5% of one thread at most.
PAUSE_FACTOR = 20


def result_parts(result: Result, duals: DualValues) -> dict[str, bytes]:
    return {"placement": zlib.compress(to_json(result.placement), level=1), "duals": pack(duals)}


def resumed(problem: Problem, checkpoint: bytes) -> Problem:
    start = np.frombuffer(zlib.decompress(checkpoint), "<i8").reshape(problem.data.start.shape)
    return dataclasses.replace(problem, data=problem.data._replace(start=start))


class Saver:
    """Stores the newest placement that it is given, on threads of its own."""

    def __init__(self, attempt: Attempt, problem: Problem, options: Options) -> None:
        self._attempt = attempt
        self._problem = problem
        self._options = options
        self._best: Bits | None = None
        self._started = time.monotonic()
        self._done = threading.Event()

    def __enter__(self) -> Self:
        for save in (self._save_checkpoint, self._save_draft):
            threading.Thread(target=self._keep_saving, args=[save], daemon=True).start()
        self._attempt.last_words.append(self.save_now)
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()

    def note(self, placement: Bits) -> None:
        self._best = placement

    def save_now(self) -> None:
        if (best := self._best) is not None:
            self._save_checkpoint(best)
            self._save_draft(best)

    def _keep_saving(self, save: Callable[[Bits], None]) -> None:
        saved, pause = None, float(LEAST_PAUSE_SECONDS)
        while not self._done.wait(pause):
            if (best := self._best) is not None and best is not saved:
                started = time.thread_time()
                with suppress(RedisError, UnknownJobError):
                    save(best)
                    saved = best
                pause = max(LEAST_PAUSE_SECONDS, PAUSE_FACTOR * (time.thread_time() - started))

    def _save_checkpoint(self, placement: Bits) -> None:
        checkpoint = zlib.compress(placement.astype("<i8").tobytes(), level=1)
        self._attempt.advance(lambda record: record.checkpointed(), checkpoint=checkpoint)

    def _save_draft(self, placement: Bits) -> None:
        progress = self._attempt.store.read(self._attempt.job_id).job.progress
        with start_solve(self._problem.data, self._options, threads=1) as context:
            context.incumbent.offer(placement)
            context.incumbent.offer_bound(progress.lower_bound if progress else 0)
            result, duals = finalize(self._problem, context)
        seconds = time.monotonic() - self._started
        draft = result.model_copy(
            update={"method": self._options.method, "stopped_by": "cancelled", "seconds": seconds}
        )
        self._attempt.advance(lambda record: record.drafted(draft), **result_parts(draft, duals))
