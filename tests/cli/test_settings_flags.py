"""The flags and environment variables of `serve` and `worker`."""

import pytest

from cacheplace_app.cli.settings import read_settings


def test_a_flag_wins_over_its_variable_and_a_missing_flag_does_not(monkeypatch):
    monkeypatch.setenv("CACHEPLACE_PORT", "9001")
    monkeypatch.setenv("CACHEPLACE_WORKERS", "3")
    settings = read_settings(port=None, workers=0)
    assert (settings.port, settings.workers) == (9001, 0)


def test_a_bad_flag_is_named(run):
    assert run("serve", "--port", 70000) == (2, "", "error: --port is 70000, but must be at most 65535\n")


@pytest.mark.parametrize("command", ["serve", "worker"])
def test_a_bad_variable_is_named(run, monkeypatch, command):
    monkeypatch.setenv("CACHEPLACE_THREADS", "many")
    status, _, err = run(command)
    assert status == 2
    assert err.startswith("error: CACHEPLACE_THREADS ")
