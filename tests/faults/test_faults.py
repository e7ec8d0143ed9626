"""What becomes of jobs when real processes are killed, frozen or starved. The time goes to waiting."""

import json
import os
import signal
import time
from contextlib import contextmanager, suppress

import pytest
import stored_jobs
from job_requests import (
    SMALL,
    SMALL_PLACEMENT,
    endless,
    keys_mentioning,
    outcome,
    read,
    refusal,
    start_running_job,
    submit,
    submit_together,
)

import cacheplace
from cacheplace_worker.store.job_store import JobStore

OUTAGE_SECONDS = 20


def work_horse(worker, job_id):
    """Return the process id of the job's first work horse in this worker."""
    return int(worker.logged(rf"job {job_id} started in process (\d+)"))


def send(number, *pids):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


def kill(worker, job_id):
    """Kill a worker and its work horse. The worker is stopped first, so neither cleans up after the other."""
    send(signal.SIGSTOP, worker.process.pid)
    send(signal.SIGKILL, work_horse(worker, job_id), worker.process.pid)
    worker.exit_status()


def saved_record(service, job_id):
    """Return the job's record, once it has a checkpoint and a fallback result."""
    store = JobStore(service.redis)
    return service.until(
        lambda: (record := store.read(job_id)).has_checkpoint and record.fallback_result and record
    )


def cancelled_result(service, job_id):
    """Cancel the job, check its result, and return that."""
    service.http.post(f"/jobs/{job_id}/cancel").raise_for_status()
    job = outcome(service, job_id)
    result = job["result"]
    assert (job["status"], result["stopped_by"]) == ("cancelled", "cancelled")
    plan = {"instance": endless()["instance"], "placement": result["placement"]}
    measured = service.http.post("/evaluate", json=plan).json()
    assert (measured["feasible"], measured["phi"]) == (True, result["phi"])
    assert result["certificate"]["social_welfare"] <= result["lower_bound"] <= result["phi"]
    assert service.http.get(f"/jobs/{job_id}/duals").is_success
    return result


@contextmanager
def full(redis):
    """Put the server over its memory limit within the block."""
    redis.config_set("maxmemory", 1)
    try:
        yield
    finally:
        redis.config_set("maxmemory", 0)


@pytest.mark.parametrize("file", stored_jobs.FILES, ids=lambda file: file.stem)
def test_the_committed_store_is_read_whole_and_its_jobs_finish(deployment, file):
    for worker in deployment.workers:
        worker.close()
    deployment.redis.flushall()
    jobs = stored_jobs.load(deployment.redis, file)
    distributed = jobs.keys() & {"spread", "chains", "proving"}
    proved = jobs.keys() & {"proved"}
    store = JobStore(deployment.redis)
    listed = {job["id"]: job["status"] for job in deployment.http.get("/jobs").json()["jobs"]}
    statuses = ["succeeded", "failed", "cancelled", "running", "queued"]
    assert listed == {jobs[status]: status for status in statuses} | {
        jobs["handed back"]: "queued",
        **{jobs[name]: "running" for name in distributed},
        **{jobs[name]: "succeeded" for name in proved},
    }
    assert [job.id for job in store.page(9, None, stored_jobs.OWNER).jobs] == [jobs["owned"]]
    assert store.find_by_idempotency(stored_jobs.IDEMPOTENCY).job.id == jobs["succeeded"]
    assert store.statistics().ended == {"succeeded": 2 + len(proved), "failed": 1, "cancelled": 1}
    assert read(deployment, jobs["failed"])["error"]["detail"]

    deployment.http.post(f"/jobs/{jobs['running']}/cancel")
    deployment.worker().logged(f"job {jobs['handed back']} resumes")
    for name in ("succeeded", "running", "handed back", *distributed, *proved, "queued"):
        result = outcome(deployment, jobs[name])["result"]
        assert (result["placement"], result["phi"]) == (stored_jobs.PLACEMENT, stored_jobs.PHI)
        assert deployment.http.get(f"/jobs/{jobs[name]}/duals").json()["fees"]
        assert deployment.http.get(f"/jobs/{jobs[name]}/summary").json()["phi"] == stored_jobs.PHI
    for name in jobs.keys() & {"proved", "proving"}:
        proof = deployment.http.get(f"/jobs/{jobs[name]}/proof").content
        verification = cacheplace.verify(stored_jobs.LIMITED, read(deployment, jobs[name])["result"], proof)
        assert verification.lower_bound == pytest.approx(stored_jobs.PHI)
    for job_id in jobs.values():
        store.delete(job_id)
    assert set(deployment.redis.keys("cacheplace:*")) == {b"cacheplace:totals", b"cacheplace:workers"}


@pytest.mark.parametrize("method", ["auto", "auction", "glauber", "exact"])
def test_every_method_can_be_cancelled_and_deleted(deployment, method):
    worker = deployment.worker()
    request = endless() | {"method": method}
    cancelled_result(deployment, start_running_job(deployment, request))

    job_id = start_running_job(deployment, request)
    assert deployment.http.delete(f"/jobs/{job_id}").status_code == 204
    assert keys_mentioning(deployment, job_id) == []
    assert outcome(deployment, submit(deployment))["status"] == "succeeded"
    assert keys_mentioning(deployment, job_id) == []
    assert job_id in {json.loads(line).get("job_id") for line in worker.log.splitlines()}


def test_a_full_redis_rejects_new_jobs_and_keeps_the_rest(deployment):
    worker = deployment.worker()
    done = outcome(deployment, submit(deployment))
    running, queued, to_cancel, to_delete = submit_together(deployment, endless(1), SMALL, SMALL, SMALL)
    work_horse(worker, running)
    with full(deployment.redis):
        response = deployment.http.post("/solve", json=SMALL)
        assert response.is_server_error
        assert "Redis is full" in response.json()["detail"]
        assert read(deployment, done["id"]) == done
        assert deployment.http.post(f"/jobs/{to_cancel}/cancel").json()["status"] == "cancelled"
        assert deployment.http.delete(f"/jobs/{to_delete}").status_code == 204
        worker.logged(f"job {running} is waiting for Redis")
    assert outcome(deployment, running)["result"]["stopped_by"] == "time_limit"
    assert outcome(deployment, queued)["result"]["placement"] == SMALL_PLACEMENT

    job_id = start_running_job(deployment)
    with full(deployment.redis):
        cancelled_result(deployment, job_id)
        worker.logged("the worker is waiting for Redis")
    assert outcome(deployment, submit(deployment))["status"] == "succeeded"


def test_jobs_finish_after_redis_was_unavailable(deployment):
    worker = deployment.worker()
    running, queued = submit_together(deployment, endless(1), SMALL)
    work_horse(worker, running)
    deployment.server.kill()
    try:
        for response in (deployment.http.get(f"/jobs/{running}"), deployment.http.post("/solve", json=SMALL)):
            assert refusal(response, 503) == "Redis does not answer"
            assert int(response.headers["retry-after"]) > 0
        time.sleep(OUTAGE_SECONDS)
    finally:
        deployment.server.start()
    assert outcome(deployment, running)["result"]["stopped_by"] == "time_limit"
    assert outcome(deployment, queued)["result"]["placement"] == SMALL_PLACEMENT
    assert worker.log.count(f"job {running} started") == 1
    deployment.await_ready()


def test_a_job_that_was_requeued_keeps_its_best_result_when_it_is_cancelled(deployment):
    worker = deployment.worker()
    job_id = start_running_job(deployment)
    phi = read(deployment, job_id)["progress"]["phi"]
    worker.process.terminate()
    assert worker.exit_status() == 0
    assert read(deployment, job_id)["status"] == "queued"
    assert cancelled_result(deployment, job_id)["phi"] <= phi


def test_the_job_of_a_frozen_worker_is_taken_over_and_the_worker_can_no_longer_write(deployment):
    frozen = deployment.worker()
    job_id = start_running_job(deployment)
    pids = frozen.process.pid, work_horse(frozen, job_id)
    send(signal.SIGSTOP, *pids)
    try:
        other = deployment.add_worker()
        work_horse(other, job_id)
    finally:
        send(signal.SIGCONT, *pids)
    frozen.logged(f"job {job_id} is left by process {pids[1]}: running")
    assert read(deployment, job_id)["result"] is None
    frozen.close()

    # With no worker left at all, a cancel ends the job by itself.
    fallback_result = saved_record(deployment, job_id).fallback_result
    kill(other, job_id)
    assert cancelled_result(deployment, job_id)["phi"] <= fallback_result.phi


def test_after_kill_9_of_everything_jobs_go_on_from_their_best_placements(start_service):
    first = start_service(CACHEPLACE_THREADS="1")
    done = outcome(first, submit(first))
    running = start_running_job(first)
    phi = saved_record(first, running).fallback_result.phi
    pids = [first.process.pid, first.redis.info("server")["process_id"], work_horse(first, running)]
    pids.append(int(first.logged(r"worker (\d+) is ready")))
    taken = submit(first)
    JobStore(first.redis).queue.dequeue(1)  # as a worker does that dies before it starts the job
    queued = submit(first)
    send(signal.SIGSTOP, *pids)
    send(signal.SIGKILL, *pids)
    first.exit_status()

    second = start_service(CACHEPLACE_THREADS="1")
    assert read(second, done["id"]) == done
    second.logged(f"job {running} resumes")
    assert cancelled_result(second, running)["phi"] <= phi
    for job_id in (taken, queued):
        assert outcome(second, job_id)["result"]["placement"] == SMALL_PLACEMENT
