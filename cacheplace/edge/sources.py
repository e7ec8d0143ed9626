"""Connections to the origin and the siblings. They follow no redirect and use no proxy.

This uses `http.client`, since httpx takes several times as long over a small object.
"""

import socket
from contextlib import suppress
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection

from cacheplace.edge.edges import Edges
from cacheplace.edge.ids import split_id

# A sibling that is silent for the first time is left out from then on. The origin gets the second.
SIBLING_SECONDS, ORIGIN_SECONDS = 2, 30
NETWORK_ERRORS = (OSError, HTTPException)


class Sources:
    """One thread's connections. A source is a sibling's id, or None for the origin."""

    def __init__(self, edges: Edges) -> None:
        self._edges, self._origin = edges, edges.origin_url
        self._connections: dict[str | None, HTTPConnection] = {}

    def get(self, source: str | None, object_id: str, headers: dict[str, str]) -> HTTPResponse:
        """Ask for an object. Its host only ever goes into a header."""
        host, path = split_id(object_id)
        if host:
            headers = headers | {"Host" if source is None else "X-Cacheplace-Host": host}
        while True:
            connection = self._connection(source)
            was_open = connection.sock is not None
            try:
                connection.request("GET", self._origin.path + path if source is None else path, None, headers)
                return connection.getresponse()
            except NETWORK_ERRORS as error:
                self.close(source)
                # A server may close an idle connection at any time.
                if not was_open or isinstance(error, TimeoutError):
                    raise

    def close(self, source: str | None) -> None:
        if connection := self._connections.pop(source, None):
            connection.close()

    def close_all(self) -> None:
        for source in [*self._connections]:
            self.close(source)

    def interrupt(self) -> None:
        """End, from another thread, whatever this one waits for."""
        for connection in [*self._connections.values()]:
            with suppress(OSError):
                if open_socket := connection.sock:
                    open_socket.shutdown(socket.SHUT_RDWR)

    def _connection(self, source: str | None) -> HTTPConnection:
        if source not in self._connections:
            if source is None:
                kind = HTTPSConnection if self._origin.scheme == "https" else HTTPConnection
                self._connections[source] = kind(self._origin.netloc, timeout=ORIGIN_SECONDS)
            else:
                address = self._edges.caches[source].peer
                self._connections[source] = HTTPConnection(address, timeout=SIBLING_SECONDS)
        return self._connections[source]
