"""A worker: it loads the kernels once, then forks a work horse for each job."""

import fcntl
import gc
import logging
import os
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import rq
from redis import RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry
from rq.job import Job as Ticket
from rq.serializers import JSONSerializer

import cacheplace
from cacheplace.warmup import warm_up
from worker.connection import await_server, connect
from worker.embedded import embedded_url
from worker.errors import CannotRunError, UnknownJobError
from worker.logs import start_logging
from worker.records import Record
from worker.settings import Settings
from worker.store import JobStore
from worker.tasks import Attempt, current_attempt

logger = logging.getLogger(__name__)

# How long a worker holds on to a result while Redis is away.
PATIENCE_SECONDS = 60
HEARTBEAT_SECONDS = 5


def run_worker(settings: Settings) -> None:
    """Solve queued jobs until SIGINT or SIGTERM. With no Redis URL, join the service on `data_dir`."""
    start_logging()
    url = settings.redis_url or embedded_url(settings.data_dir)
    await_server(url)
    _load_kernels()
    # The collector would otherwise touch, and so copy, these pages in every horse.
    gc.freeze()
    _Worker(JobStore(connect(url, retries=PATIENCE_SECONDS)), settings.threads).run()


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
    """RQ's worker, but quick to notice a lost job, and handing its own back when it is told to stop."""

    def __init__(self, store: JobStore, threads: int | None) -> None:
        super().__init__(
            [store.queue],
            name=store.new_worker_name(),
            connection=store.redis,
            serializer=JSONSerializer,
            job_monitoring_interval=HEARTBEAT_SECONDS,
            maintenance_interval=HEARTBEAT_SECONDS,
            worker_ttl=HEARTBEAT_SECONDS + 15,  # RQ waits for a job for 15 s less than this
        )
        self._store = store
        self._threads = threads
        # A horse exits as soon as this pipe can be read: when the worker writes to it, or dies.
        self._horse_end, self._worker_end = os.pipe()

    def run(self) -> None:
        with suppress(RedisError):
            self.work(logging_level="WARNING")
        if not self._stop_requested:
            raise CannotRunError("the worker cannot go on: it has lost Redis, or met the error logged above")

    def execute_job(self, job: Ticket, queue: rq.Queue) -> None:
        current_attempt.set(Attempt(job.id, uuid.uuid4().hex, self._store, self._threads))
        super().execute_job(job, queue)

    def main_work_horse(self, job: Ticket, queue: rq.Queue) -> None:
        os.close(self._worker_end)
        threading.Thread(target=self._exit_with_worker, daemon=True).start()
        super().main_work_horse(job, queue)

    def handle_warm_shutdown_request(self) -> None:
        self._stop_requested = True
        self.connection.set_retry(Retry(NoBackoff(), 0))
        os.write(self._worker_end, b"\n")

    def handle_work_horse_killed(self, job: Ticket, *exit_details: Any) -> None:
        # RQ queues the ticket again either way. Only an attempt that is not handed back counts as lost.
        if self._stop_requested:
            with suppress(UnknownJobError):
                current_attempt.get().advance(Record.handed_back)
                logger.info("job %s was handed back", job.id)

    def get_heartbeat_ttl(self, job: Ticket, working_time: float = 0.0) -> int:
        return 3 * HEARTBEAT_SECONDS

    def run_maintenance_tasks(self) -> None:
        super().run_maintenance_tasks()  # type: ignore[no-untyped-call]
        self._store.forget_expired()

    def unsubscribe(self) -> None:
        # RQ also joins the listening thread, which by a race may just have gone to sleep for a minute.
        if self.pubsub:
            self.pubsub.unsubscribe()  # type: ignore[no-untyped-call]

    def _exit_with_worker(self) -> None:
        os.read(self._horse_end, 1)
        os._exit(1)
