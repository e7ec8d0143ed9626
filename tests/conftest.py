"""Real services for the tests: `cacheplace serve` processes on free loopback ports.

Their store is the `valkey-server` or `redis-server` on the path, or else the bundled Valkey.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from pathlib import Path

import httpx
import pytest

from cacheplace_worker.processes.children import kill_with_parent
from cacheplace_worker.processes.embedded import embedded_url
from cacheplace_worker.processes.server_programs import choose_program
from cacheplace_worker.store.connection import await_server, connect

# A first start compiles the kernels, perhaps on a busy machine.
START_SECONDS = 600


@cache
def server_binary():
    """Return the program that `serve` would run on a new data folder."""
    with tempfile.TemporaryDirectory() as folder:
        return choose_program(Path(folder)).path


class Command:
    """A running `cacheplace` command, and the log of all its processes."""

    def __init__(self, *arguments, **variables):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("CACHEPLACE_")}
        self.log = ""
        self.process = subprocess.Popen(
            [sys.executable, "-m", "cacheplace_app.cli", *map(str, arguments)],
            env=inherited | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )
        self._watchdog = ExitStack()
        self._watchdog.enter_context(kill_with_parent(self.process.pid, signal.SIGKILL))
        self._reader = threading.Thread(target=self._read_log, daemon=True)
        self._reader.start()

    def until(self, probe, seconds=60):
        """Call the probe until it gives a true value, and return that."""
        deadline = time.monotonic() + seconds
        while True:
            running = self._reader.is_alive()
            if value := probe():
                return value
            assert running, f"the command has exited:\n{self.log}"
            assert time.monotonic() < deadline, f"nothing happened in {seconds} s:\n{self.log}"
            time.sleep(0.02)

    def logged(self, pattern, count=1):
        """Wait until the log matches this many times, and return that match."""
        return self.until(lambda: re.findall(pattern, self.log)[count - 1 :], START_SECONDS)[0]

    def exit_status(self):
        """Wait for the command and every process that it started: each of them holds the log open."""
        status = self.process.wait(60)
        self._reader.join(30)
        assert not self._reader.is_alive(), f"a process was left behind:\n{self.log}"
        return status

    def close(self):
        self.process.terminate()
        try:
            self.exit_status()
        finally:
            self.process.kill()
            self._watchdog.close()

    def _read_log(self):
        with self.process.stdout as lines:
            for line in lines:
                self.log += line


class RunningService(Command):
    """A running `cacheplace serve`, with an HTTP client and a connection to its Redis."""

    def __init__(self, data_dir, redis_url, workers, **variables):
        store = ["--redis-url", redis_url] if redis_url else []
        super().__init__(
            "serve", "--port", 0, "--workers", workers, "--data-dir", data_dir, *store, **variables
        )
        self.data_dir = data_dir
        self.http = httpx.Client(timeout=90, trust_env=False)
        self.url = self.http.base_url = self.logged(r"listening on (\S+)")
        self.redis_url = redis_url or embedded_url(data_dir)
        self.redis = connect(self.redis_url)

    def await_ready(self):
        """Wait until a worker is ready, and fail if a child process exits first."""

        def ready():
            assert "exited with status" not in self.log, self.log
            return self.http.get("/readyz").is_success

        self.until(ready, START_SECONDS)

    def close(self):
        self.http.close()
        self.redis.close()
        super().close()


class RedisServer:
    """A server outside the service, which keeps its data through a kill."""

    def __init__(self):
        self._stack = ExitStack()
        self._folder = self._stack.enter_context(
            tempfile.TemporaryDirectory(dir="/tmp")
        )  # A socket needs a short path.
        self.url = f"unix://{self._folder}/socket"
        self.start()

    def start(self):
        binary = server_binary()
        options = ["--port", "0", "--unixsocket", "socket", "--logfile", "log", "--appendonly", "yes"]
        self._process = subprocess.Popen([binary, *options], cwd=self._folder)
        self._watchdog = ExitStack()
        self._watchdog.enter_context(kill_with_parent(self._process.pid, signal.SIGKILL))
        await_server(self.url, starting=lambda: self._process.poll() is None)

    def kill(self):
        self._watchdog.close()
        self._process.kill()
        self._process.wait()

    def close(self):
        self.kill()
        self._stack.close()


class Deployment(RunningService):
    """The API, with a Redis and workers that are started and killed one by one."""

    def __init__(self, stack, data_dir):
        self.server = stack.enter_context(closing(RedisServer()))
        super().__init__(data_dir, self.server.url, workers=0)
        self._stack = stack
        self._worker = None
        self.workers = []

    def add_worker(self):
        """Start a worker that logs JSON, and return it while it may still be loading."""
        command = Command(
            "worker", "--redis-url", self.redis_url, "--threads", 1, CACHEPLACE_LOG_FORMAT="json"
        )
        self._worker = self._stack.enter_context(closing(command))
        self.workers.append(self._worker)
        return self._worker

    def worker(self):
        """Return the newest worker once it is ready, or another if that one has exited."""
        if self._worker is None or self._worker.process.poll() is not None:
            self.add_worker()
        self._worker.logged("is ready")
        return self._worker


@contextmanager
def services(data_dir):
    """Yield a function that starts services on one store. All are stopped at the end of the block."""
    with ExitStack() as stack:

        def start(*, workers=1, redis_url=None, data_dir=data_dir, **variables):
            service = RunningService(data_dir, redis_url, workers, **variables)
            stack.enter_context(closing(service))
            if workers:
                service.await_ready()
            return service

        yield start


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """A ready service with one worker, shared by every test. `.url` is its address."""
    with services(tmp_path_factory.mktemp("service")) as start:
        yield start()


@pytest.fixture(scope="session")
def idle_service(tmp_path_factory):
    """A service with no worker, whose jobs stay queued, and which takes bodies of up to 100,000 bytes."""
    with services(tmp_path_factory.mktemp("idle")) as start:
        yield start(workers=0, CACHEPLACE_MAX_BODY_BYTES="100000")


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    """A `Deployment` that one module's tests share."""
    with ExitStack() as stack:
        yield stack.enter_context(closing(Deployment(stack, tmp_path_factory.mktemp("deployment"))))


@pytest.fixture
def start_service(tmp_path):
    """A function that starts a service to stop or kill. A second service finds the data of the first."""
    with services(tmp_path / "data") as start:
        yield start


@pytest.fixture
def start_command():
    """A function that starts any `cacheplace` command, which is stopped after the test."""
    with ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(closing(Command(*arguments)))
