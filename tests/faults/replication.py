"""Redis servers on loopback ports, and an address that can be moved from one to another."""

import signal
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from cacheplace_worker.processes.children import kill_with_parent
from tests.conftest import server_binary


def until(probe, seconds=60):
    """Call the probe until it gives a true value without an error from Redis, and return that."""
    deadline = time.monotonic() + seconds
    while True:
        with suppress(redis.RedisError):
            if value := probe():
                return value
        assert time.monotonic() < deadline, f"nothing happened in {seconds} s"
        time.sleep(0.05)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def tcp_server(*lines, sentinel=False, password=None):
    """Yield a client of a new server with these lines of configuration. It also has `port` and `process`."""
    port = free_port()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        common = [f"port {port}", "bind 127.0.0.1", "logfile log"]
        if not sentinel:
            common += ["repl-diskless-sync-delay 0", 'save ""']
        if password:
            common += [f'requirepass "{password}"', f'masterauth "{password}"']
        Path(folder, "conf").write_text("\n".join([*common, *lines]))
        process = subprocess.Popen([server_binary(), "./conf", *["--sentinel"] * sentinel], cwd=folder)
        stack.callback(process.wait)
        stack.callback(process.kill)
        stack.enter_context(kill_with_parent(process.pid, signal.SIGKILL))
        client = redis.Redis("127.0.0.1", port, password=password, retry=Retry(NoBackoff(), 0))
        stack.enter_context(client)
        client.port = port
        client.process = process
        client.folder = Path(folder)
        until(client.info)
        yield client


@contextmanager
def replica_of(primary, **options):
    """Yield a replica once it has the primary's data."""
    with tcp_server(f"replicaof 127.0.0.1 {primary.port}", **options) as replica:
        until(lambda: replica.info("replication")["master_link_status"] == "up")
        yield replica


class MovableAddress:
    """A proxy whose new connections go to the port `target`. Open ones stay put, as when a DNS name moves."""

    def __init__(self, target):
        self.target = target
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"redis://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=[self._listener.accept()[0]], daemon=True).start()

    def _serve(self, client):
        with client, suppress(OSError), socket.create_connection(("127.0.0.1", self.target)) as server:
            replies = threading.Thread(target=self._copy, args=[server, client], daemon=True)
            replies.start()
            self._copy(client, server)
            replies.join()

    @staticmethod
    def _copy(source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            while data := source.recv(2**16):
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
