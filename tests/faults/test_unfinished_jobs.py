"""Real workers finish every kind of job that an earlier release left unfinished."""

from types import SimpleNamespace

import pytest
import redis_dumps
from job_requests import outcome
from oracle import Oracle
from unfinished_jobs import COMMANDS, INSTANCES, JOBS

from cacheplace.client import Client
from cacheplace.schema import Result

# Distributed jobs take turns, so one may end only when all do. This allows for a busy machine.
ALL_JOBS_SECONDS = 300


@pytest.fixture(scope="module")
def service(deployment):
    """A service with two workers, on the stored jobs."""
    redis_dumps.restore(deployment.redis, COMMANDS)
    listed = {job["id"]: job["status"] for job in deployment.http.get("/jobs").json()["jobs"]}
    assert listed == {job["id"]: job["stored_status"] for job in JOBS.values()}
    for worker in [deployment.add_worker(), deployment.add_worker()]:
        worker.logged("is ready")
    return deployment


def oracle_for(instance):
    """Return the oracle, which needs the instance's tables as matrices."""

    def matrix(table, rows):
        return [
            [instance.get(table, {}).get(row["id"], {}).get(item["id"], 0) for item in instance["objects"]]
            for row in instance[rows]
        ]

    tables = {"demand": matrix("demand", "clients"), "placement_cost": matrix("placement_cost", "caches")}
    return Oracle(instance | tables)


@pytest.mark.parametrize("name", JOBS)
def test_a_job_ends_as_it_did_in_the_release_that_stored_it(service, name):
    stored = JOBS[name]
    expected = stored["expected"]
    job = service.until(
        lambda: (job := outcome(service, stored["id"]))["finished_at"] and job, ALL_JOBS_SECONDS
    )
    assert job["status"] == expected["status"]
    assert (job["error"] or {}).get("code") == expected["error"]
    assert (job["result"] is not None) == ("phi" in expected)
    if job["result"]:
        with Client(service.url) as client:
            duals = client.duals(job["id"])
        solution = SimpleNamespace(**dict(Result.model_validate(job["result"])), duals=lambda: duals)
        oracle_for(INSTANCES[stored["instance"]]).check(solution)
        # A valid bound cannot exceed the cost of any feasible placement, whichever release found each.
        assert expected["lower_bound"] <= solution.phi * (1 + 1e-12)
        assert solution.lower_bound <= expected["phi"] * (1 + 1e-12)
