"""Fixtures that run the command and reach a service."""

import json
import os
import sys
from typing import NamedTuple

import pytest

from cacheplace.client import Client
from cacheplace_app.cli import main


class Outcome(NamedTuple):
    """The exit status, standard output and standard error of a command."""

    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in [*os.environ]:
        if name.startswith("CACHEPLACE_") and not name.startswith("CACHEPLACE_TEST_"):
            monkeypatch.delenv(name)
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("COLUMNS", "80")


@pytest.fixture
def run(monkeypatch, capsys):
    """A function that runs the command in this process, where the kernels are loaded. A traceback fails."""

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["cacheplace", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_:
            main()
        return Outcome(exit_.value.code, *capsys.readouterr())

    return command


@pytest.fixture
def saved(tmp_path):
    """A function that saves an instance and returns its path."""

    def save(instance):
        path = tmp_path / "instance.json"
        path.write_text(json.dumps(instance))
        return path

    return save


@pytest.fixture(params=["in process", "on a service"])
def where(request):
    """The flags for each of the two places where the command can solve."""
    return ["--url", request.getfixturevalue("service").url] if request.param == "on a service" else []


@pytest.fixture
def client(service):
    with Client(service.url) as client:
        yield client
