"""The glauber method. What holds for every method is in test_soundness.py and test_stopping.py."""

import math

import numpy as np
import pytest
from cases import problems
from instances import network, plain, ring, ruled, sized
from moves import best_gain
from oracle import Oracle

import cacheplace
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.reading import parse
from cacheplace.model.objective import measure
from cacheplace.optimize.driver import solve_problem
from cacheplace.optimize.game import chain
from cacheplace.optimize.game.placement_state import SPACE, new_game_data, new_placement_state
from cacheplace.optimize.methods.auction.method import Auction
from cacheplace.optimize.methods.glauber import initial_placement
from cacheplace.optimize.methods.glauber.annealer import Annealer
from cacheplace.optimize.methods.glauber.initial_placement import first_placement
from cacheplace.optimize.methods.glauber.moves import anneal
from cacheplace.optimize.state.context import start_solve

GLAUBER = {"method": "glauber", "time_limit": 600, "target_gap": 0}


def solve(instance, beta=None, threads=None, **options):
    return cacheplace.solve(instance, GLAUBER | {"glauber": {"beta": beta}} | options, threads=threads)


def started(instance, threads=1, **options):
    data = build_problem(parse(cacheplace.Instance, instance)).data
    return start_solve(data, cacheplace.Options(**GLAUBER | options), threads=threads)


def peers(count, objects):
    rng = np.random.default_rng(0)
    costs = np.triu(rng.integers(1, 100, (count, count)), 1)
    return plain((costs + costs.T).tolist(), rng.integers(1, 10, (count, objects)).tolist(), [1] * count)


def greedy_phi(instance):
    with started(instance) as context:
        return measure(context.data, first_placement(context)).phi


@pytest.fixture(params=[chain.MAX_TABLE_SIZE, 0], ids=["table", "no table"])
def _either_layout(request, monkeypatch):
    monkeypatch.setattr(chain, "MAX_TABLE_SIZE", request.param)


@pytest.mark.usefixtures("_either_layout")
def test_annealing_comes_close_to_the_bound_on_a_long_tail():
    instance = network(12, 200)
    solution = solve(instance, max_iterations=4)
    Oracle(instance).check(solution)
    assert solution.equilibrium.is_nash
    assert solution.gap < 0.02
    assert solution.phi < 0.95 * greedy_phi(instance)


@pytest.mark.usefixtures("_either_layout")
def test_the_rules_are_obeyed_and_the_optimum_is_nearly_always_found():
    found = []
    for seed, problem, oracle in problems(ruled, range(120)):
        if (optimum := oracle.optimum()) < math.inf:
            result, *_ = solve_problem(problem, cacheplace.Options(**GLAUBER, max_iterations=3))
            sets = oracle.sets(result.placement)
            assert oracle.is_feasible(sets), seed
            assert result.equilibrium.is_nash, seed
            assert best_gain(oracle, sets) < 1e-11, seed
            assert result.lower_bound <= optimum * (1 + 1e-14), seed
            found.append(result.phi <= optimum * (1 + 1e-9))
    assert len(found) > 30
    assert np.mean(found) > 0.95


@pytest.mark.usefixtures("_either_layout")
@pytest.mark.parametrize("beta", [0, 0.01])
def test_what_a_chain_keeps_up_to_date_stays_true(beta):
    instance = network(70, 30, space=9, max_size=9)
    instance["objects"] = sized(*(item["size"] / 10 for item in instance["objects"]))
    for cache in instance["caches"]:
        cache |= {"capacity": cache["capacity"] / 10, "storage_cost": 3}
    with started(instance) as context:
        game, start = new_game_data(context), first_placement(context)
        walker = chain.new_chain(
            game, new_placement_state(context, game, start), chain.count_slots(context), 0
        )
        anneal(
            game,
            walker,
            np.full(1, beta, float),
            np.array([50_000]),
            start.copy(),
            np.zeros(1),
            context.halt,
        )
        chain.take_glauber_steps(game, walker, float(beta), 2000, chain.new_actions(game), context.halt)
        kept = walker.state
        fresh = new_placement_state(context, game, kept.placement)
        assert (kept.placement != start).any()
        assert context.incumbent.offer(kept.placement) - measure(context.data, start).phi == pytest.approx(
            walker.tracker[chain.CURRENT_PHI]
        )
    np.testing.assert_equal((kept.nearest, kept.fallback), (fresh.nearest, fresh.fallback))
    np.testing.assert_allclose(kept.room[SPACE], fresh.room[SPACE], rtol=0, atol=2e-15)


@pytest.mark.parametrize("seconds", [0.05, 0.4])
def test_it_ends_with_best_response_when_the_time_limit_ends_it(seconds):
    solution = solve(peers(40, 6), time_limit=seconds)
    assert solution.stopped_by == "time_limit"
    assert solution.equilibrium.is_nash


def test_an_anneal_that_is_cancelled_still_ends_with_best_response_and_is_kept():
    with started(network(30, 2000)) as context:
        search = Annealer(context)
        list(search.iterate(seconds=0))
        before, steps = context.incumbent.phi, search.iterate()
        next(steps)
        assert context.incumbent.phi == before
        context.stop.request("cancelled")
        steps.close()
        assert context.incumbent.phi < before


def test_no_copy_is_made_that_saves_nothing():
    solution = solve(network(9, 40, space=30) | {"demand": [[5, 3] + [0] * 38] * 9}, max_iterations=2)
    assert {name for held in solution.placement.values() for name in held} == {"o0", "o1"}


def test_a_placement_is_found_where_greedy_and_best_response_find_none():
    demand = [[90, 0, 1, 1, 1], [0, 90, 1, 1, 1]]
    instance = plain([[0, 1], [1, 0]], demand, [10, 9], objects=sized(5, 5, 3, 3, 3))
    with started(instance) as context:
        list(Annealer(context).iterate(seconds=0))
        assert context.incumbent.placement is None
    assert solve(instance, max_iterations=2).placement == {"c0": ["o0", "o1"], "c1": ["o2", "o3", "o4"]}


def test_costs_of_wildly_different_scales_give_the_optimum():
    instance = plain([[1e-80, 1e60], [7, 1e-80]], [[5, 4, 3], [1, 2, 6]], [1, 1], origin_cost=1e70)
    assert solve(instance, max_iterations=2).phi == pytest.approx(Oracle(instance).optimum(), rel=1e-12)


def test_a_start_that_does_not_fit_is_not_used(monkeypatch):
    monkeypatch.setattr(initial_placement, "fill_greedily", lambda context, placement: placement.fill(0b1111))
    assert solve(ring(), max_iterations=2).phi == 206


def test_each_thread_runs_a_chain():
    def steps(threads):
        with started(peers(20, 4), threads) as context:
            list(Annealer(context).iterate())
            return context.glauber_stats[0].report().steps

    assert steps(3) == 3 * steps(1) > 0


def test_the_annealer_improves_on_a_placement_from_the_auction():
    with started(peers(70, 9), max_iterations=9) as context:
        list(Auction(context).iterate())
        before, search = context.incumbent.phi, Annealer(context)
        for _ in range(4):
            list(search.iterate())
        assert context.incumbent.phi < before


def test_a_small_instance_whose_gap_stays_open_converges():
    knapsack = plain([[0]], [[7, 5, 5]], [5], objects=sized(4, 3, 3), origin_cost=1)
    solution = cacheplace.solve(knapsack, {"method": "glauber", "time_limit": 600})
    assert (solution.phi, solution.stopped_by) == (10, "converged")


def test_an_anneal_reports_its_range_of_beta():
    report = solve(network(8, 60), max_iterations=2).glauber
    assert report.steps > 0
    assert 0 < report.beta_threshold < report.beta_min < report.beta_max
    assert report.under_threshold is False
    assert solve(network(8, 60, max_size=5), max_iterations=1).glauber.beta_threshold is None
    assert cacheplace.solve(ring(), {"method": "auction", "max_iterations": 1}).glauber is None


@pytest.mark.parametrize(("beta", "under"), [(0, True), (1e-12, True), (0.03, False), (1e308, False)])
def test_a_fixed_beta_is_held_and_compared_with_the_threshold(beta, under):
    instance = peers(30, 5)
    one, two = (solve(instance, beta, threads, max_iterations=3) for threads in (1, 2))
    Oracle(instance).check(one)
    assert (one.glauber.beta_min, one.glauber.beta_max, one.glauber.under_threshold) == (beta, beta, under)
    assert (one.placement, one.glauber) == (two.placement, two.glauber)


def test_only_a_cold_enough_chain_optimises():
    instance = peers(30, 5)
    hot, cold, frozen = (solve(instance, beta, max_iterations=5) for beta in (0, 0.03, 1e308))
    assert cold.phi < frozen.phi < hot.phi == greedy_phi(instance)
    assert frozen.equilibrium.is_nash


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "glauber", "glauber": {"beta": -1}}, "glauber.beta is -1, but must be at least 0"),
        ({"method": "glauber", "glauber": {"temperature": 1}}, "glauber.temperature is not a known field"),
        ({"glauber": {"beta": 1}}, 'beta needs the method "glauber", but the method is "auto"'),
    ],
)
def test_bad_settings_are_rejected(options, message):
    with pytest.raises(cacheplace.InvalidInputError, match=message):
        cacheplace.solve(ring(), options)
