"""The exact method against brute force."""

import math

import numpy as np
import pytest
from cases import problems
from instances import network, plain, ring, ruled, sized, tiny
from oracle import Oracle

import cacheplace
from cacheplace.optimize.driver import solve_problem
from cacheplace.optimize.methods.auction.method import Auction
from cacheplace.optimize.methods.exact import formulation, memory, search
from cacheplace.optimize.methods.exact.search import ExactSearch
from cacheplace.optimize.state.context import start_solve

EXACT = {"method": "exact", "time_limit": 600}


def in_bytes(seed):
    """Sizes of up to 10^14 that differ by a few bytes, some tiny, and caches that a byte can overfill."""
    rng = np.random.default_rng(seed)
    caches, objects = rng.integers((1, 5), (3, 8), endpoint=True)
    unit = int(rng.choice([10**6, 2**30, 10**9, 10**12, 10**14]))
    large = rng.integers(rng.integers(2), 4, objects) * unit + rng.integers(-5, 9, objects)
    sizes = np.maximum(large, rng.integers(1, 9, objects))
    capacities = (rng.random((caches, objects)) < 0.4) @ sizes + rng.integers(2, size=caches)
    return plain(
        rng.integers(30, size=(caches, caches)).tolist(),
        rng.integers(20, size=(caches, objects)).tolist(),
        capacities.tolist(),
        objects=sized(*sizes.tolist()),
        origin_cost=float(rng.choice([40, 1e9])),
    )


def check_solve(seed, problem, oracle):
    optimum, options = oracle.optimum(), cacheplace.Options(**EXACT)
    if optimum == math.inf:
        with pytest.raises(cacheplace.SolveError) as raised:
            solve_problem(problem, options)
        assert raised.value.code == "infeasible", seed
        return
    result, *_ = solve_problem(problem, options)
    assert oracle.is_feasible(oracle.sets(result.placement)), seed
    assert result.stopped_by == "optimal", seed
    assert result.lower_bound <= optimum * (1 + 1e-14), seed
    assert result.phi == pytest.approx(optimum, rel=1e-9, abs=0), seed


def check_search(seed, problem, oracle):
    """The auction gives only its bound, so the optimum is found only if fixing leaves it in the program."""
    optimum, rng = oracle.optimum(), np.random.default_rng(seed)
    if optimum == math.inf:
        with start_solve(problem.data, cacheplace.Options(**EXACT)) as context:
            with pytest.raises(cacheplace.SolveError) as raised:
                list(ExactSearch(context).attempt(600))
            assert raised.value.code == "infeasible", seed
        return
    with start_solve(problem.data, cacheplace.Options(**EXACT), threads=1) as context:
        auction = Auction(context, placing=False)
        for _ in range(3):
            list(auction.iterate())
        for guess in rng.integers(2 ** len(oracle.caches), size=(seed % 3 * 50, len(oracle.objects), 1)):
            context.incumbent.offer(guess & ~problem.data.forbidden | problem.data.pinned)
        for _ in ExactSearch(context).attempt(600):
            assert context.incumbent.lower_bound <= optimum * (1 + 1e-14), seed
        assert context.incumbent.gap <= 1e-9, seed
        assert context.incumbent.lower_bound <= optimum * (1 + 1e-14), seed


@pytest.mark.parametrize("family", [tiny, in_bytes, ruled])
def test_the_optimum_is_found_and_proved_or_there_is_none(family, caplog):
    for case in problems(family, range(1000, 1040)):
        check_solve(*case)
    assert not caplog.records


@pytest.mark.parametrize("family", [tiny, in_bytes, ruled])
@pytest.mark.parametrize("form", ["sets", "copies"])
def test_fixing_keeps_the_optimum_under_any_cutoff(family, form, monkeypatch, caplog):
    monkeypatch.setattr(search, "EASY_ENTRIES", 1)
    if form == "copies":
        monkeypatch.setattr(formulation, "enumerate_sets", lambda reduced: None)
    for case in problems(family, range(2000, 2030)):
        check_search(*case)
    assert not caplog.records


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_the_ring_is_proved_optimal_at_any_scale(unit):
    instance = ring()
    instance["access_cost"] = (np.array(instance["access_cost"]) * unit).tolist()
    solution = cacheplace.solve(instance, EXACT)
    assert solution.optimal
    assert solution.phi == pytest.approx(206 * unit, rel=1e-12, abs=0)


def test_a_cache_is_proved_unable_to_take_one_byte_more():
    sizes = sized(5 * 10**14, 5 * 10**14 + 1)
    solution = cacheplace.solve(plain([[0]], [[3, 2]], [10**15], objects=sizes, origin_cost=1), EXACT)
    assert (solution.placement, solution.lower_bound) == ({"c0": ["o0"]}, 2)


def test_objects_that_fit_in_the_total_capacity_but_not_in_the_caches_are_infeasible():
    instance = plain([[0, 1], [1, 0]], [[1, 1, 1]] * 2, [3, 3], objects=sized(2, 2, 2))
    with pytest.raises(cacheplace.SolveError, match="no placement serves every request") as raised:
        cacheplace.solve(instance, EXACT)
    assert raised.value.code == "infeasible"


def test_caches_beyond_the_first_word_are_used():
    access, sizes = [[0] * 70], sized(4, 3, 3, 5)
    instance = plain(access, [[7, 4, 4, 6]], [0] * 63 + [6, 0, 0, 0, 0, 0, 6], objects=sizes, origin_cost=10)
    solution = cacheplace.solve(instance | {"clients": [{"id": "town"}]}, EXACT)
    assert (solution.phi, solution.lower_bound) == (60, 60)
    assert sorted(solution.placement["c63"] + solution.placement["c69"]) == ["o0", "o1", "o2"]


def test_a_network_too_large_for_brute_force_is_proved_optimal():
    instance = network(12, 150)
    solution = cacheplace.solve(instance, EXACT | {"max_iterations": 8})
    Oracle(instance).check(solution)
    assert solution.optimal
    assert solution.lower_bound <= cacheplace.solve(instance, {"method": "auction"}).phi


def test_a_program_beyond_the_memory_is_rejected_with_the_figures(monkeypatch):
    monkeypatch.setattr(memory, "memory_bytes", lambda: 4_000_000)
    instance = network(12, 30, max_size=50)
    message = (
        r'needs about \d+ MB for .* [\d,]+ entries, but may use 2 MB; use method "auto" .* gap of [\d.]+%'
    )
    with pytest.raises(cacheplace.SolveError, match=message) as raised:
        cacheplace.solve(instance, EXACT)
    assert raised.value.code == "too_large"
    assert cacheplace.solve(instance, EXACT | {"target_gap": 0.1}).stopped_by == "target_gap"
