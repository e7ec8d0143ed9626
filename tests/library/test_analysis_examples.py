"""Reports on instances small enough to work by hand."""

import csv
import io
import subprocess
import sys

import pytest
from instances import network, plain, sized

from cacheplace import Instance, InvalidInputError, solve
from cacheplace.analysis.plan import Plan, evaluate
from cacheplace.inputs.building import build_problem
from cacheplace.schema import PlanPrices

CITIES = {
    "caches": [{"id": city, "capacity": 1} for city in ("london", "paris", "tokyo")],
    "access_cost": [[0, 10, 200], [10, 0, 200], [200, 200, 0]],
    "origin_cost": 100,
    "demand": {
        "london": {"final": 90, "news": 30},
        "paris": {"final": 60, "news": 40},
        "tokyo": {"final": 20, "anime": 70},
    },
}
SHARED = {"london": ["final"], "paris": ["news"], "tokyo": ["anime"]}


def plan(instance, placement, prices=None):
    return Plan(build_problem(Instance(**instance)), placement, PlanPrices(prices=prices))


def test_the_summary_of_three_cities():
    summary = plan(CITIES, SHARED).summary()
    assert (summary.phi, summary.mean_cost, summary.current) == (2900, 2900 / 310, None)
    assert list(summary.shares.model_dump().values()) == [200 / 310, 90 / 310, 20 / 310, 0]
    assert (summary.most_requested.phi, summary.most_requested.saving) == (9000, 6100)
    assert [(row.fill, row.requests) for row in summary.rows] == [(1, 150), (1, 70), (1, 70)]


def test_the_most_requested_objects_pass_over_one_that_does_not_fit():
    instance = plain([[0]], [[9, 8, 7, 6]], [4], objects=sized(3, 2, 1, 1), origin_cost=1)
    assert evaluate(instance, {}).most_requested.phi == 8 + 6


def test_a_current_that_is_cheaper_only_by_overflowing_is_said_to_be_infeasible():
    overfull = SHARED | {"tokyo": ["anime", "final"]}
    current = plan(CITIES | {"current": overfull}, SHARED).summary().current
    assert (current.saving, current.feasible, current.broken_rules) == (-2000, False, {"capacity": 1})


def test_a_current_that_leaves_requests_unserved_has_no_phi():
    instance = CITIES | {"origin_cost": None, "current": {"london": ["final"]}}
    current = plan(instance, SHARED).summary().current
    assert (current.phi, current.saving, current.unserved_requests) == (None, None, 140)


def test_each_broken_rule_is_named_with_its_figures():
    instance = plain([[0, None], [None, 0]], [[5, 0, 0], [0, 0, 0]], [2, 2], objects=sized(1, 1, 2))
    instance["caches"][1]["fill_budget"] = 1
    instance["objects"][0]["min_copies"] = 1
    instance |= {"pinned": {"c0": ["o0"]}, "forbidden": {"c1": ["o1"]}}
    report = evaluate(instance, {"c1": ["o1", "o2"]})
    assert (report.phi, report.feasible) == (None, False)
    assert [(v.rule, v.cache, v.object, v.amount, v.limit) for v in report.violations] == [
        ("capacity", "c1", None, 3, 2),
        ("fill_budget", "c1", None, 3, 1),
        ("pinned", "c0", "o0", None, None),
        ("forbidden", "c1", "o1", None, None),
        ("min_copies", None, "o0", 0, 1),
        ("unserved", None, "o0", 5, None),
    ]
    assert report.violations[0].detail == 'cache "c1" holds 3, but its capacity is 2'


def test_many_violations_of_one_rule_are_capped_and_hide_no_other():
    report = evaluate(plain([[0]], [[1] * 150], [150]), {"c0": ["typo"]})
    assert (len(report.violations), report.violation_count) == (101, 151)
    assert report.violations[-1].object == "typo"


def test_an_object_that_has_left_the_catalogue_breaks_no_rule_but_an_unknown_one_does():
    yesterday = SHARED | {"paris": ["news", "gone"]}
    known, unknown = evaluate(CITIES | {"current": yesterday}, yesterday), evaluate(CITIES, yesterday)
    assert (known.phi, known.feasible, known.retired) == (2900, True, {"paris": ["gone"]})
    assert (unknown.phi, [violation.rule for violation in unknown.violations]) == (2900, ["unknown_object"])


def test_changes_obey_the_rules_first_and_then_go_by_value_for_size():
    instance = plain([[0]], [[30, 20, 0, 1, 5, 99]], [5], objects=sized(3, 1, 1, 2, 2, 1), origin_cost=1)
    instance |= {"current": {"c0": ["o4", "o3", "o5", "gone"]}, "pinned": {"c0": ["o2"]}}
    changes = plan(instance | {"forbidden": {"c0": ["o5"]}}, {"c0": ["o0", "o1", "o2"]}).changes()
    assert [(row.action, row.object, row.reason, row.value, row.stored) for row in changes.rows] == [
        ("evict", "gone", "retired", 0, 5),
        ("evict", "o5", "forbidden", 99, 4),
        ("fetch", "o2", "pinned", 0, 5),
        ("evict", "o3", "displaced", 1, 3),
        ("fetch", "o1", "saving", 20, 4),
        ("evict", "o4", "displaced", 5, 2),
        ("fetch", "o0", "saving", 30, 5),
    ]
    assert (changes.fetches, changes.fetched, changes.evictions, changes.evicted) == (3, 5, 4, 5)


def test_of_two_new_copies_the_first_carries_the_value_and_min_copies_puts_both_ahead():
    instance = plain([[0, 1], [1, 0]], [[20, 0], [10, 5]], [2, 2], origin_cost=100)
    placement = {"c0": ["o0"], "c1": ["o0", "o1"]}
    rows = plan(instance, placement).changes().rows
    assert [(row.object, row.value) for row in rows] == [("o0", 2990), ("o1", 500), ("o0", 10)]
    instance["objects"][0]["min_copies"] = 2
    rows = plan(instance, placement).changes("c1").rows
    assert [(row.object, row.reason) for row in rows] == [("o0", "min_copies"), ("o1", "saving")]


def test_a_pair_without_demand_still_has_a_route():
    (row,) = plan(CITIES, SHARED).routing("london", "anime").rows
    assert (row.requests, row.source, row.fallback_cache, row.fallback_cost) == (0, "origin", "tokyo", 200)


def test_why_gives_each_cache_its_reason():
    capacities = {"held": 2, "forbidden": 2, "too_large": 1, "no_gain": 2, "would_help": 4}
    capacities |= {"outbid": 2, "fill_budget": 4, "no_room": 2}
    instance = {
        "caches": [{"id": name, "capacity": capacity} for name, capacity in capacities.items()],
        "objects": sized(2, 1),
        "access_cost": {},
        "origin_cost": 10,
        "demand": {name: {"o0": 1} for name in capacities if name != "no_gain"},
        "forbidden": {"forbidden": ["o0"]},
    }
    instance["caches"][6]["fill_budget"] = 2
    placement = {name: ["o1"] for name in capacities} | {"held": ["o0"]}
    rows = plan(instance, placement, dict.fromkeys(capacities, 4) | {"outbid": 6}).why("o0").rows
    assert [row.verdict for row in rows] == [row.cache for row in rows]
    assert [(row.cache, row.bid, row.price) for row in rows[-2:]] == [("outbid", 5, 6), ("no_gain", 0, 4)]


def test_the_disk_report_predicts_what_more_capacity_saves():
    instance = network(4, 120)
    options = {"max_iterations": 200, "target_gap": 1e-4}
    more = 5
    for cache, capacity in zip(instance["caches"], (10, 60, 30, 20), strict=True):
        cache["capacity"] = capacity
    for client, factor in enumerate((1, 1, 16, 4)):
        instance["demand"][client] = [factor * requests for requests in instance["demand"][client]]
    solution = solve(instance, options, threads=1)
    rows = plan(instance, solution.placement, solution.prices).disk().rows
    savings = []
    for row in rows:
        caches = [c | {"capacity": c["capacity"] + more * (c["id"] == row.cache)} for c in instance["caches"]]
        savings.append((solution.phi - solve(instance | {"caches": caches}, options, threads=1).phi) / more)
    assert savings == sorted(savings, reverse=True)
    assert savings == pytest.approx([row.price for row in rows], rel=0.25)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda p: p.changes("rome"), 'cache is "rome", which is not in the instance'),
        (lambda p: p.routing(client="rome"), 'client is "rome"'),
        (lambda p: p.routing(object="opera"), 'object is "opera"'),
        (lambda p: p.routing(offset=-1), "offset is -1, but must be at least 0"),
        (lambda p: p.why("opera"), 'object is "opera"'),
        (lambda p: p.why("gone"), "has left the catalogue"),
        (lambda p: p.disk(), "prices are needed"),
        (lambda _: plan(CITIES, SHARED, {"london": 1}), 'prices leave out cache "paris"'),
        (lambda _: evaluate(CITIES, {"rome": []}), 'placement names an unknown cache, "rome"'),
        (lambda _: evaluate(CITIES, {"paris": "news"}), "must be a list"),
    ],
)
def test_a_bad_report_argument_is_refused_by_name(ask, message):
    with pytest.raises(InvalidInputError, match=message):
        ask(plan(CITIES | {"current": {"paris": ["gone"]}}, SHARED))


def test_an_instance_without_demand_has_every_report():
    idle = plan({"caches": [{"id": "a", "capacity": 0}], "access_cost": {}, "demand": {}}, {})
    summary = idle.evaluation()
    assert (summary.phi, summary.mean_cost, summary.feasible, summary.rows[0].fill) == (0, None, True, None)
    assert idle.changes().csv() == "cache,step,round,action,object,size,value,reason,stored\r\n"
    assert (idle.routing().total, idle.failures().rows[0].phi_rise) == (0, 0)


@pytest.mark.parametrize(
    "name", ["=1+1", "+x", "-x", "@x", "\tx", "\rx", "\n=x", " =x", "＝x", "'x", 'a,"\n=b']
)
def test_csv_keeps_ids_as_text_and_numbers_as_numbers(name):
    instance = {"caches": [{"id": name, "capacity": 1, "storage_cost": 2.5}], "access_cost": {}, "demand": {}}
    text = plan(instance | {"objects": [{"id": name}]}, {name: [name]}).changes().csv()
    (row,) = csv.DictReader(io.StringIO(text, newline=""))
    assert row["cache"] == row["object"] == (name if name.startswith("a") else f"'{name}")
    assert (row["size"], row["value"]) == ("1", "-2.5")


@pytest.mark.parametrize(("module", "heavy"), [("reports", "numpy"), ("analysis.plan", "numba")])
def test_reports_load_no_more_than_they_need(module, heavy):
    code = f"import sys, cacheplace.{module}; sys.exit({heavy!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
