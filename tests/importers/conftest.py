import sys
from pathlib import Path

import pytest
from table_files import TABLES, delimited

from cacheplace import read_tables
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


@pytest.fixture
def notes():
    return []


@pytest.fixture
def read(tmp_path, monkeypatch, notes):
    """A function that reads the known tables, with other contents for those named.

    Each file has its table's name.
    """
    monkeypatch.chdir(tmp_path)

    def instance(**arguments):
        for table, rows in TABLES.items():
            contents = arguments.pop(table, delimited(rows))
            if contents is not None:
                Path(table).write_bytes(contents.encode() if isinstance(contents, str) else contents)
                arguments[table] = table
        return read_tables(**arguments, on_note=notes.append)

    return instance
