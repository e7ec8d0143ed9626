"""Connections to Redis."""

import time
from collections.abc import Callable

import redis
from redis.backoff import ConstantBackoff
from redis.retry import Retry

from worker.errors import CannotRunError

# Enough for a server that was started at the same moment, and little enough to wait out a typing error.
STARTUP_SECONDS = 5


def connect(url: str, *, retries: int = 0) -> redis.Redis:
    """A client that tries a failed command again, once a second, this many times."""
    try:
        return redis.Redis.from_url(
            url, socket_connect_timeout=3, socket_timeout=30, retry=Retry(ConstantBackoff(1), retries)
        )
    except ValueError as error:
        # The URL may hold a password, and the error may quote a piece of it.
        raise CannotRunError(
            "the Redis URL must look like redis://HOST:PORT/DB, rediss://HOST:PORT/DB or unix:///PATH"
        ) from error


def await_server(url: str, *, starting: Callable[[], bool] = lambda: False) -> None:
    """Return once the server answers. One that is known to be starting gets all the time that it needs."""
    deadline = time.monotonic() + STARTUP_SECONDS
    with connect(url) as client:
        while True:
            try:
                client.ping()
                return
            except redis.BusyLoadingError:
                pass
            except (redis.AuthenticationError, redis.ResponseError) as error:
                raise CannotRunError(f"Redis refused the connection: {error}") from error
            except redis.RedisError as error:
                if time.monotonic() > deadline and not starting():
                    raise CannotRunError(f"Redis does not answer: {error}") from error
            time.sleep(0.02)
