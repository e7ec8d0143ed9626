"""Bad input is rejected with its place and its cause."""

import json

import numpy as np
import pytest
from instances import plain, sized, tiny

import cacheplace
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.reading import parse
from cacheplace.model import archive
from cacheplace.model.problem import Problem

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
        ({"objects": sized(1, 5e-324)}, "objects[1].size is 4.94066e-324, but must lie between 1e-30 and"),
        ({"objects": sized(1e31, 1)}, "objects[0].size is 1e+31, but must lie between"),
        ({"origin_cost": 1e100, "demand": [[1e21, 1], [1, 1]]}, "demand goes up to 1e+21 and the cost of"),
        ({"demand": [[1e-200, 0], [0, 0]]}, "their product must lie between 1e-120 and 1e+120"),
        (
            {
                "caches": [{"id": name, "capacity": 1e22, "fill_cost": 1e100} for name in "ab"],
                "objects": sized(1e21, 1),
            },
            "caches[0].fill_cost is 1e+100 and sizes go up to 1e+21",
        ),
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


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["auto", "auction", "glauber", "exact"])
@pytest.mark.parametrize("size", [1e-30, 1e30])
@pytest.mark.parametrize(("cost", "rate"), [(1e98, 1e19), (1e-60, 1e-60)])
def test_the_most_extreme_numbers_that_are_taken_give_the_right_answer(method, size, cost, rate):
    access = [[0, 5 * cost], [5 * cost, 0]]
    demand = [[3 * rate, rate], [2 * rate, 4 * rate]]
    instance = plain(access, demand, [size, size], objects=sized(size, size), origin_cost=20 * cost)
    solution = cacheplace.solve(instance, {"method": method, "max_iterations": 2}, threads=1)
    # Each site keeps its most requested object, and sends its other 1 or 2 requests to its neighbour.
    assert solution.phi == pytest.approx(15 * cost * rate, rel=1e-12, abs=0)
    assert 0 < solution.lower_bound <= solution.phi
    assert np.isfinite([*solution.prices.values(), solution.certificate.social_welfare]).all()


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
    np.testing.assert_equal(unpacked.data, problem.data)
