"""The compiled simulator, against cases worked by hand and against the plain one in `reference`."""

import random
from collections import Counter

import numpy as np
import pytest
from reference import DAY, FIGURES, exact, simulate

import cacheplace
from cacheplace.demand.collect import collect
from cacheplace.demand.trace import request_batches
from cacheplace.planning.network import Network, Scenario
from cacheplace.simulate.lru import LruCaches
from cacheplace.simulate.simulation import Simulation
from cacheplace.simulate.trimming import trimmed_to_fit

FIRST_DAY = 20_000
START = FIRST_DAY * DAY
SEEDS = range(24)


def as_trace(rows):
    time, site, name, size, count = zip(*rows, strict=True)
    return cacheplace.Trace.from_columns(time=time, site=site, object=name, size=size, count=count)


def as_scenario(network, rows):
    return Scenario(
        Network(network), *collect(request_batches(as_trace(rows)), DAY, counts=False, requests=True)
    )


def played(network, rows, policy, **options):
    return cacheplace.replay(as_trace(rows), network, policies=[policy], **options).policies[policy]


def random_case(seed):
    """Return a network and rows. Costs come from a few values, so that ties are common."""
    rng = random.Random(seed)
    caches = [f"c{number}" for number in range(70 if seed % 4 == 0 else rng.randint(1, 4))]
    # The last of 70 caches are in a bitset's second word.
    sites = [*dict.fromkeys(caches[:1] + caches[-8::2]), "no cache"]
    unit = 10 if seed % 3 == 0 else 1
    network = {
        "caches": [{"id": name, "capacity": rng.choice([0, 7, 25, 40, 40, 60]) / unit} for name in caches],
        "clients": [{"id": site, "origin_cost": rng.choice([5, 8])} for site in sites],
        "access_cost": {
            site: {
                cache: rng.choice([0, 0.5] if cache == site else [0.25, 2, 2, 5, 8, 9])
                for cache in caches
                if rng.random() < 0.9
            }
            for site in sites
        },
    }
    sizes = [rng.choice([0, 1, 1, 2, 2, 3, 3, 3, 4, 5, 70]) for _ in range(60)]
    rows = []
    for _ in range(800):
        obj = int(len(sizes) * rng.random() ** 2)
        time = START + rng.choice([0, 1, 3, 4]) * DAY + rng.randrange(20) * 4000
        size = rng.choice([sizes[obj], sizes[obj] // 2]) / unit
        rows.append(
            (time, rng.choice(sites), f"o{obj}", size, rng.choice([1, 1, 1, 2, 5]) if seed % 2 else 1)
        )
    return network, rows


def random_placement(network, rows, rng):
    sizes = {name: exact(size) for _, _, name, size, _ in sorted(rows, key=lambda row: row[3])}
    placement = {}
    for cache in network["caches"]:
        room, placement[cache["id"]] = exact(cache["capacity"]), []
        for name in rng.sample(sorted(sizes), rng.randrange(16)):
            if sizes[name] <= room:
                room -= sizes[name]
                placement[cache["id"]].append(name)
    return placement


def assert_same(found, days, skip=0):
    counted = {day: totals for day, totals in days.items() if day >= FIRST_DAY + skip}
    assert [window.start.timestamp() for window in found.windows] == [day * DAY for day in counted]
    expected = [*counted.values(), sum(counted.values(), Counter())]
    for figures, totals in zip([*found.windows, found], expected, strict=True):
        assert figures.mean_cost == totals["cost"] / totals["requests"]
        assert {name: getattr(figures, name) for name in FIGURES} == pytest.approx(
            {name: float(totals[name]) for name in FIGURES}, rel=1e-12
        )


@pytest.mark.parametrize("policy", ["lru", "shared-lru", "s3fifo", "fixed"])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_replay_equals_the_reference(seed, policy):
    network, rows = random_case(seed)
    placement = random_placement(network, rows, random.Random(seed)) if policy == "fixed" else None
    skip = seed % 5
    found = played(network, rows, policy, skip=skip, placement=placement)
    assert_same(found, simulate(network, rows, policy, placement and {FIRST_DAY: placement}), skip)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_new_plan_in_each_window_equals_the_reference(seed):
    network, rows = random_case(seed)
    scenario, rng = as_scenario(network, rows), random.Random(seed)
    caches, plans = LruCaches(scenario.topology), {}
    simulation = Simulation(caches, DAY)
    for window in scenario.requests.windows:
        plans[window.number] = random_placement(network, rows, rng) if rng.random() < 0.8 else {}
        simulation.play(
            window, counts=True, fill_bytes=caches.install(scenario.as_bits(plans[window.number]))
        )
    assert_same(simulation.figures(), simulate(network, rows, "plan", plans))


def two_sites(capacity, between=3):
    return {
        "caches": [{"id": "a", "capacity": capacity}, {"id": "b", "capacity": capacity}],
        "origin_cost": 10,
        "access_cost": [[0, between], [between, 0]],
    }


def requests_at(site, names, sizes=None):
    """Return one request for each name. All have one time, so they are played in this order."""
    return [(START, site, str(name), (sizes or {}).get(name, 1), 1) for name in names]


def test_lru_evicts_the_object_that_was_used_longest_ago():
    # The second x hits, so z evicts y, and the third x hits too.
    found = played(two_sites(2), requests_at("a", "xyxzxy"), "lru")
    assert (found.local_requests, found.origin_requests, found.mean_cost) == (2, 4, 40 / 6)


def test_an_object_larger_than_the_cache_evicts_nothing():
    found = played(two_sites(2), requests_at("a", "xLLx", {"L": 3}), "lru")
    assert (found.local_requests, found.origin_bytes) == (1, 7)


def test_serving_another_site_does_not_refresh_an_object():
    # b gets x from a for 3. z still evicts x from a, which then gets it from b for 3.
    rows = requests_at("a", "xy") + requests_at("b", "x") + requests_at("a", "zx")
    assert played(two_sites(2), rows, "shared-lru").mean_cost == (10 + 10 + 3 + 10 + 3) / 5


@pytest.mark.parametrize(("between", "origin_requests", "local_requests"), [(10, 0, 0), (11, 1, 1)])
def test_a_planned_copy_serves_unless_the_origin_is_cheaper_and_is_not_kept(
    between, origin_requests, local_requests
):
    found = played(two_sites(2, between), requests_at("a", "xx"), "fixed", placement={"b": ["x"]})
    assert (found.origin_requests, found.local_requests) == (origin_requests, local_requests)
    assert found.fill_bytes == 1


@pytest.mark.parametrize(("policy", "placement"), [("lru", None), ("fixed", {"a": ["x"]})])
def test_sizes_of_a_tenth_and_two_tenths_fit_in_three_tenths(policy, placement):
    rows = requests_at("a", "xyxy", {"x": 0.1, "y": 0.2})
    assert played(two_sites(0.3), rows, policy, placement=placement).origin_requests == (
        1 if placement else 2
    )


def test_one_byte_too_many_does_not_fit_in_a_huge_cache():
    rows = requests_at("a", "xyx", {"x": 10**14, "y": 1})
    assert played(two_sites(10**14), rows, "lru").local_requests == 0


@pytest.mark.parametrize(("policy", "hits"), [("lru", 2), ("s3fifo", 3)])
def test_s3fifo_keeps_an_object_with_two_hits_through_a_scan(policy, hits):
    rows = requests_at("a", ["x", "x", "x", *range(100), "x"])
    assert played(two_sites(20), rows, policy).local_requests == hits


@pytest.mark.parametrize(("size", "hits"), [(9, 1), (10, 0)])
def test_s3fifo_never_keeps_an_object_as_large_as_its_small_queue(size, hits):
    assert played(two_sites(100), requests_at("a", "xx", {"x": size}), "s3fifo").local_requests == hits


@pytest.mark.parametrize("cache", [0, 63, 64])
def test_trimming_drops_what_has_grown_most_and_only_where_it_overfills(cache):
    names = [f"c{number}" for number in range(66)]
    network = {
        "caches": [{"id": name, "capacity": 9 if name == "c65" else 8} for name in names],
        "origin_cost": 10,
        "access_cost": {},
    }
    scenario = as_scenario(network, requests_at("c0", "xyz", {"x": 2, "y": 3, "z": 4}))
    placement = scenario.as_bits({names[cache]: "xyz", "c65": "xyz"})
    trimmed = trimmed_to_fit(scenario.topology, placement, np.array([2.0, 1.0, 3.0]))
    assert trimmed.tolist() == scenario.as_bits({names[cache]: "xz", "c65": "xyz"}).tolist()
