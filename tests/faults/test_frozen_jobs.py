"""Frozen and dying processes, with shortened timeouts: the worker is freed, and the best result is kept."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from instances import network
from job_requests import (
    SMALL,
    SMALL_PLACEMENT,
    endless,
    outcome,
    read,
    start_running_job,
    submit,
    submit_together,
)

import cacheplace
from cacheplace.liveness import SilenceTimer
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.runner.tasks import run_attempt
from cacheplace_worker.runner.watchdog import Watchdog, WorkHorseStatus
from cacheplace_worker.settings import WorkerSettings
from cacheplace_worker.store import connection
from cacheplace_worker.store.job_store import JobStore
from tests.conftest import services

SHORT_TIMEOUTS = {"CACHEPLACE_MAX_SILENT_SECONDS": "1", "CACHEPLACE_MAX_OVERRUN_SECONDS": "1.5"}
SHARDS = {"instance": network(6, 8000, space=0.5, max_size=40), "workers": 4, "target_gap": 0}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with services(tmp_path_factory.mktemp("frozen")) as start:
        yield start(CACHEPLACE_THREADS="1", **SHORT_TIMEOUTS)


def worker_of(service):
    return psutil.Process(int(service.logged(r"worker (\d+) is ready", service.log.count("is ready"))))


def work_horse(service, job_id, attempt=1):
    return psutil.Process(int(service.logged(rf"job {job_id} started in process (\d+)", attempt)))


def stored(service, job_id):
    return JobStore(service.redis).read(job_id)


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def assert_worker_is_free(service):
    assert outcome(service, submit(service))["result"]["placement"] == SMALL_PLACEMENT


def lost_result(service, job_id, instance):
    """Check that the job ends as `worker_lost` with a true result, duals and reports. Return the result."""
    job = outcome(service, job_id)
    assert (job["status"], job["error"]["code"]) == ("failed", "worker_lost")
    result = job["result"]
    measured = service.http.post("/evaluate", json={"instance": instance, "placement": result["placement"]})
    assert (measured.json()["feasible"], measured.json()["phi"]) == (True, pytest.approx(result["phi"]))
    assert service.http.get(f"/jobs/{job_id}/duals").json()["fees"]
    assert service.http.get(f"/jobs/{job_id}/summary").json()["phi"] == pytest.approx(result["phi"])
    return result


def kill_one_piece_three_times(service, job_id):
    """Kill the work horses of a distributed job on one worker, until the job is told to stop."""
    worker = worker_of(service)

    def kill_next():
        for process in worker.children():
            with suppress(psutil.NoSuchProcess):
                process.suspend()
                record = stored(service, job_id)
                if record.attempts and not record.cancel_requested:
                    process.kill()
                    # A write that was already on its way may have ended the attempt, which is then not lost.
                    [token] = record.attempts
                    service.until(lambda: not stored(service, job_id).has_attempt(token))  # noqa: B023
                else:
                    process.resume()
        record = stored(service, job_id)
        return record.cancel_requested or record.job.ended

    service.until(kill_next)


@contextmanager
def configured(redis, name, value, usual):
    redis.config_set(name, value)
    try:
        yield
    finally:
        redis.config_set(name, usual)


def test_a_result_outlasts_an_outage_that_is_longer_than_every_timeout(service):
    job_id = start_running_job(service, endless(1))
    with configured(service.redis, "maxmemory", 1, 0):
        service.logged(f"job {job_id} is waiting for Redis")
        time.sleep(3)
    assert outcome(service, job_id)["result"]["stopped_by"] == "time_limit"
    assert stored(service, job_id).lost_attempts == 0


@pytest.mark.parametrize("request_line", ["POST /jobs/{}/cancel", "DELETE /jobs/{}"])
def test_a_cancel_or_a_delete_frees_the_worker_of_a_frozen_job(service, request_line):
    job_id = start_running_job(service)
    frozen = work_horse(service, job_id)
    frozen.suspend()
    service.http.request(*request_line.format(job_id).split()).raise_for_status()
    assert_worker_is_free(service)
    assert is_gone(frozen)
    assert service.http.get(f"/jobs/{job_id}").json()["status"] in ("cancelled", 404)


def test_a_job_that_freezes_or_dies_three_times_keeps_its_best_result(service):
    request = endless() | {"max_iterations": 10**6}  # Each attempt starts again, from a worse plan.
    job_id = start_running_job(service, request)
    phi = service.until(lambda: stored(service, job_id).fallback_result).phi
    work_horse(service, job_id).suspend()
    for attempt in (2, 3):
        work_horse(service, job_id, attempt).kill()
    assert lost_result(service, job_id, request["instance"])["phi"] <= phi


def test_a_job_whose_leader_dies_three_times_keeps_its_best_result(service):
    job_id = start_running_job(service, SHARDS)
    phi = read(service, job_id)["progress"]["phi"]
    kill_one_piece_three_times(service, job_id)
    assert lost_result(service, job_id, SHARDS["instance"])["phi"] <= phi * (1 + 1e-12)


def test_a_job_whose_chain_dies_three_times_keeps_the_chains_checkpoint(service):
    request = endless() | {"method": "glauber", "workers": 2}
    job_id = start_running_job(service, request)
    phi = read(service, job_id)["progress"]["phi"]
    service.until(lambda: b"checkpoint" in b"".join(service.redis.hkeys(f"cacheplace:shelf:{job_id}")))
    kill_one_piece_three_times(service, job_id)
    assert lost_result(service, job_id, request["instance"])["phi"] <= phi


def test_a_distributed_job_whose_blobs_are_lost_starts_again(service):
    # The second job holds the only worker from the moment at which the first gives way. That comes after
    # several times as long as the first took to load, and it must not have ended by then.
    job_id, second = submit_together(service, SHARDS | {"max_iterations": 12}, endless())
    work_horse(service, second)
    assert service.redis.delete(f"cacheplace:shelf:{job_id}")
    service.http.delete(f"/jobs/{second}")
    assert outcome(service, job_id)["result"]["stopped_by"] == "max_iterations"
    assert service.log.count(f"job {job_id} is spread") == 2


def test_serve_replaces_a_stopped_worker_and_a_shutdown_writes_an_unstored_result_to_a_file(service):
    job_id = start_running_job(service, endless(1))
    frozen = worker_of(service)
    with configured(service.redis, "maxmemory", 1, 0):
        service.logged(f"job {job_id} is waiting for Redis")
        frozen.suspend()
        file = Path(
            service.logged(rf"job {job_id} could not store its result in Redis, and wrote it to (.*)")
        )
    result = json.loads(file.read_text())
    file.unlink()
    assert (result["stopped_by"], len(result["placement"])) == ("time_limit", 60)
    assert is_gone(frozen)
    service.http.delete(f"/jobs/{job_id}")
    assert_worker_is_free(service)


@pytest.fixture
def started_attempt(idle_service, monkeypatch, tmp_path):
    """An attempt in this process, whose Redis user can lose permissions and soon gives up on them."""
    monkeypatch.setattr(connection, "MAX_REFUSED_SECONDS", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    redis = idle_service.redis
    redis.execute_command("ACL SETUSER limited on >secret ~* &* +@all")
    job_id = submit(idle_service)
    with connection.connect(idle_service.redis_url.replace("://", "://limited:secret@")) as limited:
        attempt = Attempt(job_id, "token", JobStore(limited), WorkerSettings(threads=1))
        attempt.store.start(job_id, "token")
        yield attempt
    idle_service.http.delete(f"/jobs/{job_id}")
    redis.acl_deluser("limited")


def test_a_result_that_redis_rejects_goes_to_a_file_and_the_job_says_why(
    idle_service, started_attempt, tmp_path
):
    idle_service.redis.execute_command("ACL SETUSER limited -rpush")
    run_attempt(started_attempt)
    job = read(idle_service, started_attempt.job_id)
    assert job["status"] == "failed"
    assert "lacks the permission" in job["error"]["detail"]
    [file] = tmp_path.glob("*.json")
    assert json.loads(file.read_text())["placement"] == SMALL_PLACEMENT


def test_a_result_is_held_while_redis_rejects_every_write(idle_service, started_attempt, caplog):
    solution = cacheplace.solve(SMALL["instance"], {"method": "auction", "max_iterations": 1})
    idle_service.redis.execute_command("ACL SETUSER limited -@write")
    with ThreadPoolExecutor() as pool:
        finishing = pool.submit(started_attempt.finish, solution._outcome)
        try:
            idle_service.until(lambda: "keeps its work" in caplog.text or finishing.done())
        finally:
            idle_service.redis.execute_command("ACL SETUSER limited +@all")
        finishing.result()
    assert read(idle_service, started_attempt.job_id)["result"]["placement"] == SMALL_PLACEMENT


def test_a_solver_that_hangs_is_killed_but_waiting_for_redis_does_not_count():
    status = WorkHorseStatus()
    status.time_limit = 0.01
    watchdog = Watchdog(os.getpid(), status, WorkerSettings(max_overrun_seconds=0.1))
    with status.waiting_for_redis():
        time.sleep(0.2)
        assert watchdog.reason_to_kill(is_unwanted=False) is None
    time.sleep(0.2)
    assert "still solving" in watchdog.reason_to_kill(is_unwanted=False)


def test_a_process_in_a_long_call_that_holds_the_gil_is_not_silent_until_it_is_stopped():
    with subprocess.Popen([sys.executable, "-c", "sum(range(10**15))"]) as busy:
        try:
            timer = SilenceTimer(busy.pid)

            def longest_silence():
                return max(time.sleep(0.1) or timer.check() for _ in range(8))

            assert longest_silence() < 0.5
            busy.send_signal(signal.SIGSTOP)
            assert longest_silence() > 0.5
        finally:
            busy.kill()


@pytest.mark.parametrize("command", [["serve", "--workers", "0", "--port", "0"], ["worker"]], ids=" ".join)
def test_as_pid_1_orphans_are_reaped_and_sigterm_is_obeyed(service, command):
    namespace = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"]
    if not shutil.which("unshare") or subprocess.run([*namespace, "true"], capture_output=True).returncode:
        pytest.skip("it needs the privilege to make a PID namespace")
    # The shell becomes the command, which so inherits a child that it does not know, as it would an orphan.
    program = [sys.executable, "-m", "cacheplace_app.cli", *command, "--redis-url", service.redis_url]
    with subprocess.Popen(
        [*namespace, "sh", "-c", 'sleep 600 & exec "$@"', "sh", *program], stderr=subprocess.PIPE, text=True
    ) as container:
        try:
            assert any("listening on" in line or "is ready" in line for line in container.stderr)
            [first] = psutil.Process(container.pid).children()
            [orphan] = [child for child in first.children() if child.name() == "sleep"]
            orphan.kill()
            service.until(lambda: not orphan.is_running(), 10)
            first.terminate()
            assert container.wait(60) in (0, 128 + signal.SIGTERM)
        finally:
            container.kill()
