"""Bad input is refused with its place and its cause."""

import json

import numpy as np
import pytest
from instances import plain, sized, tiny

import cacheplace
from cacheplace import archive
from cacheplace.building import build_problem
from cacheplace.problem import Problem
from cacheplace.reading import parse

GOOD = plain([[0, 5], [5, 0]], [[1, 2], [3, 4]], [1, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"access_cost": [[0, 5]]}, "access_cost has 1 row, but there are 2 clients"),
        ({"demand": [[1, 2], [3]]}, "demand[1] has 1 column, but there are 2 objects"),
        ({"demand": {"c0": {"o7": 1}}}, 'demand["c0"] names an unknown object, "o7"'),
        ({"objects": [{"id": "x"}, {"id": "x"}]}, 'objects[1].id repeats "x", the id of objects[0]'),
        ({"demand": [[1, 2], [3, -4]]}, "demand[1][1] is -4, but must be at least 0"),
        ({"origin_cost": float("nan")}, "origin_cost is NaN, but must be a finite number"),
        ({"origin_cost": 1e300}, "origin_cost is 1e+300, but must be at most 1e+100"),
        ({"origin_cost": "5"}, 'origin_cost is "5", but must be a number'),
        ({"objects": sized(1, 0)}, "objects[1].size is 0, but must be above 0"),
        ({"objects": None}, "objects is required when demand is a matrix"),
        ({"colour": "red"}, "colour is not a known field"),
        (
            {"clients": [{"id": "a"}, {"id": "b"}], "access_cost": {"a": {"c0": 1}}},
            'access_cost lets client "b" reach no cache, and it has no origin_cost',
        ),
        (
            {"objects": sized(1, 1.5)},
            "total capacity of 2, but with no origin they must hold every requested",
        ),
        ({"objects": sized(0.5, 1.5)}, 'object "o1" of size 1.5, but the largest cache in its reach has'),
        (
            {"access_cost": [[0, None], [5, 0]]},
            "takes 2, but the caches in its reach have a total capacity of 1",
        ),
    ],
)
def test_a_fault_is_named(change, message):
    with pytest.raises(cacheplace.InvalidInputError) as refusal:
        cacheplace.solve(GOOD | change)
    assert message in str(refusal.value)


def test_only_the_first_few_faults_are_listed():
    with pytest.raises(cacheplace.InvalidInputError) as refusal:
        cacheplace.solve(GOOD | {"demand": {"c0": {f"x{n}": 1 for n in range(1000)}}})
    assert len(refusal.value.faults) == 10


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_loads_in_the_encodings_that_editors_save(encoding):
    assert parse(cacheplace.Instance, json.dumps(GOOD).encode(encoding)).demand == GOOD["demand"]


def test_a_repeated_key_is_refused():
    with pytest.raises(cacheplace.InvalidInputError, match=r'demand\["c0"\] repeats the key "a"'):
        parse(cacheplace.Instance, '{"demand": {"c0": {"a": 1, "a": 2}}}')


def test_a_problem_survives_packing():
    problem = build_problem(parse(cacheplace.Instance, tiny(1) | {"origin_cost": 9}))
    unpacked = archive.unpack(Problem, archive.pack(problem))
    assert unpacked.object_ids == problem.object_ids
    np.testing.assert_equal(unpacked.model, problem.model)
