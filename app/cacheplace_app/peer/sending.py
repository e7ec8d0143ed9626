"""Sends messages to other peers. One that cannot be delivered is dropped, as the protocol allows."""

import hmac
import logging
import queue
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException

from cacheplace.peers.messages import Message, encode

logger = logging.getLogger(__name__)

MEDIA_TYPE, SIGNATURE = "application/msgpack", "x-cacheplace-signature"
TIMEOUT_SECONDS = 5
# Each address has a thread, so that a frozen peer holds up no other. It ends after this long without work.
IDLE_SECONDS = 4
MAX_WAITING_MESSAGES = 64
# This much of a refusal is shown to the user.
MAX_CAUSE_BYTES = 200


def signature(key: str, body: bytes) -> str:
    """Return the body's HMAC. So the key itself is never sent to an address that gossip has named."""
    return hmac.new(key.encode(), body, "sha256").hexdigest()


class Sender:
    """`on_delivered` gets the id of each peer that has taken a message, even if it is too busy to answer."""

    def __init__(self, key: str, on_delivered: Callable[[str], None]) -> None:
        self._key, self._on_delivered, self._lock = key, on_delivered, threading.Lock()
        self._queues: dict[str, queue.Queue[Message]] = {}
        self._failures: dict[str, str] = {}

    def send(self, address: str, message: Message) -> None:
        with self._lock, suppress(queue.Full):
            if address not in self._queues:
                self._queues[address] = queue.Queue(MAX_WAITING_MESSAGES)
                threading.Thread(target=self._deliver_all, args=[address], daemon=True).start()
            self._queues[address].put_nowait(message)

    def _deliver_all(self, address: str) -> None:
        try:
            with (
                suppress(queue.Empty, HTTPException),
                closing(HTTPConnection(address, timeout=TIMEOUT_SECONDS)) as connection,
            ):
                while True:
                    self._deliver(connection, address, self._queues[address].get(timeout=IDLE_SECONDS))
        finally:
            with self._lock:
                del self._queues[address]

    def _deliver(self, connection: HTTPConnection, address: str, message: Message) -> None:
        body = encode(message)
        headers = {"content-type": MEDIA_TYPE} | (
            {SIGNATURE: signature(self._key, body)} if self._key else {}
        )
        try:
            connection.request("POST", "/messages", body, headers)
            response = connection.getresponse()
            cause = response.read(MAX_CAUSE_BYTES)
        except (OSError, HTTPException, UnicodeError) as error:
            failure = f"cannot be reached: {str(error)!r}"
        else:
            if response.status == HTTPStatus.NO_CONTENT:
                self._failures.pop(address, None)
                self._on_delivered(message.receiver)
                return
            failure = f"refused a message with {response.status}: {cause.decode(errors='replace')!r}"
        connection.close()
        # Pings go on for as long as a peer is away, so only a change is logged.
        if self._failures.get(address) != failure:
            self._failures[address] = failure
            logger.warning("the peer at %r %s", address, failure)
