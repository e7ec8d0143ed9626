"""Scaling of a MILP's costs to where HiGHS's tolerances are harmless, and of its bounds back to Φ."""

import math

import numpy as np

from cacheplace.model.tolerances import BOUND_ALLOWANCE, OPTIMAL_GAP
from cacheplace.optimize.methods.exact.highs import HighsResult
from cacheplace.optimize.methods.exact.milp import Milp

# Most tolerances are absolute. So the span, the part of Φ that is not fixed, is scaled to just under this
# power of two.
SPAN_BITS = 25
# A variable that splits a pair goes up to this power of two, and the span is then scaled higher by as much.
SPLIT_BITS = 7
# HiGHS may pass over a variable whose reduced cost is wrong by this much, and each could lower the optimum.
DUAL_TOLERANCE = 1e-7
# It also confuses solutions that nearly tie, by 2e-10 of the span at the worst seen. So a bound gives up
# this share of the span, or else most of the gap that still counts as optimal.
MARGIN = 1e-6
MAX_MARGIN = 0.7 * OPTIMAL_GAP
# The span is widened by this share of Φ, so that rounding cannot cut off the incumbent.
SPAN_ALLOWANCE = 1e-12
# A variable that may be a fraction costs at most this many times the span. A lower cost keeps a bound valid.
MAX_SPANS = 2**20


class ScaledMilp:
    """A MILP with scaled costs, and the options that make HiGHS stop at the absolute gap `allowed_gap`.

    `phi` is the cost of a placement that the MILP contains, or infinite. `constant` is the fixed part of Φ.
    With `has_splits`, a variable that is not integer may be a fraction in the optimum.
    """

    def __init__(
        self, milp: Milp, constant: float, phi: float, allowed_gap: float, *, has_splits: bool = False
    ) -> None:
        span = phi * (1 + SPAN_ALLOWANCE) - constant if phi < math.inf else float(milp.cost.max(initial=0))
        self._exponent = exponent = math.frexp(span)[1] - SPAN_BITS - SPLIT_BITS * has_splits
        # A variable that alone costs more than the incumbent would swamp the others, and is never chosen.
        too_expensive = (milp.cost > span) & (milp.integer | (not has_splits))
        self.milp = milp._replace(
            cost=np.ldexp(np.where(too_expensive, 0.0, np.minimum(milp.cost, MAX_SPANS * span)), -exponent),
            max_value=np.where(too_expensive, 0.0, milp.max_value),
        )
        self._allowed_gap = math.ldexp(allowed_gap, -exponent)
        self.options = {"mip_rel_gap": 0.0, "mip_abs_gap": self._allowed_gap}
        self._base = constant * (1 - BOUND_ALLOWANCE) - min(MARGIN * span, MAX_MARGIN * phi)
        self._base -= math.ldexp(
            DUAL_TOLERANCE * (float(milp.max_value.sum()) if has_splits else len(milp.cost)), exponent
        )

    def bound(self, result: HighsResult) -> float:
        """Return the lower bound on Φ that the result proves for the MILP's placements, after allowances."""
        # Nodes within the allowed gap of the best solution were not looked at.
        bound = result.value - self._allowed_gap
        # After a complete search its own bound may lag, by the step that all costs are multiples of.
        if result.status != "optimal":
            bound = min(result.bound, bound)
        return self._base + math.ldexp(bound, self._exponent)
