"""The auction over shards. Objects meet only through the prices, so only prices and loads travel.

Each shard says what it wants at the common prices, and gets that as its share of the room, with its part of
the surplus or shortage. Then each finds the prices that would clear its share. The shards are alike, so the
mean of those is close to the step that the whole market would take. Bounds at common prices add up.
"""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from cacheplace.arrays import Floats, Vector
from cacheplace.optimize.distributed.array_store import name_of
from cacheplace.optimize.distributed.distributed_solve import Campaign
from cacheplace.optimize.distributed.messages import Order, Reply, Task
from cacheplace.optimize.distributed.partition import deal_room, in_whole_grains
from cacheplace.optimize.lagrangian.schedule import Pace
from cacheplace.optimize.methods.auction.effort import OPENING_KICKS, OPENING_ROUNDS, OPENING_ZEAL, Zeal
from cacheplace.optimize.methods.auction.packing import is_worth_packing
from cacheplace.optimize.methods.auction.trust_region import FAR_OFF, Steering
from cacheplace.optimize.methods.auto import STALLED
from cacheplace.optimize.state.stopping import OPTIMAL_GAP, target_gap

Replies = Sequence[Reply]


class Step(NamedTuple):
    task: Task
    kicks: float = 0


# Bids are followed by as many rounds of clearing and bidding as the prices need in order to settle.
_PLACE = [Step("weigh"), Step("place")]
_PROVE_AND_PLACE = [Step("prove"), Step("bid"), *_PLACE]
_OPENING = [Step("fill"), Step("haggle"), *[Step("bid", OPENING_KICKS)] * OPENING_ROUNDS, *_PLACE]
# Fractional sizes come to a little more or less when they are added up shard by shard.
_SAFE = 1e-13


class Conductor(Campaign):
    method = "auction"
    kind: Literal["shards"] = "shards"
    agenda: list[Step] = _OPENING + _PROVE_AND_PLACE
    # For each kind of array on the shelf, the round that wrote it last.
    written: dict[str, int] = Field(default_factory=lambda: {"model": 0})
    grain: int
    sized: bool
    ceiling: float
    # Shard × resource.
    pinned: Vector
    wanted: Vector
    steering: Steering
    pace: Pace
    zeal: Zeal = Field(default_factory=Zeal)
    lost_bids: Vector | None = None
    proof_prices: Vector | None = None
    # The most that any proof has shown, with branching and with fees alone.
    proved: float = -math.inf
    welfare: float = -math.inf
    extra_rounds: int = 0
    gaps: list[float] = Field(default_factory=list)

    def orders(self) -> list[Order]:
        task, kicks = self.agenda[0]
        return [
            Order(
                task=task,
                round=self.round,
                shard=shard,
                options=self.options,
                deadline=self.deadline,
                reads={kind: name_of(kind, round, shard) for kind, round in self.written.items()},
                share=share,
                unpinned=self.steering.limit - self.pinned.sum(axis=0),
                steering=self.steering,
                prices=self.proof_prices if task == "prove" else self.lost_bids,
                kicks=kicks,
                zeal=self.zeal.level if self.best_proof else OPENING_ZEAL,
                warmth=self.zeal.warmth,
                patience=self.pace.patience,
                root_steps=self.pace.root_steps,
            )
            for shard, share in enumerate(self._shares(task))
        ]

    def advance(self, replies: Replies, seconds: float) -> None:
        if any(reply.halted for reply in replies):
            self.reason = "time_limit"
            return
        task, _ = self.agenda.pop(0)
        takers: dict[Task, Callable[[Replies], object]] = {
            "fill": self._take_filling,
            "haggle": self._take_opening,
            "bid": self._take_bids,
            "clear": lambda replies: self._take_prices(replies, late=2 * seconds > self.deadline),
            "weigh": self._take_wants,
            "place": self._take_rounding,
            "top_up": self._take_placement,
            "prove": self._take_proof,
        }
        takers[task](replies)
        self.round += 1
        if not self.agenda:
            self._next_iteration()
        if self.agenda[0].task == "prove":
            self._plan_proof()
        if self.gap <= OPTIMAL_GAP or (self.best_proof and self.gap <= target_gap(self.options)):
            self.reason = "target_gap"
        elif seconds >= self.deadline:
            self.reason = self.reason or "time_limit"

    def needed(self) -> set[str]:
        return super().needed().union(*map(self._names, self.written))

    def _shares(self, task: Task) -> Floats:
        limit, rng = self._limit(_SAFE), self._rng()
        if task == "top_up":
            # Each cache's spare room goes to one shard, since crumbs of it would hold nothing.
            takers = np.arange(len(self.wanted))[:, None] == rng.integers(len(self.wanted), size=len(limit))
            shares: Floats = self.wanted + takers * (limit - self.wanted.sum(axis=0))
            return shares
        shares = deal_room(limit, self.wanted, self.pinned)
        return in_whole_grains(shares, self.grain, rng) if task in ("fill", "haggle", "place") else shares

    def _take_placement(self, replies: Replies) -> bool:
        self._note("placement")
        load, phi = np.sum([reply.load for reply in replies], axis=0), math.fsum(r.phi for r in replies)
        fits = phi < math.inf and bool((load <= self._limit(_SAFE / 2)).all())
        if fits and phi < self.phi:
            self.phi, self.best_placement = phi, self._names("placement")
        return fits

    def _take_filling(self, replies: Replies) -> None:
        self._take_placement(replies)
        self.lost_bids = np.mean([reply.prices for reply in replies], axis=0)

    def _take_rounding(self, replies: Replies) -> None:
        phi = math.fsum(reply.phi for reply in replies)
        fits = self._take_placement(replies)
        if fits and self.sized and is_worth_packing(phi, self.steering.dual, target_gap(self.options)):
            self.wanted = np.array([reply.load for reply in replies])
            self.agenda.insert(0, Step("top_up"))

    def _take_opening(self, replies: Replies) -> None:
        self._note("opening")
        prices = np.array([reply.prices for reply in replies])
        # A shard whose share cannot hold what it needs has driven its prices up without end.
        levels = prices @ self.steering.limit
        prices = prices[levels <= 2 * np.quantile(levels, 0.5, method="lower")].mean(axis=0)
        self.steering = Steering.at(prices, self.steering.limit, self.steering.least_rent)

    def _take_wants(self, replies: Replies) -> None:
        self.wanted = np.array([reply.wanted for reply in replies])

    def _take_bids(self, replies: Replies) -> None:
        self._note("lists")
        self._take_wants(replies)
        value, load = math.fsum(reply.value for reply in replies), np.sum([r.load for r in replies], axis=0)
        if self.steering.note_bids(value, load):
            self.agenda.insert(0, Step("clear"))

    def _take_prices(self, replies: Replies, late: bool) -> None:
        steering = self.steering
        step = np.mean([reply.prices for reply in replies], axis=0) - steering.prices
        steering.move(step, sum(reply.gain for reply in replies), len(self.gaps))
        if self.agenda[0].task == "bid":
            return
        settled = steering.has_settled(self.extra_rounds, self.gap if self.best_proof else math.inf)
        # The first placement is a stopgap, and not worth the rounds that would clear its loads to the end.
        if settled or (not self.best_proof and (late or steering.gain < FAR_OFF)):
            self.extra_rounds = 0
        else:
            self.extra_rounds += 1
            self.agenda.insert(0, Step("bid"))

    def _plan_proof(self) -> None:
        self.pace.quicken(self, target_gap(self.options), self.steering.dual)
        if not self.pace.prefers_old_prices(self, self.steering.dual):
            self.proof_prices = self.steering.prices

    def _take_proof(self, replies: Replies) -> None:
        assert self.proof_prices is not None
        self._note("lists", "proof")
        rent = float((self.proof_prices * self.steering.limit).sum())
        objects, welfare = math.fsum(r.bound for r in replies), math.fsum(r.welfare for r in replies) - rent
        bound = objects - rent - 1e-13 * (objects + rent)
        self.pace.bound, self.pace.slack = bound, sum(reply.slack for reply in replies)
        if bound > self.proved:
            self.proved, self.best_proof = bound, self._names("proof")
            self.lower_bound = max(self.lower_bound, bound)
        if welfare > self.welfare:
            self.welfare, self.best_fees = welfare, self._names("proof")
        if self.pace.scouting:
            self.agenda.insert(0, Step("prove"))
        if bound > self.ceiling:
            self.reason = "converged"

    def _next_iteration(self) -> None:
        options = self.options
        self.gaps.append(self.gap)
        self.zeal.rise(self.phi - self.steering.dual, self.wanted.size, self._rng())
        self.agenda = [Step("bid", self.zeal.kicks), *_PROVE_AND_PLACE]
        pace, target = self.pace, target_gap(options)
        if pace.could_close_the_gap(self, target) and pace.prefers_old_prices(self, self.steering.dual):
            self.agenda.pop(0)  # More branching may be all that it takes.
        if options.max_iterations is not None and len(self.gaps) >= options.max_iterations:
            self.reason = "max_iterations"
        elif options.max_iterations is None and target > 0 and self._has_stalled():
            self.reason = "stalled"

    def _has_stalled(self) -> bool:
        """Whether two iterations have hardly narrowed a gap that more branching would not close."""
        unproved = self.pace.slack > 0.5 * (self.phi - self.lower_bound)
        return len(self.gaps) > 2 and self.gaps[-1] >= STALLED * self.gaps[-3] and not unproved

    def _limit(self, margin: float) -> Floats:
        return self.steering.limit * (1 if self.grain else 1 - margin)

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, self.round])

    def _note(self, *kinds: str) -> None:
        self.written |= dict.fromkeys(kinds, self.round)

    def _names(self, kind: str) -> list[str]:
        return [name_of(kind, self.written[kind], shard) for shard in range(len(self.objects))]
