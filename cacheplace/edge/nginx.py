"""One cache's nginx: writes its configuration, and has a running one load it."""

import signal
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path

import psutil

from cacheplace.edge.configuration import fixed_files
from cacheplace.edge.edges import Edges
from cacheplace.edge.root import Root
from cacheplace.edge.routes import COPIES, ROUTES, copies_conf, routes_conf
from cacheplace.errors import CacheplaceError
from cacheplace.reports import PlannedRoute

# LRU has this much until the first plan, unless `edges.json` gives a capacity.
FIRST_LRU_BYTES = 10**9
# A million routes take nginx about ten seconds to load.
RELOAD_SECONDS, POLL_SECONDS = 60, 0.02
# nginx starts its new workers, waits a tenth of a second, and only then tells the old ones to stop.
HANDOVER_SECONDS = 0.15


class Nginx:
    """The nginx of this cache, which need not be running."""

    def __init__(self, root: Root, edges: Edges, cache: str, pid_file: Path | None = None) -> None:
        self.root, self.edges, self.cache, self.edge = root, edges, cache, edges.edge(cache)
        self._pid_file = pid_file or root.path / "nginx.pid"

    def init(self) -> None:
        """Write the configuration. A plan that was applied before stays in place."""
        self.root.create()
        if not self.root.read(ROUTES):
            self._write_types(self.root.types())
            self._write_routes([], (), FIRST_LRU_BYTES if self.edge.capacity is None else self.edge.capacity)
        for name, text in fixed_files(self.root, self.edges, self.cache).items():
            self.root.write(name, text)

    def serve_types(self, types: Mapping[str, str]) -> None:
        """Have copies of these content types served from now on, without waiting for that."""
        self._write_types(types)
        self._send_reload()

    def install(
        self, types: Mapping[str, str], routes: Sequence[PlannedRoute], held: Collection[str], lru_bytes: int
    ) -> bool:
        """Write the routes, and wait until nginx follows them. Return false if it is not running."""
        self._write_types(types)
        version = self._write_routes(routes, held, lru_bytes)
        if self._running_version() == version:
            return True
        log = self.root.path / "logs" / "error.log"
        log_start = log.stat().st_size if log.exists() else 0
        if not self._send_reload():
            return False
        deadline = time.monotonic() + RELOAD_SECONDS
        while self._running_version() != version:
            if (cause := _fatal_line(log, log_start)) or time.monotonic() > deadline:
                raise CacheplaceError(f"nginx kept its old routes: {cause or 'see its error log'}")
            time.sleep(POLL_SECONDS)
        time.sleep(HANDOVER_SECONDS)
        return True

    def _write_types(self, types: Mapping[str, str]) -> None:
        self.root.save_types(dict(types))
        self.root.write(COPIES, copies_conf(self.root, types))

    def _write_routes(self, routes: Sequence[PlannedRoute], held: Collection[str], lru_bytes: int) -> str:
        text, version = routes_conf(self.root, self.edges, self.cache, routes, held, lru_bytes)
        self.root.write(ROUTES, text)
        return version

    def _send_reload(self) -> bool:
        try:
            process = psutil.Process(int(self._pid_file.read_text()))
            # The file may be left from before a restart, and its number be another program's by now.
            if not process.name().startswith(("nginx", "openresty")) or process.status() == "zombie":
                return False
            process.send_signal(signal.SIGHUP)
        except (FileNotFoundError, ValueError, psutil.NoSuchProcess):
            return False
        except psutil.AccessDenied:
            raise CacheplaceError("nginx cannot be reloaded: it runs as another user") from None
        return True

    def _running_version(self) -> str | None:
        with suppress(OSError, HTTPException), closing(HTTPConnection(self.edge.peer, timeout=1)) as peer:
            peer.request("HEAD", "/")
            return peer.getresponse().getheader("X-Cacheplace-Version")
        return None


def _fatal_line(log: Path, start: int) -> str | None:
    """Return the line after this position in which nginx rejects a configuration, if there is one."""
    with suppress(OSError), log.open(errors="replace") as file:
        file.seek(start)
        return next((line.strip() for line in file if "[emerg]" in line), None)
    return None
