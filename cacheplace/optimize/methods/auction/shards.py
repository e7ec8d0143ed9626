"""A set of shards, which is all that the auction's loop knows of the objects.

`WholeProblem` is the simplest such set: one shard, in this process.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.optimize.methods.auction.relief import relieve_overloads
from cacheplace.optimize.methods.auction.shard import Description, Shard
from cacheplace.optimize.methods.auction.shares import round_shares, split_limits
from cacheplace.optimize.methods.auction.trust_region import INITIAL_RADIUS, PriceTrustRegion
from cacheplace.optimize.state.context import SolveContext, mean_price, min_capacity_value
from cacheplace.optimize.subproblem.column_pool import ColumnPools

Arguments = ParamSpec("Arguments")
Reply = TypeVar("Reply")
SomeShard = TypeVar("SomeShard", bound=Shard)

# Fractional sizes come to a little more or less when they are added up shard by shard, so the shares leave
# this part of each limit unused. It is well under `SIZE_ALLOWANCE`, so a placement that just fits still does.
SHARE_MARGIN = 1e-13


class Shards(ABC):
    """The shards of one problem.

    Of `context`, the loop reads the network, the limits, the clock, and the incumbent's Φ and bound. It reads
    nothing that is by object, so the context need not hold the objects.
    """

    def __init__(self, context: SolveContext, count: int) -> None:
        self.context = context
        self.count = count

    @abstractmethod
    def run(self, step: Callable[..., Reply], arguments: Sequence[tuple[Any, ...]]) -> list[Reply]:
        """Call step(shard, *its arguments) for each shard, in any order, and return the replies in order."""

    @abstractmethod
    def offer_placement(self) -> float:
        """Offer the shards' candidates to the incumbent. Return their Φ, or infinity if infeasible."""

    @abstractmethod
    def offer_bound(self, prices: Floats, by_branching: float, by_fees: float, limit_value: float) -> None:
        """Offer the shards' last passes to the incumbent, with the sums of their bounds, and λ · limit."""

    @abstractmethod
    def start_from_incumbent(self) -> None:
        """Make the incumbent's placement the shards' candidates."""

    def relieve_overloads(self) -> None:  # noqa: B027 (only a small problem needs it, and that has one shard)
        """Search from the candidates at the tolls of their own routing, and offer what that finds."""

    def map(
        self,
        step: Callable[Concatenate[SomeShard, Arguments], Reply],
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> list[Reply]:
        """Run a step with the same arguments, all positional, on every shard."""
        return self.run(step, [arguments] * self.count)

    def map_within_shares(self, step: Callable[..., Reply], *arguments: object) -> list[Reply]:
        """Run a step whose first argument is a share of the limits, close to what the candidate uses."""
        resources = self.context.resources
        if self.count == 1:
            return self.map(step, resources.limit, *arguments)
        limit = resources.limit * (1 if resources.size_gcd else 1 - SHARE_MARGIN)
        pinned = np.array([description.pinned_usage for description in self._descriptions])
        shares = split_limits(limit, np.array(self.map(Shard.usage)), pinned)
        shares = round_shares(shares, resources.size_gcd, self.context.rng)
        return self.run(step, [(share, *arguments) for share in shares])

    def usage(self) -> Floats:
        """Return what the candidates use together."""
        usage: Floats = np.sum(self.map(Shard.usage), axis=0)
        return usage

    @cached_property
    def _descriptions(self) -> list[Description]:
        return self.map(Shard.describe)

    @cached_property
    def total(self) -> Description:
        """The description of all the objects."""
        *sums, min_sizes, max_sizes = zip(*self._descriptions, strict=True)
        return Description._make([*map(sum, sums), min(min_sizes), max(max_sizes)])

    @property
    def limit(self) -> Floats:
        return self.context.resources.limit

    @property
    def min_capacity_value(self) -> float:
        return min_capacity_value(self.context.access_costs, self.total.requests)

    def region_at(self, prices: Floats, radius: float = INITIAL_RADIUS) -> PriceTrustRegion:
        return PriceTrustRegion.at(prices, self.limit, self.min_capacity_value, radius)

    def mean_price(self, prices: Floats) -> float:
        return mean_price(prices, self.limit, self.min_capacity_value)


class WholeProblem(Shards):
    """All of the context's objects as one shard, which works on the context's threads."""

    def __init__(self, context: SolveContext, pools: ColumnPools | None = None) -> None:
        super().__init__(context, 1)
        self.shard = Shard(context, pools)

    def run(self, step: Callable[..., Reply], arguments: Sequence[tuple[Any, ...]]) -> list[Reply]:
        return [step(self.shard, *arguments[0])]

    def offer_placement(self) -> float:
        return self.context.incumbent.offer(self.shard.candidate, "auction")

    def start_from_incumbent(self) -> None:
        assert self.context.incumbent.placement is not None
        self.shard.candidate = self.context.incumbent.placement.copy()

    def relieve_overloads(self) -> None:
        relieve_overloads(self.context, self.shard.candidate, "auction")

    def offer_bound(self, prices: Floats, by_branching: float, by_fees: float, limit_value: float) -> None:
        assert self.shard.last_bound is not None
        self.context.incumbent.offer_lagrangian(self.shard.last_bound)
