"""Decoding tables straight to arrays gives the same problem, or error, as Python's `json` and pydantic."""

import json
import random

import pytest

from cacheplace.errors import InvalidInputError
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.json_arrays import tables
from cacheplace.inputs.json_arrays.documents import decode_request, validate_request
from cacheplace.inputs.reading import parse
from cacheplace.inputs.tables import FlatTable
from cacheplace.model.archive import pack
from cacheplace.schema import SolveRequest

IDS = [
    "a",
    "ab",
    "abcdefg",
    "abcdefgh",
    "abcdefghi",
    "é",
    "😀",
    'q"',
    "b\\",
    '\\"',
    '":1,"',
    "[{",
    "]}",
    "1",
    " ",
]
IDS += ["x" * length + end for length in (30, 190, 191, 192, 300) for end in "yz"]
COUNTS = [
    "0",
    "1",
    "7",
    "42",
    "9007199254740993",
    "9223372036854775807",
    "18446744073709551617",
    "1" + "0" * 30,
]
NUMBERS = [*COUNTS, "null", "-0", "-0.0", "0.1", "2.5e3", "1E-2", "1e-999", "0." + "3" * 40]
ODD_VALUES = [
    *["true", "false", "null", "nul", "NaN", "Infinity", "-Infinity", "-1", "-1e-320", "1e100", "1e101"],
    *["1e999", "1" + "0" * 100, "1" + "0" * 99 + "1", "9" * 400, "9" * 5000],
    *["01", "1.", ".5", "+1", "1e", "0x1", "1_0", "", "1 2", "1,"],
    *['"1"', '""', '"\\ud800"', '"\t"', "[]", "[1]", "[1,2]", "[[]]"],
    *["{}", '{"a":1}', '{"a":"a"}', '{"a":1,"a":1}'],
]
ODD_KEYS = ["", "unknown", "\ud800", "demand", "instance"]


class Literal(str):
    """Text that goes into a document as it is."""

    __slots__ = ()


def random_request(rng):
    caches = rng.sample(IDS, rng.randint(1, 5))
    objects = rng.sample(IDS, rng.randint(0, 12))
    numbers = [Literal(number) for number in rng.choice([COUNTS[:4], COUNTS, NUMBERS])]

    def some(ids):
        return rng.sample(ids, rng.randint(len(ids) // 2, len(ids)))

    def table(columns, *, is_matrix):
        if is_matrix:
            return [rng.choices(numbers, k=len(columns)) for _ in caches]
        return {row: {column: rng.choice(numbers) for column in some(columns)} for row in some(caches)}

    instance = {
        "caches": [{"id": name, "capacity": Literal(rng.choice(COUNTS))} for name in caches],
        "origin_cost": 9,
        "access_cost": table(caches, is_matrix=rng.random() < 0.5),
        "current": {name: some(objects) for name in some(caches)},
    }
    if rng.random() < 0.3:
        return {"instance": instance | {"demand": table(objects, is_matrix=False)}}
    instance["objects"] = [{"id": name, "size": 2.5} for name in objects]
    instance["demand"] = table(objects, is_matrix=rng.random() < 0.4)
    instance["placement_cost"] = rng.choice([None, [], table(objects, is_matrix=rng.random() < 0.5)])
    return {"seed": Literal(rng.choice(COUNTS[:6])), "instance": instance}


def spell(value, rng, fault_rate):
    """Return JSON with varied spaces and escapes, in which each value has this chance of a fault."""
    if rng.random() < fault_rate:
        return rng.choice(ODD_VALUES)

    def join(parts):
        return ",".join(
            rng.choice(["", "", " ", "\n\t"]) + part + rng.choice(["", "", "\r"]) for part in parts
        )

    if isinstance(value, list):
        return f"[{join(spell(item, rng, fault_rate) for item in value)}]"
    if isinstance(value, dict):
        pairs = list(value.items())
        if pairs and rng.random() < 4 * fault_rate:
            key, item = rng.choice(pairs)
            pairs.insert(rng.randrange(len(pairs)), (rng.choice([key, key, rng.choice(ODD_KEYS)]), item))
        colon = rng.choice([":", ": ", " : "])
        return f"{{{join(spell(key, rng, 0) + colon + spell(item, rng, fault_rate) for key, item in pairs)}}}"
    return value if isinstance(value, Literal) else json.dumps(value, ensure_ascii=rng.random() < 0.2)


def random_body(seed):
    """Return a request that is valid, or has odd values and keys, or has a byte changed."""
    rng = random.Random(seed)
    text = spell(random_request(rng), rng, 0.008 if seed % 3 == 1 else 0).encode(errors="surrogatepass")
    if seed % 3 == 2:
        at = rng.choice([at for at, byte in enumerate(text) if byte != ord("x")])
        new = rng.choice([b"", *(bytes([byte]) for byte in b'"\\,:[]{} 0-.e\0\n\xff')])
        text = text[:at] + new + text[at + rng.randint(0, 1) :]
    return text


def outcome(read, body):
    try:
        request = read(body)
        return request.model_dump(exclude={"instance"}), pack(build_problem(request.instance))
    except InvalidInputError as error:
        return error.faults


def read_as_arrays(body):
    return validate_request(SolveRequest, decode_request(body))


def read_as_objects(body):
    return parse(SolveRequest, body)


@pytest.mark.parametrize("batch_bytes", [1, 200, tables.BATCH_BYTES])
def test_both_ways_give_the_same_problem_or_the_same_error(batch_bytes, monkeypatch):
    monkeypatch.setattr(tables, "BATCH_BYTES", batch_bytes)
    for seed in range(1000 * batch_bytes, 1000 * batch_bytes + 300):
        body = random_body(seed)
        assert outcome(read_as_arrays, body) == outcome(read_as_objects, body), body
        if seed % 3 == 0:
            assert isinstance(decode_request(body)["instance"]["demand"], FlatTable), body


@pytest.mark.parametrize(
    "demand", ["@", "[@]", "[[@]]", '{"c":@}', '{"c":{"a":@}}', '{"c":{"a":@},"d":[1,2]}']
)
def test_an_odd_value_at_any_depth_of_a_table_is_read_the_same(demand):
    network = '"caches":[{"id":"c","capacity":1}],"objects":[{"id":"a"}],"access_cost":{},"origin_cost":1'
    for value in ODD_VALUES:
        body = f'{{"instance":{{{network},"demand":{demand.replace("@", value)}}}}}'.encode()
        assert outcome(read_as_arrays, body) == outcome(read_as_objects, body), body


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32-be"])
def test_other_encodings_are_read_the_same(encoding):
    body = random_body(0)
    assert outcome(read_as_arrays, body.decode().encode(encoding)) == outcome(read_as_objects, body)
