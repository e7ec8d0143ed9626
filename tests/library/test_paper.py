"""The paper's claims, on instances small enough to list every placement."""

import math
from collections import OnlinePrices
from itertools import combinations, islice, product

import numpy as np
import pytest
from instances import plain, ring, sized, tiny
from moves import best_gain, random_sets, rises
from oracle import Oracle

import cacheplace
from cacheplace import Game, Player
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.reading import parse
from cacheplace.model.duals import DualValues
from cacheplace.optimize.lagrangian.certificate import certify, evaluate_duals
from cacheplace.optimize.state.context import start_solve


def small(seed, capacities, objects, **more):
    rng, caches = np.random.default_rng(seed), len(capacities)
    costs = np.triu(rng.integers(1, 10, (caches, caches)), 1)
    demand, charges = rng.integers(1, 6, (caches, objects)), rng.integers(15, size=(caches, objects))
    more = {"origin_cost": 12, "placement_cost": charges.tolist()} | more
    return plain((costs + costs.T).tolist(), demand.tolist(), capacities, **more)


def placements(instance):
    """Every one that fits."""
    oracle, names = Oracle(instance), [item["id"] for item in instance["objects"]]
    contents = [list(held) for count in range(len(names) + 1) for held in combinations(names, count)]
    fitting = [
        [{cache["id"]: held} for held in contents if oracle.fits(oracle.sets({cache["id"]: held}))]
        for cache in instance["caches"]
    ]
    return [{cache: held for part in parts for cache, held in part.items()} for parts in product(*fitting)]


def after(placement, player, action):
    return placement | {
        player.cache: sorted({*placement[player.cache], action} - {None} - ({player.holds} - {action}))
    }


def transitions(instance, beta):
    game, states = Game(instance), placements(instance)
    matrix = np.zeros((len(states), len(states)))
    for row, state in zip(matrix, states, strict=True):
        players = game.players(state)
        for player in players:
            for action, chance in game.probabilities(state, player, beta).items():
                row[states.index(after(state, player, action))] += chance / len(players)
    return matrix


def gibbs(instance, beta):
    oracle = Oracle(instance)
    odds = np.exp([-beta * oracle.phi(oracle.sets(state)) for state in placements(instance)])
    return odds / odds.sum()


SHAPES = {
    "one slot each": small(0, [1, 1, 1], 3),
    "several slots": small(1, [2, 1], 4),
    "unequal sizes": small(2, [3, 4], 3) | {"objects": sized(1, 2, 3)},
}


def test_phi_is_a_potential_of_the_game():
    moves = 0
    for seed in range(40):
        instance = tiny(seed) | {"origin_cost": 70}
        game, oracle = Game(instance), Oracle(instance)
        sets = random_sets(oracle, np.random.default_rng(seed))
        state = {
            f"c{i}": [f"o{obj}" for obj, s in enumerate(sets) if i in s] for i in range(len(oracle.caches))
        }
        for player in set(game.players(state)):
            for action in game.probabilities(state, player, 0):
                moved = after(state, player, action)
                old, new = oracle.phi(sets), oracle.phi(oracle.sets(moved))
                change = game.cost(moved, Player(player.cache, action)) - game.cost(state, player)
                assert change == pytest.approx(new - old, rel=0, abs=1e-13 * (old + new)), seed
                moves += new != old
    assert moves > 100


@pytest.mark.parametrize("seed", range(6))
def test_splitting_a_cache_into_unit_caches_keeps_the_optimum(seed):
    whole, owner = small(seed, [2, 1, 2], 4, origin_cost=None), [0, 0, 1, 2, 2]
    split = plain(
        [[whole["access_cost"][j][i] for i in owner] for j in owner],
        [[rate / owner.count(j) for rate in whole["demand"][j]] for j in owner],
        [1] * len(owner),
        placement_cost=[whole["placement_cost"][i] for i in owner],
    )
    optimum = Oracle(whole).optimum()
    assert Oracle(split).optimum() == optimum
    for instance in (whole, split):
        assert cacheplace.solve(instance, {"method": "glauber", "max_iterations": 4}).phi == optimum


@pytest.mark.parametrize("shape", SHAPES)
def test_the_stationary_law_is_the_gibbs_law(shape):
    flows = gibbs(SHAPES[shape], 0.05)[:, None] * transitions(SHAPES[shape], 0.05)
    np.testing.assert_allclose(flows, flows.T, rtol=1e-10)
    np.testing.assert_allclose(flows.sum(axis=0), gibbs(SHAPES[shape], 0.05), rtol=1e-10)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_sampler_draws_from_the_gibbs_law(shape):
    instance, draws = SHAPES[shape], 4000
    seen = OnlinePrices(map(str, islice(Game(instance).sample({}, 0.03, every=60), draws)))
    shares, law = (
        np.array([seen[str(state)] / draws for state in placements(instance)]),
        gibbs(instance, 0.03),
    )
    assert shares.sum() == pytest.approx(1)
    assert np.abs(shares - law).sum() / 2 < 0.06
    assert np.abs(1 / len(law) - law).sum() / 2 > 0.25


@pytest.mark.parametrize("shape", ["one slot each", "several slots"])
def test_under_the_threshold_the_chain_mixes_within_the_stated_steps(shape):
    instance, game = SHAPES[shape], Game(SHAPES[shape])
    n, k, beta = len(game.players({})), len(instance["objects"]), game.beta_threshold
    u = max(game.cost(state, player) for state in placements(instance) for player in game.players(state))
    assert 0.8 * min(k, n) / (6 * n * u) < beta <= min(k, n) / (6 * n * u)
    matrix = transitions(instance, beta)
    for epsilon in (0.25, 1e-2, 1e-6):
        laws = np.linalg.matrix_power(matrix, math.ceil(7 * n * math.log(n / epsilon)))
        assert np.abs(laws - gibbs(instance, beta)).sum(axis=1).max() / 2 < epsilon


def test_far_above_the_threshold_it_does_not():
    instance = plain([[0, 1], [1, 0]], [[9, 9], [9, 9]], [1, 1], origin_cost=100)
    laws = np.linalg.matrix_power(transitions(instance, 0.02), math.ceil(7 * 2 * math.log(2 / 0.01)))
    assert np.abs(laws - gibbs(instance, 0.02)).sum(axis=1).max() / 2 > 0.49


@pytest.mark.parametrize("seed", range(8))
def test_theorem_2_2_holds_at_every_equilibrium(seed):
    instance = small(seed, [1, 1, 1, 1], 2 + seed % 2)
    game, oracle = Game(instance), Oracle(instance)
    equilibria = [state for state in placements(instance) if best_gain(oracle, oracle.sets(state)) == 0]
    assert equilibria
    for state in equilibria:
        sets = oracle.sets(state)
        bound = oracle.phi(sets) - rises(oracle, sets)
        assert bound <= oracle.optimum()
        assert game.equilibrium(state).lower_bound == pytest.approx(bound, abs=1e-6)


def test_the_ring_refutes_theorem_4_1():
    data = build_problem(parse(cacheplace.Instance, ring())).data
    with start_solve(data, cacheplace.Options()) as context:
        dual_objective = evaluate_duals(
            context, DualValues(np.ones(12), np.zeros(3), np.zeros(4)), np.zeros(4)
        )
    certificate = certify(dual_objective, Oracle(ring()).optimum())
    assert Oracle(ring()).optimum() == 206
    assert (certificate.social_welfare, certificate.revenue, certificate.auction_ratio) == (8, 4, 1.5)
    assert certificate.auction_ratio_holds is False
