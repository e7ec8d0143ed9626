"""One job over several workers, through a real service. See docs/scaling.md."""

import argparse
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import psutil
from networks import network
from serving import Served, serving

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
class Trial:
    """Memory is in bytes: of all the processes together, and of one work horse beyond its worker's."""

    seconds: float = 0
    serial_seconds: float = 0
    all_memory: int = 0
    whole_memory: int = 0
    shard_memory: int = 0
    traffic: int = 0
    rounds: int = 0
    lost: int = 0

    def sample(self, service: psutil.Process, store: JobStore, job_id: str) -> Record:
        before, memory, horses = store.read(job_id), 0, [0]
        for process in (service, *service.children(recursive=True)):
            with suppress(psutil.Error):
                memory += process.memory_info().rss
                horses += [own_memory(process) - own_memory(process.parent())] if is_horse(process) else []
        record = store.read(job_id)
        self.all_memory = max(self.all_memory, memory)
        if WHOLE in (*before.attempts.values(), *record.attempts.values()):
            self.whole_memory = max(self.whole_memory, *horses)
        elif before.round == record.round and not record.job.ended:
            self.shard_memory = max(self.shard_memory, *horses)
        return record


def own_memory(process: psutil.Process) -> int:
    """Resident, and not mapped from a file."""
    use = process.memory_info()
    return int(use.rss - use.shared)


def is_horse(process: psutil.Process) -> bool:
    return process.cmdline()[-1:] == process.parent().cmdline()[-1:] == ["worker"]


def kill_a_worker(service: psutil.Process) -> None:
    horse = next(filter(is_horse, service.children(recursive=True)))
    horse.parent().kill()
    horse.kill()


def run(served: Served, submit: Callable[[], str], *, kill: bool = False) -> tuple[Trial, str]:
    """The time is from the acceptance of the job to its end."""
    service, store = psutil.Process(served.pid), JobStore(connect(embedded_url(served.data_dir)))

    def traffic() -> int:
        return sum(store.redis.info("stats")[f"total_net_{way}_bytes"] for way in ("input", "output"))

    job_id, trial = submit(), Trial(traffic=-traffic())
    sampled = time.monotonic()
    while not (record := trial.sample(service, store, job_id)).job.ended:
        trial.serial_seconds += (time.monotonic() - sampled) * (WHOLE in record.attempts.values())
        sampled = time.monotonic()
        # Once there is a bound, the longest round is under way.
        if kill and len(record.attempts) > 1 and record.job.progress and record.job.progress.lower_bound:
            kill_a_worker(service)
            kill = False
        time.sleep(SAMPLE_SECONDS)
    assert record.job.finished_at
    trial.seconds = (record.job.finished_at - record.job.created_at).total_seconds()
    trial.rounds, trial.lost, trial.traffic = record.round, record.lost_attempts, trial.traffic + traffic()
    return trial, job_id


def measure(
    served: Served, instance: ArrayInstance, workers: int, baseline: Trial | None, *, kill: bool = False
) -> Trial:
    """Print a row of the table, after checking the placement and its cost."""
    with Client(served.url) as client:
        options = Options(target_gap=TARGET, time_limit=3600, workers=workers)
        trial, job_id = run(served, lambda: client.submit(instance, options).id, kill=kill)
        result = client.wait(job_id)
        client.delete(job_id)
    processes = JobStore(connect(embedded_url(served.data_dir))).count_workers()
    checked = evaluate(instance, result.placement or {})
    assert checked.feasible
    assert math.isclose(checked.phi or 0, result.phi, rel_tol=1e-12)
    assert trial.lost == kill
    cells = [
        f"{len(instance.size):,}",
        str(workers),
        f"{processes}, one killed" if kill else str(processes),
        f"{result.gap:.2%}",
        f"{trial.seconds:.0f}",
        f"{trial.seconds / (baseline or trial).seconds:.2f} ×",
        f"{trial.serial_seconds / trial.seconds:.0%}",
        str(trial.rounds),
        *(
            f"{size / 1e6:,.0f} MB" if size else ""
            for size in (trial.traffic, trial.shard_memory, trial.whole_memory, trial.all_memory)
        ),
    ]
    print("|", " | ".join(cells), "|", flush=True)
    return trial


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-million", action="store_true", help="leave out the largest instance")
    arguments, instance = parser.parse_args(), network(SITES, OBJECTS)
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
