"""Redis clients, made from a URL, that follow a failover."""

import time
from typing import Any
from urllib.parse import unquote, urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import AbstractConnection, parse_url
from redis.retry import Retry
from redis.sentinel import Sentinel, SentinelManagedConnection, SentinelManagedSSLConnection

from cacheplace_worker.errors import CannotRunError

# A server that is up accepts a connection at once, but may answer slowly while it writes to its disk.
CONNECT_TIMEOUT_SECONDS = 3
# This is also how long a frozen primary holds up a caller, so it bounds the time to follow a failover.
COMMAND_TIMEOUT_SECONDS = 5
# A former primary may go on answering, so each connection looks the primary up again this often. It is no
# longer than the timeout, so that after one timeout no other connection to a frozen server is tried.
MAX_CONNECTION_SECONDS = 5
# A sentinel answers from memory, and there are others to ask.
SENTINEL_TIMEOUT_SECONDS = 1
DEFAULT_SENTINEL_PORT = 26379

_SENTINEL_CONNECTIONS = {
    "redis+sentinel": SentinelManagedConnection,
    "rediss+sentinel": SentinelManagedSSLConnection,
}
_URL_FORMS = (
    "redis://HOST:PORT/DB, rediss://HOST:PORT/DB, unix:///PATH or "
    "redis+sentinel://HOST:PORT,HOST:PORT/SERVICE/DB, with any password percent-encoded"
)


def connect(url: str, timeout_seconds: float = COMMAND_TIMEOUT_SECONDS) -> redis.Redis:
    """Return a client that retries no command by itself, because the first try may have been carried out."""
    defaults = {
        "socket_connect_timeout": CONNECT_TIMEOUT_SECONDS,
        "socket_timeout": timeout_seconds,
        "retry": Retry(NoBackoff(), 0),
    }
    try:
        parts = urlsplit(url)
        if parts.scheme != "unix" and "@" in parts.path + parts.fragment:
            raise ValueError("a piece of the password would be taken for the host")
        make_client = _sentinel_client if parts.scheme in _SENTINEL_CONNECTIONS else _direct_client
        client = make_client(url, defaults)
        # An unknown option in the URL shows only once a connection object is made.
        client.connection_pool.connection_class(**client.get_connection_kwargs())
    except (ValueError, TypeError):
        # The URL may hold a password, and the error may quote a piece of it.
        raise CannotRunError(f"the Redis URL must look like {_URL_FORMS}") from None
    return client


def _direct_client(url: str, defaults: dict[str, Any]) -> redis.Redis:
    options = defaults | parse_url(url)  # type: ignore[no-untyped-call]
    options["connection_class"] = _expiring(options.get("connection_class", redis.Connection))
    return redis.Redis.from_pool(redis.ConnectionPool(**options))


def _sentinel_client(url: str, defaults: dict[str, Any]) -> redis.Redis:
    """Return a client of the primary that the URL's sentinels name."""
    parts = urlsplit(url)
    credentials, _, hosts = parts.netloc.rpartition("@")
    service, _, database = parts.path.strip("/").partition("/")
    addresses = [urlsplit(f"//{host}") for host in hosts.split(",")]
    if not service or not all(address.hostname for address in addresses):
        raise ValueError("the service or a host is missing")
    # Apart from its hosts and its service, the URL is an ordinary one.
    ordinary_url = f"redis://{credentials}@/{int(database or 0)}?{parts.query}"
    options = defaults | parse_url(ordinary_url)  # type: ignore[no-untyped-call]
    sentinel_options = {
        "username": options.pop("sentinel_username", None),
        "password": options.pop("sentinel_password", None),
        "socket_connect_timeout": SENTINEL_TIMEOUT_SECONDS,
        "socket_timeout": SENTINEL_TIMEOUT_SECONDS,
        "ssl": parts.scheme == "rediss+sentinel",
        **{name: value for name, value in options.items() if name.startswith("ssl_")},
    }
    sentinels = Sentinel(
        [(str(address.hostname), address.port or DEFAULT_SENTINEL_PORT) for address in addresses],
        sentinel_kwargs=sentinel_options,
    )
    connection_class = _expiring(_SENTINEL_CONNECTIONS[parts.scheme])
    client: redis.Redis = sentinels.master_for(unquote(service), connection_class=connection_class, **options)
    return client


class _ExpiringConnection(AbstractConnection):
    """A mixin for a connection that is opened anew once it is old, or has reached a replica."""

    _expires_at = 0.0

    def connect(self) -> None:
        """Connect if need be. The pool calls this whenever it hands the connection out."""
        if time.monotonic() >= self._expires_at:
            self.disconnect()  # type: ignore[no-untyped-call]
            self._expires_at = time.monotonic() + MAX_CONNECTION_SECONDS
        super().connect()  # type: ignore[no-untyped-call]

    def read_response(self, *arguments: Any, **options: Any) -> Any:
        try:
            return super().read_response(*arguments, **options)
        except (redis.ReadOnlyError, redis.exceptions.MasterDownError):
            # It cannot be closed here, since a pipeline may have more replies to read.
            self._expires_at = 0.0
            raise


def _expiring(connection_class: type) -> type:
    return type(connection_class.__name__, (_ExpiringConnection, connection_class), {})
