"""The processes of the soak test, and the faults that it causes in them."""

import os
import random
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import redis

from cacheplace_worker.processes.server_programs import choose_program
from cacheplace_worker.store.clients import MAX_CONNECTION_SECONDS, connect

SECONDS_BETWEEN_FAULTS = (1, 6)
# Some freezes are shorter than the 10 s after which a worker's job is taken from it, and some longer.
FREEZE_SECONDS = (2, 15)
# Longer than a killed server takes to come back, so that only the planned failovers happen.
SENTINEL_DOWN_AFTER_SECONDS = 4
# Over loopback a replica hardly lags, so it is cut off this long before its primary is killed.
REPLICATION_LAG_SECONDS = 1
# What a replica may lag by without being cut off, on a busy machine.
LAG_ALLOWANCE_SECONDS = 0.5
WAIT_SECONDS = 180
POLL_SECONDS = 0.1
SERVICE = "soak"


class Interval(NamedTuple):
    """A stretch of time on the clock of `time.time`."""

    start: float
    end: float

    def overlaps(self, other: "Interval") -> bool:
        return self.start <= other.end and other.start <= self.end


def until(probe: Callable[[], Any]) -> Any:
    """Call the probe until it gives a true value without an error from Redis, and return that."""
    deadline = time.monotonic() + WAIT_SECONDS
    while time.monotonic() < deadline:
        with suppress(redis.RedisError):
            if value := probe():
                return value
        time.sleep(POLL_SECONDS)
    raise TimeoutError(f"nothing happened in {WAIT_SECONDS} s")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


class RestartingProcess:
    """A command that is started again after each kill, but not if it exits by itself."""

    def __init__(self, folder: Path, *command: object) -> None:
        self._folder = folder
        self._command = [str(word) for word in command]
        self.unplanned_exits = 0
        self.start()

    def start(self) -> None:
        environment = {name: value for name, value in os.environ.items() if "CACHEPLACE_" not in name}
        with (self._folder / "log").open("a") as log:
            self.process = psutil.Popen(
                self._command,
                cwd=self._folder,
                env=environment,
                stdout=log,
                stderr=log,
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )

    def children(self) -> list[psutil.Process]:
        with suppress(psutil.NoSuchProcess):
            return self.process.children()
        return []

    def kill(self, *, itself: bool = True, children: bool = False) -> bool:
        """Kill the process, its children or both, and return whether there was anything to kill."""
        victims = self.children() if children else []
        if itself:
            self.close()
        for victim in victims:
            with suppress(psutil.NoSuchProcess):
                victim.kill()
        if itself:
            self.start()
        return itself or bool(victims)

    def close(self) -> None:
        if self.process.poll() is None:
            self.process.kill()
            self.process.wait()
        else:
            self.unplanned_exits += 1


class ReplicatedStore:
    """A primary, its replica and a sentinel, on loopback ports."""

    def __init__(self, run: Callable[..., RestartingProcess], stack: ExitStack, folder: Path) -> None:
        program = choose_program(folder).path

        def start(port: int, lines: list[str], *flags: str) -> RestartingProcess:
            # A server writes its role to this file, and so keeps it through a kill.
            own_folder = folder / str(port)
            own_folder.mkdir()
            common = [f"port {port}", "bind 127.0.0.1", f"dir {own_folder}"]
            (own_folder / "conf").write_text("\n".join([*common, *lines]))
            server = run(program, own_folder / "conf", *flags)
            self._clients[port] = stack.enter_context(connect(f"redis://127.0.0.1:{port}"))
            until(self._clients[port].ping)
            return server

        self._clients: dict[int, redis.Redis] = {}
        durable = ["appendonly yes", "appendfsync always", 'save ""', "repl-diskless-sync-delay 0"]
        first = free_port()
        self._servers = {first: start(first, durable)}
        second = free_port()
        self._servers[second] = start(second, [*durable, f"replicaof 127.0.0.1 {first}"])
        until(lambda: self._clients[first].info("replication")["connected_slaves"])
        port = free_port()
        monitoring = [
            f"sentinel monitor {SERVICE} 127.0.0.1 {first} 1",
            f"sentinel down-after-milliseconds {SERVICE} {1000 * SENTINEL_DOWN_AFTER_SECONDS}",
            f"sentinel failover-timeout {SERVICE} {3000 * SENTINEL_DOWN_AFTER_SECONDS}",
        ]
        start(port, monitoring, "--sentinel")
        self._sentinel = self._clients[port]
        self.url = f"redis+sentinel://127.0.0.1:{port}/{SERVICE}"
        # The times at which the primary took writes that its successor may lack.
        self.unreplicated: list[Interval] = []

    def restart_primary(self) -> bool:
        return self._servers[self._primary()].kill()

    def fail_over(self, *, by_freezing: bool) -> None:
        """Freeze or kill the primary until its replica is promoted, then let it come back as a replica."""
        replica = until(self._ready_replica)
        old = self._primary()
        server = self._servers[old]
        start = time.time() - LAG_ALLOWANCE_SECONDS
        if by_freezing:
            server.process.suspend()
            until(lambda: self._primary() != old)
            server.process.resume()
            end = time.time() + MAX_CONNECTION_SECONDS
        else:
            # With a password that the primary does not expect, the replica cannot connect again.
            replica.config_set("masterauth", "unexpected")
            replica.client_kill_filter(_type="master")
            time.sleep(REPLICATION_LAG_SECONDS)
            server.close()
            end = time.time()
            replica.config_set("masterauth", "")
            until(lambda: self._primary() != old)
            server.start()
        self.unreplicated.append(Interval(start, end))
        until(self._ready_replica)

    def _primary(self) -> int:
        return int(until(lambda: self._sentinel.sentinel_master(SERVICE, return_responses=True))["port"])

    def _ready_replica(self) -> redis.Redis | None:
        """Return the replica, if it has the primary's data on its disk and the sentinel could promote it."""
        [port] = self._servers.keys() - {self._primary()}
        info = self._clients[port].info()
        is_saved = not (info["aof_rewrite_in_progress"] or info["aof_rewrite_scheduled"])
        known = self._sentinel.sentinel_slaves(SERVICE)
        is_known = any(entry["flags"] == "slave" and entry["master-link-status"] == "ok" for entry in known)
        return (
            self._clients[port] if info.get("master_link_status") == "up" and is_saved and is_known else None
        )


class SoakDeployment:
    """The store, the API and the workers, each a process of its own."""

    def __init__(self, stack: ExitStack, folder: Path, workers: int) -> None:
        def run(*command: object) -> RestartingProcess:
            self._processes.append(stack.enter_context(closing(RestartingProcess(folder, *command))))
            return self._processes[-1]

        self._processes: list[RestartingProcess] = []
        self._frozen: list[psutil.Process] = []
        stack.callback(self._kill_frozen)
        self.store = ReplicatedStore(run, stack, folder)
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        cacheplace = [sys.executable, "-m", "cacheplace_app.cli"]
        store = ["--redis-url", self.store.url]
        self._api = run(*cacheplace, "serve", "--workers", 0, "--port", port, *store)
        self._workers = [run(*cacheplace, "worker", "--threads", 1, *store) for _ in range(workers)]

    def count_unplanned_exits(self) -> int:
        return sum(each.unplanned_exits + (each.process.poll() is not None) for each in self._processes)

    def count_still_frozen(self) -> int:
        """Return how many frozen processes are left, once the service has had time to kill them."""
        deadline = time.monotonic() + max(FREEZE_SECONDS)
        while (left := sum(map(_is_stopped, self._frozen))) and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS)
        return left

    @contextmanager
    def causing_faults(self, rng: random.Random, failovers_due: Callable[[], int]) -> Iterator[Counter[str]]:
        """Cause a fault every few seconds within the block, and count the faults of each kind."""

        def worker() -> RestartingProcess:
            return rng.choice(self._workers)

        def freeze_worker(*, children: bool) -> bool:
            chosen = worker()
            victims = [chosen.process, *(chosen.children() if children else [])]
            return self._freeze(victims, rng.uniform(*FREEZE_SECONDS))

        faults = {
            "killed Redis": self.store.restart_primary,
            "killed API": self._api.kill,
            "killed worker": lambda: worker().kill(),
            "killed worker and work horse": lambda: worker().kill(children=True),
            "killed work horse": lambda: worker().kill(itself=False, children=True),
            "frozen worker": lambda: freeze_worker(children=False),
            "frozen worker and work horse": lambda: freeze_worker(children=True),
            "frozen work horse": lambda: self._freeze(worker().children()),
            "frozen HiGHS": lambda: self._freeze(self._find_highs()),
        }
        counts = Counter[str]()
        done = threading.Event()

        def keep_causing_faults() -> None:
            while not done.wait(rng.uniform(*SECONDS_BETWEEN_FAULTS)):
                if (so_far := len(self.store.unreplicated)) < failovers_due():
                    self.store.fail_over(by_freezing=so_far % 2 == 1)
                    counts["failover"] += 1
                else:
                    name = rng.choice(list(faults))
                    counts[name] += faults[name]()

        with ThreadPoolExecutor() as pool:
            causing = pool.submit(keep_causing_faults)
            try:
                yield counts
            finally:
                done.set()
                causing.result()

    def _find_highs(self) -> list[psutil.Process]:
        """Return the HiGHS processes, the work horses' children. They are brief, so wait for one."""
        deadline = time.monotonic() + max(SECONDS_BETWEEN_FAULTS)
        while time.monotonic() < deadline:
            with suppress(psutil.NoSuchProcess):
                horses = [horse for worker in self._workers for horse in worker.children()]
                if found := [highs for horse in horses for highs in horse.children()]:
                    return found
            time.sleep(POLL_SECONDS)
        return []

    def _freeze(self, victims: list[psutil.Process], seconds: float | None = None) -> bool:
        """Stop these processes for this long, or for good. Return whether there were any."""
        for victim in victims:
            with suppress(psutil.NoSuchProcess):
                victim.suspend()
            if seconds is not None:
                thaw = threading.Timer(seconds, _resume, [victim])
                thaw.daemon = True
                thaw.start()
        self._frozen += victims
        return bool(victims)

    def _kill_frozen(self) -> None:
        for process in filter(_is_stopped, self._frozen):
            process.kill()


def _is_stopped(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() == psutil.STATUS_STOPPED
    return False


def _resume(process: psutil.Process) -> None:
    with suppress(psutil.NoSuchProcess):
        process.resume()
