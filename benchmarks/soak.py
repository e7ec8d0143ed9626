"""Send jobs from many clients through kills, freezes and failovers of Redis, then check every job.

python benchmarks/soak.py [--jobs 500] [--clients 20] [--workers 3] [--failovers 4] [--seed 0]

It needs Linux. It exits with status 1 if a job is doubled or wrong, if one is lost that no failover accounts
for, if a process exits by itself, or if a frozen one is left behind.
"""

import argparse
import itertools
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import httpx
import numpy as np
from soak_deployment import Interval, SoakDeployment

from cacheplace_worker.store.connection import connect
from cacheplace_worker.store.job_store import JobStore

Json = dict[str, Any]

# A job counts as lost if it has not ended this long after the start, and this much more for each job.
DEADLINE_SECONDS = 600
DEADLINE_SECONDS_PER_JOB = 1
RETRY_SECONDS = 0.3
ORIGIN_COST = 200
BRUTE_FORCE_CACHES = 3
ALLOWED_VERDICTS = ("right", "worker_lost", "solved again after a failover", "lost in a failover")
FAILING_VERDICTS = ("lost", "doubled", "wrong")


def request(number: int) -> Json:
    """Return a job's request. Nine in ten suit brute force. The rest run for longer, so faults meet them."""
    options: Json = {"target_gap": 0, "time_limit": 0.5}
    caches, objects, capacity = (BRUTE_FORCE_CACHES, 6, 2) if number % 10 else (40, 100, 5)
    match number % 100:
        case 0 | 50:
            options["time_limit"] = 4
        case 10 | 60:
            options |= {"method": "glauber", "workers": 3, "time_limit": 2}
        case 20 | 70:
            caches, objects, capacity = 4, 4000, 400
            options |= {"workers": 2, "time_limit": 2}
        case 30:
            caches, objects, capacity = 15, 20, 2
            options |= {"method": "exact", "time_limit": 3}
    rng = np.random.default_rng(number)
    instance = {
        "caches": [{"id": str(cache), "capacity": capacity} for cache in range(caches)],
        "objects": [{"id": str(obj)} for obj in range(objects)],
        "access_cost": rng.integers(10, 100, (caches, caches)).tolist(),
        "origin_cost": ORIGIN_COST,
        "demand": rng.integers(1, 100, (caches, objects)).tolist(),
    }
    return {"instance": instance, **options}


def cost(instance: Json, held: np.ndarray) -> np.ndarray:
    """Return Φ of placements whose last axes are cache × object, by none of the solver's code."""
    access = np.array(instance["access_cost"])[:, :, None]
    nearest = np.where(held[..., None, :, :], access, ORIGIN_COST).min(axis=-2)
    return (nearest * np.array(instance["demand"])).sum(axis=(-1, -2))


def is_right(instance: Json, result: Json) -> bool:
    """Return whether the placement fits, has the stated Φ, and has a bound that is not too high."""
    caches, objects = np.shape(instance["demand"])
    capacity = instance["caches"][0]["capacity"]
    held = np.array(
        [np.isin(range(objects), list(map(int, result["placement"][str(at)]))) for at in range(caches)]
    )
    optimum = phi = cost(instance, held)
    if caches == BRUTE_FORCE_CACHES:
        fills = [
            np.isin(range(objects), chosen) for chosen in itertools.combinations(range(objects), capacity)
        ]
        optimum = cost(instance, np.array(list(itertools.product(fills, repeat=caches)))).min()
    return bool(
        held.sum(axis=1).max() <= capacity and result["phi"] == phi and result["lower_bound"] <= optimum
    )


class Submission(NamedTuple):
    """What a client saw of one job."""

    job_id: str | None
    submitted: Interval
    """From the first try to the answer."""
    ended_job: Json | None


class RetryingClient:
    """Repeats a request that meets a closed connection or a 503, as any client should."""

    def __init__(self, http: httpx.Client, seconds: float) -> None:
        self._http = http
        self._deadline = time.monotonic() + seconds
        self.started_jobs = 0

    def give_up(self) -> None:
        self._deadline = 0

    def send(self, method: str, path: str, **options: Any) -> Json | None:
        """Return the answer, or None if there is no such job or the deadline has passed."""
        while time.monotonic() < self._deadline:
            with suppress(httpx.TransportError):
                response = self._http.request(method, path, **options)
                if response.status_code != 503:
                    return None if response.status_code == 404 else response.raise_for_status().json()
            time.sleep(RETRY_SECONDS)
        return None

    def solve(self, number: int) -> Submission:
        self.started_jobs = max(self.started_jobs, number)
        start = time.time()
        job = self.send("POST", "/solve", json=request(number), headers={"Idempotency-Key": str(number)})
        submitted = Interval(start, time.time())
        return Submission(job and job["id"], submitted, job and self.wait_for(job["id"]))

    def wait_for(self, job_id: str) -> Json | None:
        while (job := self.send("GET", f"/jobs/{job_id}?wait=10")) and not job["finished_at"]:
            pass
        return job

    def verdict(self, number: int, seen: Submission, unreplicated: list[Interval], is_stored: bool) -> str:
        """Read the job again, and judge it. A failover excuses only writes from an unreplicated interval."""
        first = seen.ended_job
        again = self.wait_for(seen.job_id) if seen.job_id else None
        if not all(is_right_job(number, job) for job in (first, again) if job):
            return "wrong"
        if again is None:
            is_excused = seen.job_id and not is_stored and any(map(seen.submitted.overlaps, unreplicated))
            return "lost in a failover" if is_excused else "lost"
        if first is None:
            return "lost"
        if again != first:
            finished = datetime.fromisoformat(first["finished_at"]).timestamp()
            is_excused = any(map(Interval(finished, finished).overlaps, unreplicated))
            return "solved again after a failover" if is_excused else "wrong"
        return "right" if again["status"] == "succeeded" else "worker_lost"


def is_right_job(number: int, job: Json) -> bool:
    """Return whether the job succeeded or lost its workers, and whether any result that it has is right."""
    if job["status"] != "succeeded" and (job["error"] or {}).get("code") != "worker_lost":
        return False
    return is_right(request(number)["instance"], job["result"]) if job["result"] else bool(job["error"])


def soak(folder: Path, jobs: int, clients: int, workers: int, failovers: int, seed: int) -> bool:
    """Run the jobs, print the counts, and return whether the service passed."""
    with ExitStack() as stack:
        deployment = SoakDeployment(stack, folder, workers)
        http = stack.enter_context(httpx.Client(base_url=deployment.url, timeout=30, trust_env=False))
        client = RetryingClient(http, DEADLINE_SECONDS + DEADLINE_SECONDS_PER_JOB * jobs)
        client.send("GET", "/readyz")
        started = time.monotonic()
        with (
            deployment.causing_faults(
                random.Random(seed), lambda: (failovers + 1) * client.started_jobs // jobs
            ) as faults,
            ThreadPoolExecutor(clients) as pool,
        ):
            try:
                submissions = list(pool.map(client.solve, range(jobs)))
            except KeyboardInterrupt:
                client.give_up()
                raise
        seconds = time.monotonic() - started
        # The second reading of each job then comes from the disk.
        deployment.store.restart_primary()
        client.send("GET", "/readyz")
        store = JobStore(stack.enter_context(connect(deployment.store.url)))
        stored = {job.id for job in store.page(2 * jobs, None).jobs}
        verdicts = Counter[str]()
        for number, seen in enumerate(submissions):
            verdict = client.verdict(number, seen, deployment.store.unreplicated, seen.job_id in stored)
            verdicts[verdict] += 1
            if verdict in FAILING_VERDICTS:
                print(f"job {number}, with id {seen.job_id}, is {verdict}")
        totals = store.statistics()
        # A job that was made twice has an id that no client knows, and one that ended twice is counted twice.
        unknown = stored - {seen.job_id for seen in submissions}
        verdicts["doubled"] = len(unknown) + max(sum(totals.ended.values()) - len(stored), 0)
        still_frozen = deployment.count_still_frozen()
        exits = deployment.count_unplanned_exits()
    distributed = sum("workers" in request(number) for number in range(jobs))
    print(f"{jobs} jobs, {distributed} distributed, {clients} clients, {workers} workers: {seconds:.0f} s")
    print(f"{faults.total()} faults:", ", ".join(f"{name} {count}" for name, count in sorted(faults.items())))
    print(
        f"lost attempts {totals.lost_attempts}, unplanned exits {exits}, processes left frozen {still_frozen}"
    )
    print(", ".join(f"{name} {verdicts[name]}" for name in ALLOWED_VERDICTS + FAILING_VERDICTS))
    return not (exits or still_frozen or any(verdicts[name] for name in FAILING_VERDICTS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name, default in {"jobs": 500, "clients": 20, "workers": 3, "failovers": 4, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--log", type=Path, help="a file to keep the log of all the processes in")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder:
        if options.log:
            Path(folder, "log").symlink_to(options.log.resolve())
        passed = soak(
            Path(folder), options.jobs, options.clients, options.workers, options.failovers, options.seed
        )
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
