"""Load limits: the routing, every method, the reports, and the ways in."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from instances import network, plain, ruled, with_load_limits
from load_oracle import LoadOracle

import cacheplace
from cacheplace.inputs.building import build_problem
from cacheplace.model import partition
from cacheplace.model.archive import pack, unpack
from cacheplace.model.problem import Problem
from cacheplace.routing import router

PAGE = (Path(__file__).parents[2] / "docs/concepts/load-limits.md").read_text(encoding="utf-8")
# Of Lima's 100 requests, 60 stay, 25 go to Quito at 10, and 15 to the origin at 100.
LIMA = json.loads(re.search(r"```json\n(.*?)```", PAGE, re.DOTALL)[1])
BOTH = {"lima": ["a"], "quito": ["a"]}


def without_origin(quito):
    caches = [LIMA["caches"][0], LIMA["caches"][1] | {"max_load": quito}]
    return LIMA | {"caches": caches, "origin_cost": None, "links": []}


@pytest.mark.parametrize("method", ["exact", "auto", "auction", "glauber"])
def test_mixed_rules_agree_with_the_plain_integer_program(method):
    proves, solved = method in ("auto", "exact"), 0
    options = {"method": method, "target_gap": 0} | ({} if proves else {"max_iterations": 1})
    for seed in range(30 if method == "exact" else 14):
        oracle = LoadOracle(instance := with_load_limits(ruled(seed), seed))
        optimum, _ = oracle.best()
        if optimum == math.inf:
            with pytest.raises(cacheplace.CacheplaceError):
                cacheplace.solve(instance, options)
            continue
        oracle.check(solution := cacheplace.solve(instance, options))
        assert solution.lower_bound <= optimum * (1 + 1e-9), seed
        assert not proves or solution.phi == pytest.approx(optimum, rel=1e-8), seed
        solved += 1
    assert solved > 4


@pytest.mark.parametrize("max_size", [1, 9])
def test_a_sampled_routing_ends_at_the_optimum_of_the_whole_program(max_size, monkeypatch):
    monkeypatch.setattr(router, "MIN_MOVES", 4)
    monkeypatch.setattr(router, "MOVES_PER_LIMIT", 1)
    instance = with_load_limits(network(5, 12, max_size=max_size), 0, headroom=(0.5, 0.9))
    everywhere = {
        cache["id"]: [item["id"] for item in instance["objects"]][at:]
        for at, cache in enumerate(instance["caches"])
    }
    oracle = LoadOracle(instance)
    evaluation = cacheplace.evaluate(instance, everywhere)
    assert evaluation.phi == pytest.approx(oracle.best(oracle.sets(everywhere))[0], rel=1e-9)
    assert sum(limit.binds for limit in evaluation.limits) > 2
    assert all(limit.traffic <= limit.max_load for limit in evaluation.limits)


@pytest.mark.parametrize("workers", [1, 3])
def test_a_larger_network_gets_a_narrow_gap_whole_and_in_shards(workers, monkeypatch):
    monkeypatch.setattr(partition, "MIN_OBJECTS_PER_SHARD", 100)
    instance = with_load_limits(network(10, 600, max_size=5), 1, headroom=(0.7, 1.2))
    solution = cacheplace.solve(
        instance, {"method": "auction", "max_iterations": 3, "target_gap": 0.005, "workers": workers}
    )
    LoadOracle(instance).check(solution)
    assert solution.gap <= 0.005
    assert solution.phi > 1.1 * cacheplace.solve(network(10, 600, max_size=5), {"max_iterations": 1}).phi


def test_the_example_is_split_as_its_page_says():
    solution = cacheplace.solve(LIMA)
    assert (solution.placement, solution.phi, solution.optimal) == (BOTH, pytest.approx(1750), True)
    rows = [(row.cache, row.share, row.requests) for row in solution.routing(client="lima").rows]
    assert sorted(rows, key=lambda row: -row[1]) == [
        ("lima", pytest.approx(0.6), pytest.approx(60)),
        ("quito", pytest.approx(0.25), pytest.approx(25)),
        (None, pytest.approx(0.15), pytest.approx(15)),
    ]
    assert (solution.routing(offset=2).total, len(solution.routing(offset=2).rows)) == (4, 2)
    assert (solution.equilibrium.is_nash, solution.equilibrium.lower_bound) == (None, None)


def test_the_reports_follow_the_routing():
    solution = cacheplace.solve(LIMA)
    summary = solution.summary()
    assert [(row.traffic, row.max_load) for row in summary.rows] == [
        (pytest.approx(60), 60),
        (pytest.approx(30), None),
    ]
    assert [(limit.id, limit.binds) for limit in summary.limits] == [("lima", True), ("into-lima", True)]
    assert summary.shares.origin == pytest.approx(15 / 105)
    # One more unit at Lima saves a trip to the origin, and one more on the link saves that less the 10.
    assert [(row.id, row.price) for row in solution.disk().bandwidth] == [
        ("lima", pytest.approx(100, rel=0.1)),
        ("into-lima", pytest.approx(90, rel=0.1)),
    ]
    # Without Lima its 60 go to the origin, since the link is full. Without Quito all of its 30 do.
    failures = [(row.cache, row.to_origin, row.access_cost_rise) for row in solution.failures().rows]
    assert failures == [
        ("lima", pytest.approx(60), pytest.approx(6000)),
        ("quito", pytest.approx(30), pytest.approx(2750)),
    ]
    assert {row.cache: row.requests for row in solution.why("a").rows} == pytest.approx(
        {"lima": 60, "quito": 30}
    )


def test_evaluate_names_the_limits_that_cannot_be_met():
    evaluation = cacheplace.evaluate(without_origin(50), {"lima": ["a"]})
    [violation] = evaluation.violations
    assert (violation.rule, violation.cache, violation.limit) == ("max_load", "lima", 60)
    assert (evaluation.phi, violation.amount) == (None, pytest.approx(45))


def test_a_failure_with_no_origin_leaves_what_does_not_fit_unserved():
    rows = cacheplace.solve(without_origin(50)).failures().rows
    assert [(row.cache, row.unserved_requests) for row in rows] == [
        ("lima", pytest.approx(55)),
        ("quito", pytest.approx(45)),
    ]


def test_too_little_bandwidth_is_refused_with_both_figures():
    with pytest.raises(cacheplace.InvalidInputError) as raised:
        cacheplace.solve(without_origin(30))
    assert f"`{raised.value}`" in PAGE


def test_bandwidth_that_is_just_enough_is_accepted():
    instance = plain([[0, 1], [1, 0]], [[0.1], [0.2]], [1, 0])
    instance["caches"][0]["max_load"] = 0.3
    assert cacheplace.solve(instance).phi == pytest.approx(0.2)


def test_limits_that_do_not_bind_change_no_route():
    instance = network(6, 40)
    placement = cacheplace.solve(instance, {"max_iterations": 1}).placement
    limited = cacheplace.evaluate(with_load_limits(instance, 0, headroom=(100,)), placement)
    assert limited.shares == cacheplace.evaluate(instance, placement).shares
    assert not any(limit.binds for limit in limited.limits)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"routes": {"oslo": []}}, 'links[0]["routes"] names an unknown client, "oslo"'),
        ({"routes": {"lima": ["oslo"]}}, 'links[0]["routes"]["lima"] names an unknown cache, "oslo"'),
        ({"max_load": -1}, "links[0].max_load is -1, but must be at least 0"),
    ],
)
def test_a_bad_link_is_named(link, message):
    with pytest.raises(cacheplace.InvalidInputError, match=re.escape(message)):
        cacheplace.solve(LIMA | {"links": [LIMA["links"][0] | link]})


def test_arrays_say_what_the_document_says_and_survive_a_file_and_the_store(tmp_path):
    ids = {
        "cache_ids": ["lima", "quito"],
        "client_ids": ["lima", "quito"],
        "object_ids": ["a"],
        "link_ids": ["into-lima"],
    }
    demand = {"demand_client": [0, 1], "demand_object": [0, 0], "demand": [100, 5]}
    limits = {"max_load": [60, np.inf], "link_max_load": [25], "link_routes": [[0, 0, 1], [0, 0, 1]]}
    arrays = (
        ids
        | demand
        | limits
        | {"capacity": [1, 1], "size": [1], "access_cost": LIMA["access_cost"], "origin_cost": 100}
    )
    cacheplace.ArrayInstance(**arrays).save(tmp_path / "lima.npz")
    stored = pack(build_problem(cacheplace.ArrayInstance.load(tmp_path / "lima.npz")))
    assert stored == pack(build_problem(cacheplace.Instance(**LIMA))) == pack(unpack(Problem, stored))
    with pytest.raises(
        cacheplace.InvalidInputError, match=re.escape("link_routes[0][0] is 1, but there is 1 link")
    ):
        cacheplace.solve(cacheplace.ArrayInstance(**arrays | {"link_routes": [[1, 0, 1]]}))


def test_the_game_refuses_load_limits():
    with pytest.raises(cacheplace.InvalidInputError, match="max_load and links are not part of the game"):
        cacheplace.Game(LIMA)
