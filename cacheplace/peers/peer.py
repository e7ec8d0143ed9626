"""One peer, as a state machine with no I/O and no clock. A host gives it ticks and messages.

Whenever the view changes, the members begin a new run of the protocol, from what they hold.
"""

import logging
import random
from collections.abc import Sequence
from typing import Any

from cacheplace.peers.collectives import Group, Steps
from cacheplace.peers.membership import Membership
from cacheplace.peers.messages import Body, Member, Message, PeerMethod, Step
from cacheplace.peers.protocol import Holdings, Run
from cacheplace.peers.site import Site

logger = logging.getLogger(__name__)

TICKS_PER_PING = 4
# A run starts once the view has been the same for this many ticks, since one change often brings others.
STABLE_TICKS = 16
# A step that is still missing is asked for after 1, 2, 4 … ticks, and then at this interval.
MAX_RETRY_TICKS = 8
# No member can be more than one collective operation ahead, so this many steps cover any that is needed.
WINDOW_STEPS = 24


class Peer:
    """`incarnation` should be greater than that of any earlier process of this site."""

    def __init__(
        self,
        site: Site,
        method: PeerMethod,
        address: str,
        seeds: Sequence[str],
        incarnation: int = 0,
        seed: int = 0,
    ) -> None:
        self.site, self.method, self.address, self._seed = site, method, address, seed
        # The messages to send, each with its address. The host empties this.
        self.outbox: list[tuple[str, Message]] = []
        own, rng = Member(incarnation, False, address), random.Random(f"{seed} {site.id}")
        self.membership = Membership(site.id, own, seeds, self._send, rng)
        self.run: Run | None = None
        self._earlier_holdings = Holdings({name: site.sizes.get(name, 1) for name in site.current})
        self._ticks, self._view = 0, ""
        self._steps: Steps[None] | None = None
        # The step that the run waits for, and the ticks since that or the view changed.
        self._number, self._waited = -1, 0
        self._follow_view()

    @property
    def holdings(self) -> Holdings:
        return self.run.holdings if self.run else self._earlier_holdings

    @property
    def settled(self) -> bool:
        """Whether the run of this view has ended, so that every member holds its part of one plan."""
        return self.run is not None and self.run.has_ended

    def state(self) -> dict[str, Any]:
        """Return the document of `GET /state`."""
        ended = self.run if self.settled else None
        return {
            "id": self.site.id,
            "holds": [*self.holdings.sizes],
            "members": self.membership.members,
            "settled": self.settled,
            "phi": ended and ended.phi,
            "lower_bound": ended and ended.lower_bound,
        }

    def tick(self) -> None:
        if self._ticks % TICKS_PER_PING == 0:
            self.membership.tick()
            self._follow_view()
        self._ticks += 1
        self._waited += 1
        if self.run is None and self._waited >= STABLE_TICKS:
            self.run = Run(self._group, self.site, self.method, self.holdings, self._seed)
            self._steps = self.run.steps()
            self._advance(None)
        elif self._steps and (self._waited.bit_count() == 1 or self._waited % MAX_RETRY_TICKS == 0):
            self._send_step(-self._sent[self._number][0], self._number, None)

    def receive(self, message: Message) -> None:
        if not self.accepts(message):
            return
        self.membership.heard_from(message.sender)
        if not isinstance(step := message.body, Step):
            self.membership.receive(message.sender, message.address, step)
            self._follow_view()
        elif step.view != self._view:
            return
        elif step.payload is None:
            if step.number in self._sent:
                distance, payload = self._sent[step.number]
                self._send_step(distance, step.number, payload)
        elif self._number <= step.number < self._number + WINDOW_STEPS:
            self._received[step.number] = step.payload
            while self._steps and self._number in self._received:
                self._advance(self._received.pop(self._number))

    def accepts(self, message: Message) -> bool:
        return message.method == self.method and message.receiver in ("", self.site.id)

    def _follow_view(self) -> None:
        """Drop the run if the view has changed."""
        if self._view != self.membership.view:
            self._view, self._group = self.membership.view, Group(self.membership.members, self.site.id)
            self._earlier_holdings, self.run = self.holdings, None
            self._steps = None
            self._sent: dict[int, tuple[int, bytes]] = {}
            self._received: dict[int, bytes] = {}
            self._number, self._waited = -1, 0

    def _advance(self, payload: bytes | None) -> None:
        """Run the protocol up to its next step, and send that."""
        assert self._steps is not None
        self._number, self._waited = self._number + 1, 0
        try:
            distance, own = next(self._steps) if payload is None else self._steps.send(payload)
        except StopIteration:
            self._steps = None
        except (ValueError, IndexError, TypeError):
            logger.exception("A step could not be used, so all members begin again")
            self.membership.begin_again()
            self._follow_view()
        else:
            self._sent[self._number] = distance, own
            self._sent.pop(self._number - WINDOW_STEPS, None)
            self._send_step(distance, self._number, own)

    def _send_step(self, distance: int, number: int, payload: bytes | None) -> None:
        name = self._group.members[(self._group.rank + distance) % self._group.size]
        self._send(name, self.membership.table[name].address, Step(self._view, number, payload))

    def _send(self, name: str, address: str, body: Body) -> None:
        self.outbox.append((address, Message(1, self.method, self.site.id, self.address, name, body)))
