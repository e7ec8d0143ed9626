import sys

import pytest

from cacheplace_app.cli import main


@pytest.fixture
def run(monkeypatch, capsys):
    """Runs `cacheplace logs` in this process, and gives its exit status, output and errors."""

    def logs(*arguments):
        monkeypatch.setattr(sys, "argv", ["cacheplace", "logs", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return logs
