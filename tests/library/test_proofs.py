"""A proof bears out what its solve claims, and no damage makes it bear out more than is true."""

import io
import math
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from instances import facilities, network, ruled, with_load_limits
from load_oracle import LoadOracle
from oracle import Oracle

import cacheplace
from cacheplace.model import partition, proof_size
from cacheplace.verification import proof_file
from cacheplace.verification.proof_file import CODE, FEE, HEADER, NODE, PRICE, SOURCE, SPLIT, TREE

OPTIONS = {"proof": True, "target_gap": 0, "max_iterations": 3, "method": "auction"}


def solved(instances, **options):
    """Yield each instance that has a plan, with its solution."""
    for instance in instances:
        try:
            yield instance, cacheplace.solve(instance, OPTIONS | options, threads=1)
        except cacheplace.CacheplaceError:
            continue


def sections(proof, instance):
    """Return the sections of a proof as arrays that can be changed, by the documented layout."""
    file, found = io.BytesIO(proof), {}

    def take(name, dtype, count):
        found[name] = np.frombuffer(file.read(dtype.itemsize * int(count)), dtype).copy()
        return found[name]

    [header] = take("header", HEADER, 1)
    take("prices", PRICE, 3 * header["caches"] + header["links"])
    take("sources", SOURCE, header["routed_pairs"])
    take("splits", SPLIT, header["splits"])
    nodes = take("trees", TREE, header["objects"])["nodes"].astype(int)
    pairs = np.count_nonzero(np.nan_to_num(np.array(instance["demand"], float)), axis=0)
    take("nodes", NODE, nodes.sum())
    take("copy_prices", PRICE, header["copy_prices"])
    take("fees", FEE, pairs[nodes > 0].sum())
    take("codes", CODE, pairs @ np.maximum(nodes - 1, 0))
    assert not file.read()
    return found


def joined(parts):
    return b"".join(part.tobytes() for part in parts.values())


@pytest.fixture(scope="module")
def branched():
    """Small instances with their solutions and optima. Most have a tree with more than a root."""
    instances = [*(facilities(11, 60, seed) for seed in range(12)), *map(ruled, range(16))]
    cases = [(*case, Oracle(case[0]).optimum()) for case in solved(instances)]
    assert sum(len(sections(plan.proof(), instance)["codes"]) > 0 for instance, plan, _ in cases) >= 6
    return cases


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "auto"}, {"workers": 3}, {"method": "glauber"}, {"method": "glauber", "workers": 2}],
    ids=str,
)
def test_the_proof_bears_out_the_result_under_every_rule(options, monkeypatch):
    monkeypatch.setattr(partition, "MIN_OBJECTS_PER_SHARD", 1)
    monkeypatch.setattr(partition, "MIN_SLOTS_PER_CACHE", 0)
    cases = [*solved(map(ruled, range(30)), **options)]
    assert len(cases) > 10
    for instance, plan in cases:
        verified = cacheplace.verify(instance, plan, plan.proof())
        assert (verified.faults, verified.phi) == ([], pytest.approx(plan.phi, rel=1e-12))
        assert verified.lower_bound <= Oracle(instance).optimum() * (1 + 1e-12)


def test_the_proof_covers_load_limits_and_their_routing():
    cases = [*solved(with_load_limits(ruled(seed), seed) for seed in range(16))]
    overloaded = 0
    for instance, plan in cases:
        verified = cacheplace.verify(instance, plan, plan.proof())
        assert verified.faults == []
        assert verified.lower_bound <= LoadOracle(instance).best()[0] * (1 + 1e-9)
        parts = sections(plan.proof(), instance)
        if len(parts["splits"]):
            parts["splits"]["share"] = 0
            overloaded += "max_load" in str(cacheplace.verify(instance, plan, joined(parts)).faults)
    assert overloaded


def test_branching_is_verified_beyond_what_the_fees_prove():
    instance = network(30, 300)
    plan = cacheplace.solve(instance, {"proof": True, "target_gap": 5e-4})
    verified = cacheplace.verify(instance, plan, plan.proof())
    assert (verified.faults, plan.stopped_by) == ([], "target_gap")
    assert verified.gap <= 5e-4 < 1 - plan.certificate.social_welfare / plan.phi


def test_branching_ends_where_the_proof_has_no_more_room(monkeypatch):
    instance = facilities(60, 60, 0)
    full = cacheplace.solve(instance, OPTIONS)
    monkeypatch.setattr(proof_size, "BASE_BRANCH_BYTES", 0)
    short = cacheplace.solve(instance, OPTIONS)
    assert len(short.proof()) < 6000 < len(full.proof())
    assert short.lower_bound < full.lower_bound
    assert cacheplace.verify(instance, short, short.proof()).faults == []


def test_a_bound_of_highs_is_not_passed_off_as_verified():
    instance = network(5, 12, max_size=9, space=0.8)
    plan = cacheplace.solve(instance, {"proof": True, "method": "exact"})
    assert plan.lower_bound < plan.unverified_bound == pytest.approx(plan.phi)
    assert not plan.optimal
    assert cacheplace.verify(instance, plan, plan.proof()).faults == []
    [fault] = cacheplace.verify(instance, dict(plan) | {"lower_bound": plan.phi}, plan.proof()).faults
    assert "but the proof bears out" in fault


def damage(parts, rng):
    """Raise the targets, so that only the trees hold the bound down, and spoil one section."""
    nodes, caches = parts["nodes"], int(parts["header"]["caches"][0])
    parts["trees"]["target"] *= rng.choice([1.0001, 1.01, 2])
    some = rng.random(len(nodes)) < 0.3
    match rng.integers(7):
        case 0:
            parts["fees"] *= rng.uniform(0.8, 1.5, len(parts["fees"])).astype(FEE)
        case 1:
            parts["prices"] = (parts["prices"] + parts["prices"].max()) * rng.uniform(0, 2)
        case 2:  # A node for a case that does not exist is a dropped branch.
            nodes["case"][some] = 2**30
        case 3:
            nodes["case"][some] = rng.integers(-2, 8, some.sum())
        case 4:
            nodes["cache"][some] = rng.integers(-1, caches, some.sum())
        case 5:
            parts["codes"][:] = rng.integers(-128, 128, len(parts["codes"]))
        case 6:
            parts["header"]["copy_prices"] = len(nodes)
            parts["copy_prices"] = rng.exponential(parts["trees"]["target"].clip(max=1e9).mean(), len(nodes))


def test_a_damaged_proof_never_bears_out_more_than_the_optimum(branched):
    rng, lowered = np.random.default_rng(0), 0
    for instance, plan, optimum in branched * 25:
        parts = sections(plan.proof(), instance)
        damage(parts, rng)
        verified = cacheplace.verify(instance, {"placement": {}}, joined(parts))
        assert verified.lower_bound <= optimum * (1 + 1e-14)
        lowered += verified.lower_bound < plan.lower_bound
    assert lowered > 100


def test_the_proof_of_another_instance_bears_out_no_more_than_the_optimum(branched):
    for (instance, _, optimum), (_, other, _) in pairwise(branched[:12]):
        verified = cacheplace.verify(instance, other, other.proof())
        assert verified.faults
        assert verified.lower_bound <= optimum


def test_any_bytes_are_refused_or_give_a_valid_bound(branched):
    rng, refused = np.random.default_rng(1), 0
    for instance, plan, optimum in branched * 30:
        proof = bytearray(plan.proof())
        at = int(rng.integers(rng.choice([HEADER.itemsize, len(proof)])))
        proof[at : at + rng.choice([0, 1, 8, 8, 8, 10**6])] = rng.choice([b"\xff" * 8, rng.bytes(8), b"\x7f"])
        try:
            bound = cacheplace.verify(instance, {"placement": {}}, bytes(proof)).lower_bound
        except cacheplace.InvalidInputError:
            refused += 1
        else:
            assert bound <= optimum * (1 + 1e-14)
    assert 100 < refused < 30 * len(branched) - 30


@pytest.mark.parametrize(
    ("section", "field", "value", "message"),
    [
        ("header", "magic", b"PK", "is not a proof file"),
        ("header", "format", 2, "has format 2, but this release reads 1"),
        ("header", "caches", 7, "is for 7 caches, but the instance has 11"),
        ("header", "splits", 2**60, "before all that it declares"),
        ("trees", "nodes", 2**62, "has a count of nodes that is not between"),
        ("trees", "nodes", 0, "but its trees need"),
        ("prices", ..., -1, "has a price that is not between 0"),
        ("fees", ..., math.nan, "has a fee that is not between 0"),
    ],
)
def test_a_malformed_proof_is_refused_with_its_cause(branched, section, field, value, message):
    instance, plan, _ = branched[0]
    parts = sections(plan.proof(), instance)
    parts[section][field] = value
    with pytest.raises(cacheplace.InvalidInputError, match=message):
        cacheplace.verify(instance, plan, joined(parts))


def test_an_oversized_file_is_refused_unread(branched, tmp_path):
    instance, plan, _ = branched[0]
    with (tmp_path / "proof").open("wb") as file:
        file.write(plan.proof())
        file.truncate(100 * proof_file.BASE_BYTES)
    with pytest.raises(cacheplace.InvalidInputError, match="may have at most"):
        cacheplace.verify(instance, plan, tmp_path / "proof")


@pytest.mark.parametrize(
    ("claim", "fault"),
    [
        ({"phi": 1}, "the plan says that phi is 1,"),
        ({"gap": 0}, "the plan's gap is 0,"),
        ({"optimal": True}, "the plan is called optimal"),
        ({"placement": {"c0": [f"o{obj}" for obj in range(12)]}}, "a cache is over its capacity"),
    ],
)
def test_a_false_claim_is_named(claim, fault):
    instance = network(5, 12, max_size=9, space=0.8)
    plan = cacheplace.solve(instance, OPTIONS)
    [found] = cacheplace.verify(instance, dict(plan) | claim, plan.proof()).faults
    assert found.startswith(fault)


def test_a_proof_in_format_1_still_bears_out_its_bound():
    instance, proof = facilities(11, 60, 0), Path(__file__).with_name("format_1.proof")
    assert len(sections(proof.read_bytes(), instance)["codes"])
    verified = cacheplace.verify(instance, {"placement": {}}, proof)
    assert verified.lower_bound == pytest.approx(Oracle(instance).optimum(), rel=1e-9)


def test_the_verifier_loads_none_of_the_solver():
    code = "import sys, cacheplace; cacheplace.verify; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "cacheplace.verification.checker" in modules
    assert not {"numba", "scipy", "cacheplace.optimize"} & set(modules)
