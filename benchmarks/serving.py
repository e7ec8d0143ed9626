"""A real service for a benchmark, on loopback."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

HOST = "127.0.0.1"


class LocalService(NamedTuple):
    """Where a running service listens and keeps its data, and its process id."""

    port: int
    pid: int
    data_dir: Path

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}"


@contextmanager
def serving(workers: int, *flags: str, program: str | None = None) -> Iterator[LocalService]:
    """Run `cacheplace serve` on a new data folder, and yield it once its workers are ready.

    `program` is the command of another installation, which then finds none of this one's modules.
    """
    command = [program] if program else [sys.executable, "-m", "cacheplace_app.cli"]
    environment = os.environ | {"PYTHONPATH": ""} if program else None
    with tempfile.TemporaryDirectory() as folder, (log := Path(folder, "log")).open("w") as output:
        flags = ("--host", HOST, "--port", "0", "--workers", str(workers), "--data-dir", folder, *flags)
        with subprocess.Popen([*command, "serve", *flags], stderr=output, env=environment) as server:
            try:
                while (text := log.read_text()).count(" is ready") < workers or "listening on" not in text:
                    if server.poll() is not None:
                        sys.exit(text)
                    time.sleep(0.1)
                yield LocalService(
                    int(re.findall(r"listening on \S+:(\d+)", text)[0]), server.pid, Path(folder)
                )
            finally:
                server.terminate()
