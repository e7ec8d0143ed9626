"""One job over real workers: it gives what the library gives, shares them with others, and outlives them."""

import os
import re
import signal

import pytest
from instances import network, with_load_limits
from job_requests import SMALL_PLACEMENT, endless, keys_mentioning, outcome, read, start_running_job, submit
from oracle import Oracle

import cacheplace
from cacheplace.client import Client
from cacheplace_worker.store.job_store import JobStore

INSTANCE = network(6, 8000, space=0.5, max_size=40)
REPEATABLE = {"workers": 4, "max_iterations": 8, "target_gap": 0}
# How the log says that a leader, or a follower, has begun.
ROLES = ["started", "has a follower"]
ENDLESS = {"instance": INSTANCE, "workers": 4, "target_gap": 0, "time_limit": 300}


@pytest.fixture(scope="module")
def expected():
    solution = cacheplace.solve(INSTANCE, REPEATABLE, threads=1)
    Oracle(INSTANCE).check(solution)
    return solution


def cancelled_result(service, job_id, instance=INSTANCE):
    """Cancel the job, check its result and that its blobs are gone, and return the result."""
    service.http.post(f"/jobs/{job_id}/cancel").raise_for_status()
    job = outcome(service, job_id)
    result = job["result"]
    assert (job["status"], result["stopped_by"]) == ("cancelled", "cancelled")
    measured = service.http.post("/evaluate", json={"instance": instance, "placement": result["placement"]})
    assert (measured.json()["feasible"], measured.json()["phi"]) == (
        True,
        pytest.approx(result["phi"], rel=1e-14),
    )
    assert not service.redis.exists(f"cacheplace:shelf:{job_id}")
    return result


def test_one_worker_finishes_every_shard_and_gives_what_the_library_gives(deployment, expected):
    deployment.worker()
    with Client(deployment.url) as client:
        job_id = submit(deployment, {"instance": INSTANCE, **REPEATABLE})
        result, duals = client.wait(job_id), client.duals(job_id)
    assert (result.placement, result.lower_bound) == (expected.placement, expected.lower_bound)
    assert duals == expected.duals()


def test_other_jobs_get_their_turn_and_a_cancel_keeps_the_best(deployment):
    deployment.worker()
    job_id = start_running_job(deployment, ENDLESS)
    assert outcome(deployment, submit(deployment))["result"]["placement"] == SMALL_PLACEMENT
    job = read(deployment, job_id)
    assert job["status"] == "running"
    assert cancelled_result(deployment, job_id)["phi"] <= job["progress"]["phi"] * (1 + 1e-12)


def test_a_job_that_waits_behind_another_spends_no_time_and_can_be_cancelled(deployment):
    deployment.worker()
    job_id = start_running_job(deployment, ENDLESS)
    other = start_running_job(deployment)
    progress = read(deployment, job_id)["progress"]
    deployment.until(lambda: read(deployment, other)["progress"]["seconds"] > 0.5)
    assert read(deployment, job_id)["progress"] == progress
    assert cancelled_result(deployment, job_id)["phi"] <= progress["phi"] * (1 + 1e-12)
    deployment.http.delete(f"/jobs/{other}")


def test_the_time_limit_ends_it_and_a_deleted_one_leaves_nothing(deployment):
    deployment.worker()
    result = outcome(deployment, submit(deployment, ENDLESS | {"time_limit": 1}))["result"]
    assert result["stopped_by"] == "time_limit"
    job_id = start_running_job(deployment, ENDLESS)
    deployment.http.delete(f"/jobs/{job_id}")
    assert outcome(deployment, submit(deployment))["status"] == "succeeded"
    assert keys_mentioning(deployment, job_id) == []


def start_with_a_follower(deployment, request):
    """Start a job on two workers. Return its id, and the work horses of its leader and its follower."""
    while deployment.http.get("/readyz").json().get("workers", 0) < 2:
        deployment.add_worker().logged("is ready")
    job_id = submit(deployment, request)

    def work_horses():
        logs = "".join(worker.log for worker in deployment.workers)
        found = [re.search(rf"{job_id} {role} in process (\d+)", logs) for role in ROLES]
        return all(found) and [int(match[1]) for match in found]

    return job_id, *deployment.until(work_horses)


def test_a_job_over_two_workers_with_load_limits_has_a_proof(deployment):
    instance = with_load_limits(INSTANCE, 0, headroom=[0.6])
    with Client(deployment.url) as client:
        request = {"instance": instance, "workers": 2, "proof": True, "target_gap": 0.005}
        job_id, _, _ = start_with_a_follower(deployment, request)
        verified = cacheplace.verify(instance, client.wait(job_id), client.proof(job_id))
    assert (verified.faults, verified.gap <= 0.005) == ([], True)


def test_a_follower_gives_way_to_another_job_and_comes_back(deployment):
    job_id, _, _ = start_with_a_follower(deployment, ENDLESS)
    store = JobStore(deployment.redis)
    [first] = store.read(job_id).followers
    assert outcome(deployment, submit(deployment))["result"]["placement"] == SMALL_PLACEMENT
    deployment.until(lambda: store.read(job_id).followers not in ([], [first]))
    cancelled_result(deployment, job_id)
    assert not deployment.redis.keys(f"cacheplace:*:{job_id}:*")


@pytest.mark.parametrize("role", ROLES)
def test_a_killed_leader_or_follower_does_not_change_the_result(deployment, expected, role):
    job_id, *work_horses = start_with_a_follower(deployment, {"instance": INSTANCE, **REPEATABLE})
    os.kill(work_horses[ROLES.index(role)], signal.SIGKILL)
    result = outcome(deployment, job_id)["result"]
    assert (result["placement"], result["lower_bound"]) == (expected.placement, expected.lower_bound)
    assert JobStore(deployment.redis).read(job_id).lost_attempts == 1


def test_a_lost_command_is_sent_again(deployment, expected):
    job_id, _, follower = start_with_a_follower(deployment, {"instance": INSTANCE, **REPEATABLE})
    [token] = JobStore(deployment.redis).read(job_id).followers
    os.kill(follower, signal.SIGSTOP)
    # If the follower was waiting it gets the next command, and the list then has only a repeat to lose.
    deployment.until(lambda: deployment.redis.delete(f"cacheplace:commands:{job_id}:{token}"))
    os.kill(follower, signal.SIGCONT)
    assert outcome(deployment, job_id)["result"]["placement"] == expected.placement


def test_a_cancel_keeps_the_best_placement_of_a_lost_leader(deployment):
    job_id, leader, _ = start_with_a_follower(deployment, ENDLESS)
    phi = deployment.until(lambda: read(deployment, job_id)["progress"])["phi"]
    os.kill(leader, signal.SIGKILL)
    deployment.until(lambda: JobStore(deployment.redis).read(job_id).lost_attempts)
    assert cancelled_result(deployment, job_id)["phi"] <= phi * (1 + 1e-12)


def test_chains_run_on_both_workers_and_the_best_is_kept(deployment):
    request = endless() | {"method": "glauber", "workers": 3}
    store = JobStore(deployment.redis)
    job_id = start_running_job(deployment, request)
    deployment.until(
        lambda: len(store.read(job_id).attempts) == deployment.http.get("/readyz").json()["workers"]
    )
    phi = read(deployment, job_id)["progress"]["phi"]
    result = cancelled_result(deployment, job_id, request["instance"])
    assert (result["method"], result["phi"] <= phi) == ("glauber", True)


def test_shards_reach_a_small_target(deployment):
    deployment.worker()
    instance = network(4, 4000, space=0.1, max_size=40)
    request = {"instance": instance, "workers": 2, "target_gap": 3e-5}
    assert outcome(deployment, submit(deployment, request))["result"]["gap"] <= 3e-5
