"""A worker: it loads the kernels once, then forks a work horse for each job."""

import fcntl
import gc
import logging
import os
import threading
import time
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import rq
from redis import RedisError
from rq.job import Job as Ticket
from rq.serializers import JSONSerializer
from rq.worker import WorkerStatus
from rq.worker_registration import clean_worker_registry

import cacheplace
from cacheplace.errors import CacheplaceError
from cacheplace.optimize.warmup import warm_up
from cacheplace_worker.errors import CannotRunError
from cacheplace_worker.logs import start_logging
from cacheplace_worker.processes.embedded import embedded_url
from cacheplace_worker.runner.attempt import Attempt, current_attempt
from cacheplace_worker.runner.recovery import ROUND_SECONDS, Recovery
from cacheplace_worker.runner.tasks import solve_job
from cacheplace_worker.settings import Settings
from cacheplace_worker.store.connection import await_server, connect, patiently
from cacheplace_worker.store.job_store import PULSE_SECONDS, JobStore

logger = logging.getLogger(__name__)

# How long a horse that must stop may go on saving its work. `serve` gives its workers 3 s in all.
LAST_WORDS_SECONDS = 1.5


def run_worker(settings: Settings) -> None:
    """Solve queued jobs until SIGINT or SIGTERM. With no Redis URL, join the service on `data_dir`."""
    start_logging(settings)
    url = settings.redis_url or embedded_url(settings.data_dir)
    await_server(url)
    _load_kernels()
    # The collector would otherwise touch, and so copy, these pages in every horse.
    gc.freeze()
    patiently(lambda: _Worker(JobStore(connect(url)), settings.threads)).run()


def _load_kernels() -> None:
    """The workers of one installation take turns: the first compiles, and the rest load its work."""
    logger.info("worker %d is loading the kernels; the first time, it has to compile them", os.getpid())
    started = time.monotonic()
    with Path(cacheplace.__file__).open("rb") as turn:
        with suppress(OSError):  # some network file systems have no such locks
            fcntl.flock(turn, fcntl.LOCK_EX)
        warm_up()
    logger.info("worker %d is ready after %.1f s", os.getpid(), time.monotonic() - started)


class _Worker(rq.Worker):
    """RQ's worker, but it waits out a Redis that is away or full, and leaves a job's state to its record."""

    def __init__(self, store: JobStore, threads: int | None) -> None:
        super().__init__(
            [store.tickets.queue],
            name=store.tickets.new_worker_name(),
            connection=store.redis,
            serializer=JSONSerializer,
            worker_ttl=30,  # RQ also makes the connection's timeout from this
        )
        self._store = store
        self._threads = threads
        self._recovery = Recovery(store)
        # A horse stops as soon as this pipe can be read: when the worker writes to it, or dies.
        self._horse_end, self._worker_end = os.pipe()

    def run(self) -> None:
        with suppress(RedisError):
            self.work(logging_level="WARNING")
        if not self._stop_requested:
            raise CannotRunError("the worker cannot go on: it has lost Redis, or met the error logged above")

    def execute_job(self, job: Ticket, queue: rq.Queue) -> None:
        attempt = Attempt(job.id, uuid.uuid4().hex, self._store, self._threads)
        current_attempt.set(attempt)
        self.set_state(WorkerStatus.BUSY)
        self.fork_work_horse(job, queue)
        self._watch_horse(attempt, time.monotonic() + (job.timeout or 0))
        with suppress(CacheplaceError, RedisError):
            patiently(partial(self._release, attempt), job.id, give_up=lambda: self._stop_requested)
        self.set_state(WorkerStatus.IDLE)

    def _watch_horse(self, attempt: Attempt, hung_at: float) -> None:
        waiter = threading.Thread(target=self.wait_for_horse)
        waiter.start()
        while waiter.is_alive():
            if time.monotonic() > hung_at:
                self.kill_horse()
            with suppress(RedisError):
                self._store.pulse(attempt.job_id, attempt.token)
                self.heartbeat()
            self._recovery.look_if_due()
            waiter.join(PULSE_SECONDS)
        self._horse_pid = 0

    def _release(self, attempt: Attempt) -> None:
        """Let go of a job that the horse did not end."""
        if attempt.token not in self._store.read(attempt.job_id).attempts:
            return
        if self._stop_requested:
            attempt.advance(lambda record: record.handed_back(attempt.token))
            attempt.log(logging.INFO, "was handed back")
        else:
            status = attempt.advance(lambda record: record.lost(attempt.token)).job.status
            attempt.log(logging.WARNING, f"lost its work horse, and is {status}")

    def main_work_horse(self, job: Ticket, queue: rq.Queue) -> None:
        attempt = current_attempt.get()
        try:
            os.close(self._worker_end)
            self.setup_work_horse_signals()  # type: ignore[no-untyped-call]
            threading.Thread(target=self._stop_with_worker, args=[attempt], daemon=True).start()
            solve_job(job.id)
        except Exception as error:
            attempt.log(logging.ERROR, "cannot be run", error)
        finally:
            os._exit(0)

    def _stop_with_worker(self, attempt: Attempt) -> None:
        os.read(self._horse_end, 1)
        threading.Timer(LAST_WORDS_SECONDS, os._exit, [1]).start()
        try:
            for save in attempt.last_words:
                save()
        finally:
            os._exit(1)

    def handle_warm_shutdown_request(self) -> None:
        self._stop_requested = True
        os.write(self._worker_end, b"\n")

    def run_maintenance_tasks(self) -> None:
        self._recovery.look_if_due()

    # At an error from Redis in any of the following, RQ's worker would quit or back off for a minute.

    def register_birth(self) -> None:
        patiently(super().register_birth)
        patiently(partial(clean_worker_registry, self._store.tickets.queue))

    def subscribe(self) -> None:
        patiently(super().subscribe)

    def dequeue_job_and_maintain_ttl(self, timeout: int | None, max_idle_time: int | None = None) -> Any:
        while not self._stop_requested:
            if taken := patiently(partial(self._store.tickets.take, ROUND_SECONDS)):
                return taken
            self.heartbeat()
            self.run_maintenance_tasks()
        return None

    def check_for_suspension(self, burst: bool) -> None:
        with suppress(RedisError):
            super().check_for_suspension(burst)

    def heartbeat(self, *arguments: Any, **options: Any) -> None:
        with suppress(RedisError):
            super().heartbeat(*arguments, **options)

    def set_state(self, *arguments: Any, **options: Any) -> None:
        with suppress(RedisError):
            super().set_state(*arguments, **options)

    def set_shutdown_requested_date(self) -> None:
        """Nothing reads it, and RQ would write it from a signal handler."""

    def _pubsub_exception_handler(self, *failure: Any) -> None:
        time.sleep(1)

    def unsubscribe(self) -> None:
        # RQ also joins the listening thread, which by a race may just have gone to sleep for a minute.
        if self.pubsub:
            self.pubsub.unsubscribe()  # type: ignore[no-untyped-call]
