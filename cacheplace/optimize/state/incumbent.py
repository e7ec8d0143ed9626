"""The best placement, bound and duals so far. Solvers offer; only what checks out in float64 is kept."""

import math
from collections.abc import Callable

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.errors import SolveError
from cacheplace.model.duals import DualValues
from cacheplace.model.objective import Measures, is_feasible, loads, measure
from cacheplace.model.problem import Model
from cacheplace.optimize.state.bound import Proof

# Two sums of the same costs in another order differ by less than this share.
SAME_COST = 1e-14


class Best:
    def __init__(self, model: Model, resources: int) -> None:
        self._model = model
        self.placement: Bits | None = None
        self.measures: Measures | None = None
        self.phi = math.inf
        self.on_placement: Callable[[Bits], None] | None = None
        self.proof: Proof | None = None
        self.prices: Floats = np.zeros(resources)
        # Before any search: each request pays at least what its nearest cache would cost.
        self._nearest = np.minimum(model.access.min(axis=1), model.origin)
        self._welfare = float((model.rate * self._nearest[model.client]).sum())
        self._bound = self._welfare * (1 - 1e-13)
        self.best_fees: Proof | None = None
        self._whole = _costs_are_whole(model)

    @property
    def lower_bound(self) -> float:
        return min(float(math.ceil(self._bound)) if self._whole else self._bound, self.phi)

    @property
    def gap(self) -> float:
        return math.inf if self.placement is None else (self.phi - self.lower_bound) / (self.phi or 1)

    def offer(self, placement: Bits) -> float:
        """Keep the placement if it is feasible and the best yet. Returns Φ, infinite if infeasible.

        Of two that cost the same, the better one fetches less, or else evicts less.
        """
        measures = measure(self._model, placement)
        if not is_feasible(self._model, placement, measures):
            return math.inf
        if self.placement is not None and abs(measures.phi - self.phi) <= SAME_COST * self.phi:
            better = self._upheaval(placement) < self._upheaval(self.placement)
        else:
            better = measures.phi < self.phi
        if better:
            self.placement, self.measures, self.phi = placement.copy(), measures, measures.phi
            if self.on_placement:
                self.on_placement(self.placement)
        return measures.phi

    def _upheaval(self, placement: Bits) -> tuple[float, float]:
        stored, fetched = (float(sizes.sum()) for sizes in loads(self._model, placement))
        return fetched, fetched - stored

    def offer_bound(self, bound: float) -> None:
        if self._bound < bound < math.inf:
            self._bound = bound

    def offer_proof(self, proof: Proof) -> None:
        self.offer_bound(proof.bound)
        if self.proof is None or proof.bound > self.proof.bound:
            self.proof, self.prices = proof, proof.prices
        if proof.welfare > self._welfare:
            self._welfare, self.best_fees = proof.welfare, proof

    def refute(self) -> None:
        """Raise `SolveError` if the bound has passed the most that a feasible placement could cost."""
        if self.placement is None and self._bound > ceiling(self._model):
            raise SolveError(
                "infeasible",
                "no placement serves every request and keeps every limit: "
                "at any prices, the copies that are needed take more room than there is",
            )

    def duals(self) -> DualValues:
        model = self._model
        if self.best_fees is None:
            no_prices = np.zeros(len(model.size)), np.zeros(len(model.capacity))
            return DualValues(self._nearest[model.client], *no_prices)
        return self.best_fees.duals(model)


def ceiling(model: Model) -> float:
    """Twice the most that a feasible placement could cost."""
    sources = np.c_[model.access, model.origin]
    dearest = sources.max(axis=1, initial=0, where=np.isfinite(sources))
    all_copies = model.size.sum() * (model.storage_cost + model.fill_cost).sum() + model.charge.sum()
    return 2 * float((model.rate * dearest[model.client]).sum() + all_copies)


def _costs_are_whole(model: Model) -> bool:
    """Then so is Φ, and a bound can be rounded up."""
    terms = [model.rate, model.access, model.origin, model.charge]
    if model.storage_cost.any() or model.fill_cost.any():
        terms += [model.size, model.storage_cost, model.fill_cost]
    return all(np.array_equal(numbers, np.floor(numbers)) for numbers in reversed(terms))
