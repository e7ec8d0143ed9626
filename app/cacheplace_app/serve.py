"""`cacheplace serve`: the API in this process, with its workers and Valkey or Redis as children."""

import ipaddress
import logging
import signal
import socket
from contextlib import ExitStack, suppress

import uvicorn

from cacheplace.wording import counted
from cacheplace_app.api.application import create_app
from cacheplace_app.api.service import Service
from cacheplace_app.api.settings import ServiceSettings
from cacheplace_worker.errors import CannotRunError
from cacheplace_worker.logs import start_logging
from cacheplace_worker.processes.children import ChildCommand, kept_running, python_module
from cacheplace_worker.processes.embedded import embedded_server, server_folder
from cacheplace_worker.store.clients import COMMAND_TIMEOUT_SECONDS, connect
from cacheplace_worker.store.connection import await_server
from cacheplace_worker.store.job_store import JobStore

logger = logging.getLogger(__name__)

# How long open requests, and then the workers, get to finish at a shutdown. Short, so that Ctrl-C is prompt.
GRACE_SECONDS = 3


def serve(settings: ServiceSettings) -> None:
    """Run the service until SIGINT or SIGTERM. Raises `CannotRunError` if it cannot start."""
    start_logging(settings)
    _on_stop_signals(signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        listener = stack.enter_context(listen(settings.host, settings.port))
        url = settings.redis_url or stack.enter_context(
            embedded_server(settings.data_dir, settings.max_store_bytes)
        )
        await_server(url)
        data_dir = None if settings.redis_url else server_folder(settings.data_dir)
        redis = connect(url, max(settings.store_timeout_seconds, COMMAND_TIMEOUT_SECONDS))
        server = _Server(Service(JobStore(redis, data_dir), settings))
        # From here on a signal only sets a flag, so that a second Ctrl-C cannot cut the clean-up short.
        _on_stop_signals(server.handle_exit)
        stack.enter_context(
            kept_running(
                _worker_commands(settings, url), grace_seconds=GRACE_SECONDS, orphan_signal=signal.SIGKILL
            )
        )
        if not settings.redis_url:
            logger.info("keeping jobs in %s", settings.data_dir)
        host, port = listener.getsockname()[:2]
        log_address(host, port, settings)
        server.run([listener])
    logger.info("stopped")


class _Server(uvicorn.Server):
    """uvicorn's server, which answers the long polls before it waits for open requests to end."""

    def __init__(self, service: Service) -> None:
        app = create_app(service)
        # The limits on a request's head are h11's, so it is used whatever else is installed.
        super().__init__(
            uvicorn.Config(
                app, http="h11", log_config=None, access_log=False, timeout_graceful_shutdown=GRACE_SECONDS
            )
        )
        self._service = service

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._service.long_poller.close()
        await super().shutdown(sockets)


def _on_stop_signals(handler: "signal._HANDLER") -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def listen(host: str, port: int) -> socket.socket:
    """Return a listening socket. Raises `CannotRunError` if the address cannot be used."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise CannotRunError(f"cannot listen on {host} port {port}: {error.strerror}") from error
    # Connections inherit this. Without it, an answer's body waits 40 ms for its headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    return listener


def log_address(host: str, port: int, settings: ServiceSettings) -> None:
    """Log where the service listens, and warn if other machines can reach it without a key."""
    keys = counted(len(settings.api_keys), "API key")
    logger.info("listening on http://%s:%d with %s", f"[{host}]" if ":" in host else host, port, keys)
    if not settings.api_keys and not ipaddress.ip_address(host).is_loopback:
        logger.warning(
            "anyone who can reach this port can submit, read and delete jobs: set CACHEPLACE_API_KEYS"
        )


def _worker_commands(settings: ServiceSettings, url: str) -> dict[str, ChildCommand]:
    """Return the command of each worker, by the name that the log gives it."""
    # Settings go in the environment, since any user can read a command line and the URL may hold a password.
    command = python_module(
        "cacheplace_worker", **settings.model_copy(update={"redis_url": url}).worker_variables()
    )
    # Half the time leaves the other half for a new worker to start.
    command = command._replace(max_stopped_seconds=settings.max_silent_seconds / 2)
    return {f"worker {number}": command for number in range(1, settings.workers + 1)}
