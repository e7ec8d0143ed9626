"""An instance as arrays gives the same problem as its JSON, and a bad array or file is rejected."""

import io
import random
from contextlib import suppress

import numpy as np
import pytest
from twins import ARRAYS, DOCUMENT, header_alone, npz

from cacheplace import ArrayInstance, Instance, InvalidInputError, evaluate, solve
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.npz.building import with_current
from cacheplace.model.stored_names import PROBLEM_DATA, by_stored_name


def described(problem):
    arrays = {
        name: (array.dtype, array.tolist())
        for name, array in by_stored_name(problem.data, PROBLEM_DATA).items()
    }
    return vars(problem) | {"data": arrays}


def load(data):
    return ArrayInstance.load(io.BytesIO(data))


def saved(arrays):
    ArrayInstance(**arrays).save(file := io.BytesIO())
    return file.getvalue()


def big_endian(arrays):
    return npz({name: np.asfortranarray(a, np.array(a).dtype.newbyteorder()) for name, a in arrays.items()})


@pytest.mark.parametrize("write", [saved, npz, big_endian])
def test_arrays_and_json_give_the_same_problem(write):
    start = {"ams": ["b", "gone"]}
    expected = build_problem(Instance(**DOCUMENT), start)
    assert described(build_problem(load(write(ARRAYS)), start)) == described(expected)


@pytest.mark.parametrize("kind", [np.uint8, np.float16, np.float32, np.uint64])
def test_shuffled_arrays_with_defaults_match_json_beyond_one_word_of_caches(kind):
    rng = np.random.default_rng(1)
    demand, access = rng.integers(0, 3, (5, 9)), rng.integers(0, 9, (5, 130))
    client, obj = np.divmod(rng.permutation(45), 9)
    arrays = ArrayInstance(
        capacity=np.full(130, 2, kind),
        access_cost=access.astype(kind),
        size=np.ones(9, kind),
        origin_cost=50,
        demand_client=client.astype(np.uint64),
        demand_object=obj.astype(np.int8),
        demand=demand[client, obj].astype(kind),
        pinned=np.array([[63, 1], [64, 1], [129, 8]], np.uint8),
        forbidden=[],
    )
    document = Instance(
        caches=[{"id": str(at), "capacity": 2} for at in range(130)],
        clients=[{"id": str(at)} for at in range(5)],
        objects=[{"id": str(at)} for at in range(9)],
        access_cost=access.tolist(),
        origin_cost=50,
        demand=demand.tolist(),
        pinned={"63": ["1"], "64": ["1"], "129": ["8"]},
    )
    assert described(build_problem(arrays)) == described(build_problem(document))


@pytest.mark.parametrize("current", [{}, {"東京": ["b", "new"], "ams": []}])
def test_a_current_placement_by_id_replaces_that_of_the_arrays(current):
    expected = build_problem(Instance(**DOCUMENT | {"current": current}))
    assert described(build_problem(with_current(ArrayInstance(**ARRAYS), current))) == described(expected)


def test_a_solve_and_its_duals_agree_with_json(tmp_path):
    ArrayInstance(**ARRAYS | {"object_ids": np.array(list("abcd"), object)}).save(tmp_path / "a.npz")
    instance = ArrayInstance.load(tmp_path / "a.npz")
    solution = solve(instance, {"target_gap": 0}, threads=1)
    assert solution.phi == pytest.approx(solve(DOCUMENT, {"target_gap": 0}, threads=1).phi)
    assert evaluate(instance, solution.placement) == evaluate(DOCUMENT, solution.placement)
    arrays, named = solution.dual_arrays(), solution.duals().fees
    pairs = zip(arrays["demand_client"], arrays["demand_object"], strict=True)
    fees = [named[ARRAYS["client_ids"][client]][ARRAYS["object_ids"][obj]] for client, obj in pairs]
    assert len(fees) == 5
    assert arrays["fees"].tolist() == fees


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": None}, "size is required"),
        ({"placement_cost_cache": None}, "placement_cost_cache is required"),
        ({"sizes": [1]}, 'the member "sizes.npy" is not known'),
        ({"format": 2, "novelty": 1}, "format is 2, but this release reads 1"),
        ({"format": "one"}, "format must be one whole number"),
        ({"object_ids": np.array(list("abcd"), object)}, "object_ids holds pickled Python objects"),
        ({"demand_client": np.zeros(6)}, "demand_client has the dtype float64, but must hold whole numbers"),
        ({"capacity": [True, True]}, "capacity has the dtype bool, but must hold numbers"),
        ({"cache_ids": [1, 2]}, "cache_ids has the dtype int64, but must hold text"),
        ({"access_cost": np.ones((3, 3))}, "access_cost has the shape (3, 3), but capacity gives 2 caches"),
        ({"demand_object": [0]}, "demand_object has the shape (1,), but demand gives 6 demand pairs"),
        ({"size": 1}, "size has the shape (), but must have one entry for each object"),
        ({"pinned": [0, 3]}, "pinned has the shape (2,), but must have a row (cache, object) for each copy"),
        ({"demand": [1, 1, np.nan, 1, 1, 1]}, "demand[2] is nan, but must be a finite number"),
        ({"capacity": [5, np.inf]}, "capacity[1] is inf, but must be a finite number"),
        ({"capacity": [5, 1e101]}, "capacity[1] is 1e+101, but must be at most 1e+100"),
        ({"origin_cost": np.nan}, "origin_cost is nan, but must be a number or inf"),
        ({"access_cost": [[1, 9], [-1, 2], [0, 1]]}, "access_cost[1][0] is -1, but must be at least 0"),
        ({"size": [2, 0, 1, 1]}, "size[1] is 0, but must be above 0"),
        ({"demand_client": [2, 1, 0, 0, 1, 3]}, "demand_client[5] is 3, but there are 3 clients"),
        ({"demand_object": [2, 0, 3, 0, 1, -1]}, "demand_object[5] is -1, but there are 4 objects"),
        ({"demand_object": [2**32, 0, 3, 0, 1, 2]}, "demand_object[0] is 4294967296, but there are 4"),
        ({"pinned": [[0, 4]]}, "pinned[0][1] is 4, but there are 4 objects"),
        ({"current": [[2, 0]]}, "current[0][0] is 2, but there are 2 caches"),
        (
            {"demand_object": [2, 0, 3, 0, 1, 3]},
            "demand[5] repeats client 0 and object 3, the pair of demand[2]",
        ),
        ({"placement_cost_object": [0, 3, 3]}, "placement_cost[2] repeats cache 0 and object 3"),
        ({"object_ids": list("abca")}, 'object_ids[3] repeats "a", which is object_ids[0]'),
        ({"cache_ids": ["ams", ""]}, "cache_ids[1] must not be empty"),
        ({"cache_ids": ["\ud800", "b"]}, "cache_ids[0] is not valid Unicode"),
        ({"cache_ids": np.array([65, 2**31], np.uint32).view("U1")}, "cache_ids[1] is not valid Unicode"),
        ({"retired_ids": ["old", "b"]}, 'retired_ids[1] is "b", which is still an object'),
        ({"size": [2, 1, 1e-40, 1]}, "objects[2].size is 1e-40, but must lie between"),
        ({"forbidden": [[0, 3]]}, 'pinned["ams"] has object "d", which is also forbidden there'),
    ],
)
def test_a_fault_is_named_by_place_and_cause(change, message):
    with pytest.raises(InvalidInputError) as refusal:
        build_problem(load(npz(ARRAYS | change)))
    assert str(refusal.value).startswith(message)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"{}", "the archive is not a whole .npz file"),
        (npz(ARRAYS)[:-30], "the archive is not a whole .npz file"),
        (npz({}, {"size.npy": b"1,2,3"}), "size is not a .npy array"),
        (npz({}, {"size.npy": header_alone((10**12,))}), r"size claims the shape \(1000000000000,\)"),
    ],
    ids=["json", "truncated", "text", "lying"],
)
def test_a_file_that_is_not_what_it_claims_is_refused(data, message):
    with pytest.raises(InvalidInputError, match=message):
        load(data)


@pytest.mark.parametrize("write", [saved, npz])
def test_a_damaged_file_is_refused_or_keeps_its_demand(write):
    rng = random.Random(1)
    whole = write(ARRAYS)
    demands = []
    for _ in range(150):
        data = bytearray(whole)
        data[rng.randrange(len(data))] ^= rng.randrange(1, 256)
        with suppress(InvalidInputError):
            demands.append(load(data).demand.tolist())
    assert 0 < len(demands) < 100
    assert demands == [ARRAYS["demand"]] * len(demands)
