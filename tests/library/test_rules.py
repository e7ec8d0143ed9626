"""Current contents, fill costs and budgets, pins, bans, copy counts and `start`."""

import math
from typing import get_args

import pytest
from instances import network, plain, ruled, sized
from oracle import Oracle

import cacheplace
from cacheplace.schema import Method

every_method = pytest.mark.parametrize("method", get_args(Method))
FEW = {"max_iterations": 2}


def one_cache(demand, capacity, **more):
    instance = plain([[0]], [demand], [capacity], origin_cost=10)
    instance["caches"][0] |= {name: more.pop(name) for name in ("fill_cost", "fill_budget") if name in more}
    return instance | more


def twins(demand, capacity, **more):
    """Two caches that serve one client equally well."""
    return plain([[1, 1]], [demand], [capacity] * 2, clients=[{"id": "u"}], origin_cost=10) | more


@every_method
def test_mixed_rules_agree_with_brute_force(method):
    proves = method in ("auto", "exact")
    options = {"method": method, "target_gap": 0} | ({} if proves else {"max_iterations": 3})
    for seed in range(60):
        instance = ruled(seed)
        oracle = Oracle(instance)
        optimum = oracle.optimum()
        if optimum == math.inf:
            with pytest.raises(cacheplace.CacheplaceError) as error:
                cacheplace.solve(instance, options)
            assert not proves or getattr(error.value, "code", "infeasible") == "infeasible", seed
            continue
        solution = cacheplace.solve(instance, options)
        oracle.check(solution)
        assert solution.lower_bound <= optimum * (1 + 1e-14), seed
        assert not proves or solution.phi == pytest.approx(optimum, rel=1e-9), seed


@every_method
def test_a_current_that_no_longer_fits_is_evicted(method):
    instance = one_cache([1, 5, 3], 2, current={"c0": ["o0", "gone", "o1", "o2"]}, fill_budget=0)
    assert cacheplace.solve(instance, FEW | {"method": method}).placement == {"c0": ["o1", "o2"]}


def test_a_fill_cost_is_paid_only_for_new_copies():
    solution = cacheplace.solve(one_cache([2, 3, 9], 2, current={"c0": ["o0"]}, fill_cost=15))
    assert solution.placement == {"c0": ["o0", "o2"]}
    assert (solution.total_access_cost, solution.total_placement_cost) == (30, 15)


def test_a_fill_budget_is_spent_on_the_best_object():
    instance = one_cache([1, 1, 5, 9], 2, current={"c0": ["o0", "o1"]}, fill_budget=1)
    assert cacheplace.solve(instance).phi == 10 * (1 + 5)


def test_a_pin_is_kept_and_a_ban_obeyed():
    instance = one_cache([0, 9, 5, 1], 2, pinned={"c0": ["o0"]}, forbidden={"c0": ["o1"]})
    assert cacheplace.solve(instance).placement == {"c0": ["o0", "o2"]}


def test_min_copies_holds_for_an_object_that_nobody_asks_for():
    instance = twins([0, 9], 1, objects=[{"id": "o0", "min_copies": 2}, {"id": "o1"}])
    assert cacheplace.solve(instance).placement == {"c0": ["o0"], "c1": ["o0"]}


@every_method
@pytest.mark.parametrize(
    ("instance", "current"),
    [
        (twins([3, 3], 1), {"c0": ["o1"], "c1": ["o0"]}),
        (twins([3, 3], 1), {"c0": ["o0"], "c1": ["o1"]}),
        (twins([3, 0, 0], 2), {"c0": ["o1", "o2"], "c1": ["o0"]}),
        (twins([3, 3, 3], 1), {"c0": ["o2"], "c1": ["o1"]}),
    ],
)
def test_between_plans_of_equal_cost_the_current_one_is_kept(method, instance, current):
    solution = cacheplace.solve(instance | {"current": current}, FEW | {"method": method})
    assert solution.placement == current


@every_method
def test_only_what_must_change_is_fetched(method):
    current = {"c0": ["o3", "o4"], "c1": ["o0", "o1"]}
    solution = cacheplace.solve(twins([5, 5, 5, 5, 1], 2, current=current), FEW | {"method": method})
    assert solution.placement == {"c0": ["o2", "o3"], "c1": ["o0", "o1"]}


def test_a_start_that_ties_with_current_gives_way_to_it():
    current, start = {"c0": ["o1"], "c1": ["o0"]}, {"c0": ["o0"], "c1": ["o1"]}
    assert cacheplace.solve(twins([3, 3], 1, current=current), {"start": start}).placement == current


@every_method
def test_solving_again_from_a_plan_does_not_raise_its_cost(method):
    instance = network(12, 300, max_size=5)
    first = cacheplace.solve(instance, {"method": "auction", "max_iterations": 4, "target_gap": 0})
    again = cacheplace.solve(instance, {"method": method, "start": first.placement, "time_limit": 0.2})
    assert again.phi <= first.phi
    Oracle(instance).check(again)


def test_a_start_that_breaks_the_rules_is_repaired():
    instance = one_cache([1, 2, 3, 4], 2, pinned={"c0": ["o0"]}, forbidden={"c0": ["o3"]})
    solution = cacheplace.solve(instance, {"start": {"c0": ["o1", "o2", "o3", "gone"]}})
    assert solution.placement == {"c0": ["o0", "o2"]}


@pytest.mark.parametrize(
    ("instance", "message"),
    [
        (
            one_cache([1], 1, pinned={"c0": ["o0"]}, forbidden={"c0": ["o0"]}),
            'pinned["c0"] has object "o0", which is also forbidden there',
        ),
        (
            one_cache([1, 1], 4, objects=sized(2, 3), pinned={"c0": ["o0", "o1"]}),
            'pinned["c0"] takes 5, but the cache\'s capacity is 4',
        ),
        (
            one_cache([1, 1], 9, pinned={"c0": ["o0", "o1"]}, current={"c0": ["o0"]}, fill_budget=0),
            'pinned["c0"] needs 1 fetched, but the fill_budget is 0',
        ),
        (
            twins([1], 1, objects=[{"id": "x", "min_copies": 2}], forbidden={"c1": ["x"]}),
            'objects[0].min_copies is 2, but object "x" is allowed, and fits, in 1 cache',
        ),
        (
            twins([1, 1], 1, objects=[{"id": name, "min_copies": 2} for name in "xy"]),
            "caches have a total capacity of 2, but min_copies and pins take 4",
        ),
        (
            one_cache([1], 1, origin_cost=None, forbidden={"c0": ["o0"]}),
            'includes object "o0", but bans, pins or fill budgets keep it out of every cache',
        ),
        (one_cache([1], 1, pinned={"c0": ["o9"]}), 'pinned["c0"] names an unknown object, "o9"'),
        (one_cache([1], 1, current={"c9": []}), 'current names an unknown cache, "c9"'),
        (one_cache([1], 1, current={"c0": [7]}), 'current["c0"][0] is 7, but must be text'),
    ],
)
def test_contradictions_are_rejected_by_name(instance, message):
    with pytest.raises(cacheplace.InvalidInputError) as raised:
        cacheplace.solve(instance)
    assert message in str(raised.value)
