"""One run of the protocol: what the members of a view do together until they settle."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.optimize.game.placement_state import PENALTY_FACTOR
from cacheplace.peers.auction import Auction
from cacheplace.peers.bidder import Bidder, Sites, choose_bidders
from cacheplace.peers.collectives import Group, Steps
from cacheplace.peers.game import Play
from cacheplace.peers.messages import PeerMethod
from cacheplace.peers.site import Site
from cacheplace.reports import CachePlan, PlannedCopy, PlannedRoute

# In the auction, a cache that holds copies asks this share of its price more for a new one, so that near ties
# move nothing. Tuned.
FILL_PRICE_SHARE = 0.03
# A new plan replaces the nearest equilibrium to what the caches hold only if it saves this share of Φ.
MIN_SAVING: dict[PeerMethod, float] = {"auction": 0.002, "glauber": 0.01}
# The auction draws placements with these smoothings, as shares of the mean price, until one is proved to be
# within the gap. A single draw is left to luck where objects are few, or nearly as large as a cache. Tuned.
DRAW_SMOOTHINGS, TARGET_GAP = (0.001, *(0.004, 0.016) * 4), 0.01


@dataclass(frozen=True)
class Holdings:
    """What a cache holds, the most valuable first, and its routes."""

    sizes: dict[str, float]
    siblings: dict[str, list[str]] = field(default_factory=dict)
    routes: dict[str, str | None] = field(default_factory=dict)

    def cache_plan(self, capacity: float) -> CachePlan:
        """Return them as `edge apply` takes them."""
        rows = [
            PlannedCopy(object=name, size=size, siblings=self.siblings.get(name, []))
            for name, size in self.sizes.items()
        ]
        routes = [PlannedRoute(object=name, cache=cache, share=1) for name, cache in self.routes.items()]
        return CachePlan(rows=rows, capacity=capacity, evictions=[], forbidden=[], routes=routes)


class BestEquilibrium:
    """The Φ of a run's best equilibrium, and this bidder's part of its placement.

    The first gives way only to one that saves the share `min_saving`.
    """

    def __init__(self, bidder: Bidder, phi: float, min_saving: float) -> None:
        self._bidder, self._min_saving = bidder, min_saving
        self.phi, self.placement = phi, bidder.placement.copy()

    @property
    def serves_all(self) -> bool:
        return self.phi < self._bidder.penalty

    def offer(self, phi: float) -> None:
        """Keep the bidder's placement, which is part of an equilibrium of this Φ, if that is better."""
        if phi * (1 + self._min_saving) < self.phi:
            self.phi, self.placement, self._min_saving = phi, self._bidder.placement.copy(), 0


class Run:
    """One member's part in a run. It replaces `holdings`, and its figures hold once it `has_ended`.

    They are None if the plan leaves some request with no source.
    """

    def __init__(self, group: Group, site: Site, method: PeerMethod, holdings: Holdings, seed: int) -> None:
        self._group, self._site, self._method, self.holdings = group, site, method, holdings
        self._rng = np.random.default_rng([seed, group.rank])
        self.phi: float | None = None
        self.lower_bound: float | None = None
        self.rounds, self.has_ended = 0, False

    def steps(self) -> Steps[None]:
        """Share out the objects, descend from what is held to an equilibrium, try to do better, publish."""
        group = self._group
        bidder = yield from self._share_out_objects()
        play = Play(group, bidder, self._rng)
        phi = yield from play.descend()
        prices, holds_copies = yield from group.gather(play.price, bool(self.holdings.sizes))
        best = BestEquilibrium(bidder, phi, MIN_SAVING[self._method] * holds_copies.any())

        fill_cost = FILL_PRICE_SHARE * prices * holds_copies
        auction = Auction(group, bidder, fill_cost, int(self._rng.integers(2**32)))
        if self._method == "glauber":
            bound = yield from self._anneal(play, auction, best)
        else:
            bound = yield from self._hold_auction(play, auction, best, prices)
        if best.serves_all:
            self.phi, self.lower_bound = best.phi, min(bound, best.phi)

        bidder.placement = best.placement
        yield from self._publish(bidder)
        # Nobody gets past this until every member has published.
        yield from group.gather(0)
        self.rounds, self.has_ended = play.rounds + auction.rounds, True

    def _anneal(self, play: Play, auction: Auction, best: BestEquilibrium) -> Steps[float]:
        """Offer the equilibrium in which annealing ends, and return the bound at the prices there."""
        yield from play.anneal()
        best.offer((yield from play.descend()))
        [prices] = yield from self._group.gather(play.price)
        return (yield from auction.bound(prices, best.phi)) if best.serves_all else 0

    def _hold_auction(
        self, play: Play, auction: Auction, best: BestEquilibrium, prices: Floats
    ) -> Steps[float]:
        """Offer the equilibria nearest to the auction's draws, and return the bound at its prices."""
        if not best.phi or not best.serves_all:
            return 0
        prices, bound = (yield from auction.find_prices(prices, best.phi)), 0.0
        for draw, smoothing in enumerate(DRAW_SMOOTHINGS):
            auction.draw(prices, smoothing)
            best.offer((yield from play.descend()))
            if not draw:
                bound = yield from auction.bound(prices, best.phi)
            if best.phi - bound <= TARGET_GAP * best.phi:
                break
        return bound

    def _share_out_objects(self) -> Steps[Bidder]:
        """Tell all members this site's costs, and each object's bidder what this site knows of the object."""
        group, site, held = self._group, self._site, self.holdings.sizes
        origin = math.inf if site.origin_cost is None else site.origin_cost
        own = site.highest_cost(), site.capacity, site.storage_cost, origin
        highest_costs, *numbers = yield from group.gather(*own, *map(site.cost_at, group.members))
        sites = Sites(numbers[0], numbers[1], numbers[2], np.column_stack(numbers[3:]))
        penalty = PENALTY_FACTOR * math.fsum(highest_costs) or 1.0

        costs = site.placement_cost
        demand = dict.fromkeys([*held, *costs], 0.0) | site.demand
        sizes, bidders = held | site.sizes, choose_bidders([*demand], group.members)
        rows = [
            [bidder, name, group.rank, sizes.get(name, 1), rate, costs.get(name, 0), name in held]
            for bidder, (name, rate) in zip(bidders, demand.items(), strict=True)
        ]
        return Bidder(sites, penalty, (yield from group.exchange_lists(rows)))

    def _publish(self, bidder: Bidder) -> Steps[None]:
        """Tell each cache the names of its copies, and where to send the requests that it does not serve."""
        group, names = self._group, bidder.names
        density: Floats = bidder.marginal_values() / bidder.size[:, None]
        holders = defaultdict(list)
        for obj, cache in np.argwhere(bidder.placement).tolist():
            holders[obj].append(cache)
        sizes = bidder.size.tolist()
        copies = yield from group.exchange_lists(
            [
                [cache, -density.item(obj, cache), names[obj], sizes[obj], _nearest(bidder, cache, caches)]
                for obj, caches in holders.items()
                for cache in caches
            ]
        )
        pairs = zip(bidder.obj.tolist(), bidder.client.tolist(), bidder.sources().tolist(), strict=True)
        routes = yield from group.exchange_lists(
            [
                [client, names[obj], source]
                for obj, client, source in pairs
                if source != (client if bidder.placement[obj, client] else group.size)
            ]
        )
        self.holdings = Holdings(
            sizes={name: size for _, name, size, _ in sorted(copies)},
            siblings={name: [group.members[at] for at in others] for _, name, _, others in copies},
            routes={name: None if source == group.size else group.members[source] for name, source in routes},
        )


def _nearest(bidder: Bidder, cache: int, holders: list[int]) -> list[int]:
    """Return the nearest other holder that this cache can reach, if there is one."""
    costs = bidder.sites.access[cache]
    in_reach = [other for other in holders if other != cache and costs[other] < math.inf]
    return sorted(in_reach, key=costs.item)[:1]
