"""Starting, stopping and losing the service's processes."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from job_requests import SMALL_PLACEMENT, endless, outcome, read, refusal, start_running_job, submit


def work_horse(command, job_id, attempt=1):
    """Return the process id of the work horse of this attempt at the job."""
    return int(command.logged(rf"job {job_id} started in process (\d+)", attempt))


def test_ctrl_c_leaves_no_process_and_a_restart_carries_on(start_service):
    first = start_service()
    done = outcome(first, submit(first))
    running, queued = start_running_job(first), submit(first)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(outcome, first, queued)
        first.until(lambda: waiting.running() and read(first, queued, wait=0.5))
        os.killpg(first.process.pid, signal.SIGINT)  # as a terminal does
        assert waiting.result()["status"] == "queued"
    assert first.exit_status() == 0
    assert "Traceback" not in first.log
    assert f"job {running} was handed back" in first.log

    second = start_service()
    assert read(second, done["id"]) == done
    second.until(lambda: read(second, running)["progress"])
    second.http.post(f"/jobs/{running}/cancel")
    assert outcome(second, queued)["result"]["placement"] == SMALL_PLACEMENT


def test_kill_9_leaves_no_process_and_loses_no_result(start_service):
    first = start_service()
    done = outcome(first, submit(first))
    start_running_job(first)
    first.process.kill()
    assert first.exit_status() == -signal.SIGKILL

    second = start_service(workers=0)
    assert read(second, done["id"]) == done
    assert second.http.get("/readyz").status_code == 503


def test_a_job_whose_work_horse_keeps_dying_is_tried_three_times(service):
    job_id = submit(service, endless())
    for attempt in (1, 2, 3):
        os.kill(work_horse(service, job_id, attempt), signal.SIGKILL)
    job = outcome(service, job_id)
    assert (job["status"], job["error"]["code"]) == ("failed", "worker_lost")


def test_a_worker_can_be_added_and_requeues_its_job_when_it_is_stopped(start_service, start_command):
    service = start_service(workers=0)
    job_id = submit(service)
    worker = start_command("worker", "--redis-url", service.redis_url, "--threads", 1)
    service.await_ready()
    assert outcome(service, job_id)["result"]["placement"] == SMALL_PLACEMENT

    job_id = start_running_job(service)
    worker.process.terminate()
    assert worker.exit_status() == 0
    assert read(service, job_id)["status"] == "queued"
    assert service.http.get("/readyz").status_code == 503


@pytest.mark.slow
def test_an_upload_that_outlasts_a_shutdown_is_told_to_try_again(start_service):
    service = start_service(workers=0)
    address = service.http.base_url
    with socket.create_connection((address.host, address.port), timeout=60) as upload:
        upload.sendall(
            b"POST /solve HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\nExpect: 100-continue\r\n\r\n"
        )
        answers = upload.makefile("rb")
        assert b"100 Continue" in answers.readline()
        service.process.terminate()
        answer = answers.read()
    assert b"503 Service Unavailable" in answer
    assert b"the service is stopping" in answer
    assert service.exit_status() == 0
    assert "Traceback" not in service.log


def test_the_embedded_server_is_started_again_with_its_data(start_service):
    service = start_service(workers=0)
    job = read(service, submit(service))
    os.kill(service.redis.info("server")["process_id"], signal.SIGKILL)
    response = service.until(lambda: (answer := service.http.get("/jobs")).is_error and answer)
    assert refusal(response, 503) == "Redis does not answer"
    assert service.http.get("/healthz").status_code == 200
    service.until(lambda: service.http.get("/jobs").is_success)
    assert read(service, job["id"]) == job


@pytest.mark.slow
def test_a_data_folder_may_have_any_name_and_is_private_to_one_service(
    start_service, start_command, tmp_path
):
    first = start_service(workers=0, data_dir=tmp_path / ('a "long" name\'s 100% é? ' * 6))
    job_id = submit(first)
    assert (first.data_dir / "valkey").stat().st_mode & 0o077 == 0
    assert Path(first.redis.config_get("unixsocket")["unixsocket"]).stat().st_mode & 0o077 == 0
    assert first.redis.config_get("port") == {"port": "0"}

    second = start_command("serve", "--port", 0, "--data-dir", first.data_dir)
    assert second.exit_status() == 1
    assert "another `cacheplace serve` is using" in second.log
    assert read(first, job_id)["status"] == "queued"


def test_a_port_that_is_taken_is_named(start_command, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        command = start_command("serve", "--port", port, "--data-dir", tmp_path)
        assert command.exit_status() == 1
    assert f"cannot listen on 127.0.0.1 port {port}" in command.log
    assert "Traceback" not in command.log


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--redis-url", "redis//:secret@nowhere"], "the Redis URL must look like"),
        ([], "no service is running on"),
    ],
)
def test_a_worker_with_nowhere_to_go_says_so(start_command, tmp_path, arguments, words):
    command = start_command("worker", "--data-dir", tmp_path, *arguments)
    assert command.exit_status() == 1
    assert words in command.log
    assert "secret" not in command.log
    assert "Traceback" not in command.log
