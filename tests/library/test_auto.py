"""What `auto` adds to the auction, and the shapes on which prices alone do badly."""

import pytest
from instances import network, plain, ring, sized
from oracle import Oracle

import cacheplace

# The sizes add up to the total capacity, but no cache takes two of the large objects.
UNPACKABLE = plain([[0, 1], [1, 0]], [[1] * 4] * 2, [5, 5], objects=sized(3, 3, 3, 1))


def test_the_ring_is_proved_optimal_although_its_fees_prove_little():
    solution = cacheplace.solve(ring())
    assert (solution.phi, solution.optimal) == (206, True)
    assert solution.certificate.social_welfare <= 8 + 1e-9


def test_sizes_that_cannot_be_packed_are_proved_infeasible():
    with pytest.raises(cacheplace.SolveError) as error:
        cacheplace.solve(UNPACKABLE)
    assert error.value.code == "infeasible"


def test_a_large_shortage_is_proved_infeasible_by_prices():
    """Each of two clients could be served alone, but they share the one cache that they reach."""
    demand = [[1] * 300 + [0] * 300, [0] * 300 + [1] * 300]
    instance = plain([[1, None], [1, None]], demand, [500, 500], clients=[{"id": "a"}, {"id": "b"}])
    with pytest.raises(cacheplace.SolveError) as error:
        cacheplace.solve(instance, {"method": "auction"})
    assert error.value.code == "infeasible"


def test_the_auction_does_not_call_a_hard_packing_infeasible():
    with pytest.raises(cacheplace.SolveError) as error:
        cacheplace.solve(UNPACKABLE, {"method": "auction", "max_iterations": 2})
    assert error.value.code == "no_placement_found"


def greedy_phi(instance):
    """First fit by requests per unit of size, which is what greedy comes to when all links are alike."""
    oracle, unused = Oracle(instance), [cache["capacity"] for cache in instance["caches"]]
    sets = [set() for _ in oracle.sizes]
    for obj in sorted(range(len(sets)), key=lambda obj: -oracle.cost(obj, ()) / oracle.sizes[obj]):
        for cache in [cache for cache in range(len(unused)) if unused[cache] >= oracle.sizes[obj]][:1]:
            sets[obj], unused[cache] = {cache}, unused[cache] - oracle.sizes[obj]
    return oracle.phi(sets)


@pytest.mark.parametrize("seed", range(3))
def test_equal_links_and_a_tight_packing_beat_greedy(seed):
    instance = network(12, 150, seed, space=0.8, max_size=1000) | {"access_cost": [[10] * 12] * 12}
    assert cacheplace.solve(instance, {"max_iterations": 2}).phi < greedy_phi(instance)


def test_branching_proves_what_fees_alone_cannot():
    solution = cacheplace.solve(network(40, 400), {"method": "auction", "target_gap": 0.0005})
    assert solution.gap <= 0.0005
    assert solution.certificate.social_welfare < 0.998 * solution.phi


@pytest.mark.parametrize("seed", range(4))
def test_a_bound_that_is_cut_short_never_passes_the_optimum_of_highs(seed):
    instance = network(8, 20, seed)
    optimum = Oracle(instance).optimum_by_milp()
    for iterations in (1, 2, 8):
        solution = cacheplace.solve(
            instance, {"method": "auction", "target_gap": 0, "max_iterations": iterations}
        )
        assert solution.lower_bound <= optimum * (1 + 1e-12) <= solution.phi * (1 + 1e-9)
