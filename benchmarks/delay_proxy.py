"""A TCP proxy on loopback to a Unix socket, which adds a delay to every round trip."""

import asyncio
import multiprocessing
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from serving import HOST

READ_BYTES = 2**20


@contextmanager
def delay_proxy(socket_path: str, round_trip_seconds: float) -> Iterator[int]:
    """Run the proxy in a process of its own, and yield its port."""
    with socket.create_server((HOST, 0)) as listener:
        process = multiprocessing.get_context("spawn").Process(
            target=_run, args=(listener, socket_path, round_trip_seconds / 2)
        )
        process.start()
        try:
            yield listener.getsockname()[1]
        finally:
            process.kill()
            process.join()


def _run(listener: socket.socket, socket_path: str, delay: float) -> None:
    async def forward(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        loop = asyncio.get_running_loop()
        with suppress(ConnectionError):
            while data := await reader.read(READ_BYTES):
                loop.call_later(delay, writer.write, data)
        loop.call_later(delay, writer.close)

    async def connect(client_reader: asyncio.StreamReader, client_writer: asyncio.StreamWriter) -> None:
        client_writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        reader, writer = await asyncio.open_unix_connection(socket_path, limit=READ_BYTES)
        await asyncio.gather(forward(client_reader, writer), forward(reader, client_writer))

    async def serve() -> None:
        server = await asyncio.start_server(connect, sock=listener, limit=READ_BYTES)
        await server.serve_forever()

    asyncio.run(serve())
