"""The cheapest routing of one placement within the load limits.

It is a linear program with a variable for every pair and source, which is far too large to write down. But at
the right prices nearly every pair takes its cheapest source, tolls included, and only those near a tie need
the program. So each round lets every price move by a step, solves the program for the moves that could then
pay, or for a sample of them, and takes its prices. The steps shrink as the prices settle, until all the moves
fit. The last round is checked by duality.
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from cacheplace.arrays import Bits, Bools, Floats, Ints
from cacheplace.errors import CacheplaceError
from cacheplace.model.load_limits import LoadLimits
from cacheplace.model.problem import ProblemData
from cacheplace.model.tolerances import LOAD_ALLOWANCE
from cacheplace.routing.flows import Flows, apply_moves
from cacheplace.routing.moves import Moves, list_moves
from cacheplace.routing.program import Step, solve_moves
from cacheplace.routing.sources import UNSERVED_COST_FACTOR, Map, Pricing, Sources

# A round has this many moves for each limit, and at least the second number. That grows by the third factor
# from round to round, so that the rounds must end. Tuned.
MOVES_PER_LIMIT, MIN_MOVES, MOVES_GROWTH = 40, 1500, 1.2
# A first step is a share of the price plus the mean cost of a unit of traffic. It is the share by which the
# load is off, within these bounds. Tuned.
MIN_FIRST_STEP, MAX_FIRST_STEP = 0.02, 2
# A step that cuts its price short grows by the first factor, and by the second if the moves were complete.
# The others then grow by the third, since prices must often move together. Tuned.
STEP_GROWTH, FAST_STEP_GROWTH, COMMON_STEP_GROWTH = 3, 6, 1.3
# After a sample, any other step becomes this multiple of its price's change, within two shares of what it
# was. Tuned.
STEP_PER_CHANGE, MIN_STEP_SHARE, MAX_STEP_SHARE = 1.5, 0.35, 0.7
# While some prices are cut short, another step shrinks to no less than this share of their change. Tuned.
DRAG_SHARE = 0.3
# A routing is the cheapest if its cost is within this share of the dual's value.
OPTIMAL_SHARE = 1e-12
# Where rounding has taken a load over its limit, the last round is repeated with this share left unused.
SAFETY_MARGIN = 1e-12
# By this round a step can have crossed the whole range of the numbers that an instance may have.
MAX_ROUNDS = 400


class LimitedRouting(NamedTuple):
    """The flows, of which the first of each pair is its largest, and is at that pair's position.

    What no source can serve within the limits flows to an origin that its client does not have.
    """

    pair: Ints
    source: Ints
    share: Floats
    # The cost of the requests that are served, and the traffic of the others.
    cost: float
    unserved_traffic: float
    # By limit: its load, what one more unit would save, and whether it is why traffic goes unserved.
    loads: Floats
    prices: Floats
    is_blocking: Bools


class Router:
    """Routes one placement. `prices` are a guess at those of the limits, which saves rounds if it is good."""

    def __init__(
        self,
        data: ProblemData,
        limits: LoadLimits,
        placement: Bits,
        prices: Floats | None = None,
        map_chunks: Map = map,
    ) -> None:
        self._limits = limits
        self._sources = Sources(data, limits, placement, map_chunks)
        self._max_load = np.minimum(limits.max_load, 2 * self._sources.traffic.sum())
        self._prices = np.zeros(len(limits)) if prices is None else prices

    def without(self, cache: int) -> Self:
        """Return a router for when this cache is down, which starts from where this one has got to."""
        other = copy.copy(self)
        other._sources = self._sources.without(cache)
        return other

    def route(self) -> LimitedRouting:
        """Return the routing that serves the most traffic, at the lowest cost."""
        if (flows := self._run_rounds(MAX_ROUNDS)) is None:
            raise CacheplaceError(
                "the routing did not settle; the costs or the sizes may span too wide a range"
            )
        return self._describe(flows)

    def estimate_prices(self, rounds: int) -> Floats:
        """Return the prices of the limits after at most this many rounds."""
        self._run_rounds(rounds)
        return self._prices

    def _run_rounds(self, rounds: int) -> Flows | None:
        """Move the prices, and return the best flows if they are found within this many rounds."""
        sources, limits = self._sources, self._limits
        steps = self._first_steps()
        max_moves = float(max(MOVES_PER_LIMIT * len(limits), MIN_MOVES))
        for _ in range(rounds):
            pricing = sources.price(box := sources.box(self._prices, steps))
            moves = list_moves(sources, box, pricing.choices, int(max_moves))
            step = solve_moves(limits, moves, self._max_load, pricing.loads, self._prices, steps)
            if moves.is_complete and not step.is_cut_short.any():
                flows = apply_moves(sources, pricing.choices, moves, step)
                if self._is_optimal(flows, step.prices):
                    flows = self._within_limits(flows, pricing, moves, steps)
                    self._prices = step.prices
                    return flows
            steps = self._next_steps(steps, step, moves.is_complete)
            self._prices = step.prices
            max_moves *= MOVES_GROWTH
        return None

    def _price_at(self, prices: Floats) -> Pricing:
        return self._sources.price(self._sources.box(prices, 0 * prices))

    def _first_steps(self) -> Floats:
        pricing, traffic = self._price_at(self._prices), float(self._sources.traffic.sum())
        excess = pricing.loads - self._max_load
        error = np.where(self._prices > 0, np.abs(excess), np.maximum(excess, 0))
        share = np.divide(error, self._max_load, out=np.sign(error), where=self._max_load > 0)
        mean_cost = pricing.paid / traffic if pricing.paid else self._sources.unserved_cost or 1.0
        steps: Floats = np.clip(share, MIN_FIRST_STEP, MAX_FIRST_STEP) * (self._prices + mean_cost)
        return steps

    def _next_steps(self, steps: Floats, step: Step, is_complete: bool) -> Floats:
        if is_complete and step.is_cut_short.any():
            return steps * np.where(step.is_cut_short, FAST_STEP_GROWTH, COMMON_STEP_GROWTH)
        change = np.abs(step.prices - self._prices)
        wanted = STEP_PER_CHANGE * change
        if step.is_cut_short.any():
            # A price that is still on its way will drag others along, so their steps must not shrink too far.
            wanted = np.maximum(wanted, DRAG_SHARE * np.median(change[step.is_cut_short]) * (step.prices > 0))
        shorter = np.clip(wanted, MIN_STEP_SHARE * steps, MAX_STEP_SHARE * steps)
        return np.where(step.is_cut_short, STEP_GROWTH * steps, shorter)

    def _is_optimal(self, flows: Flows, prices: Floats) -> bool:
        """Return whether the dual at these prices shows that no routing costs less than the flows."""
        paid = self._price_at(prices).paid
        cost = self._cost(flows) + self._sources.unserved_cost * self._unserved(flows)
        return cost - (paid - float((prices * self._max_load).sum())) <= OPTIMAL_SHARE * paid

    def _within_limits(self, flows: Flows, pricing: Pricing, moves: Moves, steps: Floats) -> Flows:
        """Return flows that rounding has not taken over any limit, unless nothing else serves them all."""
        excess = self._loads(flows) - self._max_load
        if not (is_over := excess > 0).any():
            return flows
        is_over[self._limits.crossed_by(flows.route[flows.share < 1])[1]] = True
        max_load = self._max_load * (1 - SAFETY_MARGIN * is_over)
        # The box is wider, so that a price at its edge does not make it cheaper to stay over.
        safer = solve_moves(self._limits, moves, max_load, pricing.loads, self._prices, STEP_GROWTH * steps)
        safer_flows = apply_moves(self._sources, pricing.choices, moves, safer)
        is_safer = (self._loads(safer_flows) - self._max_load).max() < excess.max()
        if is_safer and (self._unserved(flows) or not self._unserved(safer_flows)):
            flows = safer_flows
        return self._without_overload(flows)

    def _without_overload(self, flows: Flows) -> Flows:
        """Send to the origin what is over a limit that HiGHS could not notice beside far larger ones."""
        loads = self._loads(flows)
        if not (is_over := loads > self._max_load * (1 + LOAD_ALLOWANCE)).any():
            return flows
        at, limit = self._limits.crossed_by(flows.route)
        at, limit = at[is_over[limit]], limit[is_over[limit]]
        share = flows.share.copy()
        np.minimum.at(share, at, share[at] * self._max_load[limit] / loads[limit] * (1 - SAFETY_MARGIN))
        at, sources = np.unique(at), self._limits.sources
        to_origin = flows.route[at] // sources * sources + sources - 1
        moved = Flows(flows.pair[at], to_origin, flows.share[at] - share[at])
        return Flows._make(map(np.concatenate, zip(flows._replace(share=share), moved, strict=True)))

    def _traffic(self, flows: Flows) -> Floats:
        return self._sources.traffic[flows.pair] * flows.share

    def _loads(self, flows: Flows) -> Floats:
        return self._limits.loads(flows.route, self._traffic(flows))

    def _unserved(self, flows: Flows) -> float:
        if not self._sources.has_no_origin.any():
            return 0.0
        is_unserved = np.zeros(self._sources.demand.access.shape, bool)
        is_unserved[:, -1] = self._sources.has_no_origin
        return float(self._traffic(flows)[is_unserved.take(flows.route)].sum())

    def _cost(self, flows: Flows) -> float:
        demand = self._sources.demand
        return float((demand.rate[flows.pair] * flows.share * demand.access.take(flows.route)).sum())

    def _describe(self, flows: Flows) -> LimitedRouting:
        unserved = self._unserved(flows)
        return LimitedRouting(
            pair=flows.pair,
            source=flows.route % self._limits.sources,
            share=flows.share,
            cost=self._cost(flows),
            unserved_traffic=unserved,
            loads=self._loads(flows),
            prices=self._prices,
            is_blocking=(self._prices > self._sources.unserved_cost / UNSERVED_COST_FACTOR) & (unserved > 0),
        )
