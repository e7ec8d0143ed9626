"""A worker: it loads the kernels once, then forks a work horse for each attempt."""

import gc
import logging
import os
import threading
import time
import uuid
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any

import rq
from redis import RedisError
from rq.job import Job as RqJob
from rq.serializers import JSONSerializer
from rq.worker import WorkerStatus
from rq.worker_registration import clean_worker_registry

from cacheplace.errors import CacheplaceError
from cacheplace.optimize.warmup import warm_up
from cacheplace_worker.errors import CannotRunError
from cacheplace_worker.logs import start_logging
from cacheplace_worker.processes.children import kill_with_descendants
from cacheplace_worker.processes.embedded import embedded_url
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.runner.recovery import SCAN_SECONDS, Recovery
from cacheplace_worker.runner.tasks import run_attempt
from cacheplace_worker.runner.watchdog import Watchdog
from cacheplace_worker.settings import WorkerSettings
from cacheplace_worker.store.connection import await_server, connect, retry_on_redis_error
from cacheplace_worker.store.job_store import HEARTBEAT_SECONDS, JobStore
from cacheplace_worker.store.workers import remove_worker, send_worker_heartbeat

logger = logging.getLogger(__name__)

# How long a work horse that must stop may go on saving its work. `serve` gives its workers 3 s in all.
SHUTDOWN_HOOKS_SECONDS = 1.5
# How long RQ keeps a worker's keys after its last heartbeat.
WORKER_TTL_SECONDS = 30
# The pause before RQ's listening thread tries a lost connection again.
RESUBSCRIBE_SECONDS = 1


def run_worker(settings: WorkerSettings) -> None:
    """Solve queued jobs until SIGINT or SIGTERM. With no Redis URL, join the service on `data_dir`."""
    start_logging(settings)
    url = settings.redis_url or embedded_url(settings.data_dir)
    await_server(url)
    _load_kernels()
    # The collector would otherwise touch, and so copy, these pages in every work horse.
    gc.freeze()
    retry_on_redis_error(lambda: _Worker(JobStore(connect(url)), settings)).run()


def _load_kernels() -> None:
    """Load every kernel of the solver, and the part of SciPy that routes, so that no work horse has to."""
    logger.info("worker %d is loading the kernels", os.getpid())
    started = time.monotonic()
    warm_up()
    import_module("scipy.optimize")
    logger.info("worker %d is ready after %.1f s", os.getpid(), time.monotonic() - started)


class _Worker(rq.Worker):
    """RQ's worker, changed to outlast a Redis that is unavailable or full, and to keep no job state in RQ."""

    def __init__(self, store: JobStore, settings: WorkerSettings) -> None:
        super().__init__(
            [store.queue.rq_queue],
            name=store.queue.new_worker_name(),
            connection=store.redis,
            serializer=JSONSerializer,
            worker_ttl=WORKER_TTL_SECONDS,
        )
        self._store = store
        self._settings = settings
        self._next_worker_heartbeat = 0.0
        # The permanent error from Redis that made the worker quit. RQ would only log it, with a traceback.
        self._refusal: CannotRunError | None = None
        self._recovery = Recovery(store)
        # This is set before each fork, because RQ passes the work horse only the RQ job and its queue.
        self._attempt: Attempt | None = None
        # A work horse stops as soon as this pipe can be read: when the worker writes to it, or dies.
        self._stop_reader, self._stop_writer = os.pipe()

    def run(self) -> None:
        """Work until a stop is requested. Raises `CannotRunError` if RQ gives up before that."""
        with suppress(RedisError):
            self.work(logging_level="WARNING")
        with suppress(RedisError):
            remove_worker(self.connection, self.name)
        if not self._stop_requested:
            raise self._refusal or CannotRunError(
                "the worker cannot go on: it has lost Redis, or met the error logged above"
            )

    def execute_job(self, job: RqJob, queue: rq.Queue) -> None:
        """Fork a work horse for a new attempt, wait for it, and release what it left unfinished."""
        attempt = Attempt(job.id, uuid.uuid4().hex, self._store, self._settings)
        self._attempt = attempt
        self.set_state(WorkerStatus.BUSY)
        self.fork_work_horse(job, queue)
        self._monitor_attempt(attempt)
        with suppress(CacheplaceError, RedisError):
            retry_on_redis_error(
                partial(self._release, attempt), job.id, give_up=lambda: self._stop_requested
            )
        self.set_state(WorkerStatus.IDLE)

    def _monitor_attempt(self, attempt: Attempt) -> None:
        """Send heartbeats and scan for orphans until the work horse exits. Kill it if it is stuck."""
        watchdog = Watchdog(self.horse_pid, attempt.status, self._settings)
        waiter = threading.Thread(target=self.wait_for_horse)
        waiter.start()
        while waiter.is_alive():
            is_superseded = False
            with suppress(RedisError):
                is_current = self._store.send_heartbeat(attempt.job_id, attempt.fencing_token)
                is_superseded = attempt.status.has_started and not is_current
                self.heartbeat()
            if reason := watchdog.reason_to_kill(is_unwanted=is_superseded or self._stop_requested):
                attempt.log(logging.WARNING, f"has its work horse killed, which {reason}")
                kill_with_descendants(self.horse_pid)
            self._recovery.scan_if_due()
            waiter.join(HEARTBEAT_SECONDS)
        self._horse_pid = 0

    def _release(self, attempt: Attempt) -> None:
        """End an attempt that its work horse did not end. It counts as lost unless the worker is stopping."""
        if not self._store.read(attempt.job_id).has_attempt(attempt.fencing_token):
            return
        if self._stop_requested:
            attempt.update(lambda record: record.requeue(attempt.fencing_token))
            attempt.log(logging.INFO, "was handed back")
        else:
            status = attempt.update(lambda record: record.lose_attempt(attempt.fencing_token)).job.status
            attempt.log(logging.WARNING, f"lost its work horse, and is {status}")

    def main_work_horse(self, job: RqJob, queue: rq.Queue) -> None:
        """Run the attempt in the forked process. The function that the RQ job names is not imported."""
        attempt = self._attempt
        assert attempt is not None
        try:
            os.close(self._stop_writer)
            self.setup_work_horse_signals()  # type: ignore[no-untyped-call]
            attempt.status.start_ticking()
            threading.Thread(target=self._stop_with_worker, args=[attempt], daemon=True).start()
            run_attempt(attempt)
        except Exception as error:
            attempt.log(logging.ERROR, "cannot be run", error)
        finally:
            os._exit(0)

    def _stop_with_worker(self, attempt: Attempt) -> None:
        """Wait until the worker stops or dies. Then run the attempt's shutdown hooks, and exit."""
        os.read(self._stop_reader, 1)
        threading.Timer(SHUTDOWN_HOOKS_SECONDS, os._exit, [1]).start()
        try:
            for hook in attempt.shutdown_hooks:
                hook()
        finally:
            os._exit(1)

    def handle_warm_shutdown_request(self) -> None:
        self._stop_requested = True
        os.write(self._stop_writer, b"\n")

    def run_maintenance_tasks(self) -> None:
        self._recovery.scan_if_due()

    # At an error from Redis in any of the following, RQ's worker would quit or back off for a minute.

    def register_birth(self) -> None:
        retry_on_redis_error(super().register_birth)
        retry_on_redis_error(partial(clean_worker_registry, self._store.queue.rq_queue))

    def subscribe(self) -> None:
        # The first release's API counts workers by their channels. Nothing else needs this one.
        retry_on_redis_error(super().subscribe)

    def dequeue_job_and_maintain_ttl(self, timeout: int | None, max_idle_time: int | None = None) -> Any:
        """Return the next RQ job and its queue, or None once a stop is requested. Scan while waiting."""
        while not self._stop_requested:
            try:
                if dequeued := retry_on_redis_error(self._dequeue):
                    return dequeued
            except CannotRunError as error:
                self._refusal = error
                break
            self.heartbeat()
            self.run_maintenance_tasks()
        return None

    def _dequeue(self) -> tuple[RqJob, rq.Queue] | None:
        # The heartbeat is a write, so a worker takes no job that it would be unable to start.
        self._send_worker_heartbeat_if_due()
        return self._store.queue.dequeue(SCAN_SECONDS)

    def _send_worker_heartbeat_if_due(self) -> None:
        if time.monotonic() >= self._next_worker_heartbeat:
            send_worker_heartbeat(self.connection, self.name)
            self._next_worker_heartbeat = time.monotonic() + SCAN_SECONDS

    @property
    def connection_timeout(self) -> int:
        """The least timeout that RQ gives the connection. Its own choice would be too long for a failover."""
        return SCAN_SECONDS + 1

    def check_for_suspension(self, burst: bool) -> None:
        with suppress(RedisError):
            super().check_for_suspension(burst)

    def heartbeat(self, *arguments: Any, **options: Any) -> None:
        with suppress(RedisError):
            self._send_worker_heartbeat_if_due()
            super().heartbeat(*arguments, **options)

    def set_state(self, *arguments: Any, **options: Any) -> None:
        with suppress(RedisError):
            super().set_state(*arguments, **options)

    def set_shutdown_requested_date(self) -> None:
        """Do nothing. Nothing reads this date, and RQ would write it from a signal handler."""

    def _pubsub_exception_handler(self, *failure: Any) -> None:
        time.sleep(RESUBSCRIBE_SECONDS)

    def unsubscribe(self) -> None:
        # RQ also joins the listening thread, which by a race may just have gone to sleep for a minute.
        if self.pubsub:
            self.pubsub.unsubscribe()  # type: ignore[no-untyped-call]
