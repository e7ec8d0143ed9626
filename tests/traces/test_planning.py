"""`plan`, and the policies of `replay` that make plans."""

import json
from datetime import UTC, datetime

import pytest
from traffic import DAY, MONDAY, SITES, as_trace, network, short_lived, steady

import cacheplace
from cacheplace.client import Client
from cacheplace.errors import TooLargeError
from cacheplace.planning import instances
from cacheplace.planning.solver import Solver

REPEATABLE = {"method": "auction", "max_iterations": 1}
STEADY = steady(4)


def plan(rows=STEADY, rules=None, **arguments):
    return cacheplace.plan(as_trace(rows), rules or network(), REPEATABLE, threads=1, **arguments)


def replay(rows=STEADY, rules=None, policies=("lru", "plan"), **arguments):
    return cacheplace.replay(
        as_trace(rows), rules or network(), REPEATABLE, policies=policies, threads=1, **arguments
    )


def check(window_plan):
    """Assert that the plan is feasible and costs what it says, on both forms of its instance."""
    for instance in (window_plan.instance(), window_plan.array_instance()):
        evaluation = cacheplace.evaluate(instance, window_plan.placement)
        assert evaluation.feasible
        assert evaluation.phi == pytest.approx(window_plan.phi)


@pytest.fixture
def installed(monkeypatch):
    """The placement of every solve that is not part of a backtest, in order."""
    placements, solve = [], Solver.solve

    def record(self, instance, options, **more):
        solved = solve(self, instance, options, **more)
        if options is self.options:
            placements.append(solved.result.placement)
        return solved

    monkeypatch.setattr(Solver, "solve", record)
    return placements


def test_steady_traffic_is_planned_in_full_and_the_backtest_says_what_that_saved():
    window_plan = plan()
    check(window_plan)
    assert window_plan.window_start == datetime(2026, 1, 9, tzinfo=UTC)
    assert window_plan.reactive_share == 0
    for near in (("ams", "fra"), ("nyc", "sfo")):
        assert {f"o{obj}" for obj in range(10)} <= {
            name for site in near for name in window_plan.placement[site]
        }
    backtest, lru = window_plan.backtest, replay(policies=["lru"], skip=1).policies["lru"]
    assert (backtest.windows, backtest.requests, backtest.lru_mean_cost) == (3, lru.requests, lru.mean_cost)
    assert backtest.mean_cost == min(candidate.mean_cost for candidate in backtest.candidates)
    assert backtest.saving == 1 - backtest.mean_cost / lru.mean_cost > 0.3


def test_objects_that_are_gone_by_tomorrow_are_left_to_lru():
    rows = short_lived(4)
    window_plan = plan(rows)
    assert (window_plan.reactive_share, window_plan.backtest.saving) == (1, 0)
    assert not any(window_plan.placement.values())
    assert "planning does not pay on this traffic" in replay(rows, skip=2).verdict


def test_one_window_is_planned_but_not_tested():
    window_plan = plan(steady(1))
    assert (window_plan.reactive_share, window_plan.backtest) == (0.5, None)
    assert [len(held) for held in window_plan.placement.values()] == [10] * 4
    assert "no plan could be tested" in replay(steady(1)).verdict


def test_a_given_share_is_used_and_tested_alone():
    window_plan = plan(rules=network(capacity=10), reactive_share=0.9)
    assert [len(held) for held in window_plan.placement.values()] == [1] * 4
    assert [candidate.reactive_share for candidate in window_plan.backtest.candidates] == [0.9]


def test_caches_of_one_object_are_planned_although_small_shares_tie():
    rows = [(MONDAY + 900 * at, site, "ab"[at % 2]) for at in range(300) for site in SITES]
    assert plan(rows, network(capacity=1)).reactive_share == 0


def test_the_instance_is_the_whole_forecast_and_pruning_it_costs_nothing(monkeypatch):
    whole = plan(rules=network(capacity=10), reactive_share=0)
    assert whole.instance().demand == cacheplace.forecast(as_trace(STEADY)).demand
    monkeypatch.setattr(instances, "MAX_UNPRUNED_PAIRS", 0)
    pruned = plan(rules=network(capacity=10), reactive_share=0)
    assert len(pruned.instance().objects) < 0.7 * len(whole.instance().objects)
    assert cacheplace.evaluate(whole.instance(), pruned.placement).phi == pytest.approx(whole.phi, rel=0.002)


def test_every_rule_is_kept():
    rules = network(
        caches=[{"id": site, "capacity": 20, "fill_budget": 6} for site in SITES],
        objects=[{"id": "o0", "size": 2}, {"id": "o199", "min_copies": 2}],
        pinned={"ams": ["never requested"]},
        forbidden={"nyc": ["o0"]},
        placement_cost={"sfo": {"o1": 1e9}},
        current={"fra": ["o2", "o3", "gone"]},
    )
    window_plan = plan(rules=rules, reactive_share=0)
    check(window_plan)
    held = {site: set(objects) for site, objects in window_plan.placement.items()}
    assert "never requested" in held["ams"]
    assert "o0" not in held["nyc"]
    assert "o1" not in held["sfo"]
    assert sum("o199" in objects for objects in held.values()) == 2
    assert {"o0", "o2", "o3"} <= held["fra"]
    assert len(held["fra"]) == 2 + 5
    assert "gone" in window_plan.instance().current["fra"]


def test_pins_stay_when_all_else_is_left_to_lru():
    window_plan = plan(rules=network(pinned={"ams": ["o7"]}), reactive_share=1)
    assert window_plan.placement == {"ams": ["o7"], "fra": [], "nyc": [], "sfo": []}


def test_a_share_that_leaves_no_room_for_the_rules_is_not_chosen():
    window_plan = plan(short_lived(3), network(objects=[{"id": "legal", "min_copies": 4}]))
    assert window_plan.reactive_share < 1
    assert all("legal" in held for held in window_plan.placement.values())


def test_fill_budgets_hold_in_each_window_of_a_replay_and_of_a_backtest():
    rules = network(caches=[{"id": site, "capacity": 20, "fill_budget": 2} for site in SITES])
    windows = replay(rules=rules, reactive_share=0).policies["plan"].windows
    assert 0 < max(window.fill_bytes for window in windows) <= 4 * 2
    backtest = plan(steady(7), rules, reactive_share=0).backtest
    assert backtest.fill_bytes <= backtest.windows * 4 * 2


def test_long_ids_give_the_same_plan(monkeypatch):
    as_arrays = plan(reactive_share=0)
    monkeypatch.setattr(instances, "MAX_ID_BYTES", 0)
    assert plan(reactive_share=0).placement == as_arrays.placement


def test_changing_the_future_changes_no_earlier_plan(installed):
    past = [(*row, 1) for row in steady(3)]
    # One future goes on as before. The other has new objects, another site's taste, and sizes that grow.
    futures = (
        [(*row, 1) for row in steady(5, seed=1) if row[0] >= MONDAY + 3 * DAY],
        [(time + 3 * DAY, "sfo", name + "x" * (at % 2), 3) for at, (time, _, name) in enumerate(steady(2))],
    )
    plans = []
    for future in futures:
        installed.clear()
        replay(past + future)
        plans.append(list(installed))
    # Windows 2, 3 and 4 are planned from the past alone, and window 5 from the first day of the future.
    assert plans[0][:3] == plans[1][:3]
    assert plans[0][3] != plans[1][3]


def test_a_replay_installs_what_plan_gives_for_the_earlier_requests(installed):
    rows = [row for row in steady(8) if not MONDAY + 4 * DAY <= row[0] < MONDAY + 5 * DAY]
    figures = replay(rows).policies["plan"]
    *_, before, last = installed
    window_plan = plan([row for row in rows if row[0] < MONDAY + 7 * DAY], network(current=before))
    assert (window_plan.placement, window_plan.reactive_share) == (last, figures.windows[-1].reactive_share)


def test_hindsight_beats_the_plan_which_beats_every_rival_on_steady_traffic():
    result = replay(policies=None, skip=2)
    order = sorted(result.policies, key=lambda policy: result.policies[policy].mean_cost)
    assert order[:2] == ["hindsight", "plan"]
    assert order[-1] == "lru"
    assert result.verdict.startswith("Planning pays on this traffic")
    assert "The strongest rival" in result.verdict


def test_the_verdict_names_a_rival_that_beats_planning():
    verdict = replay(short_lived(3), policies=["plan", "shared-lru"]).verdict
    assert "LRU with a shared directory beats planning" in verdict


def test_a_backtest_that_is_too_large_for_the_service_is_not_passed_over(start_service):
    service, steps = start_service(workers=0, CACHEPLACE_MAX_OBJECTS="10"), []
    with Client(service.url) as client, pytest.raises(TooLargeError):
        cacheplace.plan(as_trace(steady(2)), network(), client=client, on_progress=steps.append)
    assert steps[-1].startswith("Testing")


def test_a_service_gives_the_same_plan_and_keeps_only_its_job(service):
    with Client(service.url) as client:
        before = {job.id for job in client.jobs()}
        remote = cacheplace.plan(as_trace(steady(2)), network(), REPEATABLE, client=client)
        assert {job.id for job in client.jobs()} - before == {remote.job_id}
    local = plan(steady(2))
    assert (remote.placement, remote.backtest) == (local.placement, local.backtest)
    assert json.loads(local.model_dump_json()).keys() > {"format", "reactive_share", "backtest", "phi"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plan([(MONDAY, "lhr", "a")]), 'has the site "lhr", which is not one of the sites "ams"'),
        (lambda: plan(rules=network(origin_cost=None)), 'site "ams" needs an origin_cost'),
        (lambda: plan(rules=network(demand={"ams": {"a": 1}})), "demand must be left out"),
        (lambda: plan(reactive_share=20), "reactive_share is 20, but must be from 0 to 1"),
        (lambda: plan(rules=network(pinned={"ams": ["a"]}), rows=[(MONDAY, "ams", "a", 21)]), "pinned"),
        (lambda: replay(skip=4), "skip is 4, but the trace spans only 4 windows of 1d"),
        (lambda: replay(policies=["lfu"]), 'policy is "lfu", but must be one of lru'),
        (lambda: replay(policies=["fixed"]), "needs a plan"),
    ],
)
def test_bad_input_is_rejected_with_its_cause(call, message):
    with pytest.raises(cacheplace.InvalidInputError, match=message):
        call()
