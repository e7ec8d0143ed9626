"""A distributed solve gives the same kind of result as any other."""

import math

import numpy as np
import pytest
from instances import network, ruled
from oracle import Oracle

import cacheplace
from cacheplace.inputs.building import build_problem
from cacheplace.optimize.distributed import splitting
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.partition import round_shares, split_limits
from cacheplace.optimize.distributed.serialization import dump_message, load_state
from cacheplace.optimize.distributed.tasks import run_task
from cacheplace.optimize.state.context import start_solve

OBJECTS = 6000


@pytest.fixture
def shards_of_any_size(monkeypatch):
    monkeypatch.setattr(splitting, "MIN_OBJECTS_PER_SHARD", 1)
    monkeypatch.setattr(splitting, "MIN_SLOTS_PER_CACHE", 0)


def with_every_rule(instance):
    rng, objects = np.random.default_rng(0), instance["objects"]

    def some_copies(first, last):
        return {
            cache["id"]: [f"o{obj}" for obj in rng.choice(range(first, last), 40, replace=False)]
            for cache in instance["caches"]
        }

    for cache in instance["caches"]:
        cache["fill_budget"] = cache["capacity"] * 0.8
    for item in objects[::50]:
        item["min_copies"] = 2
    rules = {"current": (0, OBJECTS), "pinned": (1000, OBJECTS), "forbidden": (0, 1000)}
    return instance | {field: some_copies(*ends) for field, ends in rules.items()}


def with_tiny_caches(instance):
    for cache, capacity in zip(instance["caches"], (0, 1, 3, 7), strict=False):
        cache["capacity"] = capacity
    return instance


SHAPES = {
    "plain": lambda: network(8, OBJECTS, space=0.5),
    "sized": lambda: network(8, OBJECTS, space=0.5, max_size=40),
    "no origin": lambda: network(8, OBJECTS, origin=None, space=1.1, max_size=5),
    "tiny caches among large": lambda: with_tiny_caches(network(8, OBJECTS, space=0.5, max_size=5)),
    "every rule": lambda: with_every_rule(network(8, OBJECTS, space=0.5, max_size=5)),
}


@pytest.mark.parametrize("method", ["auction", "glauber"])
@pytest.mark.usefixtures("shards_of_any_size")
def test_the_brute_force_optimum_lies_between_the_bound_and_phi(method):
    solved, errors = 0, []
    for seed in range(60):
        instance, options = ruled(seed), {"method": method, "max_iterations": 2, "workers": 3}
        optimum = Oracle(instance).optimum()
        if optimum == math.inf:
            with pytest.raises(cacheplace.CacheplaceError):
                cacheplace.solve(instance, options)
            continue
        try:
            solution = cacheplace.solve(instance, options, threads=1)
        except cacheplace.SolveError as error:
            errors.append(error.code)
            continue
        Oracle(instance).check(solution)
        assert solution.lower_bound <= optimum * (1 + 1e-14), seed
        solved += 1
    assert solved > 20
    # Shards of one or two objects may miss a tight fit, but must not deny that there is one.
    assert errors in ([], ["no_placement_found"])


@pytest.mark.parametrize("shape", SHAPES)
def test_shards_prove_the_target_and_agree_with_one_worker(shape):
    instance = SHAPES[shape]()
    whole, sharded = (cacheplace.solve(instance, {"workers": workers}) for workers in (1, 3))
    Oracle(instance).check(sharded)
    assert sharded.gap <= 0.001
    assert sharded.lower_bound <= whole.phi
    assert whole.lower_bound <= sharded.phi


@pytest.mark.parametrize(
    ("method", "objects", "space", "num_shards"),
    [
        ("auto", 6000, 1, 3),
        ("auto", 3000, 1, 1),
        ("auto", 6000, 0.03, 2),
        ("exact", 6000, 1, 1),
        ("glauber", 9, 1, 16),
    ],
)
def test_a_solve_has_only_as_many_shards_as_its_objects_and_capacity_allow(
    method, objects, space, num_shards
):
    data = build_problem(cacheplace.Instance(**network(8, objects, space=space))).data
    assert splitting.count_shards(data, cacheplace.Options(method=method, workers=16)) == num_shards


def test_the_placement_does_not_depend_on_the_threads():
    instance, options = SHAPES["sized"](), {"workers": 3, "max_iterations": 1, "target_gap": 0}
    one, three = (cacheplace.solve(instance, options, threads=threads) for threads in (1, 3))
    assert one.stopped_by == "max_iterations"
    assert one.placement == three.placement


def test_a_cancelled_solve_keeps_the_best_that_it_had_reported():
    instance, reports = SHAPES["sized"](), []
    options = {"workers": 3, "target_gap": 0, "time_limit": 600}
    solution = cacheplace.solve(
        instance, options, on_progress=reports.append, cancelled=lambda: len(reports) > 8
    )
    Oracle(instance).check(solution)
    assert solution.stopped_by == "cancelled"
    assert solution.phi <= reports[-1].phi * (1 + 1e-12) < reports[0].phi


def test_with_no_time_at_all_there_is_still_a_placement():
    instance = SHAPES["plain"]()
    solution = cacheplace.solve(instance, {"workers": 3, "time_limit": 1e-6})
    Oracle(instance).check(solution)
    assert solution.stopped_by == "time_limit"


def test_more_chains_take_more_steps():
    instance, options = (
        network(12, 10, space=1.5),
        {"method": "glauber", "max_iterations": 1, "target_gap": 0},
    )
    two, six = (cacheplace.solve(instance, options | {"workers": workers}) for workers in (2, 6))
    assert six.glauber.steps > 2 * two.glauber.steps
    assert six.phi <= two.phi


def test_a_shard_reads_only_its_own_objects_and_the_state_survives_as_json():
    class Watched(dict):
        def __getitem__(self, name):
            read.add(name)
            return super().__getitem__(name)

    read, arrays = set(), ArrayStore(Watched())
    data = build_problem(cacheplace.Instance(**SHAPES["plain"]())).data
    with start_solve(data, cacheplace.Options(max_iterations=1, target_gap=0)) as context:
        state = splitting.split(context, 3, arrays)
    while state.reason is None:
        results = []
        for task in state.tasks():
            read.clear()
            results.append(run_task(task, arrays, 600, threads=1))
            assert {name.rsplit(".")[-1] for name in read} == {str(task.shard)}
            assert len(dump_message(task)) + len(dump_message(results[-1])) < 4000
        state.advance(results, 0)
        state = load_state(dump_message(state))
    assert len(arrays.data("model.0.0").size) == OBJECTS / 3
    assert state.gap < 0.01


def test_a_shortage_falls_on_what_is_not_pinned_and_spare_capacity_is_shared():
    wanted, pinned = np.array([[10.0, 1], [6, 3]]), np.array([[8.0, 0], [0, 0]])
    shares = split_limits(np.array([12.0, 10]), wanted, pinned)
    assert shares.tolist() == [[9, 4], [3, 6]]


def test_shares_in_multiples_of_the_size_gcd_keep_their_sum():
    rng = np.random.default_rng(0)
    shares = 700 * rng.dirichlet(np.ones(16), 50).T
    rounded = round_shares(shares, 7, rng)
    assert (rounded.sum(axis=0) == 700).all()
    assert not (rounded % 7).any()
    assert np.abs(rounded - shares).max() < 7
