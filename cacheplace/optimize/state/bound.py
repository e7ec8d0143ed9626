"""What one pass over the objects proved at one set of prices."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Singles
from cacheplace.model.duals import DualValues
from cacheplace.model.problem import Model


class Ledger(NamedTuple):
    """By object, rent included: what its fees alone prove, what branching proves, its best set's value; μ."""

    by_fees: Floats
    by_branching: Floats
    value: Floats
    copy_price: Floats


class Proof(NamedTuple):
    """`fees` is by demand pair, in multiples of `scale`. `rent` is that of all the room: prices · limit."""

    prices: Floats
    rent: float
    fees: Singles
    scale: float
    ledger: Ledger

    @property
    def bound(self) -> float:
        """Less an allowance for rounding in the sums."""
        objects = float(self.ledger.by_branching.sum())
        return objects - self.rent - 1e-13 * (objects + self.rent)

    @property
    def welfare(self) -> float:
        """The certificate at these fees proves at least this."""
        return float(self.ledger.by_fees.sum()) - self.rent

    @property
    def slack(self) -> float:
        """How much more these prices would prove, if every object's best set were proved optimal."""
        return float((self.ledger.value - self.ledger.by_branching).sum())

    def duals(self, model: Model) -> DualValues:
        fees = np.minimum(self.fees * np.float64(self.scale), model.origin[model.client])
        fill_prices = np.where(np.isfinite(model.fill_budget), self.prices[-len(model.capacity) :], 0)
        return DualValues(fees, self.ledger.copy_price, fill_prices)
