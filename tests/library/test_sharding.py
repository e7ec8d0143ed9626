"""A distributed solve gives the same kind of result as any other."""

import math

import numpy as np
import pytest
from instances import network, ruled
from oracle import Oracle

import cacheplace
from cacheplace.inputs.building import build_problem
from cacheplace.model import partition
from cacheplace.model.archive import pack
from cacheplace.model.problem import select_objects
from cacheplace.optimize.distributed import source
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.host import ShardHost, start_without_objects
from cacheplace.optimize.distributed.messages import dump_message, load_message
from cacheplace.optimize.distributed.sharded_solve import ShardedSolve, split
from cacheplace.optimize.distributed.solve_state import dump_state, load_state
from cacheplace.optimize.methods.auction.shares import round_shares, split_limits
from cacheplace.optimize.result import finalize_shards
from cacheplace.optimize.state.steps import run_until_stopped

OBJECTS = 6000


@pytest.fixture
def shards_of_any_size(monkeypatch):
    monkeypatch.setattr(partition, "MIN_OBJECTS_PER_SHARD", 1)
    monkeypatch.setattr(partition, "MIN_SLOTS_PER_CACHE", 0)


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
    ],
)
def test_a_solve_has_only_as_many_shards_as_its_objects_and_capacity_allow(
    method, objects, space, num_shards
):
    data = build_problem(cacheplace.Instance(**network(8, objects, space=space))).data
    options = cacheplace.Options(method=method, workers=16)
    assert partition.count_shards(data.size, data.capacity, options) == num_shards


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


REPEATABLE = cacheplace.Options(workers=3, max_iterations=2, target_gap=0)


@pytest.fixture(scope="module")
def problem():
    return build_problem(cacheplace.Instance(**SHAPES["every rule"]()))


@pytest.fixture(scope="module")
def expected():
    solution = cacheplace.solve(SHAPES["every rule"](), REPEATABLE, threads=1)
    return solution.placement, solution.lower_bound, solution.certificate


class FollowerInThisProcess:
    """It gets its commands as bytes, and is lost once it has answered so many."""

    def __init__(self, host, lifetime):
        self.host, self.lifetime, self.steps = host, lifetime, []

    def send(self, command):
        self.command = load_message(dump_message(command))

    def receive(self):
        if len(self.steps) == self.lifetime:
            return None
        self.steps.append(self.command.step)
        self.host.keep_only(self.command.arguments)
        return load_message(dump_message(self.host.run(self.command)))


def lead(problem, blobs, lifetime=None, between_phases=lambda solve: True):
    """Go on from the state in the blobs. Return the result if the solve ends, and the follower's steps."""
    objects, arrays = source.ArchiveSource(pack(problem)), ArrayStore(blobs)

    def store_state(solve):
        for name in blobs.keys() - solve.needed():
            del blobs[name]
        blobs["state"] = dump_state(solve.state)

    state = load_state(blobs["state"]) if blobs else split(objects.outline, 3, REPEATABLE.seed, arrays)
    with start_without_objects(objects.outline, REPEATABLE, None, 1) as context:
        solve = ShardedSolve(context, objects, arrays, state, store_state)
        follower = FollowerInThisProcess(ShardHost(context, objects, arrays), lifetime)
        solve.assign([follower])
        solve.begin()
        run_until_stopped(context, solve.steps(lambda: between_phases(solve)), None)
        if context.stop.reason is None:
            return None, follower.steps
        result, *_ = finalize_shards(solve)
    return (result.placement, result.lower_bound, result.certificate), follower.steps


def test_a_follower_changes_nothing_and_neither_does_its_loss_at_any_kind_of_step(problem, expected):
    result, steps = lead(problem, {})
    assert result == expected
    for step in ["store_candidate", "evaluate_dual", "compute_bound", "place_core", "bids"]:
        last_time = len(steps) - 1 - steps[::-1].index(step)
        assert lead(problem, {}, last_time)[0] == expected, step


def test_a_follower_that_is_lost_after_a_snapshot_is_rebuilt_from_it(problem, expected):
    def take_snapshot(solve):
        solve.take_snapshot()
        return True

    _, steps = lead(problem, {}, between_phases=take_snapshot)
    assert lead(problem, {}, steps.index("drop_pools") - 1, take_snapshot)[0] == expected


def test_a_new_leader_after_every_phase_changes_nothing(problem, expected):
    blobs, results = {}, []
    while not any(results):
        results.append(lead(problem, blobs, between_phases=lambda solve: solve.take_snapshot())[0])
    assert results == [*[None] * 5, expected]


def test_an_archive_gives_just_the_objects_that_are_asked_for(monkeypatch):
    monkeypatch.setattr(source, "CHUNK_OBJECTS", 2)
    rng = np.random.default_rng(0)
    for seed in range(40):
        try:
            problem = build_problem(cacheplace.Instance(**ruled(seed)))
        except cacheplace.CacheplaceError:
            continue
        shards = partition.partition_objects(problem.data.demand_indptr, 2, rng)
        for objects, data in zip(shards, source.ArchiveSource(pack(problem)).select(shards), strict=True):
            np.testing.assert_equal(tuple(data), tuple(select_objects(problem.data, objects)))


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
