"""Whatever the method: lower bound ≤ optimum ≤ Φ, and every figure can be recomputed."""

import math
from functools import cache
from typing import get_args

import pytest
from instances import facilities, network, tiny
from oracle import Oracle

import cacheplace
from cacheplace.schema import Method

pytestmark = pytest.mark.parametrize("method", get_args(Method))


@cache
def brute_force(seed):
    return Oracle(tiny(seed)).optimum()


@pytest.mark.parametrize("batch", range(4))
def test_the_brute_force_optimum_lies_between_the_bound_and_phi(method, batch):
    for seed in range(40 * batch, 40 * batch + 40):
        instance = tiny(seed)
        oracle, options = Oracle(instance), {"method": method, "max_iterations": 3, "target_gap": 0}
        optimum = brute_force(seed)
        if optimum == math.inf:
            with pytest.raises(cacheplace.CacheplaceError):
                cacheplace.solve(instance, options)
            continue
        solution = cacheplace.solve(instance, options)
        oracle.check(solution)
        assert solution.lower_bound <= optimum * (1 + 1e-14), seed
        assert solution.phi >= optimum * (1 - 1e-14), seed


@pytest.mark.parametrize("seed", range(5))
def test_facility_location_is_proved_optimal_although_fees_alone_fall_short(method, seed):
    instance = facilities(11, 40, seed)
    solution = cacheplace.solve(instance, {"method": method, "target_gap": 0})
    assert solution.stopped_by == "optimal"
    assert solution.phi == pytest.approx(Oracle(instance).optimum(), rel=1e-12)


@pytest.mark.parametrize(
    "shape", [{"max_size": 30}, {"origin": None}, {"origin": None, "max_size": 9, "space": 1.1}], ids=str
)
def test_more_caches_than_fit_in_a_word_give_a_checked_result(method, shape):
    instance = network(70, 300, **shape)
    Oracle(instance).check(
        cacheplace.solve(instance, {"method": method, "time_limit": 1, "target_gap": 0.02})
    )
