"""Connections to the origin and the siblings, which are the only hosts that are ever asked."""

import asyncio
import ssl
from urllib.parse import SplitResult, urlsplit

from cacheplace.edge.connection import Connection
from cacheplace.edge.edges import Edges
from cacheplace.edge.ids import split_id

# A sibling that is silent for the first time is left out from then on. The origin gets the second.
SIBLING_SECONDS, ORIGIN_SECONDS = 2, 30
_PORTS = {"http": 80, "https": 443}


class Sources:
    """A connection to each source, which is a sibling's id or None for the origin. One fetch uses them."""

    def __init__(self, edges: Edges) -> None:
        siblings = {name: urlsplit(f"http://{edge.peer}") for name, edge in edges.caches.items()}
        self._urls: dict[str | None, SplitResult] = {None: edges.origin_url}
        self._urls.update(siblings.items())
        self.connections: dict[str | None, Connection] = {}

    async def get(self, source: str | None, object_id: str, headers: dict[str, str]) -> Connection:
        """Ask for an object, and return the connection once it has the headers of the answer."""
        (host, path), url = split_id(object_id), self._urls[source]
        headers = {"Host": url.netloc, "Accept-Encoding": "identity", "User-Agent": "cacheplace"} | headers
        if host:
            headers["Host" if source is None else "X-Cacheplace-Host"] = host
        while True:
            connection = self.connections.get(source)
            is_reused = connection is not None and connection.is_reusable
            if not (connection and is_reused):
                connection = await self._connect(source)
            try:
                await connection.get(url.path + path, headers)
            except ConnectionError:
                # A server may close an idle connection at any time.
                if not is_reused:
                    raise
            else:
                return connection

    def close(self) -> None:
        for connection in self.connections.values():
            connection.close()

    async def _connect(self, source: str | None) -> Connection:
        if old := self.connections.pop(source, None):
            old.close()
        url, seconds = self._urls[source], ORIGIN_SECONDS if source is None else SIBLING_SECONDS
        async with asyncio.timeout(seconds):
            _, self.connections[source] = await asyncio.get_running_loop().create_connection(
                lambda: Connection(seconds),
                url.hostname or "",
                url.port or _PORTS[url.scheme],
                ssl=ssl.create_default_context() if url.scheme == "https" else None,
            )
        return self.connections[source]
