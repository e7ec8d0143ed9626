"""From `solve --proof` to `verify`, in this process and on a service."""

import json

import pytest
from instances import network
from job_requests import SMALL

from cacheplace.client import ServiceError


def test_a_plan_is_verified_and_a_false_one_is_not(run, saved, where, tmp_path):
    instance, plan, proof = saved(network(12, 100)), tmp_path / "plan.json", tmp_path / "plan.proof"
    assert run("solve", instance, "-o", plan, "--proof", proof, *where).status == 0
    assert run("verify", instance, plan, proof).out.startswith("Verified. This plan is feasible")
    claimed, verified = (
        json.loads(plan.read_text()),
        json.loads(run("verify", instance, plan, proof, "--json").out),
    )
    assert verified["feasible"]
    for figure in ("phi", "lower_bound", "gap"):
        assert verified[figure] == pytest.approx(claimed[figure], rel=1e-9, abs=1e-9)

    plan.write_text(json.dumps(claimed | {"phi": claimed["phi"] * 0.99}))
    status, _, errors = run("verify", instance, plan, proof)
    assert (status, "the plan says that phi is" in errors) == (1, True)
    status, _, errors = run("verify", instance, plan, plan)
    assert (status, "is not a proof file" in errors) == (2, True)


def test_a_job_that_recorded_no_proof_says_so(client):
    job_id = client.submit(SMALL["instance"]).id
    client.wait(job_id)
    with pytest.raises(ServiceError, match="has no proof"):
        client.proof(job_id)
