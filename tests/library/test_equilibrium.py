"""Tests of a result's `equilibrium`, and of best response, against trying every move."""

from typing import get_args

import numpy as np
import pytest
from cases import problems
from instances import network, plain, ruled, sized, tiny
from moves import best_gain, random_sets, rises
from oracle import Oracle

import cacheplace
from cacheplace.optimize.game.equilibrium import check_equilibrium
from cacheplace.optimize.game.placement_state import new_game_data, new_placement_state
from cacheplace.optimize.game.response import run_best_response
from cacheplace.optimize.state.context import start_solve
from cacheplace.schema import Method


@pytest.mark.parametrize("family", [tiny, ruled])
def test_the_verdict_is_that_of_trying_every_move_before_and_after_best_response(family):
    verdicts = []
    for seed, problem, oracle in problems(family, range(300)):
        sets = random_sets(oracle, np.random.default_rng(seed))
        if not oracle.is_feasible(sets):
            continue
        with start_solve(problem.data, cacheplace.Options(time_limit=600), threads=1) as context:
            game = new_game_data(context)
            placement = np.array([[sum(1 << i for i in caches)] for caches in sets])
            state = new_placement_state(context, game, placement)
            is_nash = check_equilibrium(context.threads, game, state, oracle.phi(sets)).is_nash
            gain = best_gain(oracle, sets)
            assert gain < 1e-11 if is_nash else gain > 0, seed
            verdicts.append(is_nash)

            run_best_response(context, game, state)
            final_sets = oracle.sets(problem.name_placement(state.placement))
            assert oracle.is_feasible(final_sets), seed
            assert oracle.phi(final_sets) <= oracle.phi(sets), seed
            assert best_gain(oracle, final_sets) < 1e-11, seed
            found = check_equilibrium(context.threads, game, state, oracle.phi(final_sets))
            assert found.is_nash, seed
            assert found.lower_bound is None or found.lower_bound <= oracle.optimum(), seed
    assert min(verdicts.count(True), verdicts.count(False)) > 20


@pytest.mark.parametrize("method", get_args(Method))
@pytest.mark.parametrize("max_size", [1, 9])
def test_every_result_says_whether_it_is_an_equilibrium(method, max_size):
    instance = network(18, 12, space=4, max_size=max_size)
    solution = cacheplace.solve(instance, {"method": method, "max_iterations": 1, "time_limit": 2})
    oracle = Oracle(instance)
    sets = oracle.sets(solution.placement)
    assert solution.equilibrium.is_nash == (best_gain(oracle, sets) < 1e-12)
    if solution.equilibrium.is_nash and max_size == 1:
        assert solution.equilibrium.lower_bound == pytest.approx(solution.phi - rises(oracle, sets))
        assert solution.equilibrium.lower_bound <= solution.lower_bound
    else:
        assert solution.equilibrium.lower_bound is None


def test_the_bound_keeps_the_cost_of_a_lost_copy():
    instance = plain([[1]], [[5, 3]], [1], origin_cost=11, placement_cost=[[4, 0]])
    found = cacheplace.Game(instance).equilibrium({"c0": ["o0"]})
    assert found.lower_bound == pytest.approx((5 * 1 + 3 * 11 + 4) - 5 * 10)


@pytest.mark.parametrize("change", [{"origin_cost": None}, {"objects": sized(1, 0.5)}], ids=str)
def test_a_sole_source_or_unequal_sizes_give_no_bound(change):
    instance = plain([[0, 1], [1, 0]], [[5, 0], [0, 3]], [1, 1], origin_cost=9)
    placement = {"c0": ["o0"], "c1": ["o1"]}
    assert cacheplace.Game(instance).equilibrium(placement).lower_bound is not None
    found = cacheplace.Game(instance | change).equilibrium(placement)
    assert (found.is_nash, found.lower_bound) == (True, None)


def test_a_gain_is_seen_beside_a_cost_that_dwarfs_it():
    instance = plain([[0]], [[1e30, 2, 3]], [1], objects=sized(2, 1, 1), origin_cost=1)
    assert not cacheplace.Game(instance).equilibrium({"c0": ["o1"]}).is_nash
