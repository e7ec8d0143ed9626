"""What the command shows while kernels are compiled."""

import time

import pytest

from cacheplace.compile_log import SingleKernelLog, SolverLog
from cacheplace_app.cli.output.progress import showing_progress, showing_steps


@pytest.mark.parametrize("showing", [showing_steps, lambda: showing_progress(30)])
def test_a_terminal_shows_the_count_of_kernels(showing, monkeypatch, capsys):
    for name, value in {"TTY_COMPATIBLE": "1", "TTY_INTERACTIVE": "1", "TERM": "xterm"}.items():
        monkeypatch.setenv(name, value)
    with showing():
        log = SolverLog(["a", "b", "c"])
        log.start()
        # Two processes may report the same kernel.
        for kernel in ("a", "a", "b"):
            log.ready(kernel)
        screen, deadline = "", time.monotonic() + 10
        while "2 of 3 kernels" not in screen and time.monotonic() < deadline:
            time.sleep(0.02)
            screen += capsys.readouterr().err
        log.finish()
    assert "Compiling the solver: 2 of 3 kernels" in screen


def test_a_log_gets_a_few_plain_lines_and_none_for_a_kernel_that_is_only_loaded(capsys):
    with showing_steps():
        SingleKernelLog().ready("loaded")
        log = SolverLog(["a", "b"])
        log.start()
        log.ready("a")
        log.finish()
    assert capsys.readouterr().err.splitlines() == [
        "Compiling the solver's 2 kernels, which later runs load from disk",
        "Compiled the solver in 0 s",
    ]
