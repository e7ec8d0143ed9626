"""Behaviour that shows only when the command has its own process: signals, a terminal and imports."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
from contextlib import suppress

import pytest
from job_requests import SMALL, endless

from cacheplace.client import Client

CACHEPLACE = [sys.executable, "-m", "cacheplace_app.cli"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_an_interrupt_keeps_the_best_placement_so_far(start_command, saved, where, tmp_path, number):
    plan = tmp_path / "plan.json"
    flags = ["--target-gap", 0, "--time-limit", 300, "--output", plan, *where]
    command = start_command("solve", saved(endless()["instance"]), *flags)
    command.logged(" of 300 s  gap ")
    command.process.send_signal(number)
    assert command.exit_status() == 128 + number
    assert "was cancelled after" in command.log
    result = json.loads(plan.read_text())
    assert result["stopped_by"] == "cancelled"
    assert any(result["placement"].values())


def test_ctrl_c_cancels_a_job_that_is_still_queued(start_command, saved, idle_service):
    command = start_command("solve", saved(SMALL["instance"]), "--url", idle_service.url)
    job_id = command.logged(r"Waiting for job (\w+)")
    command.process.send_signal(signal.SIGINT)
    assert command.exit_status() == 130
    assert command.log.endswith("error: the job was cancelled before it had a placement\n")
    with Client(idle_service.url) as client:
        assert client.job(job_id).status == "cancelled"


def test_a_second_ctrl_c_quits_when_the_service_is_gone(start_command, start_service, saved):
    service = start_service(workers=0)
    command = start_command("solve", saved(SMALL["instance"]), "--url", service.url)
    command.logged("Waiting for job")
    service.close()
    command.process.send_signal(signal.SIGINT)
    command.logged("Ctrl-C again quits")
    command.process.send_signal(signal.SIGINT)
    assert command.exit_status() == 130
    assert "Traceback" not in command.log


def test_a_terminal_gets_a_bar_while_standard_output_gets_json(saved, service):
    screen, terminal = pty.openpty()
    flags = ["--url", service.url, "--target-gap", "0", "--time-limit", "0.5", "--json"]
    with subprocess.Popen(
        [*CACHEPLACE, "solve", saved(endless()["instance"]), *flags],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "PYTHONIOENCODING": "utf-8"},
    ) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # Linux ends a terminal's output with EIO.
            while piece := os.read(screen, 4096):
                shown += piece
        os.close(screen)
        assert json.load(process.stdout)["stopped_by"] == "time_limit"
    assert re.search(r"━.* of 0\.5 s  gap [\d.]+%  cost [\d,]+", shown.decode())


def test_the_summary_survives_a_terminal_that_has_only_ascii(saved, service):
    instance = {"caches": [{"id": "東京", "capacity": 1}], "access_cost": [[1]], "demand": {}}
    command = [*CACHEPLACE, "solve", saved(instance), "--url", service.url]
    out = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert b"This plan is optimal." in out
    assert rb"\u6771\u4eac" in out


def test_solving_on_a_service_imports_neither_the_solver_nor_the_server(saved, service):
    command = [sys.executable, "-X", "importtime", *CACHEPLACE[1:], "solve", saved(SMALL["instance"])]
    log = subprocess.run([*command, "--url", service.url], capture_output=True, text=True, check=True).stderr
    imported = set(re.findall(r"\| +(\w+)", log))
    assert "httpx" in imported
    assert not imported & {"numba", "numpy", "fastapi", "redis", "rq"}
