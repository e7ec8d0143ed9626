"""Waiting for Redis, when a process starts and when a call fails."""

import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import redis

from cacheplace_worker.errors import CannotRunError
from cacheplace_worker.store.clients import connect
from cacheplace_worker.store.failures import CLUSTER, classify, describe

__all__ = ["await_server", "connect", "retry_on_redis_error"]

logger = logging.getLogger(__name__)

T = TypeVar("T")

# The first version whose scripts may write to a full server.
MIN_REDIS_VERSION = 7
# Long enough for a server that was started at the same moment, and short enough to report a wrong URL soon.
STARTUP_SECONDS = 5
# Short, so that waiting for the server adds little to the time that the service takes to start.
STARTUP_POLL_SECONDS = 0.02
# Work goes on soon after an outage, and a server that is in trouble gets few requests meanwhile.
RETRY_SECONDS = 0.5
# A permanent failure is tried for this long, since a password or a permission may be in mid-change.
MAX_REFUSED_SECONDS = 10


def retry_on_redis_error(
    action: Callable[[], T], job_id: str | None = None, *, give_up: Callable[[], bool] = lambda: False
) -> T:
    """Call the action until it raises no `RedisError`, and return its value. Each new cause is logged once.

    The error is raised once `give_up` returns true. A permanent failure that lasts raises `CannotRunError`.
    """
    who = f"job {job_id}" if job_id else "the worker"
    last_failure = None
    deadline = 0.0
    while True:
        try:
            return action()
        except redis.RedisError as error:
            if give_up():
                raise
            failure = classify(error)
            if failure != last_failure:
                logger.warning("%s is waiting for Redis: %s", who, describe(error), extra={"job_id": job_id})
                last_failure = failure
                deadline = time.monotonic() + MAX_REFUSED_SECONDS
            if failure.is_permanent and time.monotonic() >= deadline:
                raise CannotRunError(f"{who} cannot go on: {describe(error)}") from None
        time.sleep(RETRY_SECONDS)


def await_server(url: str, *, starting: Callable[[], bool] = lambda: False) -> None:
    """Wait for the server, and check how it is set up. One that is known to be starting may take any time."""
    deadline = time.monotonic() + STARTUP_SECONDS
    with connect(url) as client:
        while True:
            try:
                info = cast(dict[str, Any], client.info())
                if not info.get("loading"):
                    return _check_setup(info)
            except redis.BusyLoadingError:
                pass
            except redis.RedisError as error:
                if classify(error).is_permanent or (time.monotonic() > deadline and not starting()):
                    raise CannotRunError(describe(error)) from None
            time.sleep(STARTUP_POLL_SECONDS)


def _check_setup(info: dict[str, Any]) -> None:
    """Reject a server that is not supported, and warn of settings with which it may lose jobs."""
    version, policy = str(info["redis_version"]), info.get("maxmemory_policy", "noeviction")
    if int(version.partition(".")[0]) < MIN_REDIS_VERSION:
        raise CannotRunError(f"Redis is version {version}, but must be at least {MIN_REDIS_VERSION}")
    if info.get("cluster_enabled"):
        raise CannotRunError(CLUSTER.message)
    if "sentinel_masters" in info:
        raise CannotRunError("the Redis URL names a sentinel: write redis+sentinel://HOST:PORT/SERVICE")
    if policy != "noeviction":
        logger.warning("Redis may evict jobs: its maxmemory-policy is %s, and should be noeviction", policy)
    if not info.get("aof_enabled"):
        logger.warning("Redis will lose jobs if it is killed: it should have appendonly yes")
