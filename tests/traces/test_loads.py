"""Load limits in `plan` and `replay`."""

import pytest
from traffic import DAY, MONDAY, SITES, as_trace, network, steady

import cacheplace

OPTIONS = {"method": "auction", "max_iterations": 1}
LINK = {"id": "into-ams", "max_load": 30, "routes": {"ams": ["fra"]}}


def limited(max_load, capacity=20):
    caches = [{"id": site, "capacity": capacity, "max_load": max_load} for site in SITES]
    return network(caches=caches, links=[LINK])


def test_a_replay_measures_each_limit_and_enforces_none():
    rows = [
        (MONDAY + DAY * day + at, "ams", "a") for day, count in enumerate([50, 20]) for at in range(count)
    ]
    replay = cacheplace.replay(as_trace(rows), limited(40), policies=["fixed"], placement={"fra": ["a"]})
    fixed = replay.policies["fixed"]
    peaks = {limit.id: (limit.traffic, limit.use, limit.windows_over) for limit in fixed.limits}
    assert (peaks["fra"], peaks["into-ams"], peaks["ams"]) == ((50, 1.25, 1), (50, 50 / 30, 1), (0, 0, 0))
    assert [window.limits[1].traffic for window in fixed.windows] == [50, 20]
    assert fixed.mean_cost == 5
    assert 'link "into-ams" reached 167% of its limit' in replay.verdict


def test_hindsight_follows_its_split_routes_up_to_the_limits():
    rows = [(MONDAY + at, "ams", "a") for at in range(100)]
    replay = cacheplace.replay(as_trace(rows), limited(40, 1), policies=["hindsight"])
    hindsight = replay.policies["hindsight"]
    # 40 stay, 30 fill the link to Frankfurt at 5, and the rest go to New York at 60.
    assert [limit.traffic for limit in hindsight.limits] == [40, 30, 30, 0, 30]
    assert hindsight.mean_cost == pytest.approx((30 * 5 + 30 * 60) / 100)


def test_a_plan_keeps_the_limits_for_its_forecast_and_nearly_for_real_requests():
    trace, rules = as_trace(steady(3)), limited(400)
    planned = cacheplace.plan(trace, rules, OPTIONS, reactive_share=0)
    for instance in (planned.instance(), planned.array_instance()):
        evaluation = cacheplace.evaluate(instance, planned.placement)
        assert evaluation.phi == pytest.approx(planned.phi)
        assert evaluation.limits[0].binds
    assert 0.9 < planned.backtest.candidates[0].peak_use < 1.6
