"""The dynamic program with which `auto` solves tiny instances, without starting HiGHS."""

import math

import pytest
from instances import network, plain, ring, ruled, sized
from oracle import Oracle

import cacheplace
from cacheplace.inputs.building import build_problem
from cacheplace.optimize.methods import auto
from cacheplace.optimize.methods.exact import dynamic_program
from cacheplace.optimize.methods.exact.dynamic_program import solve_if_tiny
from cacheplace.optimize.state.context import start_solve
from cacheplace.schema import Instance, Options


def incumbent_of(instance):
    """Return what the dynamic program finds by itself, with no prices and no placement to prune by."""
    with start_solve(build_problem(Instance(**instance)).data, Options(), threads=1) as context:
        solve_if_tiny(context)
        return context.incumbent


def test_it_finds_the_brute_force_optimum_under_every_rule():
    for seed in range(55):
        instance = ruled(seed)
        optimum = Oracle(instance).optimum()
        if optimum == math.inf:
            with pytest.raises(cacheplace.CacheplaceError):
                incumbent_of(instance)
            continue
        incumbent = incumbent_of(instance)
        assert incumbent.phi == pytest.approx(optimum, rel=1e-13), seed
        assert optimum * (1 - 1e-12) <= incumbent.lower_bound <= optimum * (1 + 1e-14), seed


@pytest.mark.parametrize(
    "instance",
    [
        ring(),
        plain([[0, 3, 7], [3, 0, 5], [7, 5, 0]], [[5, 3, 1]] * 3, [4] * 3, objects=sized(3, 2, 2)),
        *(network(3, 3, seed, space=1.2, max_size=9) for seed in range(5)),
    ],
)
def test_auto_proves_a_tiny_instance_optimal_in_one_iteration_without_highs(instance, monkeypatch):
    monkeypatch.delattr(auto.ExactSearch, "attempt")
    solution = cacheplace.solve(instance, {"max_iterations": 1})
    assert solution.optimal
    assert solution.phi == pytest.approx(Oracle(instance).optimum(), rel=1e-13)


def test_it_claims_nothing_when_the_states_are_too_many(monkeypatch):
    monkeypatch.setattr(dynamic_program, "MAX_CELLS", 400)
    incumbent = incumbent_of(ring())
    assert (incumbent.placement, incumbent.lower_bound) == (None, 0)
