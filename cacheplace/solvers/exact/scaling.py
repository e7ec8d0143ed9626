"""Costs in the range where the tolerances of HiGHS are harmless, and its bounds back in terms of Φ."""

import math

import numpy as np

from cacheplace.solvers.exact.highs import Answer
from cacheplace.solvers.exact.program import Program

# The tolerances are absolute. The part of Φ that is in doubt is scaled to between half of this and this.
SPAN = 2**25
# HiGHS may pass over a column whose reduced cost is wrong by this much, and each could lower the optimum.
DUAL_TOLERANCE = 1e-7
# It also drops nodes within 1e-6 of its best, and rounds. This allows 2,000 times that: 1e-10 of the span.
MARGIN = 2e-3


class Scaled:
    """`phi` is that of a placement which the program contains, or infinite."""

    def __init__(self, program: Program, constant: float, phi: float, allowed_gap: float) -> None:
        span = phi * (1 + 1e-12) - constant if phi < math.inf else float(program.cost.max(initial=0))
        self._constant, self._exponent = constant, math.frexp(span)[1] - SPAN.bit_length() + 1
        # A column that alone costs more than the placement in hand would swamp the others, and never win.
        too_dear = program.cost > span
        self.program = program._replace(
            cost=np.ldexp(np.where(too_dear, 0.0, program.cost), -self._exponent),
            most=np.where(too_dear, 0.0, program.most),
        )
        self._allowed_gap = math.ldexp(allowed_gap, -self._exponent)
        self.options = {"mip_rel_gap": 0.0, "mip_abs_gap": self._allowed_gap}

    def bound(self, answer: Answer) -> float:
        """What the answer proves about the program's placements, after every allowance."""
        margin = MARGIN + DUAL_TOLERANCE * len(self.program.cost)
        # Nodes within the allowed gap of the best solution were not looked at.
        bound = min(answer.bound, answer.value - self._allowed_gap) - margin
        return (self._constant + math.ldexp(bound, self._exponent)) * (1 - 1e-13)
