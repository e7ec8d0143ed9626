"""Tests of `cacheplace.Game` against answers that were worked by hand."""

import math
import re
from itertools import islice
from pathlib import Path

import pytest
from instances import network, plain, ring, sized

import cacheplace
from cacheplace import Game, Player
from cacheplace.optimize.game import chain

TWO_CACHES = plain(
    [[0, 30], [20, 0]], [[10, 4, 0], [6, 5, 1]], [1, 1], origin_cost=100, placement_cost=[[7, 0, 0]] * 2
)
BOTH_HOLD_O0 = {"c0": ["o0"], "c1": ["o0"]}


def test_a_cost_is_what_clients_pay_beyond_this_cache_plus_the_copy():
    expected = 4 * (100 - 30) + 5 * 100 + 1 * 100 + 7
    assert Game(TWO_CACHES).cost(BOTH_HOLD_O0, Player("c1", "o0")) == expected
    assert Game(TWO_CACHES).potential(BOTH_HOLD_O0) == (4 + 5 + 1) * 100 + 2 * 7


def test_the_best_response_may_be_another_object_the_same_or_nothing():
    assert Game(TWO_CACHES).best_response(BOTH_HOLD_O0, Player("c1", "o0")) == "o1"
    assert Game(TWO_CACHES).best_response({"c0": ["o0"], "c1": ["o1"]}, Player("c1", "o1")) == "o1"
    expensive = Game(TWO_CACHES | {"placement_cost": [[1e6] * 3] * 2})
    assert expensive.best_response(BOTH_HOLD_O0, Player("c1", "o0")) is None


def test_between_equals_a_player_keeps_what_it_has():
    game = Game(plain([[0]], [[0.1, 0.1]], [1], origin_cost=0.7))
    assert [game.best_response({"c0": [name]}, Player("c0", name)) for name in ("o0", "o1")] == ["o0", "o1"]


def test_a_cache_has_a_player_for_each_object_that_it_could_hold():
    game = Game(plain([[0]], [[1] * 4], [6], objects=sized(1, 2, 3, 4), origin_cost=1))
    assert game.players({"c0": ["o3"]}) == [Player("c0", "o3"), Player("c0"), Player("c0")]
    assert set(game.probabilities({"c0": ["o3"]}, Player("c0"), 1)) == {None, "o0", "o1"}


@pytest.mark.parametrize("unit", [1e-90, 1, 1e90])
def test_the_softmax_is_stable_at_any_beta_and_any_scale(unit):
    game = Game(plain([[0]], [[1000, 1001]], [1], origin_cost=unit))
    assert game.probabilities({}, Player("c0"), 0) == dict.fromkeys([None, "o0", "o1"], 1 / 3)
    expected = {None: 0, "o0": 1 / (1 + math.e), "o1": math.e / (1 + math.e)}
    assert game.probabilities({}, Player("c0"), 1 / unit) == pytest.approx(expected)
    assert game.probabilities({}, Player("c0"), 1e308) == {None: 0, "o0": 0, "o1": 1}


def test_serving_comes_first_where_there_is_no_origin():
    game = Game(plain([[0, 50], [50, 0]], [[1e9, 0], [1e9, 1e-9]], [1, 1]))
    assert game.potential(BOTH_HOLD_O0) == pytest.approx(game.penalty)
    assert game.best_response(BOTH_HOLD_O0, Player("c1", "o0")) == "o1"


def test_a_step_changes_at_most_one_cache_and_leaves_its_argument_alone():
    game = Game(TWO_CACHES)
    start = {"c0": ["o0"], "c1": ["o0"]}
    changes = {
        sum(after[cache] != start[cache] for cache in start)
        for after in (game.step(start, 0) for _ in range(60))
    }
    assert changes == {0, 1}
    assert start == BOTH_HOLD_O0


def samples(seed):
    return list(islice(Game(network(5, 20, max_size=4), seed=seed).sample({}, 0.01, every=1500), 3))


def test_a_seed_fixes_the_samples_with_or_without_the_table_of_marginal_values(monkeypatch):
    expected = samples(1)
    assert samples(1) == expected != samples(2)
    monkeypatch.setattr(chain, "MAX_TABLE_SIZE", 0)
    assert samples(1) == expected


def test_a_game_with_no_players_stands_still():
    game = Game(TWO_CACHES | {"objects": sized(2, 2, 2)})
    assert (game.players({}), game.beta_threshold, game.step({}, 1)) == ([], None, {"c0": [], "c1": []})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda game: game.potential({"x": []}), 'placement names an unknown cache, "x"'),
        (lambda game: game.potential({"c0": ["x"]}), 'placement["c0"] names an unknown object, "x"'),
        (lambda game: game.potential({"c0": "o0"}), 'placement["c0"] is "o0", but must be a list'),
        (lambda game: game.potential({"c0": ["o0", "o1"]}), 'placement["c0"] holds more than'),
        (lambda game: game.cost({}, Player("x")), 'player names an unknown cache, "x"'),
        (lambda game: game.cost({}, Player("c0", "o0")), 'cache "c0" has no slot that holds "o0"'),
        (lambda game: game.cost({"c0": ["o0"]}, Player("c0")), 'cache "c0" has no empty slot'),
        (lambda game: game.step({}, -1), "beta is -1, but must be at least 0"),
        (lambda game: game.sample({}, 1, every=0), "every is 0, but must be at least 1"),
    ],
)
def test_a_fault_is_named(call, message):
    with pytest.raises(cacheplace.InvalidInputError, match=re.escape(message)):
        call(Game(ring()))


def test_the_example_in_the_docs_prints_what_it_says(capsys):
    page = (Path(__file__).parents[2] / "docs/concepts/game.md").read_text("utf-8")
    code = page.split("```python\n")[1].split("```")[0]
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)
