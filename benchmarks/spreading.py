"""One job over several workers, through a real service. See docs/benchmarks.md.

Each RUN is three or four words joined by commas: the instance, `workers`, the worker processes, and perhaps
one of the variants. An instance is a number of objects to generate, or a `.npz` file.
"""

import argparse
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import urlsplit

import psutil
from delay_proxy import delay_proxy
from networks import network
from serving import HOST, LocalService, serving
from speedup import print_header

from cacheplace import ArrayInstance, Options, evaluate
from cacheplace.client import Client
from cacheplace_worker.processes.embedded import embedded_url
from cacheplace_worker.store.connection import connect
from cacheplace_worker.store.job_store import JobStore

SITES = 300
SAMPLE_SECONDS = 0.25
# Measuring memory takes a core from the job, so a pause this many times as long follows.
MEMORY_PAUSE_FACTOR = 30
ROUND_TRIP_SECONDS = 0.02
VARIANTS = {
    "threads": "of two threads",
    "killed": "one killed",
    "distant": "20 ms away",
    "baseline": "baseline",
    "baseline-threads": "of two threads, baseline",
}
DEFAULT_RUNS = [
    *("100000,1,1", "100000,16,1", "100000,2,2", "100000,16,2", "100000,2,2,killed", "100000,2,2,distant"),
    *("1000000,1,1,threads", "1000000,2,2", "1000000,2,2,distant"),
]
COLUMNS = (
    "Objects",
    "`workers`",
    "Worker processes",
    "Gap",
    "Seconds",
    "Core-seconds",
    "Redis traffic",
    "Memory",
)


@dataclass
class Measurement:
    """What one job took. Memory is the peak of all the service's processes, in bytes."""

    seconds: float = 0
    core_seconds: float = 0
    traffic: int = 0
    memory: int = 0


@lru_cache(maxsize=1)
def instance_of(name: str) -> ArrayInstance:
    return network(SITES, int(name)) if name.isdecimal() else ArrayInstance.load(name)


@contextmanager
def service_with(workers: int, variant: str, baseline: str | None) -> Iterator[LocalService]:
    """Run a service whose workers are ready. Distant ones reach its store through a proxy."""
    threads = ("--threads", "2" if variant.endswith("threads") else "1")
    program = baseline if variant.startswith("baseline") else None
    with ExitStack() as stack:
        served = stack.enter_context(
            serving(0 if variant == "distant" else workers, *threads, program=program)
        )
        if variant == "distant":
            url = embedded_url(served.data_dir)
            port = stack.enter_context(delay_proxy(urlsplit(url).path, ROUND_TRIP_SECONDS))
            for _ in range(workers):
                folder = stack.enter_context(tempfile.TemporaryDirectory())
                flags = ("--redis-url", f"redis://{HOST}:{port}", "--data-dir", folder, *threads)
                command = [sys.executable, "-m", "cacheplace_app.cli", "worker", *flags]
                stack.callback(
                    stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)).terminate
                )
            while JobStore(connect(url)).count_workers() < workers:
                time.sleep(SAMPLE_SECONDS)
        yield served


def is_worker(process: psutil.Process) -> bool:
    """Return whether this is a worker or one of its work horses, which have the same command line."""
    return any(word.endswith("worker") for word in process.cmdline())


def memory_of(process: psutil.Process) -> int:
    """Return the process's resident bytes, of which a page that several processes share counts once."""
    with suppress(psutil.Error):
        return int(process.memory_full_info().pss)
    return 0


def measure(
    served: LocalService, instance: ArrayInstance, options: Options, *, kill: bool
) -> tuple[Measurement, float]:
    """Run a job, and check its placement and its cost. Return the measurement, and the gap."""
    store, measurement = JobStore(connect(embedded_url(served.data_dir))), Measurement()
    core_seconds: dict[int, float] = {}
    work_horses: list[psutil.Process] = []
    memory_due = 0.0

    def traffic() -> int:
        return sum(store.redis.info("stats")[f"total_net_{way}_bytes"] for way in ("input", "output"))

    def sample() -> None:
        nonlocal memory_due
        started, processes = time.monotonic(), psutil.Process().children(recursive=True)
        for process in processes:
            with suppress(psutil.Error):
                if is_worker(process) and is_worker(process.parent()):
                    work_horses.append(process)
                    core_seconds[process.pid] = sum(process.cpu_times()[:2])
        if started > memory_due:
            measurement.memory = max(measurement.memory, sum(map(memory_of, processes)))
            memory_due = started + MEMORY_PAUSE_FACTOR * (time.monotonic() - started)
        time.sleep(SAMPLE_SECONDS)

    with Client(served.url) as client, ThreadPoolExecutor(1) as thread:
        measurement.traffic = -traffic()
        submitting = thread.submit(client.submit, instance, options)
        while not submitting.done():
            sample()
        job_id = submitting.result().id
        while not (job := store.read(job_id).job).ended:
            sample()
            if kill and job.progress and job.progress.lower_bound:
                follower = max(work_horses, key=psutil.Process.create_time)
                follower.parent().kill()
                follower.kill()
                kill = False
        measurement.traffic += traffic()
        result = client.wait(job_id)
    checked = evaluate(instance, result.placement or {})
    assert checked.feasible
    assert math.isclose(checked.phi or 0, result.phi, rel_tol=1e-12)
    assert job.finished_at
    measurement.seconds = (job.finished_at - job.created_at).total_seconds()
    measurement.core_seconds = sum(core_seconds.values())
    return measurement, result.gap


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The variants are {', '.join(VARIANTS)}.")
    parser.add_argument("runs", nargs="*", metavar="RUN", default=DEFAULT_RUNS)
    parser.add_argument("--against", metavar="PROGRAM", help="the `cacheplace` command of the baseline")
    parser.add_argument("--target-gap", type=float, default=0.001)
    arguments = parser.parse_args()
    print_header(COLUMNS)
    for run in arguments.runs:
        name, workers, processes, variant, *_ = *run.split(","), ""
        instance = instance_of(name)
        options = Options(target_gap=arguments.target_gap, time_limit=3600, workers=int(workers))
        with service_with(int(processes), variant, arguments.against) as served:
            measurement, gap = measure(served, instance, options, kill=variant == "killed")
        cells = [
            f"{len(instance.size):,}",
            workers,
            f"{processes}, {VARIANTS[variant]}" if variant else processes,
            f"{gap:.3%}",
            f"{measurement.seconds:.1f}",
            f"{measurement.core_seconds:.1f}",
            f"{measurement.traffic / 1e6:,.0f} MB",
            f"{measurement.memory / 1e6:,.0f} MB",
        ]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
