"""Every report against a slow, plain recomputation, on placements that may break any rule."""

import json
import math
from collections import Counter

import numpy as np
import pytest
from instances import network, ruled
from oracle import Oracle

from cacheplace import Instance, InvalidInputError, solve
from cacheplace.analysis import copy_values
from cacheplace.analysis.plan import Plan
from cacheplace.inputs.building import build_problem


class Case(Oracle):
    """A random placement on an instance."""

    def __init__(self, instance, seed):
        super().__init__(instance)
        rng = np.random.default_rng(seed)
        self.ids = [cache["id"] for cache in self.caches]
        self.names = [item["id"] for item in self.objects]
        share = rng.choice([0.15, 0.4, 0.7])
        placement = {cache: [name for name in self.names if rng.random() < share] for cache in self.ids}
        self.held = self.sets(placement)
        self.plan = Plan(build_problem(Instance(**instance)), placement)
        self.pairs = [(j, obj, w) for obj in range(len(self.names)) for j, w in self.requests(obj)]

    def near(self, expected, *scales):
        """Return what a report should say for this figure, which may be a difference of much larger ones."""
        noise = 1e-12 * sum(scale for scale in scales if math.isfinite(scale))
        return pytest.approx(expected, rel=1e-12, abs=noise) if math.isfinite(expected) else None

    def local(self, j):
        if self.clients[j]["id"] in self.ids:
            return self.ids.index(self.clients[j]["id"])
        return self.access[j].index(min(self.access[j]))

    def sources(self, j, caches):
        """Return the client's sources as (kind, cache, cost), the best first."""
        ordered = sorted(caches, key=lambda i: (i != self.local(j), i))
        found = [
            ("local" if i == self.local(j) else "cache", self.ids[i], self.access[j][i]) for i in ordered
        ]
        found = sorted([*found, ("origin", None, self.origin[j])], key=lambda source: source[2])
        return [source for source in found if source[2] < math.inf] + [("unserved", None, None)] * 2

    def unserved_and_cost(self, obj, caches):
        """Return the object's unserved requests, and the cost of its other requests and its copies."""
        costs = [
            (w, min([self.origin[j], *(self.access[j][i] for i in caches)])) for j, w in self.requests(obj)
        ]
        served = sum(w * cost for w, cost in costs if cost < math.inf)
        return sum(w for w, cost in costs if cost == math.inf), served + sum(
            self.copy_cost(i, obj) for i in caches
        )


@pytest.fixture(scope="module")
def cases():
    found = []
    for seed in range(150):
        try:
            found.append(Case(ruled(seed), seed))
        except InvalidInputError:
            continue
    assert len(found) > 60
    wide = network(70, 2, max_size=3)
    wide["current"] = {f"c{i}": [f"o{i % 2}"] for i in range(70)}
    return [*found, Case(wide, 1)]


def test_routes_are_the_two_cheapest_sources(cases):
    for case in cases:
        expected = []
        for j, obj, w in sorted(case.pairs):
            first, second, *_ = case.sources(j, case.held[obj])
            expected.append((case.clients[j]["id"], case.names[obj], w, *first, *second, 1))
        assert [tuple(row.model_dump().values()) for row in case.plan.routing().rows] == expected


def test_pages_and_filters_are_parts_of_the_whole_routing(cases):
    for case in cases:
        rows = case.plan.routing().rows
        client = case.clients[-1]["id"]
        page = case.plan.routing(offset=2, limit=3)
        assert (page.rows, page.total, page.offset) == (rows[2:5], len(rows), 2)
        assert case.plan.routing(client=client).rows == [row for row in rows if row.client == client]
        assert case.plan.routing(object="o0").rows == [row for row in rows if row.object == "o0"]


def test_evaluation_agrees_with_the_oracle(cases):
    for case in cases:
        report = case.plan.evaluation()
        assert report.phi == case.near(case.phi(case.held))
        assert report.feasible == case.is_feasible(case.held) == (not report.violations)
        kinds, loads = Counter(), Counter()
        for j, obj, w in case.pairs:
            kind, cache, _ = case.sources(j, case.held[obj])[0]
            kinds[kind] += w
            loads[cache] += w
        shares = [kinds[kind] / (kinds.total() or 1) for kind in ("local", "cache", "origin", "unserved")]
        assert list(report.shares.model_dump().values()) == pytest.approx(shares)
        assert [row.requests for row in report.rows] == pytest.approx([loads[cache] for cache in case.ids])
        if report.current:
            assert report.current.phi == case.near(case.phi(case.current))
            assert report.current.feasible == case.is_feasible(case.current)
        assert not {"capacity", "pinned", "forbidden"} & set(report.most_requested.broken_rules)
    assert {case.plan.evaluation().feasible for case in cases} == {True, False}


def test_a_failure_is_the_placement_without_that_cache(cases):
    for case in cases:
        rows = case.plan.failures().rows
        phi = case.phi(case.held)
        for row in rows:
            without = [caches - {case.ids.index(row.cache)} for caches in case.held]
            before, after = (
                sum(case.unserved_and_cost(obj, caches)[0] for obj, caches in enumerate(sets))
                for sets in (case.held, without)
            )
            assert row.unserved_requests == case.near(after - before, after)
            assert row.phi_rise == case.near(case.phi(without) - phi, phi)
            assert row.requests == pytest.approx(row.to_other_caches + row.to_origin + row.unserved_requests)
        harms = [(row.unserved_requests, row.access_cost_rise) for row in rows]
        assert harms == sorted(harms, reverse=True)


def test_a_bid_is_the_change_in_phi_from_that_one_copy(cases):
    for case in cases:
        for obj, caches in enumerate(case.held):
            report = case.plan.why(case.names[obj])
            assert report.held_by == [case.ids[i] for i in sorted(caches)]
            for row in report.rows:
                i, size = case.ids.index(row.cache), case.sizes[obj]
                (lost, without), (still_lost, cost) = (
                    case.unserved_and_cost(obj, s) for s in (caches - {i}, caches | {i})
                )
                bid = math.inf if lost > still_lost else (without - cost) / size
                assert row.bid == case.near(bid, without / size, cost / size)
                assert row.held == (i in caches)


def test_changes_lead_to_the_plan_and_evict_no_sooner_than_they_must(cases):
    for case in cases:
        everything = case.plan.changes().rows
        for i, cache in enumerate(case.caches):
            rows = [row for row in everything if row.cache == cache["id"]]
            assert i > 0 or rows == case.plan.changes(cache["id"]).rows
            assert [row.step for row in rows] == list(range(1, len(rows) + 1))
            size = dict(zip(case.names, case.sizes, strict=True)) | {"retired": 0}
            goal = {name for name, caches in zip(case.names, case.held, strict=True) if i in caches}
            contents = set(case.instance.get("current", {}).get(cache["id"], ()))
            room = max(cache["capacity"], sum(map(size.get, goal))) * (1 + 1e-12)
            for at, row in enumerate(rows):
                assert (row.object in contents) == (row.action == "evict")
                upcoming = next((later.size for later in rows[at:] if later.action == "fetch"), math.inf)
                if row.reason == "displaced":
                    assert sum(map(size.get, contents)) + upcoming > cache["capacity"]
                contents ^= {row.object}
                assert row.stored == case.near(sum(map(size.get, contents)), sum(case.sizes))
                assert row.action == "evict" or row.stored <= room
            assert contents == goal


@pytest.mark.parametrize("batch", [3, copy_values.BATCH_SIZE])
def test_extra_copies_are_valued_best_first(cases, batch, monkeypatch):
    monkeypatch.setattr(copy_values, "BATCH_SIZE", batch)
    for case in cases:
        measured = case.plan.measured
        found = copy_values.value_copies(
            measured, measured.data.current, measured.copies & ~measured.data.current
        )
        for obj, held in enumerate(case.held):
            caches = set(case.current[obj])
            for at in sorted(np.flatnonzero(found.obj == obj), key=found.rank.__getitem__):
                lost, cost = case.unserved_and_cost(obj, caches)
                waiting = held - caches
                options = {
                    i: case.unserved_and_cost(obj, caches | {i})
                    for i in waiting & case.pinned[obj] or waiting
                }
                still_lost, then = options[found.cache[at]]
                assert (still_lost, then) == pytest.approx(min(options.values()))
                assert found.newly_served[at] == case.near(lost - still_lost, lost)
                assert found.value[at] == case.near(cost - then, cost, then)
                caches.add(int(found.cache[at]))
            assert caches >= held


def test_within_a_round_fetches_fall_and_evictions_rise_in_value_for_their_size(cases):
    for case in cases:
        rows = [row for row in case.plan.changes().rows if row.value is not None]
        for cache in case.ids:
            for reason, sign in (("saving", -1), ("displaced", 1)):
                keys = [
                    (r.round, sign * r.value / r.size) for r in rows if (r.cache, r.reason) == (cache, reason)
                ]
                assert keys == sorted(keys)


def test_a_fill_that_is_cut_short_has_gained_more_than_its_share():
    instance = network(8, 400)
    options = {"max_iterations": 100}
    instance["current"] = solve(instance, options, threads=1).placement
    drift = np.random.default_rng(0).lognormal(0, 0.6, 400)
    instance["demand"] = (instance["demand"] * drift).tolist()
    solution = solve(instance, options, threads=1)
    oracle = Oracle(instance)
    rows = Plan(build_problem(Instance(**instance)), solution.placement).changes().rows
    before = oracle.phi(oracle.current)
    for share in (0.1, 0.25, 0.4):
        contents = {}
        for cache, names in instance["current"].items():
            steps = [row.object for row in rows if row.cache == cache]
            contents[cache] = set(names) ^ set(steps[: 2 * round(share * len(steps) / 2)])
        assert before - oracle.phi(oracle.sets(contents)) > share * (before - solution.phi)


def test_reports_survive_strict_json(cases):
    for case in cases:
        plan = case.plan
        for report in (plan.changes(), plan.routing(), plan.evaluation(), plan.failures(), plan.why("o0")):
            assert (
                type(report).model_validate_json(json.dumps(report.model_dump(), allow_nan=False)) == report
            )
