"""Whenever a solve stops, it has a checked result."""

import threading
from typing import get_args

import numpy as np
import pytest
from instances import network, plain, sized
from oracle import Oracle

import cacheplace
from cacheplace.inputs.building import build_problem
from cacheplace.optimize.state.context import start_solve
from cacheplace.optimize.state.steps import Event, next_iteration, run_until_stopped
from cacheplace.schema import Method

every_method = pytest.mark.parametrize("method", get_args(Method))

# Its gap does not close, so only a limit ends the solve.
ENDLESS = network(30, 400, max_size=50)
# Holding o0 costs 80, holding o1 costs 110, and holding both o1 and o2 is optimal at 70.
KNAPSACK = plain([[0]], [[7, 4, 4]], [6], objects=sized(4, 3, 3), origin_cost=10)


def solve(method, on_progress=None, cancelled=None, threads=None, instance=ENDLESS, **options):
    options = {"method": method, "target_gap": 0, "time_limit": 600} | options
    return cacheplace.solve(instance, options, on_progress=on_progress, cancelled=cancelled, threads=threads)


@every_method
@pytest.mark.parametrize("seconds", [1e-6, 0.02, 0.3])
def test_the_time_limit_leaves_a_result(method, seconds):
    solution = solve(method, time_limit=seconds)
    assert solution.stopped_by == "time_limit"
    Oracle(ENDLESS).check(solution)


@every_method
def test_the_target_gap_is_met(method):
    solution = solve(method, target_gap=0.2)
    assert solution.stopped_by == "target_gap"
    assert 0 < solution.gap <= 0.2


@every_method
def test_cancelling_keeps_the_best_so_far(method):
    seen = []
    solution = solve(method, seen.append, cancelled=lambda: len(seen) > 3)
    assert solution.stopped_by == "cancelled"
    assert solution.phi <= seen[-1].phi
    Oracle(ENDLESS).check(solution)


@every_method
def test_progress_only_improves(method):
    seen = []
    solve(method, seen.append, cancelled=lambda: len(seen) > 12)
    costs, bounds = [step.phi for step in seen], [step.lower_bound for step in seen]
    assert costs == sorted(costs, reverse=True)
    assert bounds == sorted(bounds)
    assert costs[-1] < costs[0]
    assert bounds[0] < bounds[-1] <= costs[-1]


@every_method
def test_a_repeat_gives_the_same_placement_on_any_number_of_threads(method):
    instance = network(6, 8000, space=1.5, max_size=9)
    one, three = (solve(method, threads=n, instance=instance, seed=7, max_iterations=1) for n in (1, 3))
    assert one.stopped_by == "max_iterations"
    assert (one.placement, one.lower_bound) == (three.placement, three.lower_bound)


@every_method
def test_an_error_in_the_callback_reaches_the_caller_and_leaves_no_thread(method):
    with pytest.raises(ZeroDivisionError):
        solve(method, lambda progress: 1 / 0)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("cacheplace")]


def started(**options):
    data = build_problem(cacheplace.Instance(**KNAPSACK)).data
    return start_solve(data, cacheplace.Options(time_limit=600, **options), threads=1)


def holding(*objects):
    return np.array([[obj in objects] for obj in range(3)], np.int64)


def steps_taken(events, bound, **options):
    """Return how many of these steps are taken when Φ is 70, and why the solve stopped."""
    taken = []

    def method():
        for event in events:
            taken.append(event)
            yield event

    with started(**options) as context:
        context.incumbent.offer(holding(1, 2))
        context.incumbent.offer_bound(bound)
        run_until_stopped(context, method(), None)
        return len(taken), context.stop.reason


def test_the_target_gap_stops_a_solve_only_at_the_step_after_it_is_enabled():
    events = [None, Event.ITERATION_END, Event.ENABLE_GAP_STOP, None, None]
    assert steps_taken(events, bound=63, target_gap=0.2) == (4, "target_gap")
    assert steps_taken(events, bound=63, target_gap=0.05) == (5, None)


def test_the_target_gap_can_be_disabled_again():
    events = [Event.ENABLE_GAP_STOP, Event.DISABLE_GAP_STOP, None, None]
    assert steps_taken(events, bound=63, target_gap=0.2) == (4, None)


def test_proved_optimality_stops_a_solve_before_the_target_gap_is_enabled():
    assert steps_taken([None, None], bound=70) == (1, "target_gap")


def test_only_the_ends_of_iterations_count_toward_max_iterations():
    events = [None, Event.ENABLE_GAP_STOP, Event.ITERATION_END] * 3
    assert steps_taken(events, bound=63, max_iterations=2) == (6, "max_iterations")


def test_next_iteration_leaves_a_method_open_for_more():
    steps = (event for event in [None, Event.ITERATION_END, Event.ENABLE_GAP_STOP])
    assert list(next_iteration(steps)) == [None, Event.ITERATION_END]
    assert list(steps) == [Event.ENABLE_GAP_STOP]


def test_auto_reports_the_last_method_that_lowered_the_cost():
    offers = [
        (holding(1), None, "auction"),  # The caller's own placement.
        (holding(0), "glauber", "glauber"),
        (holding(0), "exact", "glauber"),  # It is no better.
        (holding(0, 1, 2), "exact", "glauber"),  # It does not fit.
        (holding(1, 2), "exact", "exact"),
    ]
    with started(method="auto") as context:
        for placement, found_by, reported in offers:
            context.incumbent.offer(placement, found_by)
            assert context.reported_method == reported


def test_any_other_method_reports_its_own_name():
    with started(method="exact") as context:
        context.incumbent.offer(holding(1, 2), "auction")
        assert context.reported_method == "exact"
