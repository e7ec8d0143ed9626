"""The Lagrangian bound at one set of prices, with the fees and the bounds by object that it rests on."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Singles
from cacheplace.model.chunks import pair_chunks
from cacheplace.model.duals import DualValues
from cacheplace.model.load_limits import LoadLimits
from cacheplace.model.resources import Resources
from cacheplace.model.tolerances import recorded_difference, safe_difference
from cacheplace.optimize.subproblem.recording import Trees


class ObjectBounds(NamedTuple):
    """What is known of each object's subproblem. Every figure includes the cost of the resources."""

    # The lower bound from its fees alone, and the one after branch and bound.
    by_fees: Floats
    by_branching: Floats
    # The value of its best known column, which is an upper bound.
    value: Floats
    # μ, the multiplier of its `min_copies`.
    copy_price: Floats

    @property
    def subproblem_gap(self) -> float:
        """How much higher the bounds would be if every object's best column were proved optimal."""
        return float((self.value - self.by_branching).sum())


class LagrangianBound(NamedTuple):
    """L(λ) = Σ_ℓ (a lower bound on object ℓ's subproblem at the prices λ) − λ · limit."""

    prices: Floats
    # λ · limit.
    limit_value: float
    # The fee β of each demand pair, in multiples of `scale`.
    fees: Singles
    scale: float
    object_bounds: ObjectBounds
    # The record of `by_branching`, if the solve asks for a proof.
    trees: Trees | None = None

    @property
    def bound(self) -> float:
        """L(λ), less an allowance for rounding in the sums."""
        return safe_difference(float(self.object_bounds.by_branching.sum()), self.limit_value)

    @property
    def recorded_bound(self) -> float:
        """The same, as far as a verifier of the trees is sure to find it."""
        return recorded_difference(float(self.object_bounds.by_branching.sum()), self.limit_value)

    @property
    def welfare(self) -> float:
        """The least that the certificate proves at these fees."""
        return float(self.object_bounds.by_fees.sum()) - self.limit_value

    @property
    def subproblem_gap(self) -> float:
        return self.object_bounds.subproblem_gap

    def duals(self, resources: Resources) -> DualValues:
        """Return the fees and prices in the units and the form of the certificate."""
        data = resources.data
        fees = np.empty(len(self.fees))
        for pairs in pair_chunks(len(fees)):
            at_origin = data.origin.take(data.client[pairs])
            np.minimum(self.fees[pairs] * np.float64(self.scale), at_origin, out=fees[pairs])
        return new_duals(resources, fees, self.object_bounds.copy_price, self.prices)


def new_duals(resources: Resources, fees: Floats, copy_prices: Floats, prices: Floats) -> DualValues:
    """Return the duals with these prices of all resources. A limit that is absent has a price of 0."""
    data = resources.data
    fill_prices = np.zeros(data.layout.caches)
    if data.layout.has_fill_budgets:
        fill_prices = np.where(np.isfinite(data.fill_budget), prices[data.layout.fill_budgets], 0)
    if not data.layout.has_load_limits:
        return DualValues(fees, copy_prices, fill_prices)
    return DualValues(fees, copy_prices, fill_prices, *LoadLimits(data).split(resources.load_prices(prices)))
