"""What only a large problem uses: a sample, a core, diving and chunks. The thresholds are lowered to fit."""

import numpy as np
import pytest
from instances import network, plain, ruled, sized
from oracle import Oracle

import cacheplace
from cacheplace.model import chunks
from cacheplace.optimize.lagrangian import certificate
from cacheplace.optimize.methods.auction import method


def with_wide_sizes(by_bytes):
    """Return an instance whose sizes span six orders of magnitude. Some objects fit in few of the caches."""
    instance = network(10, 4000)
    sizes = np.ceil(np.random.default_rng(0).lognormal(8, 2.4, 4000))
    for cache, share in zip(instance["caches"], np.linspace(0.04, 0.2, 10), strict=True):
        cache["capacity"] = round(share * sizes.sum())
    demand = np.array(instance["demand"]) * (sizes if by_bytes else 1)
    return instance | {"objects": sized(*sizes.tolist()), "demand": demand.tolist()}


@pytest.mark.parametrize(("by_bytes", "gap"), [(False, 0.002), (True, 0.02)])
def test_sizes_of_every_magnitude_are_placed_well_in_few_iterations(by_bytes, gap):
    instance = with_wide_sizes(by_bytes)
    solution = cacheplace.solve(instance, {"method": "auction", "max_iterations": 3})
    Oracle(instance).check(solution)
    assert solution.gap < gap


def test_chunks_change_neither_the_certificate_nor_the_equilibrium(monkeypatch):
    def outcomes():
        for seed in range(60):
            try:
                solution = cacheplace.solve(
                    ruled(seed), {"method": "auction", "max_iterations": 1}, threads=1
                )
            except cacheplace.CacheplaceError:
                continue
            Oracle(ruled(seed)).check(solution)
            yield solution.equilibrium.is_nash, pytest.approx(solution.certificate.revenue, rel=1e-9)

    expected = list(outcomes())
    monkeypatch.setattr(chunks, "CHUNK_OBJECTS", 2)
    monkeypatch.setattr(certificate, "BIDS_PER_OBJECT", 0)
    assert [(is_nash, revenue.expected) for is_nash, revenue in outcomes()] == expected


@pytest.mark.parametrize("workers", [1, 2])
def test_a_good_plan_is_a_warm_start_under_fill_budgets_too(monkeypatch, workers):
    instance = network(8, 4000, space=1)
    instance["current"] = cacheplace.solve(instance).placement
    instance["demand"] = (instance["demand"] * np.random.default_rng(0).uniform(0.9, 1.1, 4000)).tolist()
    for cache in instance["caches"]:
        cache["fill_budget"] = cache["capacity"] // 10
    monkeypatch.delattr(method.Auction, "_cold_start")
    solution = cacheplace.solve(instance, {"workers": workers})
    Oracle(instance).check(solution)
    assert solution.gap <= 0.001


def test_prices_stay_in_range_where_the_pools_cannot_balance_them():
    rng = np.random.default_rng(1)
    instance = plain(
        rng.integers(1, 101, (200, 200)).tolist(), rng.integers(1, 11, (200, 20)).tolist(), [1] * 200
    )
    assert cacheplace.solve(instance, {"method": "auction", "max_iterations": 1}).gap < 0.5
