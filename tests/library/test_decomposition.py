"""The bounds for few or large objects, against brute force: the knapsack, the ascent and the deepening."""

import itertools
import math
from contextlib import contextmanager

import numpy as np
import pytest
from instances import network, plain, ruled
from oracle import Oracle

import cacheplace
from cacheplace.inputs.building import build_problem
from cacheplace.kernels.simd import padded_array
from cacheplace.optimize.lagrangian.deepening import Deepening
from cacheplace.optimize.methods.auction.method import Auction
from cacheplace.optimize.methods.decomposition.knapsack import new_knapsack_buffers, solve_knapsack
from cacheplace.optimize.methods.decomposition.method import Decomposition, can_decompose
from cacheplace.optimize.state.context import start_solve


@contextmanager
def after_the_auction(instance):
    data = build_problem(cacheplace.Instance(**instance)).data
    with start_solve(data, cacheplace.Options(max_iterations=9, time_limit=600), threads=1) as context:
        list(Auction(context).iterate())
        yield context


def record_bounds(monkeypatch, incumbent):
    """Return a list of the bounds that are offered. The incumbent caps its own at Φ, which hides errors."""
    bounds, offer = [], incumbent.offer_bound
    monkeypatch.setattr(incumbent, "offer_bound", lambda bound: (bounds.append(bound), offer(bound)))
    return bounds


@pytest.mark.parametrize("tolerance", [0.0, 3.0])
def test_a_knapsack_is_solved_within_the_tolerance_and_its_bound_holds(tolerance):
    rng, items = np.random.default_rng(0), 10
    subsets = np.array(list(itertools.product([0, 1], repeat=items)))
    for _ in range(300):
        profit, size = padded_array(items, np.float64), padded_array(items, np.float64)
        size[:items] = rng.choice([rng.integers(1, 9, items), rng.uniform(0.1, 9, items)])
        # Profits that follow the sizes closely make the hardest knapsacks.
        profit[:items] = 2 * size[:items] + rng.choice([0, 0.1, 8]) * rng.normal(size=items)
        room, chosen = rng.uniform(0, size.sum() * 1.1), np.zeros(1, np.int64)
        best = (subsets @ profit[:items])[subsets @ size[:items] <= room].max()
        guess = rng.uniform(0, 4)
        bound, _ = solve_knapsack(new_knapsack_buffers(items), profit, size, room, guess, tolerance, chosen)
        taken = (chosen[0] >> np.arange(items)) & 1
        assert taken @ size[:items] <= room
        assert best - tolerance - 1e-9 <= taken @ profit[:items]
        assert best <= bound <= best + tolerance + 1e-9


def test_the_decompositions_bound_never_exceeds_the_brute_force_optimum(monkeypatch):
    raised = tried = 0
    for seed in range(140):
        instance = ruled(seed) if seed % 2 else network(3, 5, seed, space=1.2, max_size=9)
        try:
            with after_the_auction(instance) as context:
                if not can_decompose(context):
                    continue
                before, bounds = context.incumbent.lower_bound, record_bounds(monkeypatch, context.incumbent)
                decomposition = Decomposition(context, bounding=True)
                for _ in range(2):
                    list(decomposition.iterate())
        except cacheplace.CacheplaceError:
            continue
        optimum = Oracle(instance).optimum()
        assert max(bounds) <= optimum * (1 + 1e-14) <= context.incumbent.phi * (1 + 1e-12), seed
        tried, raised = tried + 1, raised + (max(bounds) > before * 1.001)
    assert raised > tried / 3 > 10


def test_whole_objects_halve_the_gap_that_prices_leave():
    instance, options = network(12, 40, space=2, max_size=60), {"target_gap": 0, "max_iterations": 4}
    auction = cacheplace.solve(instance, options | {"method": "auction"})
    with after_the_auction(instance) as context:
        decomposition = Decomposition(context, bounding=True)
        for _ in range(4):
            list(decomposition.iterate())
        assert context.incumbent.gap < auction.gap / 2


def test_the_deepenings_bound_never_exceeds_the_optimum(monkeypatch):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        instance = plain(rng.integers(1, 99, (8, 8)).tolist(), rng.integers(1, 9, (8, 3)).tolist(), [1] * 8)
        optimum = Oracle(instance).optimum()
        with after_the_auction(instance) as context:
            bounds = record_bounds(monkeypatch, context.incumbent)
            deepening = Deepening(context)
            list(deepening.find_prices())
            for _ in range(8):
                list(deepening.run_pass(math.inf))
        assert 0.9 * optimum < max(bounds) <= optimum * (1 + 1e-9), seed
