"""One job over several workers, through a real service. See docs/benchmarks.md."""

import argparse
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import psutil
from networks import network
from serving import LocalService, serving

from cacheplace import ArrayInstance, Options, evaluate
from cacheplace.client import Client
from cacheplace_worker.processes.embedded import embedded_url
from cacheplace_worker.store.connection import connect
from cacheplace_worker.store.job_store import JobStore
from cacheplace_worker.store.records import WHOLE, Record

SITES, OBJECTS, MILLION = 300, 100_000, 1_000_000
TARGET = 0.002
SAMPLE_SECONDS = 0.5
COLUMNS = (
    "Objects",
    "`workers`",
    "Worker processes",
    "Gap",
    "Seconds",
    "Against the baseline",
    "Serial share",
    "Rounds",
    "Redis traffic",
    "A shard's memory",
    "The whole's memory",
    "All processes",
)


@dataclass
class JobMeasurement:
    """What one job took.

    Memory is in bytes: of all the processes together, and of one work horse beyond its worker's.
    """

    seconds: float = 0
    serial_seconds: float = 0
    all_memory: int = 0
    whole_memory: int = 0
    shard_memory: int = 0
    traffic: int = 0
    rounds: int = 0
    lost: int = 0

    def sample(self, service: psutil.Process, store: JobStore, job_id: str) -> Record:
        """Raise the peaks of memory to what the processes use now, and return the job's record."""
        before = store.read(job_id)
        memory = 0
        work_horses = [0]
        for process in (service, *service.children(recursive=True)):
            with suppress(psutil.Error):
                memory += process.memory_info().rss
                work_horses += (
                    [own_memory(process) - own_memory(process.parent())] if is_work_horse(process) else []
                )
        record = store.read(job_id)
        self.all_memory = max(self.all_memory, memory)
        if WHOLE in (*before.attempts.values(), *record.attempts.values()):
            self.whole_memory = max(self.whole_memory, *work_horses)
        elif before.round == record.round and not record.job.ended:
            self.shard_memory = max(self.shard_memory, *work_horses)
        return record


def own_memory(process: psutil.Process) -> int:
    """Return the bytes that are resident and not mapped from a file."""
    use = process.memory_info()
    return int(use.rss - use.shared)


def is_work_horse(process: psutil.Process) -> bool:
    """Return whether this is a forked child of a worker, which has the same command line."""
    return process.cmdline()[-1:] == process.parent().cmdline()[-1:] == ["cacheplace_worker"]


def kill_a_worker(service: psutil.Process) -> None:
    work_horse = next(filter(is_work_horse, service.children(recursive=True)))
    work_horse.parent().kill()
    work_horse.kill()


def run(served: LocalService, submit: Callable[[], str], *, kill: bool = False) -> tuple[JobMeasurement, str]:
    """Submit a job and measure it from its acceptance to its end. Return the measurement and its id."""
    service = psutil.Process(served.pid)
    store = JobStore(connect(embedded_url(served.data_dir)))

    def traffic() -> int:
        return sum(store.redis.info("stats")[f"total_net_{way}_bytes"] for way in ("input", "output"))

    job_id = submit()
    measurement = JobMeasurement(traffic=-traffic())
    sampled = time.monotonic()
    while not (record := measurement.sample(service, store, job_id)).job.ended:
        measurement.serial_seconds += (time.monotonic() - sampled) * (WHOLE in record.attempts.values())
        sampled = time.monotonic()
        # Once there is a bound, the longest round is under way.
        if kill and len(record.attempts) > 1 and record.job.progress and record.job.progress.lower_bound:
            kill_a_worker(service)
            kill = False
        time.sleep(SAMPLE_SECONDS)
    assert record.job.finished_at
    measurement.seconds = (record.job.finished_at - record.job.created_at).total_seconds()
    measurement.rounds = record.round
    measurement.lost = record.lost_attempts
    measurement.traffic += traffic()
    return measurement, job_id


def measure(
    served: LocalService,
    instance: ArrayInstance,
    workers: int,
    baseline: JobMeasurement | None,
    *,
    kill: bool = False,
) -> JobMeasurement:
    """Print a row of the table, after checking the placement and its cost."""
    with Client(served.url) as client:
        options = Options(target_gap=TARGET, time_limit=3600, workers=workers)
        measurement, job_id = run(served, lambda: client.submit(instance, options).id, kill=kill)
        result = client.wait(job_id)
        client.delete(job_id)
    processes = JobStore(connect(embedded_url(served.data_dir))).count_workers()
    checked = evaluate(instance, result.placement or {})
    assert checked.feasible
    assert math.isclose(checked.phi or 0, result.phi, rel_tol=1e-12)
    assert measurement.lost == kill
    cells = [
        f"{len(instance.size):,}",
        str(workers),
        f"{processes}, one killed" if kill else str(processes),
        f"{result.gap:.2%}",
        f"{measurement.seconds:.0f}",
        f"{measurement.seconds / (baseline or measurement).seconds:.2f} ×",
        f"{measurement.serial_seconds / measurement.seconds:.0%}",
        str(measurement.rounds),
        *(
            f"{size / 1e6:,.0f} MB" if size else ""
            for size in (
                measurement.traffic,
                measurement.shard_memory,
                measurement.whole_memory,
                measurement.all_memory,
            )
        ),
    ]
    print("|", " | ".join(cells), "|", flush=True)
    return measurement


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-million", action="store_true", help="leave out the largest instance")
    arguments = parser.parse_args()
    instance = network(SITES, OBJECTS)
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
    with serving(1, "--threads", "1") as served:
        alone = measure(served, instance, 1, None)
        measure(served, instance, 2, alone)
    with serving(2, "--threads", "1") as served:
        measure(served, instance, 2, alone)
        sixteen = measure(served, instance, 16, alone)
        measure(served, instance, 16, alone, kill=True)
        if not arguments.no_million:
            measure(served, network(SITES, MILLION), 16, sixteen)


if __name__ == "__main__":
    main()
