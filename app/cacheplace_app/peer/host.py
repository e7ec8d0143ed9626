"""Runs a peer's state machine on a thread, with ticks from the clock and messages from a queue."""

import logging
import queue
import threading
import time
from contextlib import suppress

from cacheplace.peers.messages import Message
from cacheplace.peers.peer import Peer
from cacheplace.reports import CachePlan
from cacheplace.wording import counted
from cacheplace_app.peer.sending import Sender

logger = logging.getLogger(__name__)

TICK_SECONDS = 0.1
# The messages that wait for the state machine may have this many bytes. Each has the second as overhead.
MAX_WAITING_BYTES, BYTES_PER_MESSAGE = 2**28, 2**14


class Host:
    """Only its thread changes the peer. Others read `state`, which is replaced whole."""

    def __init__(self, peer: Peer, key: str) -> None:
        self.peer, self.state = peer, peer.state()
        # Each entry is a message, or the id of a peer that has taken one of ours, and its size.
        self._inbox: queue.SimpleQueue[tuple[Message | str, int]] = queue.SimpleQueue()
        self._sender = Sender(key, lambda name: self._inbox.put((name, 0)))
        self._bytes_put = self._bytes_taken = 0
        self._holdings = peer.holdings

    def put(self, message: Message, size: int) -> bool:
        """Queue a message of this size, and return whether there was room for it."""
        if has_room := self._bytes_put - self._bytes_taken < MAX_WAITING_BYTES:
            self._bytes_put += size + BYTES_PER_MESSAGE
            self._inbox.put((message, size + BYTES_PER_MESSAGE))
        return has_room

    def cache_plan(self) -> CachePlan:
        return self._holdings.cache_plan(self.peer.site.capacity)

    def run(self, stop: threading.Event) -> None:
        """Ticks that a long step has missed are left out, so that a busy peer takes nobody for dead."""
        peer, next_tick = self.peer, 0.0
        while not stop.is_set():
            with suppress(queue.Empty):
                event, size = self._inbox.get(timeout=max(next_tick - time.monotonic(), 0))
                self._bytes_taken += size
                if isinstance(event, str):
                    peer.membership.heard_from(event)
                else:
                    peer.receive(event)
            if time.monotonic() >= next_tick:
                peer.tick()
                next_tick = time.monotonic() + TICK_SECONDS
            self._publish_state()
            for address, message in peer.outbox:
                self._sender.send(address, message)
            peer.outbox.clear()

    def _publish_state(self) -> None:
        peer, old = self.peer, self.state
        has_new_members = peer.membership.members != old["members"]
        if not has_new_members and peer.settled == old["settled"] and peer.holdings is self._holdings:
            return
        self._holdings, self.state = peer.holdings, peer.state()
        members = counted(len(self.state["members"]), "member")
        if peer.settled and self.state["phi"] is None:
            logger.warning("settled among %s, but some requests have neither a copy nor an origin", members)
        elif peer.settled:
            figures = len(self.state["holds"]), self.state["phi"], self.state["lower_bound"]
            logger.info("settled among %s, holding %d; cost %.7g, and none under %.7g", members, *figures)
        elif has_new_members:
            logger.info("planning among %s", members)
