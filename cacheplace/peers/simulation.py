"""A seeded network of peers in one process, which delays, loses and repeats their messages."""

import heapq
import random
from collections.abc import Collection
from itertools import count

from cacheplace.peers.messages import PeerMethod, decode, encode
from cacheplace.peers.peer import Peer
from cacheplace.peers.site import Site

# A message takes this many ticks on average.
MEAN_DELAY = 0.1


class Simulation:
    """A peer's address is its id. `lost` and `repeated` are shares of all messages."""

    def __init__(self, method: PeerMethod, *, lost: float = 0, repeated: float = 0, seed: int = 0) -> None:
        self._method, self._lost, self._repeated, self._seed = method, lost, repeated, seed
        self._rng, self._order = random.Random(seed), count()
        self._in_flight: list[tuple[float, int, str, bytes]] = []
        self.peers: dict[str, Peer] = {}
        # These peers can reach each other, but none of the rest.
        self.cut_off: Collection[str] = ()
        self.ticks = self.bytes_sent = 0

    def start(self, site: Site) -> None:
        """Start a peer that knows the address of one other. To kill one, delete it from `peers`."""
        seeds = [self._rng.choice([*self.peers])] if self.peers else []
        self.peers[site.id] = Peer(site, self._method, site.id, seeds, self.ticks, self._seed)

    def tick(self) -> None:
        for peer in self.peers.values():
            peer.tick()
            self._send(peer, self.ticks)
        self.ticks += 1
        while self._in_flight and self._in_flight[0][0] < self.ticks:
            now, _, address, message = heapq.heappop(self._in_flight)
            if receiver := self.peers.get(address):
                receiver.receive(decode(message))
                self._send(receiver, now)

    def settle(self, max_ticks: int = 100_000) -> bool:
        """Return whether, in time, each peer settles with just those that it can reach."""
        cut_off = self.peers.keys() & self.cut_off
        sides = sorted(cut_off), sorted(self.peers.keys() - cut_off)
        for _ in range(max_ticks):
            self.tick()
            if all(map(self._have_settled, sides)):
                return True
        return False

    def placement(self) -> dict[str, list[str]]:
        return {name: [*peer.holdings.sizes] for name, peer in self.peers.items()}

    def _have_settled(self, names: list[str]) -> bool:
        """Return whether these peers have settled in one view, whose members they are."""
        peers = [self.peers[name] for name in names]
        have_one_view = len({peer.membership.view for peer in peers}) <= 1
        return have_one_view and all(peer.settled and peer.membership.members == names for peer in peers)

    def _send(self, peer: Peer, now: float) -> None:
        for address, message in peer.outbox:
            encoded = encode(message)
            self.bytes_sent += len(encoded)
            is_in_reach = (address in self.cut_off) == (peer.address in self.cut_off)
            if is_in_reach and self._rng.random() >= self._lost:
                for _ in range(1 + (self._rng.random() < self._repeated)):
                    arrival = now + self._rng.expovariate(1 / MEAN_DELAY)
                    heapq.heappush(self._in_flight, (arrival, next(self._order), address, encoded))
        peer.outbox.clear()
