"""The Valkey or Redis server that `cacheplace serve` runs when it is given no other."""

import fcntl
import logging
import os
import signal
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import quote

from cacheplace_worker.errors import CannotRunError
from cacheplace_worker.processes.children import ChildCommand, kept_running
from cacheplace_worker.processes.disk_guard import DiskGuard
from cacheplace_worker.processes.server_programs import choose_program
from cacheplace_worker.store.connection import await_server
from cacheplace_worker.store.disk import read_disk_space

logger = logging.getLogger(__name__)

# A socket's path can have at most 104 bytes on macOS, and 108 on Linux.
MAX_SOCKET_PATH_BYTES = 100
# A server whose parent was just killed needs a moment to finish writing.
LOCK_WAIT_SECONDS = 2
LOCK_POLL_SECONDS = 0.05
# A server that is asked to stop may have much to write first.
SHUTDOWN_GRACE_SECONDS = 30


def embedded_url(data_dir: Path) -> str:
    """Return the URL of the server that runs on this folder. Raises `CannotRunError` if there is none."""
    socket = _socket_path(data_dir)
    if not os.path.exists(socket):  # noqa: PTH110 (`Path.exists` raises for another user's folder)
        raise CannotRunError(
            f"no service is running on {data_dir}: start `cacheplace serve`, or give a Redis URL"
        )
    return _url(socket)


@contextmanager
def embedded_server(data_dir: Path, max_bytes: int | None = None) -> Iterator[str]:
    """Run a server that keeps its data in this folder, and yield its URL. It opens no TCP port."""
    socket = _socket_path(data_dir)
    folder = socket.parent
    log = folder / "valkey.log"
    with ExitStack() as stack:
        lock = stack.enter_context(_locked(folder))
        program = choose_program(folder)
        product = program.release.product
        socket.unlink(missing_ok=True)
        if len(bytes(socket.resolve())) > MAX_SOCKET_PATH_BYTES:
            short_folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="cacheplace-", dir="/tmp"))
            socket.symlink_to(Path(short_folder, socket.name))
        options = {
            "port": 0,
            "unixsocket": socket.resolve(),
            "unixsocketperm": 700,
            "dir": folder,
            "logfile": log.name,
            "loglevel": "warning",
            "appendonly": "yes",
            "save": "",
            "maxmemory": max_bytes or 0,
        }
        arguments = [program.path]
        arguments += [text for name, value in options.items() for text in (f"--{name}", str(value))]
        disk_guard = DiskGuard(folder, arguments)
        # The server holds the lock too, so that the folder stays locked until it has stopped writing.
        command = ChildCommand(arguments, inherited_files=[lock])
        [server] = stack.enter_context(
            kept_running(
                {product: command}, grace_seconds=SHUTDOWN_GRACE_SECONDS, orphan_signal=signal.SIGTERM
            )
        )
        try:
            await_server(_url(socket), starting=lambda: not server.has_failed)
        except CannotRunError as error:
            cause = f"see {log}" if read_disk_space(folder).free else f"the disk of {folder} is full"
            raise CannotRunError(f"the embedded {product} did not start; {cause}") from error
        logger.info("the embedded server is %s, from %s", program.release, program.path)
        stack.enter_context(disk_guard.watching(_url(socket)))
        yield _url(socket)


def server_folder(data_dir: Path) -> Path:
    """Return the folder of the server's files. It has this name whichever program writes them."""
    return data_dir.expanduser().absolute() / "valkey"


def _socket_path(data_dir: Path) -> Path:
    return server_folder(data_dir) / "valkey.sock"


def _url(socket: Path) -> str:
    return f"unix://{quote(str(socket.resolve()))}"


@contextmanager
def _locked(folder: Path) -> Iterator[int]:
    """Make the folder, private to this user, and lock it: two servers would corrupt each other's files."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.chmod(0o700)  # One that was restored from a backup may be open to others.
        lock = (folder / "lock").open("w")
    except OSError as error:
        raise CannotRunError(f"cannot keep data in {folder.parent}: {error.strerror}") from error
    with lock:
        deadline = time.monotonic() + LOCK_WAIT_SECONDS
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise CannotRunError(f"another `cacheplace serve` is using {folder.parent}") from None
                time.sleep(LOCK_POLL_SECONDS)
        yield lock.fileno()
