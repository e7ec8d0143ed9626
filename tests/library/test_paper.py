"""Tests of the paper's claims, on instances that are small enough to list every placement."""

import math
from collections import Counter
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


def small_instance(seed, capacities, objects, **more):
    """Return a random instance with symmetric access costs and one client at each cache."""
    rng = np.random.default_rng(seed)
    caches = len(capacities)
    costs = np.triu(rng.integers(1, 10, (caches, caches)), 1)
    demand = rng.integers(1, 6, (caches, objects))
    placement_costs = rng.integers(15, size=(caches, objects))
    more = {"origin_cost": 12, "placement_cost": placement_costs.tolist()} | more
    return plain((costs + costs.T).tolist(), demand.tolist(), capacities, **more)


def placements(instance):
    """Return every placement that fits in the caches."""
    oracle = Oracle(instance)
    names = [item["id"] for item in instance["objects"]]
    contents = [list(held) for count in range(len(names) + 1) for held in combinations(names, count)]
    fitting = [
        [{cache["id"]: held} for held in contents if oracle.fits(oracle.sets({cache["id"]: held}))]
        for cache in instance["caches"]
    ]
    return [{cache: held for part in parts for cache, held in part.items()} for parts in product(*fitting)]


def after_action(placement, player, action):
    """Return the placement in which the player has taken this action."""
    return placement | {
        player.cache: sorted({*placement[player.cache], action} - {None} - ({player.holds} - {action}))
    }


def transition_matrix(instance, beta):
    """Return the probabilities of one Glauber step, between the placements in their listed order."""
    game = Game(instance)
    states = placements(instance)
    matrix = np.zeros((len(states), len(states)))
    for row, state in zip(matrix, states, strict=True):
        players = game.players(state)
        for player in players:
            for action, probability in game.probabilities(state, player, beta).items():
                row[states.index(after_action(state, player, action))] += probability / len(players)
    return matrix


def gibbs(instance, beta):
    """Return the Gibbs distribution over the placements, with Φ from the oracle."""
    oracle = Oracle(instance)
    odds = np.exp([-beta * oracle.phi(oracle.sets(state)) for state in placements(instance)])
    return odds / odds.sum()


SHAPES = {
    "one slot each": small_instance(0, [1, 1, 1], 3),
    "several slots": small_instance(1, [2, 1], 4),
    "unequal sizes": small_instance(2, [3, 4], 3) | {"objects": sized(1, 2, 3)},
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
                moved = after_action(state, player, action)
                old, new = oracle.phi(sets), oracle.phi(oracle.sets(moved))
                change = game.cost(moved, Player(player.cache, action)) - game.cost(state, player)
                assert change == pytest.approx(new - old, rel=0, abs=1e-13 * (old + new)), seed
                moves += new != old
    assert moves > 100


@pytest.mark.parametrize("seed", range(6))
def test_splitting_a_cache_into_unit_caches_keeps_the_optimum(seed):
    whole = small_instance(seed, [2, 1, 2], 4, origin_cost=None)
    owner = [0, 0, 1, 2, 2]  # The cache of `whole` that each unit cache is a part of.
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
    flows = gibbs(SHAPES[shape], 0.05)[:, None] * transition_matrix(SHAPES[shape], 0.05)
    np.testing.assert_allclose(flows, flows.T, rtol=1e-10)
    np.testing.assert_allclose(flows.sum(axis=0), gibbs(SHAPES[shape], 0.05), rtol=1e-10)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_sampler_draws_from_the_gibbs_law(shape):
    instance = SHAPES[shape]
    draws = 4000
    seen = Counter(map(str, islice(Game(instance).sample({}, 0.03, every=60), draws)))
    shares = np.array([seen[str(state)] / draws for state in placements(instance)])
    law = gibbs(instance, 0.03)
    assert shares.sum() == pytest.approx(1)
    # In total variation, the samples are near the Gibbs distribution, and that is far from the uniform one.
    assert np.abs(shares - law).sum() / 2 < 0.06
    assert np.abs(1 / len(law) - law).sum() / 2 > 0.25


@pytest.mark.parametrize("shape", ["one slot each", "several slots"])
def test_under_the_threshold_the_chain_mixes_within_the_stated_steps(shape):
    instance = SHAPES[shape]
    game = Game(instance)
    beta = game.beta_threshold
    # The symbols of Theorem 3.2: n players, k objects, and u as the highest cost of a player.
    n, k = len(game.players({})), len(instance["objects"])
    u = max(game.cost(state, player) for state in placements(instance) for player in game.players(state))
    assert 0.8 * min(k, n) / (6 * n * u) < beta <= min(k, n) / (6 * n * u)
    matrix = transition_matrix(instance, beta)
    for epsilon in (0.25, 1e-2, 1e-6):
        laws = np.linalg.matrix_power(matrix, math.ceil(7 * n * math.log(n / epsilon)))
        assert np.abs(laws - gibbs(instance, beta)).sum(axis=1).max() / 2 < epsilon


def test_far_above_the_threshold_the_chain_does_not_mix_within_those_steps():
    instance = plain([[0, 1], [1, 0]], [[9, 9], [9, 9]], [1, 1], origin_cost=100)
    laws = np.linalg.matrix_power(transition_matrix(instance, 0.02), math.ceil(7 * 2 * math.log(2 / 0.01)))
    assert np.abs(laws - gibbs(instance, 0.02)).sum(axis=1).max() / 2 > 0.49


@pytest.mark.parametrize("seed", range(8))
def test_theorem_2_2_holds_at_every_equilibrium(seed):
    instance = small_instance(seed, [1, 1, 1, 1], 2 + seed % 2)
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
    certificate = certify(dual_objective.social_welfare, dual_objective.revenue, Oracle(ring()).optimum())
    assert Oracle(ring()).optimum() == 206
    assert (certificate.social_welfare, certificate.revenue, certificate.auction_ratio) == (8, 4, 1.5)
    assert certificate.auction_ratio_holds is False
