"""Tests of the branching budget of the Lagrangian bound, against values that were worked by hand."""

import math
from types import SimpleNamespace

import pytest
from instances import plain

from cacheplace import Instance
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.reading import parse
from cacheplace.optimize.lagrangian.schedule import BoundSchedule


def incumbent(phi, lower_bound=0):
    return SimpleNamespace(phi=phi, lower_bound=lower_bound)


def test_the_work_of_a_step_counts_only_the_pairs_that_have_demand():
    instance = plain([[0, 1], [1, 0]], [[5, 0, 1], [0, 3, 2]], [1, 1], origin_cost=9)
    schedule = BoundSchedule.of(build_problem(parse(Instance, instance)).data)
    assert schedule.work == 10_025.5  # 4 pairs × (2 + 100) / 16 lanes + 10,000


@pytest.mark.parametrize(
    ("phi", "dual", "budget"),
    [(600, 500, 120_000), (400, -500, 150_000), (math.inf, 500, 120_000), (0, 0, 60_000_000)],
)
def test_the_first_budget_is_relative_to_the_smaller_of_phi_and_the_dual(phi, dual, budget):
    schedule = BoundSchedule(work=2000)
    schedule.increase_budget(incumbent(phi), 0.01, dual)
    assert (schedule.work_per_gap, schedule.is_probe, schedule.root_steps) == (budget, False, 200)


# A target of 1% of 1,000 allows a subproblem gap of 7. To divide a gap by 8 takes 8 ** (1 / 0.6) = 32 times
# the budget.
@pytest.mark.parametrize(("subproblem_gap", "growth"), [(56, 32), (7, 10), (0, 10), (1e300, 300)])
def test_a_large_problem_starts_with_a_probe_that_predicts_the_next_budget(subproblem_gap, growth):
    schedule = BoundSchedule(work=1e8)
    schedule.increase_budget(incumbent(1200), 0.01, 1000)
    assert (schedule.work_per_gap, schedule.is_probe, schedule.root_steps) == (3e8, True, 40)

    schedule.subproblem_gap = subproblem_gap
    schedule.increase_budget(incumbent(1200), 0.01, 1000)
    assert schedule.work_per_gap == pytest.approx(3e8 * growth)
    assert (schedule.is_probe, schedule.root_steps) == (False, 200)


# The target allows a gap of 10. If 5 of the gap is not the subproblems', they may keep 0.7 × 5 = 3.5, and to
# divide their gap by 1.5 ** 3 takes 1.5 ** 5 times the budget.
@pytest.mark.parametrize(
    ("subproblem_gap", "rest_of_gap", "growth"),
    [
        pytest.param(3.5 * 1.5**3, 5, 7.59375, id="as predicted"),
        pytest.param(3.5, 5, 2, id="at least twice"),
        pytest.param(28, 5, 25, id="at most 25 times"),
        pytest.param(10, 90, 5, id="five times if branching cannot reach the target"),
        pytest.param(9, 91, 1, id="not at all under a tenth of the gap"),
    ],
)
def test_the_budget_grows_with_the_subproblem_gap(subproblem_gap, rest_of_gap, growth):
    schedule = BoundSchedule(work=2000, work_per_gap=100, subproblem_gap=subproblem_gap)
    schedule.increase_budget(incumbent(1000, 1000 - subproblem_gap - rest_of_gap), 0.01, 990)
    assert schedule.work_per_gap == pytest.approx(100 * growth)


@pytest.mark.parametrize(
    ("subproblem_gap", "dual", "keeps"),
    [(41, 950, True), (39, 950, False), (21, 910, True), (19, 910, False)],
)
def test_old_prices_stay_while_branching_has_more_to_gain_than_new_prices(subproblem_gap, dual, keeps):
    # It takes four fifths of the rise from 900 to the dual, and a fifth of the gap of 100.
    schedule = BoundSchedule(work=2000, bound=900, subproblem_gap=subproblem_gap)
    assert schedule.prefers_old_prices(incumbent(1000), dual) is keeps


@pytest.mark.parametrize(("phi", "closes"), [(1000, True), (1002, False), (math.inf, False)])
def test_branching_could_close_the_gap_if_the_rest_is_under_half_of_the_target(phi, closes):
    # Branching could raise the bound to 996, and half of the target is about 5.
    schedule = BoundSchedule(work=2000, bound=900, subproblem_gap=96)
    assert schedule.could_close_the_gap(incumbent(phi), 0.01) is closes
