"""Costs in the range where the tolerances of HiGHS are harmless, and its bounds back in terms of Φ."""

import math

import numpy as np

from cacheplace.model.tolerances import BOUND_ALLOWANCE, OPTIMAL_GAP
from cacheplace.optimize.methods.exact.highs import Answer
from cacheplace.optimize.methods.exact.program import Program

# Most tolerances are absolute. The span, the part of Φ that is in doubt, is scaled to just under 2^SPAN_BITS.
SPAN_BITS = 25
# HiGHS may pass over a column whose reduced cost is wrong by this much, and each could lower the optimum.
DUAL_TOLERANCE = 1e-7
# It also confuses solutions that nearly tie, by 2e-10 of the span at the worst seen. So a bound gives up
# this share of the span, or else most of the gap that still counts as optimal.
MARGIN = 1e-6
LARGEST_MARGIN = 0.7 * OPTIMAL_GAP


class Scaled:
    """`phi` is that of a placement which the program contains, or infinite. HiGHS stops at `allowed_gap`."""

    def __init__(self, program: Program, constant: float, phi: float, allowed_gap: float) -> None:
        span = phi * (1 + 1e-12) - constant if phi < math.inf else float(program.cost.max(initial=0))
        self._exponent = exponent = math.frexp(span)[1] - SPAN_BITS
        # A column that alone costs more than the placement in hand would swamp the others, and never win.
        too_dear = program.cost > span
        self.program = program._replace(
            cost=np.ldexp(np.where(too_dear, 0.0, program.cost), -exponent),
            most=np.where(too_dear, 0.0, program.most),
        )
        self._allowed_gap = math.ldexp(allowed_gap, -exponent)
        self.options = {"mip_rel_gap": 0.0, "mip_abs_gap": self._allowed_gap}
        self._base = constant * (1 - BOUND_ALLOWANCE) - min(MARGIN * span, LARGEST_MARGIN * phi)
        self._base -= math.ldexp(DUAL_TOLERANCE * len(program.cost), exponent)

    def bound(self, answer: Answer) -> float:
        """What the answer proves about the program's placements, after every allowance."""
        # Nodes within the allowed gap of the best solution were not looked at.
        bound = answer.value - self._allowed_gap
        # After a complete search its own bound may lag, by the step that all costs are multiples of.
        if answer.status != "optimal":
            bound = min(answer.bound, bound)
        return self._base + math.ldexp(bound, self._exponent)
