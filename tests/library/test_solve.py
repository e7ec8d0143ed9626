"""`cacheplace.solve` on instances whose answers are worked by hand."""

import pytest
from instances import network, plain, ring, sized
from oracle import Oracle

import cacheplace

TWO_CITIES = {
    "caches": [{"id": "lima", "capacity": 1}, {"id": "quito", "capacity": 1}],
    "access_cost": {"lima": {"quito": 30}, "quito": {"lima": 20}},
    "origin_cost": 100,
    "demand": {"lima": {"a": 10, "b": 4}, "quito": {"a": 6, "b": 5, "c": 1}},
}


def test_neighbours_share_the_work():
    solution = cacheplace.solve(TWO_CITIES)
    assert solution.placement == {"lima": ["a"], "quito": ["b"]}
    assert solution.phi == 4 * 30 + 6 * 20 + 1 * 100


def test_matrices_give_the_same_plan_as_mappings():
    matrices = {
        "objects": [{"id": name} for name in "abc"],
        "access_cost": [[None, 30], [20, 0]],
        "demand": [[10, 4, None], [6, 5, 1]],
    }
    assert cacheplace.solve(TWO_CITIES | matrices).placement == cacheplace.solve(TWO_CITIES).placement


def test_an_unreachable_cache_serves_nobody():
    clients = [{"id": "town", "origin_cost": 50}]
    solution = cacheplace.solve(plain([[None, 7]], [[3, 2]], [9, 1], clients=clients))
    assert solution.placement == {"c0": [], "c1": ["o0"]}
    assert solution.phi == 3 * 7 + 2 * 50


def test_a_copy_that_costs_more_than_it_saves_is_not_made():
    instance = plain([[0]], [[5, 5]], [9], objects=sized(2, 3), origin_cost=10, placement_cost=[[9, 21]])
    instance["caches"][0]["storage_cost"] = 10
    solution = cacheplace.solve(instance)
    assert solution.placement == {"c0": ["o0"]}
    assert (solution.total_access_cost, solution.total_placement_cost) == (50, 9 + 2 * 10)


def test_with_no_origin_even_the_faintest_request_is_served():
    instance = plain([[0, None], [None, 0]], [[1e15], [1e-15]], [1, 1], placement_cost=[[1e9], [1]])
    assert cacheplace.solve(instance).placement == {"c0": ["o0"], "c1": ["o0"]}


def test_a_cache_is_not_filled_one_byte_over():
    instance = plain([[0]], [[3, 2]], [10**15], objects=sized(5 * 10**14, 5 * 10**14 + 1), origin_cost=1)
    assert cacheplace.solve(instance, {"max_iterations": 2}).placement == {"c0": ["o0"]}


def test_decimal_sizes_fit_as_they_do_on_paper():
    assert cacheplace.solve(plain([[0]], [[1, 1]], [0.3], objects=sized(0.1, 0.2), origin_cost=1)).phi == 0


@pytest.mark.parametrize("demand", [{}, {"lima": {"a": 0}}])
def test_no_demand_costs_nothing(demand):
    solution = cacheplace.solve(TWO_CITIES | {"demand": demand})
    assert (solution.phi, solution.gap, solution.stopped_by) == (0, 0, "optimal")
    assert solution.placement == {"lima": [], "quito": []}
    assert solution.certificate.gamma is None


def test_gamma_and_the_ratio_follow_from_revenue_and_welfare():
    solution = cacheplace.solve(network(8, 60))
    welfare, revenue = Oracle(network(8, 60)).takings(solution.duals())
    assert solution.certificate.gamma == pytest.approx(revenue / (revenue + welfare))
    assert solution.certificate.auction_ratio == pytest.approx(1 + revenue / welfare)
    assert solution.certificate.auction_ratio_holds is (solution.phi <= revenue + welfare)


def test_the_ring_is_solved():
    assert cacheplace.solve(ring(), {"max_iterations": 3}).phi == 206


def test_a_price_lies_between_the_last_object_in_and_the_first_left_out():
    solution = cacheplace.solve(plain([[0]], [[9, 7, 4, 1]], [2], origin_cost=10), {"target_gap": 0})
    assert 40 <= solution.prices["c0"] <= 70


def test_bad_options_are_rejected_by_name():
    with pytest.raises(cacheplace.InvalidInputError, match="time_limit is 0, but must be above 0"):
        cacheplace.solve(TWO_CITIES, {"time_limit": 0})
    with pytest.raises(cacheplace.InvalidInputError, match="threads is 0, but must be at least 1"):
        cacheplace.solve(TWO_CITIES, threads=0)


def test_a_solution_answers_questions_about_its_plan():
    solution = cacheplace.solve(TWO_CITIES | {"current": {"lima": ["a"], "quito": ["a"]}})
    assert [(row.action, row.object) for row in solution.changes("quito").rows] == [
        ("evict", "a"),
        ("fetch", "b"),
    ]
    assert solution.routing(client="quito").total == 3
    assert solution.summary().phi == cacheplace.evaluate(TWO_CITIES, solution.placement).phi == 340
    for report in (solution.failures(), solution.why("a"), solution.disk()):
        assert {row.cache for row in report.rows} == {"lima", "quito"}
    assert cacheplace.Result.model_validate_json(solution.model_dump_json()).placement == solution.placement
