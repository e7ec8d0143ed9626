"""An origin that counts its requests, and caches that run nginx, all on loopback."""

import hashlib
import json
import shutil
import signal
import socket
import ssl
import subprocess
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection, HTTPMessage
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

NGINX = shutil.which("nginx") or "/usr/sbin/nginx"
START_SECONDS = 30
Run = Callable[..., object]


def body_of(name: str, size: int) -> bytes:
    """Return bytes that no other object has."""
    return hashlib.shake_128(name.encode()).digest(size)


class Origin(ThreadingHTTPServer):
    """Serves the objects in `sizes`, by path or by host and path. `headers` adds to an object's."""

    request_queue_size = 128

    def __init__(self, sizes: Mapping[str, int]) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.sizes, self.requests = dict(sizes), Counter[str]()
        self.headers: dict[str, dict[str, str]] = {}

    def handle_error(self, *_: object) -> None:
        """Say nothing of a client that hangs up."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    server: Origin

    def do_GET(self) -> None:
        name = self.headers["Host"] + self.path
        name = name if name in self.server.sizes else self.path
        self.server.requests[name] += 1
        headers = self.server.headers.get(name, {})
        status = 200 if name in self.server.sizes else 404
        if self.headers.get("If-Modified-Since", "") == headers.get("Last-Modified"):
            status = 304
        body = body_of(name, self.server.sizes[name]) if status == 200 else b""
        self.send_response(status)
        for header, value in (
            {"Content-Type": "video/mp4", "Content-Length": str(len(body))} | headers
        ).items():
            self.send_header(header, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        """Keep no log."""


class Cache:
    """One nginx, with its folder and the flags that name it in `cacheplace edge`."""

    def __init__(self, name: str, folder: Path, listen: str) -> None:
        self.name, self.root, self.listen = name, folder / name, listen
        self.flags = ["--cache", name, "--edges", str(folder / "edges.json"), "--root", str(self.root)]

    def start(self) -> None:
        command = [NGINX, "-p", str(self.root), "-c", "nginx.conf", "-g", "daemon off;"]
        self.process = subprocess.Popen(command, start_new_session=True)
        deadline = time.monotonic() + START_SECONDS
        while not (self.root / "nginx.pid").exists():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"the nginx of {self.name} did not start")
            time.sleep(0.01)

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()

    def evict_now(self) -> None:
        """Have nginx trim its LRU, as it does by itself every ten seconds."""
        self.process.send_signal(signal.SIGHUP)

    def get(self, path: str, **headers: str) -> tuple[int, bytes, HTTPMessage]:
        with closing(HTTPConnection(self.listen, timeout=START_SECONDS)) as connection:
            connection.request("GET", path, headers=headers)
            response = connection.getresponse()
            return response.status, response.read(), response.headers

    def take_log(self, lines: int) -> list[dict[str, object]]:
        """Wait for so many lines in the access log, and return them and empty it."""
        log, deadline = self.root / "logs" / "access.log", time.monotonic() + START_SECONDS
        while (text := log.read_text()).count("\n") < lines and time.monotonic() < deadline:
            time.sleep(0.005)
        log.write_text("")
        return [json.loads(line) for line in text.splitlines()]


def free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        holders = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{holder.getsockname()[1]}" for holder in holders]


@contextmanager
def running(
    folder: Path,
    names: Sequence[str],
    sizes: Mapping[str, int],
    run: Run,
    tls: ssl.SSLContext | None = None,
    **edge: object,
) -> Iterator[tuple[Origin, dict[str, Cache]]]:
    """Start the origin and the caches. `run` runs a cacheplace command, and `edge` adds to `edges.json`.

    With `tls`, which needs a certificate for localhost, the origin speaks HTTPS.
    """
    with ExitStack() as stack:
        origin = stack.enter_context(Origin(sizes))
        if tls:
            origin.socket = tls.wrap_socket(origin.socket, server_side=True)
        threading.Thread(target=origin.serve_forever, args=[0.02], daemon=True).start()
        stack.callback(origin.shutdown)
        addresses = free_addresses(2 * len(names))
        edges = {name: {"listen": addresses.pop(), "peer": addresses.pop(), **edge} for name in names}
        machine = "https://localhost" if tls else "http://127.0.0.1"
        document = {"origin": f"{machine}:{origin.server_port}", "caches": edges}
        folder.mkdir(exist_ok=True)
        (folder / "edges.json").write_text(json.dumps(document))
        caches = {name: Cache(name, folder, str(edges[name]["listen"])) for name in names}
        for cache in caches.values():
            run("edge", "init", *cache.flags)
            cache.start()
            stack.callback(cache.stop)
        yield origin, caches
