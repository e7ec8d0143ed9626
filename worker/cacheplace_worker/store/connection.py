"""Connections to Redis."""

import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from cacheplace_worker.errors import CannotRunError

logger = logging.getLogger(__name__)

T = TypeVar("T")

# The first whose scripts may write to a full server.
OLDEST_VERSION = 7
# Enough for a server that was started at the same moment, and little enough to wait out a typing error.
STARTUP_SECONDS = 5


def connect(url: str) -> redis.Redis:
    """A client that repeats no command by itself: the first one may have been carried out."""
    try:
        return redis.Redis.from_url(
            url, socket_connect_timeout=3, socket_timeout=30, retry=Retry(NoBackoff(), 0)
        )
    except ValueError as error:
        # The URL may hold a password, and the error may quote a piece of it.
        raise CannotRunError(
            "the Redis URL must look like redis://HOST:PORT/DB, rediss://HOST:PORT/DB or unix:///PATH"
        ) from error


def patiently(
    action: Callable[[], T], job_id: str | None = None, *, give_up: Callable[[], bool] = lambda: False
) -> T:
    """Repeat an action for as long as Redis is away or full."""
    warned = False
    while True:
        try:
            return action()
        except redis.RedisError as error:
            if give_up():
                raise
            if not warned:
                who = f"job {job_id}" if job_id else "the worker"
                logger.warning("%s is waiting for Redis: %s", who, error, extra={"job_id": job_id})
                warned = True
        time.sleep(0.5)


def await_server(url: str, *, starting: Callable[[], bool] = lambda: False) -> None:
    """Wait for the server, and check how it is set up. One that is known to be starting may take any time."""
    deadline = time.monotonic() + STARTUP_SECONDS
    with connect(url) as client:
        while True:
            try:
                client.ping()
                return _check_setup(cast(dict[str, Any], client.info()))
            except redis.BusyLoadingError:
                pass
            except (redis.AuthenticationError, redis.ResponseError) as error:
                raise CannotRunError(f"Redis refused the connection: {error}") from error
            except redis.RedisError as error:
                if time.monotonic() > deadline and not starting():
                    raise CannotRunError(f"Redis does not answer: {error}") from error
            time.sleep(0.02)


def _check_setup(info: dict[str, Any]) -> None:
    version, policy = str(info["redis_version"]), info.get("maxmemory_policy", "noeviction")
    if int(version.partition(".")[0]) < OLDEST_VERSION:
        raise CannotRunError(f"Redis is version {version}, but must be at least {OLDEST_VERSION}")
    if policy != "noeviction":
        logger.warning("Redis may evict jobs: its maxmemory-policy is %s, and should be noeviction", policy)
    if not info.get("aof_enabled"):
        logger.warning("Redis will lose jobs if it is killed: it should have appendonly yes")
