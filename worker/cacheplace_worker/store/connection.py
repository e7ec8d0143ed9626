"""Connections to Redis, and waiting for it."""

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

# The first version whose scripts may write to a full server.
MIN_REDIS_VERSION = 7
# Long enough for a server that was started at the same moment, and short enough to report a wrong URL soon.
STARTUP_SECONDS = 5
# Short, so that waiting for the server adds little to the time that the service takes to start.
STARTUP_POLL_SECONDS = 0.02
# A server that is up accepts a connection at once, but may answer slowly while it writes to its disk.
CONNECT_TIMEOUT_SECONDS = 3
COMMAND_TIMEOUT_SECONDS = 30
# Work goes on soon after an outage, and a server that is in trouble gets few requests meanwhile.
RETRY_SECONDS = 0.5


def connect(url: str) -> redis.Redis:
    """Return a client that retries no command by itself, because the first try may have been carried out."""
    try:
        return redis.Redis.from_url(
            url,
            socket_connect_timeout=CONNECT_TIMEOUT_SECONDS,
            socket_timeout=COMMAND_TIMEOUT_SECONDS,
            retry=Retry(NoBackoff(), 0),
        )
    except ValueError as error:
        # The URL may hold a password, and the error may quote a piece of it.
        raise CannotRunError(
            "the Redis URL must look like redis://HOST:PORT/DB, rediss://HOST:PORT/DB or unix:///PATH"
        ) from error


def retry_on_redis_error(
    action: Callable[[], T], job_id: str | None = None, *, give_up: Callable[[], bool] = lambda: False
) -> T:
    """Call the action until it raises no `RedisError`, and return its value. Only the first error is logged.

    This is meant for a server that is unavailable or full, but every `RedisError` is retried, even a
    permanent one such as WRONGTYPE or NOPERM. An error is raised only once `give_up` returns true.
    """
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
        time.sleep(RETRY_SECONDS)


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
            time.sleep(STARTUP_POLL_SECONDS)


def _check_setup(info: dict[str, Any]) -> None:
    """Reject a server that is too old, and warn of settings with which it may lose jobs."""
    version, policy = str(info["redis_version"]), info.get("maxmemory_policy", "noeviction")
    if int(version.partition(".")[0]) < MIN_REDIS_VERSION:
        raise CannotRunError(f"Redis is version {version}, but must be at least {MIN_REDIS_VERSION}")
    if policy != "noeviction":
        logger.warning("Redis may evict jobs: its maxmemory-policy is %s, and should be noeviction", policy)
    if not info.get("aof_enabled"):
        logger.warning("Redis will lose jobs if it is killed: it should have appendonly yes")
