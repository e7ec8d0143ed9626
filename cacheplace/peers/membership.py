"""Who is alive, by pings and gossip, after SWIM.

The "view" is a digest of the whole table. It covers the dead too, so that no view ever comes a second time.
"""

import hashlib
import logging
import random
from collections.abc import Callable, Mapping, Sequence

from cacheplace.peers.messages import MAX_MEMBERS, Body, Member, Ping, Pong, encode

logger = logging.getLogger(__name__)

# A member is dead after this many pings in a row with no answer. With a tenth of all messages lost, that
# happens by chance about once in 400 million times.
PINGS_BEFORE_DEATH = 12

# It takes an id, which may be empty, an address and a body.
Send = Callable[[str, str, Body], None]


class Membership:
    """One peer's table of all peers. `seeds` are the addresses that it was told to join."""

    def __init__(self, name: str, own: Member, seeds: Sequence[str], send: Send, rng: random.Random) -> None:
        self._name, self._seeds, self._send, self._rng = name, seeds, send, rng
        self.table = {name: own}
        self._unanswered: dict[str, int] = {}
        self._reported_address = ""
        self._update_view()

    def tick(self) -> None:
        """Ping the next member, a random one, those that owe an answer, and one that is out of touch."""
        successor = self.members[(self.members.index(self._name) + 1) % len(self.members)]
        for name in dict.fromkeys([successor, self._rng.choice(self.members)]):
            if name != self._name:
                self._unanswered.setdefault(name, 0)
        for name, pings in [*self._unanswered.items()]:
            self._unanswered[name] += 1
            if pings < PINGS_BEFORE_DEATH:
                self._send(name, self.table[name].address, Ping(self.view))
            else:
                self._merge({name: self.table[name]._replace(is_dead=True)})
        if self._out_of_touch:
            self._send("", self._rng.choice(self._out_of_touch), Ping(self.view))

    def heard_from(self, name: str) -> None:
        self._unanswered.pop(name, None)

    def begin_again(self) -> None:
        """Take a new incarnation, which changes the view."""
        self._merge({self._name: self.table[self._name]._replace(is_dead=True)})

    def receive(self, name: str, address: str, body: Ping | Pong) -> None:
        """Answer a ping, or merge a table. Two peers whose digests differ send each other theirs."""
        if isinstance(body, Ping):
            differs = body.digest != self.view
            self._send(name, address, Pong(dict(self.table) if differs else {}, differs))
            return
        self._merge(body.members)
        if body.wants_table and body.members != self.table:
            self._send(name, address, Pong(dict(self.table), False))

    def _merge(self, members: Mapping[str, Member]) -> None:
        news = {name: member for name, member in members.items() if member > self.table.get(name, (-1,))}
        if claim := news.get(self._name):
            # Others take this peer for dead, or know another process of this site.
            self._report_duplicate(claim)
            news[self._name] = self.table[self._name]._replace(incarnation=claim.incarnation + 1)
        for name, member in news.items():
            if name in self.table or len(self.table) < MAX_MEMBERS:
                self.table[name] = member
                self.heard_from(name)
        if news:
            self._update_view()

    def _report_duplicate(self, claim: Member) -> None:
        """Warn once if a later process at another address has this peer's id."""
        own = self.table[self._name]
        if not claim.is_dead and claim.address not in (own.address, self._reported_address):
            self._reported_address = claim.address
            logger.warning("the peer at %r has this peer's id; none can settle while both run", claim.address)

    def _update_view(self) -> None:
        entries = sorted(self.table.items())
        living = [(name, member) for name, member in entries if not member.is_dead]
        self.members = [name for name, _ in living]
        self.view = hashlib.sha256(encode(entries)).hexdigest()[:16]
        known = {*self._seeds, *(member.address for _, member in entries)}
        self._out_of_touch = sorted(known - {member.address for _, member in living})
