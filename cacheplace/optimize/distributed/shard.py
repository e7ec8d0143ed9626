"""One shard's work in one round: a step of the auction on its own objects, within its share of the room."""

from collections.abc import Callable

import numpy as np

from cacheplace.arrays import Bits
from cacheplace.model.objective import measure
from cacheplace.model.placement import copy_counts
from cacheplace.optimize.distributed.array_store import Shelf, name_of
from cacheplace.optimize.distributed.messages import Order, Reply, Task
from cacheplace.optimize.lagrangian.bound_solver import prove
from cacheplace.optimize.methods.auction.column_generation import Auctioneer
from cacheplace.optimize.methods.auction.dual_newton import clear, soft_demand
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.methods.auction.initial_prices import open_prices
from cacheplace.optimize.methods.auction.packing import repack
from cacheplace.optimize.methods.auction.repair import use_spare_room
from cacheplace.optimize.methods.auction.rounding import WINDOW
from cacheplace.optimize.state.context import Run
from cacheplace.optimize.subproblem.column_pool import Shortlists, new_shortlists


class Shard:
    def __init__(self, run: Run, order: Order, shelf: Shelf) -> None:
        assert order.share is not None
        assert order.unpinned is not None
        self._run, self._order, self._shelf = run, order, shelf
        # An object may go wherever it fits in the whole network, or the bounds would not add up.
        run.resources.limit, run.resources.unpinned = order.share, order.unpinned

    def work(self) -> Reply:
        tasks: dict[Task, Callable[[], Reply]] = {
            "fill": self._fill,
            "haggle": self._haggle,
            "bid": self._bid,
            "clear": self._clear,
            "weigh": lambda: self._weigh(self._auctioneer(self._lists())),
            "place": self._place,
            "top_up": self._top_up,
            "prove": self._prove,
        }
        return tasks[self._order.task]()

    def _fill(self) -> Reply:
        placement = self._run.model.pinned.copy()
        lost_bids = fill_greedily(self._run, placement)
        return self._placed(placement).model_copy(update={"prices": lost_bids})

    def _haggle(self) -> Reply:
        assert self._order.prices is not None
        run, placement = self._run, self._shelf.array(self._order.reads["placement"])
        run.best.offer(placement)
        # An object that is larger than the share would drive that price up without end.
        run.resources.unpinned = run.resources.limit - run.resources.load(run.model.pinned.copy())
        prices = open_prices(run, placement, self._order.prices)
        self._shelf.put_array(self._name("opening"), placement)
        return Reply(prices=prices)

    def _bid(self) -> Reply:
        lists = self._lists()
        auctioneer = self._auctioneer(lists)
        auctioneer.call_bids(self._order.kicks, WINDOW * self._order.warmth)
        if self._run.stop.flag[0]:
            return Reply(halted=True)
        self._shelf.put_lists(self._name("lists"), lists)
        return self._weigh(auctioneer)

    def _weigh(self, auctioneer: Auctioneer) -> Reply:
        run, market = self._run, auctioneer.open_market()
        demand = soft_demand(run, market, np.zeros(len(market.load)), auctioneer.steering.heat)
        return Reply(value=market.value, load=market.load, wanted=run.resources.limit + demand.overload)

    def _clear(self) -> Reply:
        auctioneer = self._auctioneer(self._lists())
        steering = auctioneer.steering
        step, gain = clear(self._run, auctioneer.open_market(), *steering.box, steering.heat)
        return Reply(prices=steering.prices + step, gain=gain)

    def _place(self) -> Reply:
        placement, _ = self._auctioneer(self._lists()).place(self._order.warmth, self._order.zeal)
        return self._placed(placement)

    def _top_up(self) -> Reply:
        run, placement = self._run, self._shelf.array(self._order.reads["placement"])
        fill_greedily(run, placement)
        use_spare_room(run, placement)
        if np.ptp(run.model.size) > 0:
            repack(run, placement)
        return self._placed(placement)

    def _prove(self) -> Reply:
        assert self._order.prices is not None
        order, lists = self._order, self._lists()
        last = self._shelf.proof(order.reads["proof"]) if "proof" in order.reads else None
        proof = prove(self._run, lists, self._order.prices, last, order.patience, order.root_steps)
        proof = proof._replace(rent=0.0)  # The whole pays it, once.
        self._shelf.put_lists(self._name("lists"), lists)
        self._shelf.put_proof(self._name("proof"), proof)
        return Reply(bound=proof.bound, welfare=proof.welfare, slack=proof.slack)

    def _placed(self, placement: Bits) -> Reply:
        """It may pass its share; what counts is the sum of all the shards' loads."""
        model = self._run.model
        self._shelf.put_array(self._name("placement"), placement)
        phi = measure(model, placement).phi if (copy_counts(placement) >= model.min_copies).all() else np.inf
        return Reply(phi=phi, load=self._run.resources.load(placement))

    def _auctioneer(self, lists: Shortlists) -> Auctioneer:
        assert self._order.steering is not None
        opening = self._shelf.array(self._order.reads["opening"])
        return Auctioneer(self._run, lists, self._order.steering, opening)

    def _lists(self) -> Shortlists:
        name = self._order.reads.get("lists")
        return self._shelf.lists(name) if name else new_shortlists(self._run.model)

    def _name(self, kind: str) -> str:
        return name_of(kind, self._order.round, self._order.shard)
