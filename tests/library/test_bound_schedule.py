"""Tests of the branching budget of the Lagrangian bound, against values that were worked by hand."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from cacheplace.optimize.lagrangian.schedule import BoundSchedule

OLD_PRICES, NEW_PRICES = np.zeros(1), np.ones(1)


def incumbent(phi, lower_bound=0):
    return SimpleNamespace(phi=phi, lower_bound=lower_bound)


def test_the_work_of_a_step_counts_each_pair_against_every_cache():
    assert BoundSchedule.of(pairs=4, caches=2).work == 10_025.5  # 4 × (2 + 100) / 16 lanes + 10,000


@pytest.mark.parametrize(
    ("phi", "dual", "budget"),
    [(600, 500, 120_000), (400, -500, 150_000), (math.inf, 500, 120_000), (0, 0, 60_000_000)],
)
def test_the_first_budget_is_relative_to_the_smaller_of_phi_and_the_dual(phi, dual, budget):
    assert BoundSchedule(work=2000).plan_pass(incumbent(phi), 0.01, NEW_PRICES, dual).work_per_gap == budget


@pytest.mark.parametrize(("work", "target", "allowed_gap"), [(2000, 0.01, 6), (1e8, 0.01, 8), (2000, 0, 0)])
def test_the_first_pass_leaves_a_part_of_the_target_to_rounding(work, target, allowed_gap):
    plan = BoundSchedule(work).plan_pass(incumbent(1200), target, NEW_PRICES, 1000)
    assert plan.allowed_gap == pytest.approx(allowed_gap)


# The target allows a gap of 10. If 5 of the gap is not the subproblems', they may keep 0.9 × 5 = 4.5, and to
# divide their gap by 4 ** 0.7 takes 4 times the budget.
@pytest.mark.parametrize(
    ("subproblem_gap", "rest_of_gap", "growth"),
    [
        pytest.param(4.5 * 4**0.7, 5, 4, id="as predicted"),
        pytest.param(4.5, 5, 2, id="at least twice at the same prices"),
        pytest.param(90, 5, 25, id="at most 25 times"),
        pytest.param(10, 90, 5, id="five times if branching cannot reach the target"),
        pytest.param(9, 91, 1, id="not at all under a tenth of the gap"),
    ],
)
def test_the_budget_grows_with_the_subproblem_gap(subproblem_gap, rest_of_gap, growth):
    bound = 1000 - subproblem_gap - rest_of_gap
    schedule = BoundSchedule(2000, OLD_PRICES, work_per_gap=100, bound=bound, subproblem_gap=subproblem_gap)
    plan = schedule.plan_pass(incumbent(1000, bound), 0.01, NEW_PRICES, 1000 - rest_of_gap)
    assert plan.work_per_gap == pytest.approx(100 * growth)


@pytest.mark.parametrize(
    ("subproblem_gap", "dual", "keeps"),
    [(41, 950, True), (39, 950, False), (21, 910, True), (19, 910, False)],
)
def test_old_prices_stay_while_branching_has_more_to_gain_than_new_prices(subproblem_gap, dual, keeps):
    # It takes four fifths of the rise from 900 to the dual, and a fifth of the gap of 100.
    schedule = BoundSchedule(work=2000, bound=900, subproblem_gap=subproblem_gap)
    assert schedule.prefers_old_prices(incumbent(1000), dual) is keeps


@pytest.mark.parametrize(("phi", "closes"), [(1002, True), (1005, False), (math.inf, False)])
def test_branching_could_close_the_gap_if_the_rest_is_well_under_the_target(phi, closes):
    # Branching could raise the bound to 996, and four fifths of the target are about 8.
    schedule = BoundSchedule(work=2000, bound=900, subproblem_gap=96)
    assert schedule.could_close_the_gap(incumbent(phi), 0.01) is closes
