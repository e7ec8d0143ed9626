"""The linear program that chooses among some moves, with each price kept within a box (the boxstep method).

    minimise    Σ cost·moved + Σ step·over + Σ min(step, price)·under
    such that   Σ (what each move adds to the load)·moved − over + under = max_load − load,   for each limit
                Σ moved ≤ traffic,   for each group

`over` and `under` buy and sell a limit at the edges of its price's box. A basic solution splits at most one
group for each limit that binds.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bools, Floats
from cacheplace.errors import CacheplaceError
from cacheplace.model.load_limits import LoadLimits
from cacheplace.model.tolerances import SIZE_ALLOWANCE
from cacheplace.routing.moves import Moves

# HiGHS's tolerances are absolute, and this is the lowest that it takes. The heaviest traffic is scaled to the
# second number, so that the tolerance is a little above what float64 loses in a sum.
TOLERANCE = 1e-10
SCALED_TRAFFIC = 1e3
# Costs are scaled by a typical step, but none to much more than this.
MAX_COST = 1e6


class Step(NamedTuple):
    """The traffic of each move, and the new prices."""

    moved: Floats
    prices: Floats
    # Whether each price would have gone beyond its box. If any would, the moves are not the best routing.
    is_cut_short: Bools
    # Traffic below this may be rounding error.
    noise: float


def solve_moves(
    limits: LoadLimits, moves: Moves, max_load: Floats, loads: Floats, prices: Floats, steps: Floats
) -> Step:
    """Return the best moves from a routing with these loads, if no price may change by more than its step."""
    # SciPy is slow to load, and the solver does not need it for an instance without limits.
    from scipy.optimize import linprog
    from scipy.sparse import coo_array, eye_array, hstack

    count, rows = len(moves.cost), len(limits)
    heaviest = max(float(moves.traffic.sum()), float(loads.max())) or 1.0
    unit = np.ldexp(1.0, int(np.frexp(heaviest / SCALED_TRAFFIC)[1]))
    unused = np.clip(max_load - loads, -2 * heaviest, 2 * heaviest)
    unused[np.abs(unused) <= SIZE_ALLOWANCE * loads] = 0

    (added, to), (freed, away) = map(limits.crossed_by, (moves.new_route, moves.old_route[moves.group]))
    signs = np.r_[np.ones(len(added)), -np.ones(len(freed))]
    changes = coo_array((signs, (np.r_[to, away], np.r_[added, freed])), shape=(rows, count))
    # A group with one move needs no row, since the move has an upper bound.
    [shared] = np.nonzero(np.bincount(moves.group)[moves.group] > 1)
    groups, group_row = np.unique(moves.group[shared], return_inverse=True)
    cost_unit = max(float(np.median(steps)), float(steps.max()) / MAX_COST)
    answer = linprog(
        np.r_[moves.cost, steps, np.minimum(prices, steps)] / cost_unit,
        A_ub=coo_array((np.ones(len(shared)), (group_row, shared)), shape=(len(groups), count + 2 * rows)),
        b_ub=moves.traffic[groups] / unit,
        A_eq=hstack([changes, -eye_array(rows), eye_array(rows)]),
        b_eq=unused / unit,
        bounds=np.c_[
            np.zeros(count + 2 * rows), np.r_[moves.traffic[moves.group] / unit, np.full(2 * rows, np.inf)]
        ],
        method="highs-ds",
        options={"presolve": False, "primal_feasibility_tolerance": TOLERANCE},
    )
    if answer.status:
        raise CacheplaceError(f"HiGHS could not route the placement: {answer.message}")
    moved, over, under = np.split(answer.x, [count, count + rows])
    is_cut_short = (over > TOLERANCE) | ((under > TOLERANCE) & (prices > steps))
    new_prices = np.maximum(prices - cost_unit * answer.eqlin.marginals, 0)
    new_prices[(under > TOLERANCE) & (prices <= steps)] = 0
    return Step(unit * moved, new_prices, is_cut_short, unit * TOLERANCE)
