"""Whenever a solve stops, it has a checked result."""

import threading
from typing import get_args

import pytest
from instances import network
from oracle import Oracle

import cacheplace
from cacheplace.schema import Method

pytestmark = pytest.mark.parametrize("method", get_args(Method))

# Its gap does not close, so only a limit ends the solve.
ENDLESS = network(30, 400, most_size=50)


def solve(method, on_progress=None, cancelled=None, threads=None, instance=ENDLESS, **options):
    options = {"method": method, "target_gap": 0, "time_limit": 600} | options
    return cacheplace.solve(instance, options, on_progress=on_progress, cancelled=cancelled, threads=threads)


@pytest.mark.parametrize("seconds", [1e-6, 0.02, 0.3])
def test_the_time_limit_leaves_a_result(method, seconds):
    solution = solve(method, time_limit=seconds)
    assert solution.stopped_by == "time_limit"
    Oracle(ENDLESS).check(solution)


def test_the_target_gap_is_met(method):
    solution = solve(method, target_gap=0.2)
    assert solution.stopped_by == "target_gap"
    assert 0 < solution.gap <= 0.2


def test_cancelling_keeps_the_best_so_far(method):
    seen = []
    solution = solve(method, seen.append, cancelled=lambda: len(seen) > 3)
    assert solution.stopped_by == "cancelled"
    assert solution.phi <= seen[-1].phi
    Oracle(ENDLESS).check(solution)


def test_progress_only_improves(method):
    seen = []
    solve(method, seen.append, cancelled=lambda: len(seen) > 12)
    costs, bounds = [step.phi for step in seen], [step.lower_bound for step in seen]
    assert costs == sorted(costs, reverse=True)
    assert bounds == sorted(bounds)
    assert costs[-1] < costs[0]
    assert bounds[0] < bounds[-1] <= costs[-1]


def test_a_repeat_gives_the_same_placement_on_any_number_of_threads(method):
    instance = network(6, 8000, space=1.5, most_size=9)
    one, three = (solve(method, threads=n, instance=instance, seed=7, max_iterations=1) for n in (1, 3))
    assert one.stopped_by == "max_iterations"
    assert (one.placement, one.lower_bound) == (three.placement, three.lower_bound)


def test_an_error_in_the_callback_reaches_the_caller_and_leaves_no_thread(method):
    with pytest.raises(ZeroDivisionError):
        solve(method, lambda progress: 1 / 0)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("cacheplace")]
